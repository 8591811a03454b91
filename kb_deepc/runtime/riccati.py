"""The cost (core/objective.h), and the index maps of the Riccati recursion on its Hessian (core/riccati.h)."""

from typing import NamedTuple

import numpy as np

from kb_deepc.arrays import Array
from kb_deepc.runtime.declarations import integer
from kb_deepc.runtime.model import Model, Sparsity
from kb_deepc.runtime.tape import Tape

WIDEST_SIMD = integer("WIDEST_SIMD")


class Objective(NamedTuple):
    """The terms of the cost. mpc/setup/ builds it."""

    starts: Array
    pairs: Array
    weights: Array
    offsets: Array
    bands: Array
    linear: Array
    last_window: Array
    terminal: Array
    curvature: Tape
    curved: Array
    scale: float
    window: Array
    on_window: Array

    def terminal_weights(self) -> Array:
        """Return the terminal cost P as a matrix."""
        lower = np.zeros((len(self.last_window),) * 2)
        lower[np.tri(len(lower), dtype=bool)] = self.terminal
        return lower + lower.T


class Riccati(NamedTuple):
    """Index maps and work arrays of the recursion."""

    pattern: Sparsity
    slots: Array
    output_indices: Array
    predicted: Array
    successors: Array
    runs: Array
    inputs: int
    columns: int
    half: Array
    weighted: Array
    vector: Array
    curvatures: Array
    lanes: Array

    @classmethod
    def empty(cls, model: Model, objective: Objective) -> "Riccati":
        shape, count = model.shape, len(model.indices)
        inputs, outputs = shape.span * shape.nu, np.concatenate([shape.outputs(k + 1) for k in range(shape.span)])
        slots = np.zeros((shape.past + 1 + shape.span) * shape.width, dtype=int)
        slots[np.r_[model.indices, outputs]] = np.arange(count + len(outputs))
        sources = slots[model.indices[inputs:] + shape.span * shape.width]  # of the next segment's window
        successors = np.full(count, -1)
        successors[sources[sources < count]] = inputs + np.flatnonzero(sources < count)
        return cls(
            pattern=Sparsity.of(model),
            slots=slots,
            output_indices=outputs,
            predicted=sources[sources >= count] - count,
            successors=successors,
            runs=_runs(successors),
            inputs=inputs,
            columns=inputs if model.is_multistep else count,
            half=np.zeros((count, count)),
            weighted=np.zeros((len(outputs), count)),
            vector=np.zeros(count),
            curvatures=np.zeros(len(objective.curved)),
            lanes=np.zeros((count + len(outputs), WIDEST_SIMD)),
        )


def _runs(successors: Array) -> Array:
    """Return rows of (first index, its successor, length) for the stretches with consecutive successors."""
    runs: list[list[int]] = []
    for index, successor in enumerate(successors.tolist()):
        if runs and (index, successor) == (runs[-1][0] + runs[-1][2], runs[-1][1] + runs[-1][2]):
            runs[-1][2] += 1
        elif successor >= 0:
            runs.append([index, successor, 1])
    return np.array(runs, dtype=int).reshape(-1, 3)
