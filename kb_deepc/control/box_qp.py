"""A compiled QP solver for bounds alone, so that a whole step runs without returning to Python."""

import numpy as np

from kb_deepc.arrays import Array
from kb_deepc.jit import compiled

_MOST_ITERATIONS = 100


@compiled
def solve_box_qp(hessian: Array, gradient: Array, lower: Array, upper: Array) -> Array:
    """Minimise d' hessian d / 2 + gradient' d within the bounds, which must admit d = 0.

    Each pass takes the Newton step on the variables that no bound holds, and follows it along the
    bounds that it meets, for as long as the cost falls.
    """
    n = len(gradient)
    d, step, slope, bend = np.zeros(n), np.zeros(n), gradient.copy(), np.zeros(n)
    free, factor = np.empty(n, np.int64), np.empty((n, n))
    solved = False
    for _ in range(_MOST_ITERATIONS):
        count, released = 0, False
        for i in range(n):
            held = (d[i] <= lower[i] and slope[i] >= 0) or (d[i] >= upper[i] and slope[i] <= 0)
            if not held:
                released = released or d[i] <= lower[i] or d[i] >= upper[i]
                free[count] = i
                count += 1
        if count == 0 or (solved and not released):
            break
        _newton(hessian, slope, free[:count], factor, step)
        solved = _follow(hessian, slope, lower, upper, d, step, bend)
    return d


@compiled
def _newton(hessian: Array, slope: Array, free: Array, factor: Array, step: Array) -> None:
    """Solve hessian[free, free] step[free] = -slope[free] by Cholesky; the rest of `step` is zero."""
    n = len(free)
    y = np.empty(n)
    for i in range(n):
        row = factor[i]
        for j in range(i + 1):
            other, total = factor[j], hessian[free[i], free[j]]
            for k in range(j):
                total -= row[k] * other[k]
            # The diagonal is kept inverted. Its floor lets a singular Hessian (r = 0) through.
            row[j] = total * other[j] if j < i else 1 / np.sqrt(max(total, 1e-13 * hessian[free[i], free[i]], 1e-200))
        total = -slope[free[i]]
        for k in range(i):
            total -= row[k] * y[k]
        y[i] = total * row[i]
    for i in range(len(step)):
        step[i] = 0.0
    for i in range(n - 1, -1, -1):
        value = step[free[i]] = y[i] * factor[i, i]
        for k in range(i):
            y[k] -= factor[i, k] * value


@compiled
def _follow(hessian: Array, slope: Array, lower: Array, upper: Array, d: Array, step: Array, bend: Array) -> bool:
    """Move `d` to the first minimum along `step` bent by the bounds. Returns whether it met no bound."""
    n = len(d)
    for i in range(n):
        total = 0.0
        for j in range(n):
            total += hessian[i, j] * step[j]
        bend[i] = total
    for met in range(n + 1):
        fall, curvature, length, blocker = 0.0, 0.0, np.inf, -1
        for i in range(n):
            fall -= slope[i] * step[i]
            curvature += bend[i] * step[i]
            if step[i] != 0:
                room = ((upper[i] if step[i] > 0 else lower[i]) - d[i]) / step[i]
                if room < length:
                    length, blocker = room, i
        if not fall > 0:
            return met == 0
        if fall < length * curvature or blocker < 0:
            length, blocker = fall / curvature, -1
        for i in range(n):
            d[i] += length * step[i]
            slope[i] += length * bend[i]
        if blocker < 0:
            return met == 0
        d[blocker] = upper[blocker] if step[blocker] > 0 else lower[blocker]
        for i in range(n):
            bend[i] -= hessian[blocker, i] * step[blocker]
        step[blocker] = 0.0
    return False
