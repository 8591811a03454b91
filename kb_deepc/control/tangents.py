"""Costs and constraints whose lifted coordinate the data cannot predict.

A linear predictor moves a coordinate the same way for an input wherever the plant is, so it cannot
tell which way leads out of a keep-out region. In the planar frame, a function of the pose cannot be
learnt at all. Such functions are expanded about the last plan's states instead, which keeps a
convex problem convex.
"""

import numpy as np

from kb_deepc.arrays import Array
from kb_deepc.control.kernel import Objective
from kb_deepc.control.trajectory import Shape
from kb_deepc.prediction.program import Program

_NUDGE = 1e-3


class Tangents:
    """Expands the `functions` that are picked by the mask `which`. `spread` (nx,) is the states' scale."""

    def __init__(self, shape: Shape, functions: Program, which: Array, spread: Array) -> None:
        self.shape, self.functions, self.which, self.spread = shape, functions, which, spread
        self.outputs = shape.nx + np.flatnonzero(which)
        self.states = states = np.array([shape.states(k) for k in range(shape.horizon + 1)])
        self.places = np.stack(np.broadcast_arrays(states[:, :, None], states[:, None, :]), axis=-1).reshape(-1, 2)

    def expand(self, states: Array, readout: Array, objective: Objective) -> tuple[Array, Objective]:
        """Return `readout` with the functions' tangents at `states` (N+1, nx), and `objective` with their curvature."""
        shape, nudge = self.shape, np.diag(_NUDGE * self.spread)
        slope = self._slope(states)
        bend = (self._slope(states[:, None] + nudge) - self._slope(states[:, None] - nudge)) / (2 * _NUDGE)
        readout = readout.copy()
        rows = slope / self.spread @ readout[:, : shape.nx]
        rows[:, :, 0] += self.functions(states)[:, self.which] - np.einsum("kfi,ki->kf", slope / self.spread, states)
        readout[:, self.outputs] = rows
        price = objective.linear.reshape(-1, shape.ny + shape.nu)[shape.past :, self.outputs]
        if not price.any():
            return readout, objective
        values, vectors = np.linalg.eigh(np.nan_to_num(np.einsum("kf,kifj->kij", price, bend), posinf=0, neginf=0))
        # Where a cost curves downwards, curve upwards by as much: the step then still goes downhill.
        half = (vectors * np.abs(values)[:, None]) @ vectors.swapaxes(1, 2) / np.outer(self.spread, self.spread) / 2
        linear = objective.linear.copy()
        linear[self.states] += 2 * np.einsum("kij,kj->ki", half, objective.target[self.states] - states)
        places, weights = np.vstack([objective.places, self.places]), np.concatenate([objective.weights, half.ravel()])
        return readout, Objective(places, weights, linear, objective.target)

    def _slope(self, states: Array) -> Array:
        """Return (..., functions, nx): the change in each function for one spread of each state."""
        nudge = np.diag(_NUDGE * self.spread)
        change = self.functions(states[..., None, :] + nudge) - self.functions(states[..., None, :] - nudge)
        return change[..., self.which].swapaxes(-1, -2) / (2 * _NUDGE)
