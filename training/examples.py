"""A simulated scan of a random specimen, as the network meets it, with the truth."""

import numpy as np
import scipy.fft
from scipy.ndimage import gaussian_filter
from scipy.signal import fftconvolve
from specimens import Painter, between

from napari_smre.imaging.noise.observation import MEASURED, MISSING, Observation
from napari_smre.imaging.objectives.adaptive.features import QUANTUM, WIDEST, Features, sharpening
from napari_smre.imaging.objectives.adaptive.richardson_lucy import KEPT_STEPS, iterates
from napari_smre.imaging.objectives.adaptive.scene import Scene, without_gaps
from napari_smre.imaging.optics import Optics
from napari_smre.imaging.psf.base import cropped
from napari_smre.imaging.psf.models import gaussian_profile, pixel_averages, sted_profile

# For each number of dimensions: an example's shape, and that of the FFTs that blur it in training.
SHAPES = {1: ((256,), (320,)), 2: ((72, 72), (96, 96)), 3: ((12, 40, 40), (24, 60, 60))}


def kernel_of(widths, tails, skirt, room):
    """A Gaussian, of which a share has a STED PSF's tails, on a wide skirt."""

    def profile(squared):
        core = tails * sted_profile(squared) + (1 - tails) * gaussian_profile(squared)
        return core + skirt * gaussian_profile(squared / 14)

    radii = np.minimum(np.ceil(widths * (3.2 if tails or skirt else 1.5)), room).astype(int)
    kernel = pixel_averages(profile, widths[-2:], radii[-2:])
    if len(widths) == 3:
        radius = min(int(1.3 * widths[0]) + 1, room[0])
        kernel = np.multiply.outer(pixel_averages(gaussian_profile, widths[:1], [radius]), kernel)
    return kernel / kernel.sum()


def microscope(rng, ndim):
    """The optics that the user states, and the true kernel, which often differs."""
    room = np.subtract(*SHAPES[ndim][::-1]) - 1
    is_coarse = rng.random() < 0.1
    widths = np.full(ndim, between(rng, 1.1, 2.2) if is_coarse else between(rng, 2.2, WIDEST))
    spacing = np.ones(ndim)
    if rng.random() < 0.12:
        widths *= between(rng, 0.7, 1, ndim)
    if ndim == 3:
        widths[0] = between(rng, 1.2, WIDEST)
        spacing[0] = max(widths[1] * between(rng, 0.6, 3.5) / widths[0], 1)
    if rng.random() < 0.03:
        kernel = np.ones((1,) * ndim)
        return Optics(kernel, (1.0,) * ndim, tuple(spacing)), kernel
    tails = rng.choice([0, 1, rng.random()], p=[0.35, 0.5, 0.15])
    skirt = between(rng, 0.01, 0.1) if rng.random() < 0.1 else 0
    stated = true = kernel_of(widths, tails, skirt, room)
    if is_coarse and rng.random() < 0.5:
        # The truth is a mean over its pixels already, and the stated kernel takes that mean again.
        true = kernel_of(np.sqrt(widths**2 - 0.46), tails, skirt, room)
    elif rng.random() < 0.4:
        tails = rng.random() if rng.random() < 0.25 else tails
        error = between(rng, 0.77, 0.9 if rng.random() < 0.3 else 1.2)
        true = kernel_of(widths * error, tails, skirt, room)
    return Optics(stated, tuple(widths), tuple(spacing)), true


