"""The network's input features: fields on the image, without a unit and of the order of 1."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.ndimage import uniform_filter

from napari_smre.imaging.objectives.adaptive.scene import Scene

# In PSF widths: the blurs of the starting picture. The second is the local mean.
_BLURS = (0.3, 0.8, 2.0)
# In PSF widths: about as far as the network sees, from side to side.
_EVEN_SPAN = 24
# In pixels: the widest PSF that the network is trained on.
WIDEST = 7.0
# The sharper view of the residual undoes the blur wherever its transfer is above about this.
_FAINT_TRANSFER = 0.2

# Features are held beside the network's state, so as 16-bit multiples of this.
QUANTUM = np.float32(2**-12)


def squashed(field: np.ndarray) -> np.ndarray:
    """Nearly the same up to 1, and never beyond 5. It takes torch's tensors too."""
    return field / (1 + field * field / 25) ** 0.5


def sharpening(gain: np.ndarray) -> np.ndarray:
    """A residual has two views: under the adjoint of the blur, and under this filter as well."""
    return 1 / (gain + np.float32(_FAINT_TRANSFER**2))


class Features:
    """A picture is `start` plus `unit` times a local mix of the `details` and of its residual.

    The `details` are the differences along a ladder of pictures, from too sharp to too smooth.
    `unit` is the size of the local contrast and noise together, and `noise` the noise's share.
    """

    def __init__(
        self, scene: Scene, iterates: Sequence[np.ndarray], sensitivity: np.ndarray
    ) -> None:
        """`iterates` are those of `KEPT_STEPS`."""
        optics, image = scene.optics, scene.grid.image
        early, start, late, last = iterates
        near, mean, far = (optics.smooth(start, blur) for blur in _BLURS)
        variance = scene.variance(scene.grid.blur(near), scene.dark) / scene.exposure
        self.precision = 1 / np.sqrt(variance)
        noise = variance[image] / np.float32(optics.area)
        self.unit = np.sqrt(optics.smooth((late - mean) ** 2, _BLURS[1])[image] + noise)
        self.noise = np.sqrt(noise) / self.unit
        # Beyond the border the picture stays this one.
        self.surround, self.start = late, start[image].copy()
        ladder = (last, late, start, near, mean, far)
        pairs = [(early, start), *zip(ladder[1:], ladder[:-1], strict=True)]
        self.details = [_packed(squashed((a[image] - b[image]) / self.unit)) for a, b in pairs]
        height = mean[image] / self.unit
        self.softness = 0.2 * self.unit * height / (1 + height)
        exposure = np.ones((), np.float32)
        if scene.exposure.ndim:
            exposure, own = scene.grid.blur_adjoint(scene.exposure), scene.exposure[image]
            # It was trained on even exposures, and would take a place with less for a darker one.
            height *= np.sqrt(uniform_filter(own, (_EVEN_SPAN * optics.widths).astype(int)) / own)
        context = [
            np.log(self.noise) / 2 + 0.5,
            np.log(np.minimum(height, 100) + 0.1) / 2,
            3 * (1 - (sensitivity / exposure)[image]),
        ]
        self.context = [_packed(field) for field in context]
        self.optics = _described(scene)


def _packed(field: np.ndarray) -> np.ndarray:
    return np.rint(np.clip(field, -7, 7) / QUANTUM).astype(np.int16)


def _described(scene: Scene) -> np.ndarray:
    """The PSF's widths along three axes, the weight of its tails, and the kind of noise."""
    optics, is_long = scene.optics, np.array(scene.grid.shape) > 1
    widths = np.log(np.maximum(optics.fwhm, 1) / 3.5)[is_long]
    tails = math.log(optics.area / np.prod(optics.widths)) / max(is_long.sum(), 1)
    return np.array([0, 0, 0, *2 * widths, 3 * min(tails, 1) - 1.5, scene.counts], np.float32)[-5:]
