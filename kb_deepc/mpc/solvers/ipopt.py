"""Solves a nonlinear program (programs.py) by IPOPT, through CasADi, with a slack variable for each soft constraint."""

from collections.abc import Callable

import casadi
import numpy as np

from kb_deepc.arrays import Array
from kb_deepc.mpc.solvers.dense_sqp import PENALTY
from kb_deepc.mpc.solvers.programs import SingleShootingProgram
from kb_deepc.runtime.status import FAILED, ITERATION_LIMIT, OPTIMAL

_IPOPT = {"print_level": 0, "sb": "yes", "tol": 1e-11, "max_iter": 200}  # tight: it is the other solvers' reference


class _Callback(casadi.Callback):
    """A NumPy function of the variables, as a CasADi function whose `outputs` have these shapes."""

    def __init__(
        self, name: str, size: int, outputs: list[tuple[int, int]], function: Callable[[Array], list[Array]]
    ) -> None:
        super().__init__()
        self._size, self._outputs, self._function = size, outputs, function
        self.construct(name, {})

    def get_n_out(self) -> int:
        return len(self._outputs)

    def get_sparsity_in(self, _: int) -> casadi.Sparsity:
        return casadi.Sparsity.dense(self._size)

    def get_sparsity_out(self, index: int) -> casadi.Sparsity:
        return casadi.Sparsity.dense(*self._outputs[index])

    def eval(self, arguments: list[casadi.DM]) -> list[Array]:
        values = self._function(arguments[0].full().ravel())
        return [np.reshape(value, shape) for value, shape in zip(values, self._outputs, strict=True)]


class Ipopt:
    """The IPOPT solver. It is built at the first call, so all later programs must have the same size."""

    def __init__(self) -> None:
        self._solver: casadi.Function | None = None

    def __call__(self, program: SingleShootingProgram, variables: Array) -> tuple[int, Array]:
        """Solve from `variables`. Returns the outcome and the constraints' values."""
        self._program, self._cost_scale = program, program.dense.ocp.objective.scale
        cost, values = program.evaluate(variables)
        if not np.isfinite(cost):
            return FAILED, values
        self._solver = self._solver or self._build(len(variables), program.soft)
        (lower, upper), slack = program.dense.bounds(len(variables)), np.maximum(values[program.soft], 0)
        lower, upper = np.r_[lower, 0 * slack], np.r_[upper, slack + np.inf]
        result = self._solver(x0=np.r_[variables, slack], lbx=lower, ubx=upper, ubg=0)
        cost, values = program.evaluate(result["x"].full().ravel()[: len(variables)])
        if not np.isfinite(cost):
            return FAILED, values
        return OPTIMAL if self._solver.stats()["success"] else ITERATION_LIMIT, values

    def _values(self, variables: Array) -> list[Array]:
        cost, values = self._program.evaluate(variables)
        return [np.array(cost / self._cost_scale), values]

    def _derivatives(self, variables: Array) -> list[Array]:
        self._program.evaluate(variables)
        gradient, hessian, jacobian = self._program.expand()
        return [gradient / self._cost_scale, hessian / self._cost_scale, jacobian]

    def _build(self, n: int, soft: Array) -> casadi.Function:
        m, extra = len(soft), int(soft.sum())
        self._callbacks = (  # CasADi does not keep them alive
            _Callback("values", n, [(1, 1), (m, 1)], self._values),
            _Callback("derivatives", n, [(n, 1), (n, n), (m, n)], self._derivatives),
        )
        x, p, weight, multipliers = (casadi.MX.sym(*s) for s in (("x", n + extra), ("p", 0), ("w", 1), ("l", m)))
        (cost, values), (gradient, hessian, jacobian) = (callback(x[:n]) for callback in self._callbacks)
        slack, on_slack = x[n : n + extra, :], casadi.sparsify(casadi.DM(-np.eye(m)[:, soft]))
        f, g = cost + PENALTY * casadi.sum1(slack + slack**2), values + on_slack @ slack
        curvature = weight * casadi.triu(casadi.diagcat(hessian, 2 * PENALTY * casadi.DM.eye(extra)))
        options = {
            "grad_f": casadi.Function("grad_f", [x, p], [f, casadi.vertcat(gradient, PENALTY * (1 + 2 * slack))]),
            "jac_g": casadi.Function("jac_g", [x, p], [g, casadi.horzcat(jacobian, on_slack)]),
            "hess_lag": casadi.Function("hess_lag", [x, p, weight, multipliers], [curvature]),
            "no_nlp_grad": True,
            "calc_lam_p": False,
            "print_time": False,
            "show_eval_warnings": False,
            "ipopt": _IPOPT,
        }
        return casadi.nlpsol("solver", "ipopt", {"x": x, "f": f, "g": g}, options)
