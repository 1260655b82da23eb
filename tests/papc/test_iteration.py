"""The general iteration, on problems whose solutions are known by other means."""

from itertools import islice

import numpy as np
import pytest
from scipy.optimize import lsq_linear

from napari_smre.papc import theory
from napari_smre.papc.blocks import ProxBlock, Smooth
from napari_smre.papc.iteration import papc
from napari_smre.papc.projected import ProjectedPapc

N, WEIGHT = 12, 0.3
DIRICHLET = np.eye(N, k=1) - np.eye(N)
DATA = np.random.default_rng(0).normal(size=N)
FIT = Smooth(lambda x: x - DATA, 1.0)


def l1_block(matrix, sigma):
    def clip(v, _):
        return np.clip(v, -WEIGHT, WEIGHT)

    norm_squared = np.linalg.norm(matrix, 2) ** 2
    return ProxBlock(matrix.dot, matrix.T.dot, clip, norm_squared, sigma, np.zeros(len(matrix)))


def saddle_point(matrix):
    """From the dual problem, which is bounded least squares."""
    y = lsq_linear(matrix.T, DATA, (-WEIGHT, WEIGHT), method="bvls", tol=1e-15).x
    return DATA - matrix.T @ y, y


def h_norm(x, y, tau, sigma):
    return np.sqrt(x @ x / tau + y @ y / sigma - tau * np.sum((DIRICHLET.T @ y) ** 2))


def advance(steps, count):
    return list(islice(steps, count))


@pytest.mark.parametrize(
    ("metric", "relaxation"), [(3.0, 1.0), (3.0, 1.7), (np.linspace(3, 6, N), 1.0)]
)
def test_blocks_with_their_own_steps_reach_the_solution(metric, relaxation):
    x, blocks = np.zeros(N), [l1_block(DIRICHLET, 0.5), l1_block(np.eye(N)[::2], 0.9)]
    advance(papc(x, blocks, metric, FIT, relaxation), 1500)
    np.testing.assert_allclose(
        x, saddle_point(np.vstack([DIRICHLET, np.eye(N)[::2]]))[0], atol=1e-8
    )


@pytest.mark.parametrize("relaxation", [1.0, 1.7])
def test_blocks_that_take_turns_may_each_use_the_whole_metric(relaxation):
    def fit(v, sigma):
        return (v - sigma * DATA) / (1 + sigma)

    x, projection = np.zeros(N), ProxBlock(np.array, np.array, fit, 1.0, 3.0, np.zeros(N))
    solver = ProjectedPapc(x, l1_block(DIRICHLET, 0.75), projection)
    steps = np.array(advance(solver.steps(3.0, relaxation), 1500))
    np.testing.assert_allclose(x, saddle_point(DIRICHLET)[0], atol=1e-8)
    assert np.abs(solver.gradient()).max() < 1e-8 and np.all(np.diff(steps[1:60]) < 0)
    with pytest.raises(ValueError, match="too long"):
        solver.steps(2.9, relaxation)


@pytest.mark.parametrize("tau", [0.05, theory.optimal_tau(1, 250, 1), 0.9])
def test_each_step_contracts_as_guaranteed_and_is_measured_in_the_h_norm(tau):
    sigma = 1 / (4 * tau)
    x, block = np.zeros(N), l1_block(DIRICHLET, sigma)
    x_star, y_star = saddle_point(DIRICHLET)
    least = theory.dirichlet_least_eigenvalue(N)
    delta = max(theory.guaranteed_delta(tau, sigma, 1, 1, least, a) for a in (1.1, 2, 5))
    steps = papc(x, [block], 1 / tau, FIT)
    start = h_norm(x - x_star, block.y - y_star, tau, sigma)
    for _ in range(25):
        x_old, y_old = x.copy(), block.y.copy()
        step = next(steps)
        assert step == pytest.approx(h_norm(x - x_old, block.y - y_old, tau, sigma), rel=1e-6)
        before = h_norm(x_old - x_star, y_old - y_star, tau, sigma)
        assert (1 + delta) * h_norm(x - x_star, block.y - y_star, tau, sigma) ** 2 <= before**2
    advance(steps, theory.sufficient_iterations(1e-3, delta, start, tau) - 25)
    assert np.linalg.norm(x - x_star) <= 1e-3


def test_the_guarantee_is_not_idle_for_the_identity():
    """With K = I it is within a small factor of what happens, so a wrong δ would show."""
    tau = theory.optimal_tau(1, 1, 1)
    delta = theory.guaranteed_delta(tau, 1 / tau, 1, 1, 1, theory.optimal_rho(1, 1) ** 2)
    alternatives = [
        theory.guaranteed_delta(t, 1 / t, 1, 1, 1, alpha)
        for t in np.linspace(0.05, 0.95, 40)
        for alpha in np.linspace(1.05, 8, 40)
    ]
    assert 0.9 * max(alternatives) < delta < 1 / (1 - tau) ** 2 - 1


def test_a_warm_start_continues_exactly():
    runs = []
    for legs in ([20], [8, 12]):
        x, blocks = np.zeros(N), [l1_block(DIRICHLET, 0.5)]
        runs.append([step for leg in legs for step in advance(papc(x, blocks, 2.0, FIT), leg)])
    assert runs[0] == runs[1]


@pytest.mark.parametrize(
    ("metric", "sigma", "relaxation", "cause"),
    [
        (0.0, 0.1, 1, "positive"),
        (1.0, 0.1, 1, "primal step"),
        (2.0, 0.6, 1, "dual steps"),
        (2.0, 0.1, 1.8, "relaxation"),
    ],
)
def test_steps_that_may_diverge_are_refused(metric, sigma, relaxation, cause):
    with pytest.raises(ValueError, match=cause):
        papc(np.zeros(N), [l1_block(DIRICHLET, sigma)], metric, FIT, relaxation)


def test_the_papers_constants():
    assert theory.optimal_rho(1, 1) == pytest.approx(1.7446, abs=1e-4)
    least = np.linalg.eigvalsh(DIRICHLET @ DIRICHLET.T)[0]
    assert theory.dirichlet_least_eigenvalue(N) == pytest.approx(least)
    # Halving the squared distance each step takes 20 steps from 1024 to 1.
    assert theory.sufficient_iterations(1.001, 1.0, 2048, 0.25) == 20
