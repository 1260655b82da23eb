"""Simulated 2D cases with a known truth, for judging pictures."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import distance_transform_edt, gaussian_filter
from scipy.signal import fftconvolve

import napari_smre as smre
from napari_smre.imaging.specimens import specimen

PEAKS, WIDTHS = (6, 25, 150), (2.5, 3, 4, 6)


def grain(side, rng, size):
    field = gaussian_filter(rng.normal(size=(side, side)), size, mode="wrap")
    return (field - field.mean()) / field.std()


def scattered(side, rng, points, weights):
    """Points on a grid twice as fine, binned, with a standard deviation of 0.65 to 1 pixel."""
    fine = np.histogram2d(*points.T, 2 * side, [[0, side]] * 2, weights=weights)[0]
    return gaussian_filter(fine, rng.uniform(1.2, 1.9)).reshape(side, 2, side, 2).sum(axis=(1, 3))


def circles(side, rng, count, radii, points):
    angles = rng.uniform(0, 7, (count, 1)) + np.arange(points) * 2 * np.pi / points
    offsets = np.stack([np.sin(angles), np.cos(angles)], -1) * rng.uniform(*radii, (count, 1, 1))
    return (rng.uniform(0, side, (count, 1, 2)) + offsets).reshape(-1, 2)


def contours(field, width):
    """Lines of even width along a field's zeros."""
    return np.exp(-0.5 * (field / (np.hypot(*np.gradient(field)) + 1e-9) / width) ** 2)


def membranes(side, rng):
    return contours(grain(side, rng, rng.uniform(6, 10)), 0.9) * np.exp(0.25 * grain(side, rng, 8))


