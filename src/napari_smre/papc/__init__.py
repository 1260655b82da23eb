"""The PAPC iteration and its theory; knows nothing of images. Internal."""
