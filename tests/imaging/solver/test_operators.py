"""The fast operators against dense matrices, and the step bounds against eigenvalues."""

import numpy as np
import pytest
import reference
from scipy.ndimage import maximum_filter

import napari_smre as smre
from napari_smre.imaging import threads
from napari_smre.imaging.grid import Grid
from napari_smre.imaging.noise.observation import Observation
from napari_smre.imaging.solver.differences import Differences
from napari_smre.imaging.windows.intervals import Thresholds
from napari_smre.imaging.windows.operator import WindowOperator
from napari_smre.imaging.windows.projection import Projection
from napari_smre.imaging.windows.shapes import Window
from napari_smre.imaging.windows.square_search import SquareSearch
from napari_smre.imaging.windows.steps import LocalSteps, UniformSteps
from napari_smre.imaging.windows.worst import Worst

SHAPES = [(13,), (8, 11), (1, 9), (4, 5, 6)]
PRECISIONS = {"float32": 2e-4, "float64": 1e-10}


@pytest.fixture(params=SHAPES, ids=str)
def shape(request):
    return request.param


@pytest.fixture(params=PRECISIONS)
def grid(request, shape):
    kernel = np.random.default_rng(0).random([3 if n > 1 else 1 for n in shape]) ** 3
    return Grid(shape, kernel / kernel.sum(), request.param)


def close(grid, expected):
    return pytest.approx(expected, abs=PRECISIONS[grid.dtype.name])


def noise(grid, *leading, seed=1):
    return np.random.default_rng(seed).normal(size=(*leading, *grid.shape)).astype(grid.dtype)


def windows_of(grid, shape, strips=True):
    """The operator, the index of every window, and the same as a dense matrix."""
    shapes = [Window.square(tuple(min(side, n) for n in shape), side) for side in (1, 2, 4)]
    if strips and len(shape) > 1 and shape[-2] > 1:
        lift = len(shape) - 2
        for box, path in [
            ((2, 1), [(2, 0), (1, 1), (0, 2)]),
            ((1, 3), [(0, 0), (1, 0), (2, 1), (3, 2), (4, 2)]),
        ]:
            shapes.append(Window((1,) * lift + box, tuple((0,) * lift + at for at in path), 4))
    operator = WindowOperator(grid, shapes)
    exists = np.zeros(operator.shape, bool)
    for kind, window in zip(exists, shapes, strict=True):
        kind[tuple(map(slice, np.subtract(shape, window.sides) + 1))] = True
    matrix = np.vstack([reference.window_matrix(shape, window.mask()) for window in shapes])
    return operator, np.flatnonzero(exists), matrix


def test_the_blur_is_a_convolution_that_does_not_wrap(grid, shape):
    field = noise(grid)
    expected = reference.blur_matrix(shape, grid.kernel)[0] @ field[grid.domain].ravel()
    assert grid.blur(field)[grid.image].ravel() == close(grid, expected)
    blurred = grid.synthesise(grid.analyse(field), blurred=True)
    assert blurred[grid.image].ravel() == close(grid, expected)


@pytest.mark.parametrize("blurred", [False, True])
def test_analysis_is_the_adjoint_of_synthesis(grid, blurred):
    field, other = noise(grid, 2)
    coefficients = grid.analyse(other)
    assert np.sum(coefficients**2) / np.sum(other**2) == close(grid, 1)
    forward = np.vdot(grid.synthesise(coefficients, blurred=blurred), field)
    assert np.vdot(coefficients, grid.analyse(field, blurred=blurred)) == close(grid, forward)


def test_differences_have_their_adjoint_and_their_bound(grid, shape):
    differences = Differences(grid, (2, 1, 1)[-len(shape) :])
    field, pull = noise(grid), np.zeros(grid.shape, grid.dtype)
    y = noise(grid, len(differences.stencils), seed=2).reshape(-1, grid.size) * differences.inside()
    differences.add_adjoint(y, pull)
    forward = differences.forward(field) * differences.inside()
    assert np.vdot(field, pull) == close(grid, np.vdot(forward, y))
    assert np.sum(forward**2) <= np.sum(
        grid.diagonal(differences.symbol) * grid.analyse(field) ** 2
    )


