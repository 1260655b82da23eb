"""Non-negative least squares in a bounded number of steps.

scipy 1.14's `nnls` forms the normal equations, and on wide, ill-conditioned problems can run for
minutes whatever its `maxiter`.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import qr_delete, qr_insert, solve_triangular

# A column whose cosine with the residual is below this cannot lower it.
_ORTHOGONAL = 1e-11
# A residual this small, relative to the target, is rounding.
_EXACT = 1e-13


class Fit(NamedTuple):
    """``x ≥ 0``, its residual ``b − A x``, and whether that is the least."""

    x: np.ndarray
    residual: np.ndarray
    converged: bool


def nnls(matrix: np.ndarray, target: np.ndarray, max_steps: int) -> Fit:
    """Minimise ``‖b − A x‖`` over ``x ≥ 0``, by Lawson and Hanson's active-set method.

    Each step costs one product with A, and updates of the QR factors of the columns in use.
    """
    lengths = np.maximum(np.linalg.norm(matrix, axis=0), np.finfo(float).tiny)
    q, r = np.eye(len(target)), np.zeros((len(target), 0))
    used, x, residual = np.zeros(0, int), np.zeros(0), np.asarray(target, float)
    exact, converged = _EXACT * np.linalg.norm(target), False
    for _ in range(max_steps):
        slopes, size = residual @ matrix / lengths, np.linalg.norm(residual)
        best = int(np.argmax(slopes))
        if converged := bool(size <= exact or slopes[best] <= _ORTHOGONAL * size):
            break
        q, r = qr_insert(q, r, matrix[:, best], used.size, "col", check_finite=False)
        used, x = np.append(used, best), np.append(x, 0.0)
        while used.size:
            free = solve_triangular(r[: used.size], target @ q[:, : used.size], check_finite=False)
            blocked = np.flatnonzero(free < 0)
            if not blocked.size:
                x = free
                break
            # Go towards the unconstrained fit until an entry reaches zero, and drop that one.
            shares = x[blocked] / (x[blocked] - free[blocked])
            first = int(blocked[np.argmin(shares)])
            x = np.delete(np.maximum(x + shares.min() * (free - x), 0), first)
            used = np.delete(used, first)
            q, r = qr_delete(q, r, first, 1, "col", overwrite_qr=True, check_finite=False)
        # Unlike b − A x, this stays orthogonal to the columns in use however large x is.
        residual = q[:, used.size :] @ (target @ q[:, used.size :])
    solution = np.zeros(matrix.shape[1])
    solution[used] = x
    return Fit(solution, residual, converged)
