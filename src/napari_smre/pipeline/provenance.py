"""Recognising the pictures that this process restored, and copies of them.

A picture that keeps some grain can look just like a bright raw image to any test of its noise.
"""

from collections import deque
from typing import Any

import numpy as np

_SAMPLES = 1024
_restored: deque[int] = deque(maxlen=1024)


def remember_restored(image: Any) -> None:
    if (mark := _fingerprint(image)) is not None:
        _restored.append(mark)


def is_restored(image: Any) -> bool:
    return _fingerprint(image) in _restored


def _fingerprint(image: Any) -> int | None:
    """None for what is not in memory, and for plain or whole values, which raw data may share."""
    if not isinstance(image, np.ndarray) or image.dtype.kind != "f" or not image.size:
        return None
    sample = np.asarray(image).flat[np.linspace(0, image.size - 1, _SAMPLES).astype(int)]
    with np.errstate(all="ignore"):
        sample = sample.astype(np.float32)
    if np.array_equal(sample, np.rint(sample)) or np.unique(sample).size < 16:
        return None
    return hash((image.size, sample.tobytes()))