def pores(side, rng):
    points = circles(side, rng, side**2 // 550, (3.5, 5.5), 8)
    return scattered(side, rng, points, rng.uniform(0.4, 1, len(points)))


def clusters(side, rng):
    if rng.random() < 0.5:
        points = rng.uniform(0, side, (side**2 // 25, 2))
    else:
        centres = rng.uniform(0, side, (side**2 // 600, 1, 2))
        points = (centres + rng.normal(0, 4.5, (len(centres), 16, 2))).reshape(-1, 2)
    return scattered(side, rng, points, rng.uniform(0.5, 1, len(points)))


def fractal(side, rng):
    frequency = np.hypot(*np.meshgrid(*[np.fft.fftfreq(side)] * 2)) + 1 / side
    spectrum = np.fft.fft2(rng.normal(size=(side, side))) * frequency ** -rng.uniform(1.0, 1.5)
    field = gaussian_filter(np.fft.ifft2(spectrum).real, 0.7)
    return np.exp(rng.uniform(0.4, 0.8) * (field - field.mean()) / field.std())


def haze(side, rng):
    return np.exp(0.4 * grain(side, rng, rng.uniform(8, 16)))


def vesicles(side, rng):
    points = circles(side, rng, side**2 // 500, (2.5, 8), 80)
    return scattered(side, rng, points, np.repeat(rng.uniform(0.4, 1, len(points) // 80), 80))


def rods(side, rng):
    count = side**2 // 250
    angle, along = rng.uniform(0, np.pi, (count, 1)), np.linspace(-1, 1, 40)
    along = along * rng.uniform(1, 7, (count, 1))
    offsets = np.stack([along * np.sin(angle), along * np.cos(angle)], -1)
    points = (rng.uniform(0, side, (count, 1, 2)) + offsets).reshape(-1, 2)
    return scattered(side, rng, points, np.repeat(np.ptp(along, axis=1), 40))


def holes(side, rng):
    """A filled cell with dark inclusions, as in shadow imaging."""
    return gaussian_filter((grain(side, rng, 3.5) < 0.8).astype(float), 0.9)


def cristae(side, rng):
    phase = np.arange(side) * 2 * np.pi / rng.uniform(7, 11) + 4 * grain(side, rng, 14)
    outline = gaussian_filter((grain(side, rng, 8) > 0.3).astype(float), 1.0)
    return outline * (1 + 0.7 * np.sin(phase))


def droplets(side, rng):
    """Small solid bodies with sharp outlines, and little texture inside."""
    field = grain(side, rng, rng.uniform(4, 9))
    outline = gaussian_filter(1.0 * (field > np.quantile(field, 0.85)), 0.8)
    return outline * np.exp(rng.uniform(0, 0.2) * grain(side, rng, 2) + 0.3 * grain(side, rng, 10))


def packaged(kind):
    return lambda side, rng: specimen(kind, (side, side), rng)


def mixed(side, rng):
    """Two kinds, one up to eight times dimmer, in separate regions or one over the other."""
    kinds = rng.choice(
        [name for name in BASIC if name not in ("mixed", "islands", "droplets")], 2, replace=False
    )
    first, second = (BASIC[kind](side, rng) for kind in kinds)
    first, second = first / first.max(), second / second.max() * rng.uniform(0.125, 1)
    if rng.random() < 0.4:
        return first + second
    share = gaussian_filter((grain(side, rng, 25) > 0).astype(float), 3)
    return share * first + (1 - share) * second


def islands(side, rng):
    """A patch of another kind here and there, on a plain background."""
    inside = mixed(side, rng)
    field = grain(side, rng, 10)
    return inside * gaussian_filter(1.0 * (field > np.quantile(field, 0.75)), 0.8)


BASIC = {
    "membranes": membranes,
    "pores": pores,
    "organelles": packaged("texture"),
    "filaments": packaged("filaments"),
    "periodic rings": packaged("rings"),
    "spots": packaged("spots"),
    "clusters": clusters,
    "fractal": fractal,
    "haze": haze,
    "mixed": mixed,
    "islands": islands,
    "droplets": droplets,
}
KINDS = BASIC | {"vesicles": vesicles, "rods": rods, "holes": holes, "cristae": cristae}
ROUND = ("pores", "spots", "clusters")


@dataclass(frozen=True)
class Case:
    """`peak` is the blurred specimen's 99.5th percentile; it goes on beyond the border."""

    kind: str
    peak: float
    fwhm: float
    seed: int
    side: int = 128

    def psf(self, scale=1.0):
        model = smre.GaussianPSF if self.seed % 3 == 0 else smre.StedPSF
        return model(scale * self.fwhm, unit="px")

    def kernel(self, scale=1.0):
        return self.psf(scale).sample((self.side,) * 2).kernel

    def draw(self):
        """Photon counts and their truth."""
        rng, kernel = np.random.default_rng(self.seed), self.kernel()
        rim = len(kernel) // 2
        whole = KINDS[self.kind](self.side + 2 * rim, rng)
        # Half of the specimens have coarser detail where the PSF is wider, as if zoomed in.
        if rng.random() < 0.5 and self.fwhm > 3:
            whole = gaussian_filter(whole, 0.25 * np.sqrt(self.fwhm**2 - 9))
        blurred = fftconvolve(whole, kernel, "valid").clip(0)
        scale = self.peak / np.percentile(blurred, 99.5)
        background = rng.choice([0.05, 0.5, 0.5, 0.1 * self.peak])
        truth = scale * whole[rim:-rim, rim:-rim] + background
        return rng.poisson(scale * blurred + background), truth


def cases(kinds, first_seed, side=128):
    """Every kind at every peak and width."""
    grid = [(kind, peak, fwhm) for kind in kinds for peak in PEAKS for fwhm in WIDTHS]
    return [Case(*case, first_seed + n, side) for n, case in enumerate(grid)]


def plain_weights(truth, fwhm):
    """Weights whose sum with an image's squared error is its mottle where the truth is flat.

    That is the variance there, 2 FWHM clear of any structure, over that of a mean of FWHM² pixels.
    """
    is_plain = distance_transform_edt(truth < 1.02 * truth.min()) > 2 * fwhm
    if is_plain.mean() < 0.05:
        return np.zeros_like(truth)
    return is_plain * fwhm**2 / (truth.min() * is_plain.sum())


def lineness(image):
    """The structure tensor's coherence, weighted by its size: 1 for lines, less for spots."""
    dy, dx = np.gradient(image)
    yy, xx, xy = (gaussian_filter(product, 2) for product in (dy * dy, dx * dx, dx * dy))
    return float(np.hypot(yy - xx, 2 * xy).sum() / (yy + xx).sum())
