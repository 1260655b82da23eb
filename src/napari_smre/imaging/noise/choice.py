"""Which noise model a variance curve and a histogram point to."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from napari_smre.imaging.noise import Gaussian, Noise, Poisson
from napari_smre.imaging.noise.lattice import is_whole, photon_step
from napari_smre.imaging.noise.variance_curve import VarianceCurve

# Data without noise are matched to this share of their range.
NOISE_FREE = 1e-3
# Standard errors beyond which a difference is taken to be real.
_SURE = 4.5


class NoiseEvidence:
    """What an image says about its noise.

    Parameters
    ----------
    curve, levels, counts
        The variance curve and the histogram.
    is_digital
        Whether all values are whole numbers.
    usual_offsets
        Offsets to prefer wherever the data allow them.
    """

    def __init__(
        self,
        curve: VarianceCurve,
        levels: np.ndarray,
        counts: np.ndarray,
        is_digital: bool,
        usual_offsets: Sequence[float],
    ) -> None:
        self._curve, self._line, self._is_digital = curve, curve.line(), is_digital
        self._plain = np.concatenate(curve.pixels)
        # Dead pixels lie far below all the pixels that passed as plain noise.
        is_alive = levels >= self._plain.min() - 5 * math.sqrt(curve.variances[0])
        levels, counts = levels[is_alive], counts[is_alive]
        self._step = photon_step(levels, counts, 1.0 if is_digital else None)
        self._least = float(levels[0])
        self._usual_offsets = usual_offsets
        self._usual = [offset for offset in usual_offsets if offset <= self._least]
        # A tail would go on below the least value, were that not the floor of zero photons.
        surely = counts[0] - 2 * math.sqrt(counts[0])
        self._has_floor = counts.size > 1 and surely > max(math.sqrt(8 * counts[1]), counts[1] / 10)

    def model(self) -> Noise:
        """The first model that explains the data, from the most exact to the most general."""
        span = float(np.ptp(self._curve.means))
        sigma = math.sqrt(self._curve.pooled_variance())
        if counted := self._as_counts():
            return counted
        if math.sqrt(self._curve.variances.max()) < NOISE_FREE * span:
            return Gaussian(max(sigma, NOISE_FREE * span))
        return self._as_clipped_gaussian() or self._as_analog_poisson() or Gaussian(sigma)

    def _as_counts(self) -> Poisson | None:
        """Photon counts with the values' step as their gain, if some offset explains the noise."""
        step, line, least = self._step, self._line, self._least
        if step is None:
            return None

        def explains(offset: float, excess: float) -> bool:
            ratio, error = self._curve.dispersion(step, offset)
            lowest = 0.99 * math.exp(-3.5 * error * (1 + 2 * error))
            return lowest < ratio < 1 + excess + _SURE * error * (1 + error)

        def slope_within(low: float, high: float, errors: float = _SURE) -> bool:
            doubt = errors * line.slope_error
            return low * step - doubt < line.slope < high * step + doubt

        # Real detectors add a little variance, which is forgiven most where zero photons are seen.
        if self._has_floor and explains(least, 0.3) and slope_within(0.5, math.inf):
            return Poisson(step, least)
        # Counts that were rounded after their gain lie only near its multiples.
        is_rounded = self._is_digital and not is_whole(step)
        usual = [
            offset for offset in self._usual if is_rounded or is_whole((least - offset) / step)
        ]
        for offset in usual:
            if explains(offset, 0.04) and slope_within(0.8, 1.5):
                return Poisson(step, offset)
        if line.slope < 3 * line.slope_error or not slope_within(0.99, 1.02, errors=2.5):
            return None
        root = line.mean - line.variance / step
        for offset in usual:
            if abs(offset - root) * step < 3 * line.variance_error:
                return Poisson(step, offset)
        offset = least - step * max(round((least - root) / step), 0)
        return Poisson(step, offset) if explains(offset, math.inf) else None

    def _as_clipped_gaussian(self) -> Gaussian | None:
        """Even noise whose negative values were cut off, which mimics a slope near the floor."""
        curve = self._curve
        clear = curve.part(curve.means - self._least > 2 * np.sqrt(curve.variances))
        if not self._has_floor or clear.means.size < 3 or not clear.variances.all():
            return None
        upper = clear.line()
        is_even = upper.slope < 3 * upper.slope_error < self._line.slope - upper.slope
        return Gaussian(math.sqrt(clear.pooled_variance())) if is_even else None

    def _as_analog_poisson(self) -> Poisson | None:
        """The variance line itself, if it clearly rises. Read noise lowers an unknown offset."""
        line, span = self._line, np.ptp(self._curve.means)
        is_dithered = self._curve.variances > 0.4
        if self._is_digital and 4 <= is_dithered.sum() < is_dithered.size:
            # Rounding adds an even variance only where the noise spans a step; elsewhere it bends.
            upper = self._curve.part(is_dithered).line()
            line = upper if line.slope < 1 and upper.slope > 10 * upper.slope_error else line
        even = replace(line, slope=0.0, variance=self._curve.pooled_variance())
        # A few bright spots can show that the variance rises, and yet leave the slope rough.
        errors = 3 if self._curve.preference(line, even) > 1.5 * _SURE else _SURE
        if line.slope < errors * line.slope_error:
            return None
        # Coarse rounding adds variance, which only read noise can hold.
        if not self._is_digital or self._line.variance > 2:
            for offset in [*self._usual, self._least] if self._has_floor else self._usual:
                ratio, _ = self._curve.dispersion(line.slope, offset)
                if abs(line.root - offset) < 3 * line.root_error and 0 < ratio < math.inf:
                    return Poisson(ratio * line.slope, offset)
        is_flat_field = span < math.sqrt(line.variance)
        if not is_flat_field and line.slope * span < 0.3 * line.variance:
            return None
        for offset in self._usual if is_flat_field else ():
            # Here the root rests on the skew alone, which interpolation can nearly double.
            if offset < line.root < (offset + line.mean) / 2:
                return Poisson(line.variance / (line.mean - offset), offset)
        lowest = float(np.quantile(self._plain, 0.002, method="lower"))
        root = min(line.root, lowest)
        # Light that is stored above a usual offset is real. The variance there is read noise.
        darkest = self._curve.means[0] + 3 * math.sqrt(line.variance / self._curve.sizes[0])
        darkest = min(darkest, np.quantile(self._plain, 0.6))
        for offset in self._usual_offsets:
            if root <= offset <= darkest:
                # Only read noise takes values below the offset, and by under three deviations.
                least = max(self._is_digital / 12, (max(offset - lowest, 0) / 3) ** 2)
                read_noise = math.sqrt(max(line.slope * (offset - line.root), least))
                return Poisson(line.slope, offset, read_noise)
        return Poisson(line.slope, root)