@pytest.mark.parametrize("is_small", [True, False], ids=["direct", "table"])
def test_window_sums_and_their_adjoint(grid, shape, is_small):
    operator, index, matrix = windows_of(grid, shape)
    chosen = [len(index) // 2 if len(index) < 50 else -1] if is_small else slice(None)
    windows, matrix = operator.subset(index[chosen]), matrix[chosen]
    assert windows.is_small == is_small
    field, pull, y = noise(grid), np.zeros(grid.shape, grid.dtype), np.sin(1.0 + index[chosen])
    assert operator.sums(field, windows) == close(grid, matrix @ field[grid.image].ravel())
    operator.spread(y, windows, pull)
    assert pull == close(grid, grid.embed((matrix.T @ y).reshape(shape)))


@pytest.mark.parametrize("pixels_per_thread", [1, 10**6])
def test_the_sweep_finds_exactly_the_violated_windows(grid, shape, pixels_per_thread, monkeypatch):
    monkeypatch.setattr(threads, "_PIXELS_PER_THREAD", pixels_per_thread)
    operator, index, matrix = windows_of(grid, shape, strips=False)
    data = Observation.of(np.zeros(shape), smre.Gaussian(1), saturation=1e9)
    search = SquareSearch(operator, operator.windows, data, Thresholds(0.5))
    field, worst = noise(grid), Worst(operator)
    violations = np.abs(matrix @ field[grid.image].ravel()) / np.sqrt(matrix.sum(axis=1) / 4) - 1
    assert np.array_equal(np.flatnonzero(search.violated(field, -np.inf)), index[violations > 0])

    kinds, *corners = np.unravel_index(index, operator.shape)
    centres = tuple(corners + np.array([w.sides for w in operator.windows])[kinds].T // 2)
    expected = np.zeros(operator.shape[1:])
    np.maximum.at(expected, centres, violations)
    search.note(field, -np.inf, worst)
    assert worst.violations == pytest.approx(expected.ravel(), abs=1e-5)
    is_peak = violations == maximum_filter(expected, 3, mode="constant")[centres]
    assert worst.peaks().size == len({*zip(*(c[is_peak] for c in centres), strict=True)})
    assert np.isin(worst.peaks(), index[is_peak]).all()


def gram_matrix(grid, operator, windows, bound):
    """``S A B⁻¹ Aᵀ Sᵀ``, by way of the FFT."""
    rows = []
    for unit in np.eye(windows.index.size):
        field = np.zeros(grid.shape, grid.dtype)
        operator.spread(unit, windows, field)
        rows.append((grid.analyse(field, blurred=True) / np.sqrt(grid.diagonal(bound))).ravel())
    return np.array(rows, float) @ np.transpose(rows)


@pytest.mark.parametrize("is_local", [True, False])
def test_window_steps_keep_to_their_bound_and_use_much_of_it(grid, shape, is_local):
    operator, index, _ = windows_of(grid, shape)
    others = 0.3 + Differences(grid, (1,) * len(shape)).symbol
    rule = LocalSteps(operator, others) if is_local else UniformSteps(operator)
    rng = np.random.default_rng(3)
    windows = operator.subset(index[rng.random(index.size) < (0.2 if is_local else 1)])
    y, need = rng.normal(size=windows.index.size), rng.random(windows.index.size)
    roots = np.sqrt(rule.steps(windows, y, need))
    gram = gram_matrix(grid, operator, windows, rule.bound())
    assert 0.3 < np.linalg.norm(roots * gram * roots[:, None], 2) <= 1.001


def test_the_projection_solves_its_problem_in_its_own_metric(grid, shape):
    operator, index, _ = windows_of(grid, shape)
    rule, rng = Projection(operator, np.full(len(shape), 2)), np.random.default_rng(3)
    rule.set_metric(0.3 + Differences(grid, (1,) * len(shape)).symbol)
    windows = operator.subset(np.sort(rng.choice(index, 8, replace=False)))
    gram, y = gram_matrix(grid, operator, windows, 2.5 * rule.bound()), np.zeros(8)
    sums, ones = operator.sums(3 * noise(grid), windows), np.ones(8)
    moved = rule.project(windows, y, 2.5, sums, -ones, ones)
    assert moved == pytest.approx(y @ gram @ y, rel=1e-3) and moved > 0
    for _ in range(300):
        rule.project(windows, y, 2.5, sums - gram @ y, -ones, ones)
    sums -= gram @ y
    assert np.all(np.abs(sums) < 1.001) and np.all((sums * np.sign(y))[y != 0] > 0.999)
