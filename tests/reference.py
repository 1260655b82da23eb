"""The restoration problem in dense matrices for cvxpy. It shares no code with the package."""

import cvxpy as cp
import numpy as np
from scipy.signal import convolve
from scipy.stats import chi2, norm


def blur_matrix(shape, kernel):
    """From x, on the image and a rim of one PSF radius, to the image's pixels."""
    extent = tuple(np.add(shape, kernel.shape) - 1)
    basis = np.eye(np.prod(extent)).reshape(-1, *extent)
    return np.array([convolve(x, kernel, "valid", "direct").ravel() for x in basis]).T, extent


def window_matrix(shape, box):
    """`box` is a window's sides, or its mask."""
    mask, rows = np.ones(box) if isinstance(box, tuple) else box, []
    for corner in np.ndindex(*(np.subtract(shape, mask.shape) + 1)):
        row = np.zeros(shape)
        row[tuple(map(slice, corner, np.add(corner, mask.shape)))] = mask
        rows.append(row.ravel())
    return np.array(rows)


def gradient_matrix(extent, spacing):
    basis = np.eye(np.prod(extent)).reshape(-1, *extent)
    parts = [np.diff(basis, axis=a + 1).reshape(len(basis), -1) / h for a, h in enumerate(spacing)]
    return np.hstack(parts).T


def intervals(sums, area, q, counts):
    if not counts:
        return sums - q * area**0.5, sums + q * area**0.5
    low = np.where(sums > 0, chi2.ppf(norm.sf(q), np.maximum(2 * sums, 1e-9)) / 2, 0)
    return low, chi2.isf(norm.sf(q), 2 * sums + 2) / 2


def solution(data, kernel, penalty, fit, boxes, limits, counts, nonnegative=True):
    """Clarabel's minimiser for data in noise units, and how many windows bind; None if infeasible.

    ``penalty(x, extent)`` is J, and ``limits(sums, box)`` gives the windows' intervals.
    """
    blur, extent = blur_matrix(data.shape, kernel)
    x, values = cp.Variable(blur.shape[1], nonneg=nonnegative), data.ravel()
    goal, blurred, constraints = penalty(x, extent), blur @ x, []
    if fit and counts:
        lit = values > 0
        goal += fit * (cp.sum(blurred) - values[lit] @ cp.log(blurred[lit]))
    elif fit:
        goal += fit * cp.sum_squares(blurred - values) / 2
    for box in boxes:
        windows = window_matrix(data.shape, box)
        low, high = limits(windows @ values, box)
        constraints += [windows @ blurred >= low, windows @ blurred <= high]
    problem = cp.Problem(cp.Minimize(goal), constraints)
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-11, tol_feas=1e-10)
    if x.value is None:
        return None, 0
    inside = tuple(slice(k // 2, k // 2 + n) for k, n in zip(kernel.shape, data.shape, strict=True))
    binding = sum(np.count_nonzero(c.dual_value > 1e-5) for c in constraints)
    return x.value.reshape(extent)[inside], binding
