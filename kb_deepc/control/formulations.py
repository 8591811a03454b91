"""One step's nonlinear program in each formulation, for the solvers that handle general constraints.

The variables start with the inputs. Evaluating a program writes that plan to its table.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import LinAlgError, cho_factor, cho_solve

from kb_deepc.arrays import Array
from kb_deepc.control.kernel import Model, Objective, assess, fill_hessian, jacobian
from kb_deepc.control.problem import Rows
from kb_deepc.jit import compiled
from kb_deepc.prediction.paper import PaperPredictor
from kb_deepc.prediction.products import add_rows
from kb_deepc.prediction.rollout import roll


class Expansion(NamedTuple):
    """A program near a point: the cost's derivatives, and the Jacobian of the constraints."""

    gradient: Array
    hessian: Array
    jacobian: Array


class CausalProgram:
    """The inputs are the only variables: the states follow from them by roll-out."""

    def __init__(self, model: Model, objective: Objective, rows: Rows, c: Array, table: Array) -> None:
        self.model, self.objective, self.rows, self.c, self.table = model, objective, rows, c, table
        self.convex = model.layout.factors == 1
        self.soft = rows.soft
        self.horizon, self.nu = model.layout.horizon, len(model.layout.input_center)

    def start(self, inputs: Array) -> Array:
        """Return the variables of a first guess with these inputs (N, nu)."""
        return inputs.ravel()

    def evaluate(self, variables: Array) -> tuple[float, Array]:
        """Return the cost and the constraints' values, which are at most zero where they hold."""
        self._u = variables.reshape(self.horizon, self.nu)
        self._z = roll(self.model.layout, self.model.gains, self.c, self._u)
        cost, self._slope = assess(self.model, self.objective, self._z, self._u, self.table)
        return cost, self.rows.matrix @ self.table.ravel() - self.rows.limit

    def expand(self) -> Expansion:
        """Return the expansion at the point evaluated last."""
        table_slope = jacobian(self.model, self._z, self._u)
        return Expansion(
            table_slope @ self._slope, _hessian(self.objective, table_slope), self.rows.matrix @ table_slope.T
        )


def _hessian(objective: Objective, table_slope: Array) -> Array:
    hessian = np.empty((len(table_slope), len(table_slope)))
    fill_hessian(objective, table_slope, hessian)
    return hessian


