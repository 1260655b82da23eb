"""Squeeze-and-excitation over a wide neighbourhood, which tells how thin the things there are.

One dim structure cannot tell that, but many together can. The means are smooth, so they are
worked out at knots only.
"""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy.sparse import csr_array, diags

from napari_smre.imaging.knots import along, interpolation
from napari_smre.imaging.objectives.adaptive.layers import Strip, add_mixed
from napari_smre.imaging.threads import side_by_side

# In cells: the most between two knots, and the standard deviation of their blur.
_KNOT_GAP, _BLUR = 6, 8.0
# Keeps the logarithm of a feature finite where nothing has it.
RARE = 0.02


def pooling(size: int) -> tuple[csr_array, csr_array]:
    """Along one axis: the interpolation from knots, and what makes wide means of sums at them."""
    spread = interpolation(size, _KNOT_GAP)
    gaps = spread.shape[1] - 1
    lags = np.arange(-min(gaps, 6), min(gaps, 6) + 1)
    weights = np.exp(-0.5 * (lags * (size - 1) / (gaps * _BLUR)) ** 2)
    blur = diags(weights, lags, (gaps + 1, gaps + 1), "csr")
    return spread, csr_array(diags(1 / (blur @ spread.sum(0))) @ blur, dtype=np.float32)


class Excitation:
    """For a state with axes (planes, rows, channels, columns), of this shape without channels."""

    def __init__(self, shape: Sequence[int], strips: Sequence[Strip]) -> None:
        self._spreads, self._blurs = zip(*map(pooling, shape), strict=True)
        self._shares = self._spreads[1].toarray()
        self._strips, self._pixels = strips, 4 * math.prod(shape)

    def add(
        self, state: np.ndarray, squeeze: np.ndarray, gate: np.ndarray, excite: np.ndarray
    ) -> None:
        """Add to the state what follows from the wide means of the features that it shows."""
        (planes, rows, columns), (z_blur, y_blur, x_blur) = self._spreads, self._blurs
        sums = np.zeros((len(state), rows.shape[1], len(squeeze), columns.shape[1]), np.float32)
        jobs = [partial(self._squeezed, squeeze, state, at) for at in self._strips]
        for knots, part in side_by_side(jobs, self._pixels):
            sums[knots] += part
        means = along(0, z_blur @ planes.T, along(1, y_blur, along(3, x_blur, sums)))
        features = np.maximum(gate[:, 1:] @ np.log(means + RARE) + gate[:, :1], 0)
        excitation = along(0, planes, excite @ features)
        side_by_side(
            [partial(self._excite, excitation, state, at) for at in self._strips], self._pixels
        )

    def _squeezed(
        self, squeeze: np.ndarray, state: np.ndarray, at: Strip
    ) -> tuple[Strip, np.ndarray]:
        """The rows of knots near a strip, and the strip's sums at them."""
        knots, shares = self._near(at)
        features = np.zeros((len(shares), len(squeeze), state.shape[-1]), np.float32)
        add_mixed(features, squeeze, state[at])
        sums = np.zeros((shares.shape[1], *features.shape[1:]), np.float32)
        _add_rows(sums, shares.T, np.maximum(features, 0, out=features))
        return knots, along(2, self._spreads[2].T, sums)

    def _excite(self, excitation: np.ndarray, state: np.ndarray, at: Strip) -> None:
        knots, shares = self._near(at)
        _add_rows(state[at], shares, along(2, self._spreads[2], excitation[knots]))

    def _near(self, at: Strip) -> tuple[Strip, np.ndarray]:
        plane, shares = at[0], self._shares[at[1]]
        first, last = np.flatnonzero(shares.any(axis=0))[[0, -1]]
        return (plane, slice(first, last + 1)), shares[:, first : last + 1]


def _add_rows(target: np.ndarray, weights: np.ndarray, source: np.ndarray) -> None:
    """Add to each row a weighted sum of the source's."""
    source = np.ascontiguousarray(source).reshape(1, len(source), -1)
    add_mixed(target.reshape(1, len(target), -1), weights, source)
