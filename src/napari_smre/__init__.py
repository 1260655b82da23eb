"""Denoise and deconvolve STED images, with an estimate of the error.

The public names are those in ``__all__``, which come from ``__init__.pyi``. Subpackages are
internal. Names load on first use, so that napari and ``--help`` do not wait for numba and dask.
"""

from importlib.metadata import version as _version

import lazy_loader as _lazy

__version__ = _version("napari-smre")
__getattr__, __dir__, __all__ = _lazy.attach_stub(__name__, __file__)
__all__ = [*__all__, "__version__"]
