"""Distances between states as a controller takes them, and whether a constraint holds its plan back."""

import numpy as np

from kb_deepc.arrays import Array
from kb_deepc.control.draft import Draft, Task
from kb_deepc.prediction.frame import wrap

_TOUCHING = 0.02  # of the data's spread: a plan that comes this near to a constraint is shaped by it


class Gauge:
    """Reads the plan in `draft`, so use it between steps."""

    def __init__(self, task: Task, draft: Draft) -> None:
        self._rows, self._table, model = task.rows, draft.table, task.model
        self._angles, self._quaternions = model.angles[model.angles < model.shape.nx], model.quaternions

    def difference(self, one: Array, other: Array) -> Array:
        """Return `one` less `other`, both (n, nx), with angles and quaternions the short way round."""
        difference = one - other
        difference[:, self._angles] = wrap(difference[:, self._angles])
        for group in self._quaternions:
            opposed = (one[:, group] * other[:, group]).sum(axis=1, keepdims=True) < 0
            difference[:, group] = np.where(opposed, -one[:, group], one[:, group]) - other[:, group]
        return difference

    def is_constrained(self) -> bool:
        """Whether the plan touches one of the user's state bounds or constraints."""
        rows, first = self._rows, self._rows.first_given
        if first == len(rows.limits):
            return False
        start = int(rows.starts[first])
        sums = np.append(0, np.cumsum(rows.weights[start:] * self._table[rows.places[start:]]))
        return bool((np.diff(sums[rows.starts[first:] - start]) > rows.limits[first:] - _TOUCHING).any())
