"""``windows="lines"``: the solution, the pictures, the residual map and the evidence."""

import cvxpy as cp
import numpy as np
import pytest
import reference
from pipeline.scenes import PSF, counts, distance, photons
from scipy import ndimage, stats
from scipy.signal import convolve, correlate

import napari_smre as smre
from napari_smre.imaging.specimens import simulate
from napari_smre.pipeline.frame.choices import choices_for
from napari_smre.pipeline.frame.solve import set_up
from napari_smre.pipeline.result import finish
from napari_smre.pipeline.settings import PRESETS, Settings

LINES = {"windows": "lines", "noise": smre.Poisson()}
CONSERVATIVE = PRESETS["Conservative"] | LINES


def masks_for(image, **options):
    return [window.mask() for window in choices_for(image, Settings(**options)).windows]


def line(shape, angle, peak):
    """A thin line through the middle, and each pixel's distance from it."""
    y, x = np.indices(shape[-2:]) - np.array(shape[-2:])[:, None, None] / 2
    beside = np.abs(y * np.cos(angle) - x * np.sin(angle))
    return np.broadcast_to(peak * np.exp(-(beside**2)), shape), beside


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize(
    ("shape", "objective", "fit", "more"),
    [
        ((13, 15), "quadratic", 0, {}),
        ((13, 15), "quadratic", 0, {"noise": smre.Gaussian(1)}),
        ((13, 15), "huber", 0.1, {}),
        ((13, 15), "adaptive", 0, {"q": 2}),
        ((2, 9, 10), "quadratic", 0, {"axes": "ZYX"}),
    ],
)
def test_the_solution_is_clarabels(shape, objective, fit, more):
    kernel = (
        np.array([[1, 4, 3], [6, 70, 5], [3, 6, 2]]).reshape(*[1] * (len(shape) - 2), 3, 3) / 100
    )
    mean = convolve(3 + line(np.add(shape, kernel.shape) - 1, 0.7, 14)[0], kernel, "valid")
    options = LINES | {"psf": kernel, "objective": objective, "fit": fit, "levels": (1, 2, 3, 6)}
    options |= {"q": 2.8, "huber_alpha": 1.5, "dtype": "float64", "tol": 1e-6, "saturation": 1e9}
    options |= {"narrow_psf": False, **more}
    rng, is_poisson = np.random.default_rng(4), "noise" not in more
    image = rng.poisson(mean).astype(float) if is_poisson else rng.normal(mean / 3, 0.8)

    def penalty(x, extent):
        if objective == "adaptive":
            problem = finish(set_up(image, choices_for(image, Settings(**options)))).problem
            grid, fields = problem.grid, (problem.mean, problem.curvature)
            mean, curvature = (field.reshape(grid.shape)[grid.domain].ravel() for field in fields)
            return cp.sum_squares(cp.multiply(np.sqrt(curvature), x - mean)) / 2
        slopes = reference.gradient_matrix(extent, (1,) * len(shape)) @ x
        is_huber = objective == "huber"
        return cp.sum(cp.huber(slopes, 1.5)) / 3 if is_huber else cp.sum_squares(slopes) / 2

    def limits(sums, mask):
        return reference.intervals(sums, mask.sum(), options["q"], is_poisson)

    masks = masks_for(image, **options)
    expected, _ = reference.solution(image, kernel, penalty, fit, masks, limits, is_poisson)
    result = smre.restore(image, **options)
    squares = smre.restore(image, **options | {"windows": "squares", "tol": 1e-3})
    assert result.status == "converged"
    assert distance(result.image, expected) < 1e-4
    assert distance(squares.image, expected) > 5e-3, "no strip binds"


@pytest.mark.parametrize(("kind", "least"), [("filaments", 0.6), ("spots", -0.05)])
def test_filaments_gain_and_spots_do_not_lose(kind, least):
    image, truth = simulate(kind, (80, 80), PSF.sample((80, 80)).kernel, 25, 1, seed=77)
    lines, squares = (
        smre.restore(image, PSF, **CONSERVATIVE | {"windows": w}) for w in ("lines", "squares")
    )
    assert lines.status == "converged" and lines.q > squares.q
    assert 20 * np.log10(distance(squares.image, truth) / distance(lines.image, truth)) > least
    inside = np.abs(smre.residual_map(image, lines.image, PSF, **LINES))[22:-22, 22:-22]
    assert 0.9 * lines.q < inside.max() < 1.03 * lines.q


