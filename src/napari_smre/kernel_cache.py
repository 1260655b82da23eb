"""Makes ``cache=True`` a wish for this package's numba kernels. Importing it is enough.

numba raises when it has no folder to write to, as in a cluster's container, or when that folder is
full. Our kernels are then compiled in each process instead. Other packages' are left as they are.
"""

from contextlib import suppress
from typing import Any

from numba.core.caching import FunctionCache
from numba.core.dispatcher import Dispatcher

_enable_strict_caching = Dispatcher.enable_caching


class _OptionalCache(FunctionCache):
    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with suppress(OSError):
            return super().load_overload(sig, target_context)
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        except OSError:
            # The index is written first, and could now point at an older version's code.
            with suppress(OSError):
                self.flush()


def _enable_caching(kernel: Any) -> None:
    if not str(kernel.py_func.__module__).startswith(f"{__package__}."):
        _enable_strict_caching(kernel)
        return
    with suppress(RuntimeError, OSError):
        kernel._cache = _OptionalCache(kernel.py_func)


Dispatcher.enable_caching = _enable_caching  # type: ignore[method-assign, assignment]
