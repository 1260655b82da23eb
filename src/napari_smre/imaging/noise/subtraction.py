"""Images from which a background was subtracted, whose variance vanishes only below zero."""

import math
from collections.abc import Sequence

import numpy as np

from napari_smre.imaging.noise import Noise, Poisson
from napari_smre.imaging.notes import Kind, Note

# The means of runs of this many pixels show the level of the darkest parts.
_RUN = 64
# Their lowest tenth starts 1.3 standard errors below that level. This many is below zero.
_SURE = 3.5


def without_negative_offset(
    noise: Noise, samples: Sequence[np.ndarray]
) -> tuple[Noise, tuple[Note, ...]]:
    """The same variance as read noise about zero, so that a result has the input's light.

    A negative offset stays where the data lie below zero, since a result cannot.
    """
    if not isinstance(noise, Poisson) or noise.offset >= 0:
        return noise, ()
    level = -noise.offset
    deviation = math.sqrt(noise.read_noise**2 + noise.gain * level)
    values = np.concatenate([sample[~np.isnan(sample)] for sample in samples])
    run = min(_RUN, values.size)
    means = values[: values.size // run * run].reshape(-1, run).mean(axis=1)
    if np.quantile(means, 0.1) < -_SURE * deviation / math.sqrt(run):
        return noise, (Note(Kind.BACKGROUND_PUT_BACK, level=level),)
    # Read noise gives the same variance, and negative values too, but not in steps of a photon.
    steps = (values - noise.offset) / noise.gain
    is_subtracted = values.min() < 0 and np.abs(steps - np.rint(steps)).max() < 0.02
    notes = (Note(Kind.BACKGROUND_SUBTRACTED, level=level),) if is_subtracted else ()
    return Poisson(noise.gain, 0.0, deviation), notes