def scan(rng, ndim):
    """Optics, data and truth, in noise units."""
    shape, (optics, kernel) = SHAPES[ndim][0], microscope(rng, ndim)
    width, spacing = optics.fwhm[-1], np.array(optics.spacing)
    softer = rng.uniform(0, 0.3) * width * (rng.random() < 0.45)
    blur = max(np.hypot(rng.uniform(0.5, 1), softer), 0.11 * width)
    zoom = between(rng, 0.8, 1.25) * max(width / 3.5, 0.8) ** rng.uniform(0, 1)
    if rng.random() < (0.6 if width < 2.2 else 0.1):
        # Pixels that are large beside the specimen's detail, as after binning.
        blur, zoom = rng.uniform(0.1, 0.5), zoom * between(rng, 0.5, 1)
    canvas = [
        scipy.fft.next_fast_len(n + k // 2, True) for n, k in zip(shape, kernel.shape, strict=True)
    ]
    whole = Painter(rng, canvas, spacing, zoom, blur / spacing).specimen()
    inside = tuple(map(slice, shape))
    wrapped = np.pad(whole, [(k // 2, k // 2) for k in kernel.shape], "wrap")
    blurred = fftconvolve(wrapped, kernel, "valid").clip(0)
    peak = between(rng, 4, 250) if rng.random() < 0.75 else between(rng, 0.4, 20_000)
    scale = peak / max(np.percentile(blurred, 99.5), 0.05 * blurred.max(), 1e-12)
    background = between(rng, 0.02, 2) if rng.random() < 0.65 else peak * between(rng, 0.02, 0.5)
    background *= between(rng, 0.03, 100) if rng.random() < 0.1 else 1
    scale *= rng.random() > 0.02
    mean, truth = (scale * field[inside] + background for field in (blurred, whole))

    # The noise model is estimated too, and so is often a little off.
    gain = between(rng, 0.8, 1.3) if rng.random() < 0.2 else 1.0
    counts = rng.random() < 0.87
    if counts:
        values = gain * rng.poisson(mean / gain)
    else:
        sigma = np.sqrt(peak / 2)
        values, truth = mean / sigma + np.sqrt(gain) * rng.normal(size=shape), truth / sigma
    if rng.random() < 0.05:
        values = gaussian_filter(values, rng.uniform(0.25, 0.4, ndim))
    state = np.full(shape, MEASURED, np.uint8)
    if rng.random() < 0.08:
        axis = rng.integers(ndim)
        first, count = rng.integers(shape[axis]), int(between(rng, 1, shape[axis] / 4))
        np.moveaxis(state, axis, 0)[first : first + count] = MISSING
    return optics, Observation(values * (state == MEASURED), state, counts), truth


def example(ndim, seed):
    return prepared(*scan(np.random.default_rng([ndim, seed]), ndim), SHAPES[ndim][1])


def prepared(optics, data, truth, fft_shape):
    """What `Network.forward` takes, then the truth and the least error of Richardson-Lucy."""
    scene = Scene(Observation(without_gaps(data, optics), data.state, data.counts), optics)
    grid = scene.grid
    sensitivity = grid.blur_adjoint(scene.weights)
    pictures = list(iterates(scene, sensitivity))
    features = Features(scene, [pictures[step - 1] for step in KEPT_STEPS], sensitivity)
    at_start = features.surround.copy()
    at_start[grid.image] = features.start
    residual = (scene.residual(grid.blur(at_start)) * features.precision)[grid.image]
    precision = (features.precision * scene.weights)[grid.image]
    fields = [features.start, features.unit, features.noise, features.softness, residual, precision]

    kernel = cropped(optics.kernel, [(n - 1) // 2 for n in fft_shape])
    placed = np.zeros(fft_shape)
    placed[np.ix_(*(np.arange(n) - n // 2 for n in kernel.shape))] = kernel
    transfer = scipy.fft.rfftn(placed).real
    views = (transfer, transfer * sharpening(transfer**2))
    filters = [view / np.linalg.norm(scipy.fft.irfftn(view, fft_shape)) for view in views]
    return {
        "fields": np.array(fields, np.float32),
        "features": np.array(QUANTUM * np.array(features.details + features.context), np.float16),
        "filters": np.array([transfer, *filters], np.float16),
        "optics": features.optics,
        "truth": truth.astype(np.float32),
        "peer": np.float32(min(np.mean((each[grid.image] - truth) ** 2) for each in pictures)),
    }
