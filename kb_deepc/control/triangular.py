"""A partial Cholesky factor, and solving with it. Factors are upper triangular, with their diagonal inverted."""

import numpy as np

from kb_deepc.arrays import Array
from kb_deepc.jit import inlined

_LEAST_PIVOT = 1e-13  # of the diagonal, which lets a singular matrix through


@inlined
def eliminate(matrix: Array, factor: Array, count: int, columns: int) -> None:
    """Write the first `count` rows of the factor of `matrix[:columns, :columns]`, of which the upper half is read.

    The rest of `matrix` becomes the Schur complement.
    """
    end = np.uint64(columns)
    for p in range(count):
        factor[p, p] = matrix[p, p]
    for p in range(count):
        inverse = factor[p, p] = 1 / np.sqrt(max(matrix[p, p], _LEAST_PIVOT * factor[p, p], 1e-200))
        row = factor[p]
        for j in range(np.uint64(p + 1), end):
            row[j] = matrix[p, j] * inverse
        for i in range(p + 1, columns):
            weight, other = row[i], matrix[i]
            for j in range(np.uint64(i), end):
                other[j] -= weight * row[j]


@inlined
def solve_transposed(factor: Array, vector: Array, count: int, columns: int) -> None:
    """Apply the inverse of the factor's transpose to the first `count` entries, and take their part off the rest."""
    for p in range(count):
        value = vector[p] = vector[p] * factor[p, p]
        for j in range(np.uint64(p + 1), np.uint64(columns if value != 0 else 0)):
            vector[j] -= value * factor[p, j]


@inlined
def solve(factor: Array, vector: Array, count: int, columns: int) -> None:
    """Replace the first `count` entries by those that the factor maps to them, given the rest."""
    for p in range(count - 1, -1, -1):
        total = vector[p]
        for j in range(np.uint64(p + 1), np.uint64(columns)):
            total -= factor[p, j] * vector[j]
        vector[p] = total * factor[p, p]
