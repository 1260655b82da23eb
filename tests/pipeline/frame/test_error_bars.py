"""The error bars on the specimen, against a known truth."""

import math

import numpy as np
import pytest
from pipeline.scenes import PSF, counts, distance

import napari_smre as smre
from napari_smre.imaging.specimens import KINDS, simulate


def scan(kind, shape, peak, psf=PSF):
    """A line is the rows of an image, end to end."""
    if len(shape) > 1:
        return simulate(kind, shape, psf.sample(shape).kernel, peak, background=1, seed=5)
    truth = scan(kind, (64, 64), peak)[1][::4].ravel()
    mean = np.convolve(truth, psf.sample(shape).kernel, "same")
    return np.random.default_rng(5).poisson(mean), truth


def coverage(result, truth):
    return np.mean((result.low <= truth) & (truth <= result.high))


@pytest.mark.parametrize(
    ("shape", "q"), [((1024,), None), ((72, 72), None), ((72, 72), 12), ((10, 40, 40), None)]
)
def test_the_intervals_hold_the_specimen_and_the_uncertainty_is_near_its_distance(shape, q):
    shares, ratios = [], []
    for kind, peak in zip(KINDS, (15, 150, 40, 40), strict=True):
        data, truth = scan(kind, shape, peak)
        result = smre.restore(data, PSF, axes="ZYX"[-len(shape) :], q=q, intervals=True)
        assert np.all((result.low >= 0) & (result.low <= result.image))
        assert np.all(result.image <= result.high)
        shares.append(coverage(result, truth))
        ratios.append(result.uncertainty / distance(result.image, truth))
    assert min(shares) > 0.85 and 0.92 < np.mean(shares) < 0.99
    assert min(ratios) > 0.5 and max(ratios) < 2


def test_more_photons_narrow_them_and_a_higher_q_widens_them():
    dim, bright = (scan("filaments", (72, 72), peak)[0] for peak in (8, 800))
    usual = smre.restore(dim, PSF).uncertainty
    assert smre.restore(bright, PSF).uncertainty < 0.7 * usual
    assert smre.restore(dim, PSF, q=15).uncertainty > 1.05 * usual


def test_they_hold_under_a_psf_that_is_binned():
    psf = smre.GaussianPSF(12, unit="px")
    data, truth = scan("texture", (121, 118), 20, psf)
    result = smre.restore(data, psf, intervals=True)
    assert coverage(result, truth) > 0.85
    assert 0.5 < result.uncertainty / distance(result.image, truth) < 2


@pytest.mark.parametrize("nonnegative", [True, False])
def test_they_hold_under_gaussian_noise(nonnegative):
    data, truth = scan("texture", (72, 72), 1e6)
    shift = 0 if nonnegative else -5e5
    data = data + shift + np.random.default_rng(0).normal(0, 1e5, data.shape)
    result = smre.restore(data, PSF, nonnegative=nonnegative, intervals=True)
    # Where the specimen is a hundred thousandth of the noise, no lower end is low enough.
    assert coverage(result, np.where(truth < 1e3, result.low, truth + shift)) > 0.85
    assert 0.5 < result.uncertainty / distance(result.image, truth + shift) < 2


def test_they_are_in_the_images_units_less_the_offset():
    data = counts((48, 48))
    plain = smre.restore(data, PSF, noise=smre.Poisson(), intervals=True)
    scaled = smre.restore(100 + 7.0 * data, PSF, noise=smre.Poisson(7, 100), intervals=True)
    assert distance(scaled.low, 7 * plain.low) + distance(scaled.high, 7 * plain.high) < 1e-3
    assert scaled.uncertainty == pytest.approx(plain.uncertainty, rel=1e-3)


def test_tiles_and_stacks_get_those_of_the_whole():
    frames = np.array([counts((90, 110), seed, peak) for seed, peak in enumerate((6, 60))])
    options = {"noise": smre.Poisson(), "q": 5, "intervals": True}
    alone = [smre.restore(frame, PSF, **options) for frame in frames]
    stack = smre.restore(frames.transpose(1, 0, 2), PSF, axes="YTX", tile=55, **options)
    for name in ("low", "high"):
        expected = np.stack([getattr(result, name) for result in alone], 1)
        assert distance(getattr(stack, name), expected) < 0.02
    sizes = np.array([np.sum(each.image**2) / (1 - each.uncertainty**2) for each in alone])
    whole = math.sqrt(np.average([each.uncertainty**2 for each in alone], weights=sizes))
    assert stack.uncertainty == pytest.approx(whole, rel=0.02)
    assert stack.uncertainty < 0.9 * alone[0].uncertainty


def test_only_the_default_has_them_and_intervals_come_on_request():
    data = counts((32, 32))
    result = smre.restore(data, PSF)
    assert 0 < result.uncertainty < 1 and result.low is None and result.high is None
    assert math.isnan(smre.restore(data, PSF, objective="quadratic", fit=0).uncertainty)
    with pytest.raises(ValueError, match=r"huber objective gives no intervals.*adaptive"):
        smre.restore(data, PSF, objective="huber", intervals=True)


def test_the_bound_is_a_curve_that_holds_from_the_first_iteration():
    data, iterates = counts((48, 48), peak=300), {}
    solution = smre.restore(data, PSF, tol=1e-5, dtype="float64").image
    for progress in smre.restore_iter(data, PSF, tol=0, max_iter=12):
        if progress.iteration:
            iterates[progress.iteration] = progress.snapshot()
    bounds = dict(iterates[12].bound_history)
    assert list(bounds)[:8] == list(range(1, 9)) and bounds[12] < bounds[4] < bounds[1] < 0.5
    assert all(distance(iterates[n].image, solution) <= bound for n, bound in bounds.items())