def test_a_conflict_is_still_proved():
    result = smre.restore(
        counts((48, 48), peak=150), smre.GaussianPSF(6, unit="px"), **CONSERVATIVE
    )
    assert result.status == "infeasible" and "PSF is too wide" in result.message


def test_a_signal_has_no_strips():
    signal = counts((8, 200))[4]
    squares = smre.restore(signal, PSF, **CONSERVATIVE | {"windows": "squares"})
    assert np.array_equal(smre.restore(signal, PSF, **CONSERVATIVE).image, squares.image)


def test_the_residual_map_has_the_exact_tail_of_the_worst_window():
    image = photons(0.5 + line((40, 44), 0.4, 4)[0])
    expected = np.zeros(image.shape)
    for mask in masks_for(image, **LINES):
        seen, mean = correlate(image, mask, "valid", "direct"), 0.9 * mask.sum()
        tails = stats.poisson.sf(seen - 1, mean), stats.poisson.cdf(seen, mean)
        scores = np.subtract(*np.clip(stats.norm.isf(tails), 0, None))
        scores = np.pad(scores, [(side // 2, (side - 1) // 2) for side in mask.shape])
        expected = np.where(np.abs(scores) > np.abs(expected), scores, expected)
    found = smre.residual_map(image, np.full(image.shape, 0.9), None, **LINES, saturation=1e9)
    assert found == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("planes", [1, 3])
def test_evidence_marks_twice_as_much_of_a_faint_line_and_little_beside_it(planes):
    shares, psf = [], smre.GaussianPSF(3, 0.5, unit="px")
    for seed, angle in enumerate((0, 0.5, 1.3, 2.4)):
        truth, beside = line((80, 80), angle, 4)
        image = np.array(
            [photons(2 + truth * (z == planes // 2), 9 * seed + z) for z in range(planes)]
        )
        options = [LINES | {"axes": "ZYX", "windows": kind} for kind in ("lines", "squares")]
        maps = [smre.evidence_map(image, psf, **chosen) > 1 for chosen in options]
        shares.append([np.mean(found[planes // 2, beside < 0.5]) for found in maps])
        assert not maps[0][:, beside > 6].any()
    lines, squares = np.mean(shares, axis=0)
    assert lines > max(2 * squares, 0.3)


@pytest.mark.parametrize("flaw", ["none", "holes", "clipped"])
def test_evidence_of_lines_raises_few_false_alarms_on_slopes(flaw):
    rng, alarms = np.random.default_rng(5), 0
    for level in np.geomspace(0.2, 300, 40):
        ramp = level * (0.1 + np.tensordot(rng.dirichlet([1, 1]), np.indices((48, 48)), 1) / 24)
        image, top = rng.poisson(ramp).astype(float), 1.4 * level + 6 if flaw == "clipped" else 1e9
        if flaw == "holes":
            image[rng.random(image.shape) < 0.02] = image[20:23, :30] = np.nan
        found = smre.evidence_map(np.minimum(image, top // 1), PSF, **LINES, saturation=top // 1)
        alarms += found.max() > 1
    assert alarms <= stats.binom.ppf(0.99, 40, 0.05)


def test_evidence_draws_no_rays_from_spots_and_no_lines_along_edges():
    truth = np.full((96, 96), 2.0)
    truth[20, 20], truth[20, 44], truth[40, 70], truth[70:] = 3000, 3000, 30000, 8
    image = photons(truth)
    lines, discs = (
        smre.evidence_map(image, PSF, **LINES | {"windows": w}) > 1 for w in ("lines", "squares")
    )
    assert lines[20, 20] and not np.any(lines & ~ndimage.binary_dilation(discs, iterations=2))


def test_evidence_in_tiles_is_that_of_the_whole():
    image = counts((70, 150), peak=8)
    whole = smre.evidence_map(image, PSF, **LINES)
    assert smre.evidence_map(image, PSF, **LINES, tile=50) == pytest.approx(whole, abs=1e-5)
