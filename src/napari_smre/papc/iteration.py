"""The proximal alternating predictor-corrector (PAPC) iteration."""

import math
from collections.abc import Iterator, Sequence

import numba
import numpy as np

from napari_smre.papc.blocks import Block, Diagonal, Smooth

_ROUNDING = 1e-5


def papc(
    x: np.ndarray,
    blocks: Sequence[Block],
    metric: Diagonal,
    smooth: Smooth | None = None,
    relaxation: float = 1.0,
) -> Iterator[float]:
    """Minimise ``f(x) + Σ g_i(K_i x)``, yielding each step's length, without end.

    With a diagonal metric M, an iteration is::

        p   = x − M⁻¹(∇f(x) + Σ K_iᵀy_i)
        y_i = prox_{σ_i g_i*}(y_i + σ_i K_i p)
        x   = x − M⁻¹(∇f(x) + Σ K_iᵀy_i)

    ``M = 1/τ`` is the iteration of Luke and Shefi [1]_. Any other M is the same iteration in the
    variable ``√M x``. It converges if ``M ≻ ∇²f`` and ``M ⪰ Σ σ_i K_iᵀK_i``; both are checked.

    Parameters
    ----------
    x
        The start, contiguous and real. It is updated in place, as are the blocks' multipliers,
        so calling again with the same objects is a warm start.
    blocks, smooth
        The terms g_i(K_i x) and f.
    metric
        M, as a number or an array shaped like `x`.
    relaxation
        Lengthens every step; below ``2 − ‖M⁻¹∇²f‖/2``.

    Yields
    ------
    float
        ``‖u^k − u^(k−1)‖_H`` for ``u = (x, y)``, where
        ``‖u‖²_H = ‖x‖²_M + Σ ‖y_i‖²/σ_i − ‖Σ K_iᵀy_i‖²_{M⁻¹}``.

    References
    ----------
    .. [1] D. R. Luke and R. Shefi, "A globally linearly convergent method for pointwise
           quadratically supportable convex-concave saddle point problems", arXiv:1702.08770.
    """
    check_steps(blocks, metric, smooth, relaxation)
    return _iterate(x, blocks, inverse_of(metric, x), smooth, relaxation)


def inverse_of(metric: Diagonal, x: np.ndarray) -> np.ndarray:
    """M⁻¹ as an array like x, which the kernels must be able to take flat."""
    if not x.flags.c_contiguous:
        raise ValueError("x is updated in place, so it must be contiguous.")
    return np.divide(1.0, metric, out=np.empty_like(x))


def check_steps(
    blocks: Sequence[Block], metric: Diagonal, smooth: Smooth | None, relaxation: float
) -> None:
    if not np.all(np.greater(metric, 0)):
        raise ValueError("The metric (1/tau) must be positive.")
    load = float(np.max(smooth.curvature / metric)) if smooth else 0.0
    if load >= 1:
        raise ValueError(f"The primal step is too long: tau·L_f is {load:.4g}, not below 1.")
    coupling = float(np.max(sum((block.stiffness() for block in blocks), 0.0) / metric))
    if coupling > 1 + _ROUNDING:
        raise ValueError(f"The dual steps are too long: tau·sigma·‖K‖² is {coupling:.4g}, over 1.")
    if not 0 < relaxation < 2 - load / 2:
        raise ValueError(f"relaxation must lie between 0 and {2 - load / 2:.4g}.")


def _iterate(
    x: np.ndarray,
    blocks: Sequence[Block],
    inverse: np.ndarray,
    smooth: Smooth | None,
    relaxation: float,
) -> Iterator[float]:
    pull, _ = _ascend(blocks, x, 0.0)
    p = np.empty_like(x)
    while True:
        force = pull + smooth.gradient(x) if smooth else pull
        _predict(*flat(p, x, force, inverse))
        new_pull, dual = _ascend(blocks, p, relaxation)
        primal = _correct(x.dtype.type(relaxation), *flat(x, force, pull, new_pull, inverse))
        pull = new_pull
        yield math.sqrt(max(primal + dual, 0.0))


def _ascend(blocks: Sequence[Block], p: np.ndarray, relaxation: float) -> tuple[np.ndarray, float]:
    pull, moved = blocks[0].ascend(p, relaxation) if blocks else (np.zeros_like(p), 0.0)
    for block in blocks[1:]:
        block_pull, block_moved = block.ascend(p, relaxation)
        pull += block_pull
        moved += block_moved
    return pull, moved


def flat(*arrays: np.ndarray) -> list[np.ndarray]:
    return [array.reshape(-1) for array in arrays]


@numba.njit(nogil=True, cache=True, fastmath=True)
def _predict(p: np.ndarray, x: np.ndarray, force: np.ndarray, inverse: np.ndarray) -> None:
    for i in range(x.size):
        p[i] = x[i] - inverse[i] * force[i]


@numba.njit(nogil=True, cache=True, fastmath=True, error_model="numpy")
def _correct(
    relaxation: np.floating,
    x: np.ndarray,
    force: np.ndarray,
    pull: np.ndarray,
    new_pull: np.ndarray,
    inverse: np.ndarray,
) -> float:
    """Update x, and return ``‖Δx‖²_M − ‖KᵀΔy‖²_{M⁻¹}``."""
    total = 0.0
    for i in range(x.size):
        change = new_pull[i] - pull[i]
        push = relaxation * force[i]
        x[i] -= inverse[i] * (push + change)
        total += inverse[i] * push * (push + change + change)
    return total
