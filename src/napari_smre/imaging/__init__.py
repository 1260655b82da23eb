"""PSFs, noise, windows, objectives and their kernels. Internal."""

import napari_smre.kernel_cache  # noqa: F401 (before any kernel is declared)
