"""Non-negative least squares against its optimality conditions and another solver."""

import numpy as np
import pytest
from scipy.optimize import lsq_linear

from napari_smre.imaging.nnls import nnls


def blur(rows, columns, width):
    offsets = np.subtract.outer(np.linspace(0, 1, rows), np.linspace(0, 1, columns))
    return np.exp(-((offsets / width) ** 2))


@pytest.mark.parametrize("shape", [(30, 12), (12, 30), (20, 20), (1, 4), (4, 1)], ids=str)
@pytest.mark.parametrize("seed", range(3))
def test_the_residual_is_that_of_another_solver(shape, seed):
    rng = np.random.default_rng(seed)
    matrix, target = rng.normal(size=shape), rng.normal(size=shape[0])
    fit = nnls(matrix, target, 200)
    expected = lsq_linear(matrix, target, (0, np.inf), "bvls", tol=1e-14).x
    assert fit.converged and fit.x.min() >= 0
    assert fit.residual == pytest.approx(target - matrix @ fit.x, abs=1e-9)
    assert fit.residual == pytest.approx(target - matrix @ expected, abs=1e-7)


def test_twin_and_empty_columns_of_a_wide_blur_still_give_the_optimum():
    matrix = np.c_[blur(60, 2000, 0.2), blur(60, 2000, 0.2), np.zeros(60)]
    target = np.random.default_rng(0).poisson(100 * blur(60, 3, 0.1).sum(axis=1)).astype(float)
    fit = nnls(matrix, target, 300)
    slopes = fit.residual @ matrix / np.linalg.norm(fit.residual)
    assert fit.converged and slopes.max() < 1e-9 and np.abs(slopes[fit.x > 0]).max() < 1e-9
    assert fit.residual == pytest.approx(target - matrix @ fit.x, abs=1e-7)


def test_too_few_steps_give_an_admissible_fit_that_says_so():
    matrix = blur(40, 40, 0.03)
    target = matrix @ np.ones(40)
    fit = nnls(matrix, target, 3)
    assert not fit.converged and fit.x.min() >= 0 and np.count_nonzero(fit.x) <= 3
    assert np.linalg.norm(fit.residual) < np.linalg.norm(target)
