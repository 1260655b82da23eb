"""`restore` against Clarabel, on a model written independently of our operators."""

import cvxpy as cp
import numpy as np
import pytest
import reference
from pipeline.scenes import distance
from scipy.signal import convolve

import napari_smre as smre
from napari_smre.pipeline.frame.choices import choices_for
from napari_smre.pipeline.frame.solve import set_up
from napari_smre.pipeline.result import finish
from napari_smre.pipeline.settings import Settings

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")

SHAPES = {1: (31,), 2: (9, 12), 3: (4, 6, 7)}
LOPSIDED = np.array([0.2, 0.55, 0.25])
KERNELS = {
    1: np.array([0.05, 0.25, 0.45, 0.15, 0.1]),
    2: np.array([[2, 9, 5], [12, 40, 8], [6, 15, 3]]) / 100,
    3: np.einsum("i,j,k->ijk", LOPSIDED, LOPSIDED[::-1], LOPSIDED),
}
NOISES = {"poisson": smre.Poisson(gain=2, offset=10), "gaussian": smre.Gaussian(0.3)}
Q, ALPHA, LEVELS = 2.2, 1.5, (1, 2, 4)
TIGHT = {"dtype": "float64", "tol": 1e-6, "saturation": 1e9}


def scene(ndim, blurred, noise):
    """Data in noise units, the kernel, and the scale and offset that give pixels."""
    rng = np.random.default_rng(ndim)
    kernel = KERNELS[ndim] if blurred else np.ones((1,) * ndim)
    phase = sum(np.indices(np.add(SHAPES[ndim], kernel.shape) - 1, sparse=True)) / 2
    mean = convolve(1 + 25 * np.maximum(np.sin(phase), 0) ** 2, kernel, "valid")
    if noise == "poisson":
        return rng.poisson(mean).astype(float), kernel, 2, 10
    return mean / 3 + 0.7 * rng.normal(size=mean.shape), kernel, 0.3, 0


def paper_penalty(objective, spacing):
    def penalty(x, extent):
        slopes = reference.gradient_matrix(extent, spacing) @ x
        if objective == "huber":
            return cp.sum(cp.huber(slopes, ALPHA)) / (2 * ALPHA)
        return cp.sum_squares(slopes) / 2

    return penalty


def adaptive_penalty(image, options):
    """The prior's mean and variance are data of the problem, so they come from the package."""
    problem = finish(set_up(image, choices_for(image, Settings(**options)))).problem
    grid = problem.grid
    mean, curvature = (
        field.reshape(grid.shape)[grid.domain].ravel().astype(float)
        for field in (problem.mean, problem.curvature)
    )
    root = np.sqrt(curvature * (problem.fit or 1))
    return lambda x, extent: cp.sum_squares(cp.multiply(root, x - mean)) / 2


def compare(ndim, blurred, noise, objective, fit, boxes=None, spacing=None, **more):
    data, kernel, scale, offset = scene(ndim, blurred, noise)
    image, counts = scale * data + offset, noise == "poisson"
    options = {"psf": kernel if blurred else None, "objective": objective, "fit": fit, **TIGHT}
    options |= {"noise": NOISES[noise], "levels": LEVELS, "huber_alpha": scale * ALPHA, "q": Q}
    options |= more
    result = smre.restore(image, **options)

    penalty = paper_penalty(objective, spacing or (1,) * ndim)
    if objective == "adaptive":
        penalty = adaptive_penalty(image, options)

    def limits(sums, box):
        if "q_absolute" not in more:
            return reference.intervals(sums, np.prod(box), Q, counts)
        half_width = more["q_absolute"] / scale * more["decay"] ** (box[0] - 1) * np.prod(box)
        return sums - half_width, sums + half_width

    boxes = boxes or [(side,) * ndim for side in LEVELS]
    nonnegative = more.get("nonnegative", True)
    expected, binding = reference.solution(
        data, kernel, penalty, result.fit, boxes, limits, counts, nonnegative
    )
    assert result.status == "converged"
    assert binding or fit or objective == "adaptive", (
        "no window binds, so this case would not test them"
    )
    if objective == "huber" and not (fit or blurred):
        # Steep ramps all cost the same, so there are many solutions: compare J, and check windows.
        ours = result.image.ravel() / scale
        costs = [penalty(x, data.shape).value for x in (ours, expected.ravel())]
        assert costs[0] == pytest.approx(costs[1], rel=1e-4)
        for box in boxes:
            windows = reference.window_matrix(data.shape, box)
            low, high = limits(windows @ data.ravel(), box)
            assert np.all((low - 1e-3 < windows @ ours) & (windows @ ours < high + 1e-3))
    else:
        assert distance(result.image, scale * expected) < 1e-4


@pytest.mark.parametrize("fit", [0, 0.1, "auto"])
@pytest.mark.parametrize("objective", ["quadratic", "huber", "adaptive"])
@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize("blurred", [True, False], ids=["psf", "no-psf"])
@pytest.mark.parametrize("ndim", [1, 2])
def test_every_model_agrees_with_clarabel(ndim, blurred, noise, objective, fit):
    compare(ndim, blurred, noise, objective, fit)


