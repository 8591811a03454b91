"""Condensing: one step's optimal control problem as dense matrices, for the general-purpose solvers.

With D the Jacobian of the trajectory t in the inputs, the cost has the gradient D' dJ/dt and the Gauss-Newton
Hessian 2 D' W D, and the constraints A t <= b have the Jacobian A D. Here D is stored transposed.
"""

import numpy as np
from scipy import sparse

from kb_deepc.arrays import Array
from kb_deepc.frames import wrap
from kb_deepc.runtime.binding import Bound
from kb_deepc.runtime.library import call
from kb_deepc.runtime.workspace import Workspace


class CondensedOcp:
    """Evaluates a workspace's `ocp` and its derivatives on the trajectory of its iterate.

    `inputs` and `outputs` (steps, ny) are indices in the trajectory array. `matrix` is A without the input bounds,
    `soft` marks its soft rows, and `margins` is their tightening.
    """

    def __init__(self, bound: Bound[Workspace]) -> None:
        ocp = self.ocp = bound.content.ocp
        self._bound, self._iterate = bound, bound.content.iterate
        shape, rows, objective = ocp.model.shape, ocp.rows, ocp.objective
        self.inputs = shape.planned_inputs().ravel()
        self.outputs = np.array([shape.outputs(k + 1) for k in range(shape.steps)])
        index = np.arange(len(rows.limits))
        kept = (index >= rows.first_soft) | (np.diff(rows.starts) > 1)
        matrix = sparse.csr_matrix((rows.weights, rows.indices, rows.starts), (len(index), shape.size))
        self.matrix, self._limits = matrix[kept].toarray(), rows.limits[kept]
        self.soft, self.margins = (index >= rows.first_soft)[kept], rows.margins[kept]
        self._weights = sparse.csr_matrix((objective.weights, tuple(objective.pairs.T)), (shape.size, shape.size))
        self._angular = np.isin(np.arange(shape.size) % shape.width, ocp.model.angles)

    def bounds(self, size: int) -> Array:
        """Return the hard bounds (2, size) of variables that start with the inputs. The others are free."""
        rows, free = self.ocp.rows, np.tile([[-np.inf], [np.inf]], size - len(self.inputs))
        return np.hstack([rows.first_bounds, np.tile([rows.lower, rows.upper], len(self.outputs) - 1), free])

    def clip(self, inputs: Array) -> Array:
        """Return `inputs`, flat, within their hard bounds."""
        (lower, upper), rate = self.bounds(len(inputs)), self.ocp.rows.rate
        steps = np.clip(inputs, lower, upper).reshape(-1, len(rate))
        for k in range(1, len(steps) if np.isfinite(rate).any() else 0):
            steps[k] = np.clip(steps[k], steps[k - 1] - rate, steps[k - 1] + rate)
        return steps.ravel()

    def simulate(self, inputs: Array) -> Array:
        """Fill the trajectory with the prediction for `inputs`, and return it."""
        self._iterate.trajectory[self.inputs] = inputs
        call("simulate_plan", self._bound)
        return self._iterate.trajectory

    def set_lifted(self, inputs: Array, z: Array) -> None:
        """Fill the trajectory with `inputs`, and with the outputs of the lifted states `z` (steps, nz)."""
        model, trajectory = self.ocp.model, self._iterate.trajectory
        trajectory[self.inputs] = inputs
        trajectory[self.outputs] = self._raw(z) if model.plain else model.outputs(self._arguments(z))

    def output_jacobian(self, z: Array) -> Array:
        """Return the derivatives (steps, ny, nz) of those outputs in `z`."""
        model = self.ocp.model
        return model.outputs.jacobian(self._arguments(z))[:, :, len(model.indices) :] @ model.readout[:, 1:]

    def _raw(self, z: Array) -> Array:
        readout = self.ocp.model.readout
        return readout[:, 0] + z @ readout[:, 1:].T + self.ocp.scratch.offset

    def _arguments(self, z: Array) -> Array:
        return np.hstack([np.tile(self._iterate.trajectory[self.ocp.model.indices], (len(z), 1)), self._raw(z)])

    def evaluate(self) -> tuple[float, Array, Array]:
        """Return the trajectory's cost, its gradient dJ/dt, and A t - b."""
        objective, trajectory = self.ocp.objective, self._iterate.trajectory
        error = trajectory - self.ocp.target
        error[self._angular] = wrap(error[self._angular])
        weighted = self._weigh(error)
        cost = float(weighted @ error + objective.linear @ trajectory)
        return cost, 2 * weighted + objective.linear, self.matrix @ trajectory - self._limits

    def trajectory_jacobian(self, trajectory: Array) -> Array:
        """Return D' at a predicted `trajectory`: a row for each input."""
        model, shape, kept = self.ocp.model, self.ocp.model.shape, self._iterate.trajectory.copy()
        self._iterate.trajectory[:] = trajectory
        call("update_jacobians", self._bound)
        self._iterate.trajectory[:] = kept
        jacobian = np.zeros((shape.size, len(self.inputs)))
        jacobian[self.inputs, np.arange(len(self.inputs))] = 1
        by_segment = self.ocp.riccati.pattern.dense(self._iterate.jacobians)
        for outputs, jacobians in zip(self.outputs.reshape(shape.segments, -1), by_segment, strict=True):
            jacobian[outputs] = jacobians @ jacobian[model.indices + outputs[0] - self.outputs[0, 0]]
        return jacobian.T

    def hessian(self, jacobian: Array) -> Array:
        """Return the cost's Gauss-Newton Hessian, for the trajectory's `jacobian` with a row for each variable."""
        objective, weighted = self.ocp.objective, self._weigh(jacobian.T)
        if len(objective.curved):
            curvatures = np.nan_to_num(objective.curvature(self._iterate.trajectory[self.outputs]), posinf=0, neginf=0)
            for (i, j, first), curvature in zip(objective.curved, curvatures.T, strict=True):
                rows = self.outputs[first - 1 :]
                weighted[rows[:, i]] += curvature[first - 1 :, None] * jacobian.T[rows[:, j]]
        return jacobian @ weighted + (jacobian @ weighted).T

    def _weigh(self, errors: Array) -> Array:
        """Return the weight matrix, including the terminal cost, times `errors`."""
        objective, weighted = self.ocp.objective, self._weights @ errors
        weighted[objective.last_window] += objective.terminal_weights() @ errors[objective.last_window]
        return weighted