class PaperProgram(CausalProgram):
    """The paper's problem without g and sigma: the variables are the inputs and z_1..z_N.

    The slack lets z leave what the data predicts, so a constraint on z alone would not bind the
    plant. Constraints therefore hold on z, and also on the causal roll-out of the same inputs, `guard`.
    """

    def __init__(self, guard: CausalProgram, predictor: PaperPredictor, last: "PaperProgram | None") -> None:
        model, objective, rows, table = guard.model, guard.objective, guard.rows, guard.table
        super().__init__(model, objective, rows, guard.c, table)
        self.guard, self.predictor = guard, predictor
        self._guess = np.vstack([last._z[2:], last._z[-1:]]) if last else None
        ny, self.nz = model.readout.shape[1], model.readout.shape[2] - 1
        future = np.arange(table.size).reshape(table.shape)[-self.horizon :]
        self._outputs, self._inputs = future[:, :ny].ravel(), future[:, ny:].ravel()
        readout = (np.eye(self.horizon)[:, None, :, None] * model.readout[1:, :, None, 1:]).reshape(
            self.horizon * ny, -1
        )
        self._repeated = np.flatnonzero(rows.matrix[:, self._outputs].any(axis=1))
        self.soft = np.concatenate([rows.soft, rows.soft[self._repeated]])
        self._table_slope = np.zeros((self.horizon * (self.nu + self.nz), table.size))
        self._table_slope[np.arange(len(self._inputs)), self._inputs] = 1
        self._table_slope[len(self._inputs) :, self._outputs] = readout.T
        self._cost_hessian = _hessian(objective, self._table_slope)

    def start(self, inputs: Array) -> Array:
        """Return these inputs with the last step's z, or else the z that suits them best: one Newton step."""
        if self._guess is not None:
            return np.concatenate([inputs.ravel(), self._guess.ravel()])
        variables = np.concatenate([inputs.ravel(), np.tile(self.c[1 : 1 + self.nz], self.horizon)])
        if not self.convex:
            self.evaluate(variables)
            gradient, hessian = self._gauss_newton()
            z = slice(inputs.size, None)
            variables[z] -= cho_solve(cho_factor(hessian[z, z], check_finite=False), gradient[z], check_finite=False)
        return variables

    def evaluate(self, variables: Array) -> tuple[float, Array]:
        """Return the cost and the constraints' values, which are at most zero where they hold."""
        self._u = variables[: len(self._inputs)].reshape(self.horizon, self.nu)
        future = variables[len(self._inputs) :]
        z = self._z = np.concatenate([self.c[1 : 1 + self.nz], future]).reshape(-1, self.nz)
        self._lifted = np.column_stack([np.ones(self.horizon), z[:-1]])
        self._lifted = self._lifted[:, : self.model.layout.factors].copy()
        w = np.concatenate([self.c, (self._u[:, :, None] * self._lifted[:, None]).ravel()])
        self._residual = self.predictor.penalty @ np.concatenate([w, future])
        predicted = self.guard.evaluate(self._u)[1][self._repeated] if len(self._repeated) else np.zeros(0)
        cost, self._slope = assess(self.model, self.objective, z, self._u, self.table)
        values = self.rows.matrix @ self.table.ravel() - self.rows.limit
        return cost + self._residual @ self._residual, np.concatenate([values, predicted])

    def expand(self) -> Expansion:
        """Return the expansion at the point evaluated last, with the exact Hessian where that is convex."""
        gradient, hessian = self._gauss_newton()
        if not self.convex:
            exact, coupling = (
                hessian.copy(),
                self._pull[len(self.c) : len(self.model.gains)].reshape(*self._u.shape, -1),
            )
            for i in range(1, self.horizon):  # v_i = z_i (x) u_i couples u_i and z_i
                at = self._u.size + (i - 1) * self.nz
                u, z = slice(i * self.nu, (i + 1) * self.nu), slice(at, at + self.nz)
                exact[u, z] += coupling[i, :, 1:]
                exact[z, u] += coupling[i, :, 1:].T
            try:
                cho_factor(exact.T, lower=True, check_finite=False)
                hessian = exact
            except LinAlgError:
                pass
        guarded = np.zeros((len(self._repeated), len(gradient)))
        if len(guarded):
            guarded[:, : self._u.size] = self.guard.expand().jacobian[self._repeated]
        return Expansion(gradient, hessian, np.vstack([self.rows.matrix @ self._table_slope.T, guarded]))

    def _gauss_newton(self) -> tuple[Array, Array]:
        self._pull = 2 * (self._residual @ self.predictor.penalty)[:, None]
        gradient = self._chain(self._pull)[:, 0] + self._table_slope @ self._slope
        return gradient, self._chain(np.ascontiguousarray(self._chain(self.predictor.curvature).T)) + self._cost_hessian

    def _chain(self, matrix: Array) -> Array:
        return _chain(matrix, len(self.c), self._lifted, self._u)


@compiled
def _chain(matrix: Array, first: int, lifted: Array, u: Array) -> Array:
    """Turn derivatives in (w, z), one in each column of `matrix`, into derivatives in (u, z). s_0 is at row `first`."""
    (horizon, nu), factors = u.shape, lifted.shape[1]
    future = first + horizon * nu * factors
    nz = (len(matrix) - future) // horizon
    out = np.zeros((u.size + horizon * nz, matrix.shape[1]))
    for i in range(horizon):
        for k in range(nz):
            to, source = out[u.size + i * nz + k], matrix[future + i * nz + k]
            for j in range(len(to)):
                to[j] = source[j]
        for a in range(nu):
            at = first + (i * nu + a) * factors
            add_rows(out[i * nu + a], lifted[i], matrix, at, np.int64(0))
            for k in range(factors - 1 if i else 0):
                add_rows(out[u.size + (i - 1) * nz + k], u[i, a : a + 1], matrix, at + 1 + k, np.int64(0))
    return out
