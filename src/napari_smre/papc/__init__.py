"""The PAPC iteration and its theory; knows nothing of images. Internal."""

import napari_smre.kernel_cache  # noqa: F401 (before any kernel is declared)