@pytest.mark.parametrize(("objective", "fit"), [("quadratic", 0), ("huber", 0.3)])
def test_a_volume_with_long_voxels(objective, fit):
    boxes = [(1, 1, 1), (1, 2, 2), (2, 4, 4)]
    compare(3, True, "poisson", objective, fit, boxes, (2, 1, 1), pixel_size=(40, 20, 20))


def test_an_adaptive_volume():
    compare(3, True, "poisson", "adaptive", "auto")


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("fit", [0, 0.001])
@pytest.mark.parametrize(("ndim", "noise"), [(1, "poisson"), (2, "poisson"), (2, "gaussian")])
def test_the_bound_is_never_below_the_distance_to_clarabels_solution(ndim, noise, fit, dtype):
    data, kernel, scale, offset = scene(ndim, True, noise)
    image, counts = scale * data + offset, noise == "poisson"
    options = {"psf": kernel, "noise": NOISES[noise], "levels": LEVELS, "q": 1.3, "fit": fit}
    options |= {"dtype": dtype, "saturation": 1e9}
    expected, binding = reference.solution(
        data,
        kernel,
        adaptive_penalty(image, options),
        fit,
        [(side,) * ndim for side in LEVELS],
        lambda sums, box: reference.intervals(sums, np.prod(box), 1.3, counts),
        counts,
    )
    assert binding
    for stop in (2, 8, 30, 200):
        result = smre.restore(image, max_iter=stop, tol=0, **options)
        # Clarabel itself is exact to about 1e-6.
        assert distance(result.image, scale * expected) <= result.bound + 2e-6
    proved = smre.restore(image, prove=True, tol=0.005, **options)
    assert proved.status == "converged" and proved.error_is_bound
    assert distance(proved.image, scale * expected) <= proved.error + 2e-6
    assert proved.error == proved.bound <= 0.005


@pytest.mark.parametrize("tol", [1e-2, 1e-4])
def test_conservative_bounds_the_distance_between_gradients(tol):
    data, kernel, _, _ = scene(2, False, "poisson")
    expected, _ = reference.solution(
        data,
        kernel,
        paper_penalty("quadratic", (1, 1)),
        0,
        [(side,) * 2 for side in LEVELS],
        lambda sums, box: reference.intervals(sums, np.prod(box), Q, True),
        True,
    )
    options = {"objective": "quadratic", "fit": 0, "levels": LEVELS, "q": Q, "prove": True}
    result = smre.restore(data, None, noise=smre.Poisson(), **options, **TIGHT | {"tol": tol})
    slopes = reference.gradient_matrix(data.shape, (1, 1))
    true = distance(slopes @ result.image.ravel(), slopes @ expected.ravel())
    # The bound is for windows that are widened by the violation.
    assert true - 3 * result.violation <= result.gradient_bound <= tol
    assert result.bound == np.inf and not result.error_is_bound


def test_the_papers_rule_for_q_without_positivity():
    compare(1, True, "gaussian", "huber", 0, q=None, q_absolute=0.7, decay=0.8, nonnegative=False)


@pytest.mark.parametrize(("objective", "fit"), [("quadratic", 0), ("huber", 0), ("quadratic", 0.1)])
def test_the_papers_iteration_reaches_the_same_solution(objective, fit):
    compare(1, True, "gaussian", objective, fit, tau=0.1, tol=2e-5, max_iter=100_000)


@pytest.mark.parametrize("shape", [(40,), (9, 8)])
@pytest.mark.parametrize("tol", [1e-1, 1e-3, 1e-5])
def test_the_duality_gap_bounds_the_tv_error(shape, tol):
    rng = np.random.default_rng(0)
    image = (np.indices(shape).sum(axis=0) // 6 % 2) + 0.1 * rng.normal(size=shape)
    x, slopes = cp.Variable(image.size), reference.gradient_matrix(shape, (1,) * len(shape))
    if len(shape) == 1:
        slopes = np.vstack([slopes, -np.eye(image.size)[-1]])
    goal = cp.sum_squares(x - image.ravel()) / 2 + 0.2 * cp.norm1(slopes @ x)
    cp.Problem(cp.Minimize(goal)).solve(cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12)
    options = {"tv_weight": 0.2, "noise": smre.Gaussian(0.1), "nonnegative": False}
    result = smre.restore(image, None, objective="tv", **options, **TIGHT | {"tol": tol})
    assert result.status == "converged" and result.error_is_bound
    assert distance(result.image.ravel(), x.value) <= result.error <= tol


@pytest.mark.parametrize("q", [0.3, 0.6, 1.0, 1.6, 2.5])
def test_infeasible_means_what_clarabel_means(q):
    data, kernel, _, _ = scene(1, True, "poisson")
    expected, _ = reference.solution(
        data,
        kernel,
        paper_penalty("quadratic", (1,)),
        0,
        [(1,), (2,), (4,)],
        lambda sums, box: reference.intervals(sums, box[0], q, True),
        True,
    )
    options = {"objective": "quadratic", "fit": 0, "levels": LEVELS, "noise": smre.Poisson()}
    result = smre.restore(data, kernel, q=q, **options)
    assert result.status == ("infeasible" if expected is None else "converged")
