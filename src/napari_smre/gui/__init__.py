"""The dock widget and the other napari contributions. Internal."""
