"""One step's nonlinear program in each formulation, for the general-purpose solvers.

The variables start with the inputs. Evaluating a program writes that plan to the iterate's trajectory.
"""

from contextlib import suppress

import numpy as np
from scipy.linalg import LinAlgError, cho_factor, cho_solve

from kb_deepc.arrays import Array
from kb_deepc.mpc.predictors.implicit import ImplicitPredictor
from kb_deepc.mpc.solvers.condensing import CondensedOcp


class SingleShootingProgram:
    """The inputs are the only variables: the states follow from them by simulation."""

    def __init__(self, dense: CondensedOcp) -> None:
        self.dense, self.soft, self.margins, self.convex = dense, dense.soft, dense.margins, dense.ocp.model.linear

    def evaluate(self, variables: Array) -> tuple[float, Array]:
        """Return the cost and the constraints' values, which are at most zero where they hold."""
        self._trajectory = self.dense.simulate(variables).copy()
        cost, self._gradient, values = self.dense.evaluate()
        return cost, values

    def expand(self) -> tuple[Array, Array, Array]:
        """Return the cost's gradient and Hessian, and the constraints' Jacobian, at the point evaluated last."""
        jacobian = self.dense.trajectory_jacobian(self._trajectory)
        return jacobian @ self._gradient, self.dense.hessian(jacobian), self.dense.matrix @ jacobian.T


class SimultaneousProgram(SingleShootingProgram):
    """The paper's problem with g and sigma eliminated: the variables are the inputs and z_1..z_N.

    The slack sigma lets z leave what the data predicts, so a constraint on z alone would not bind the plant.
    Constraints therefore hold on z, and also on the `causal` prediction for the same inputs.
    """

    def __init__(
        self, causal: SingleShootingProgram, predictor: ImplicitPredictor, last: "SimultaneousProgram | None"
    ) -> None:
        super().__init__(causal.dense)
        dense, model = self.dense, self.dense.ocp.model
        self.causal, self.predictor, self.c = causal, predictor, dense.ocp.scratch.rollout.c.copy()
        self.horizon, self.nu, self.nz = model.shape.steps, model.shape.nu, model.readout.shape[1] - 1
        self._z0 = self.c[predictor.regressors.index.z[: self.nz]]
        self._guess = np.vstack([last._z[2:], last._z[-1:]]) if last else None
        self._repeated = np.flatnonzero(dense.matrix[:, dense.outputs].any(axis=(1, 2)))
        self.soft, self.margins = (np.r_[part, part[self._repeated]] for part in (dense.soft, dense.margins))
        self._jacobian = np.zeros((self.horizon * (self.nu + self.nz), model.shape.size))
        self._jacobian[np.arange(len(dense.inputs)), dense.inputs] = 1
        self._hessian: Array | None = None

    def start(self, inputs: Array) -> Array:
        """Return the initial guess: `inputs`, with the last plan's z shifted, or else z from one Newton step."""
        if self._guess is not None:
            return np.concatenate([inputs, self._guess.ravel()])
        variables = np.concatenate([inputs, np.tile(self._z0, self.horizon)])
        if not self.convex:
            self.evaluate(variables)
            gradient, hessian = self._gauss_newton()
            z = slice(inputs.size, None)
            variables[z] -= cho_solve(cho_factor(hessian[z, z], check_finite=False), gradient[z], check_finite=False)
        return variables

    def evaluate(self, variables: Array) -> tuple[float, Array]:
        regressors, (inputs, future) = self.predictor.regressors, np.split(variables, [len(self.dense.inputs)])
        self._u = inputs.reshape(self.horizon, self.nu)
        z = self._z = np.concatenate([self._z0, future]).reshape(-1, self.nz)
        self._lifted = regressors.step_factors(z[:-1])
        w = regressors.from_context(self.c, self._lifted, self._u)  # the paper's inputs are not centred
        self._residual = self.predictor.penalty @ np.concatenate([w, future])
        predicted = self.causal.evaluate(inputs)[1][self._repeated] if len(self._repeated) else np.zeros(0)
        self.dense.set_lifted(inputs, z[1:])
        cost, self._gradient, values = self.dense.evaluate()
        return cost + self._residual @ self._residual, np.concatenate([values, predicted])

    def _cost_hessian(self) -> Array:
        """Bring the trajectory's Jacobian up to date, and return the Hessian of the tracking cost."""
        if self._hessian is None or not self.dense.ocp.model.plain:
            rows = len(self.dense.inputs) + np.arange(self.horizon * self.nz).reshape(self.horizon, 1, self.nz)
            self._jacobian[rows, self.dense.outputs[:, :, None]] = self.dense.output_jacobian(self._z[1:])
            self._hessian = self.dense.hessian(self._jacobian)
        return self._hessian

    def expand(self) -> tuple[Array, Array, Array]:
        """Return the derivatives. The Hessian includes the bilinear terms' curvature if it stays positive definite."""
        gradient, hessian = self._gauss_newton()
        if self.predictor.regressors.bilinear:
            exact, coupling = hessian.copy(), self._penalty_gradient[self.predictor.regressors.index.steps, 0]
            for i in range(1, self.horizon):  # v_i = z_i (x) u_i couples u_i and z_i
                at = self._u.size + (i - 1) * self.nz
                u, z = slice(i * self.nu, (i + 1) * self.nu), slice(at, at + self.nz)
                exact[u, z] += coupling[i, :, 1:]
                exact[z, u] += coupling[i, :, 1:].T
            with suppress(LinAlgError):  # raised if it is not positive definite
                cho_factor(exact.T, lower=True, check_finite=False)
                hessian = exact
        of_causal = np.zeros((len(self._repeated), len(gradient)))
        if len(of_causal):
            *_, jacobian = self.causal.expand()
            of_causal[:, : self._u.size] = jacobian[self._repeated]
        return gradient, hessian, np.vstack([self.dense.matrix @ self._jacobian.T, of_causal])

    def _gauss_newton(self) -> tuple[Array, Array]:
        of_cost = self._cost_hessian()
        self._penalty_gradient = 2 * (self._residual @ self.predictor.penalty)[:, None]
        gradient = self._chain_rule(self._penalty_gradient)[:, 0] + self._jacobian @ self._gradient
        return gradient, self._chain_rule(np.ascontiguousarray(self._chain_rule(self.predictor.curvature).T)) + of_cost

    def _chain_rule(self, matrix: Array) -> Array:
        """Turn derivatives in (w, z), one in each column of `matrix`, into derivatives in (u, z)."""
        columns, first_z = matrix.shape[1], len(matrix) - self.horizon * self.nz
        on_terms = matrix[len(self.c) : first_z].reshape(self.horizon, self.nu, -1, columns)  # s_i = u_i (x) (1, z_i)
        out = np.vstack([(self._lifted[:, None, None] @ on_terms).reshape(-1, columns), matrix[first_z:]])
        if self.predictor.regressors.bilinear and self.horizon > 1:
            through_terms = self._u[1:, None] @ on_terms[1:].reshape(self.horizon - 1, self.nu, -1)
            out[self._u.size : -self.nz] += through_terms[:, 0, columns:].reshape(-1, columns)
        return out
