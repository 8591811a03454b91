"""Products with a block of rows of the gains, where nearly all of a step's time goes.

The blocks are too small for BLAS to pay. Four rows go through each pass, so that the vector is
loaded less often, and the indices are unsigned, so that the loops vectorise.
"""

import numpy as np

from kb_deepc.arrays import Array
from kb_deepc.jit import kernel


@kernel
def add_rows(total: Array, weights: Array, rows: Array, first: int, start: int) -> None:
    """total[start:] += weights @ rows[first:first + len(weights), start:]"""
    count, begin, end = len(weights), np.uint64(start), np.uint64(len(total))
    for k in range(0, count - 3, 4):
        a, b, c, d, at = weights[k], weights[k + 1], weights[k + 2], weights[k + 3], first + k
        for j in range(begin, end):
            total[j] += a * rows[at, j] + b * rows[at + 1, j] + c * rows[at + 2, j] + d * rows[at + 3, j]
    for k in range(count - count % 4, count):
        a = weights[k]
        for j in range(begin, end):
            total[j] += a * rows[first + k, j]


@kernel
def dot_rows(out: Array, vector: Array, rows: Array, first: int, start: int) -> None:
    """out[:] = rows[first:first + len(out), start:] @ vector[start:]"""
    count, begin, end = len(out), np.uint64(start), np.uint64(len(vector))
    for k in range(0, count - 3, 4):
        a, b, c, d, at = 0.0, 0.0, 0.0, 0.0, first + k
        for j in range(begin, end):
            a += rows[at, j] * vector[j]
            b += rows[at + 1, j] * vector[j]
            c += rows[at + 2, j] * vector[j]
            d += rows[at + 3, j] * vector[j]
        out[k], out[k + 1], out[k + 2], out[k + 3] = a, b, c, d
    for k in range(count - count % 4, count):
        a = 0.0
        for j in range(begin, end):
            a += rows[first + k, j] * vector[j]
        out[k] = a
