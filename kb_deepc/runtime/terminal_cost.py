"""The data of the LQR terminal cost (core/terminal_cost.h)."""

from typing import NamedTuple

import numpy as np

from kb_deepc.arrays import Array
from kb_deepc.runtime.binding import new_state
from kb_deepc.runtime.declarations import integer
from kb_deepc.runtime.ocp import Ocp

ITERATING, DIVERGED, FALLBACK_LOOKAHEADS = integer("ITERATING"), integer("DIVERGED"), integer("FALLBACK_LOOKAHEADS")


class TerminalCost(NamedTuple):
    """The state of the Riccati iteration for the terminal cost, and the state that a reset restores."""

    state: Array
    point: Array
    jacobian: Array
    factor: Array
    diagonal: Array
    positions: Array
    updates: int
    initial_state: Array
    initial_point: Array
    initial_jacobian: Array
    initial_factor: Array
    initial_weights: Array

    @classmethod
    def of(cls, ocp: Ocp, updates: int) -> "TerminalCost":
        model, shape = ocp.model, ocp.model.shape
        window = model.indices[ocp.riccati.inputs :].tolist()
        poses = [index for index in window if model.planar and index % shape.width == 0]
        positions = np.array([[window.index(x), window.index(x + 1)] for x in poses], dtype=int).reshape(-1, 2)
        state, point = new_state("TerminalState"), np.full(shape.width, np.inf)
        jacobian, factor = np.zeros(ocp.riccati.pattern.stored), np.zeros((ocp.riccati.inputs, len(model.indices)))
        initial = (array.copy() for array in (state, point, jacobian, factor, ocp.objective.terminal))
        return cls(state, point, jacobian, factor, np.zeros(len(window)), positions, updates, *initial)

    def keep_as_initial(self, ocp: Ocp) -> None:
        """Make a reset restore the present terminal cost."""
        self.initial_state[:], self.initial_point[:], self.initial_jacobian[:] = self.state, self.point, self.jacobian
        self.initial_factor[:], self.initial_weights[:] = self.factor, ocp.objective.terminal
