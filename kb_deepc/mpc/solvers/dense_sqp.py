"""Line-search SQP on dense matrices, for the paper's formulation and for OSQP.

Each iteration solves a QP approximation of the program, and halves the step until an l1 merit function falls (Nocedal
and Wright 2006, "Numerical Optimization"). A QP that is infeasible, or has very large multipliers, is solved again
with slack variables on its soft rows (elastic mode).
"""

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from kb_deepc.arrays import Array
from kb_deepc.mpc.solvers.programs import SingleShootingProgram
from kb_deepc.mpc.solvers.qp import Qp, QpSolver
from kb_deepc.runtime.status import FAILED, ITERATION_LIMIT, OPTIMAL

# A soft row's excess e, in standard deviations, costs PENALTY * (e + e^2) times the cost's scale.
# The linear part makes the penalty exact: a row whose multiplier is below PENALTY is met.
PENALTY = 100.0
_TOLERANCE = 1e-4  # on the step in standard deviations, on violations, and on the scaled merit
_MAX_HALVINGS = 10  # of the step, in the line search
_RIDGE = 1e-12  # on a Hessian with a unit diagonal, which the QP solvers need to be positive definite


def solve_sqp(program: SingleShootingProgram, variables: Array, iterations: int, solve: QpSolver) -> tuple[int, Array]:
    """Improve `variables`, which must meet the hard constraints. Returns the outcome and the constraints' values."""
    ocp, (lower, upper) = program.dense.ocp, program.dense.bounds(len(variables))
    cost_scale, input_std = ocp.objective.scale, ocp.model.std[program.dense.inputs % ocp.model.shape.width]
    cost, values = program.evaluate(variables)
    last_move = 0.0
    for _ in range(iterations):
        gradient, hessian, jacobian = program.expand()
        if not np.isfinite(cost + hessian.sum() + values.sum()):
            return FAILED, values
        qp = Qp(hessian / cost_scale, gradient / cost_scale, lower - variables, upper - variables, jacobian, -values)
        answer = _solve_scaled(qp, solve)
        multiplier = 2 * answer[1][program.soft].max(initial=0) if answer else np.inf
        if multiplier > 2 * PENALTY:
            answer, multiplier = _solve_scaled(_softened(qp, program.soft), solve), np.inf
        if answer is None:
            return FAILED, values
        step = answer[0][: len(variables)]
        move = np.abs(step[: len(input_std)] / input_std).max()
        converged = program.convex or (move < _TOLERANCE and values.max(initial=0) < _TOLERANCE)
        merit = cost / cost_scale + _penalty(values[program.soft], multiplier)
        for halving in range(_MAX_HALVINGS + 1):
            trial = variables + step * (0.5**halving if halving < _MAX_HALVINGS else 0)
            cost, values = program.evaluate(trial)
            trial_merit = cost / cost_scale + _penalty(values[program.soft], multiplier)
            if converged or trial_merit <= merit:
                break
        variables = trial
        remaining = move * min(move / last_move, 1.0) if last_move and not halving else move
        last_move = move
        if program.convex or (remaining < _TOLERANCE and merit - trial_merit < _TOLERANCE):
            return (OPTIMAL if np.isfinite(cost) else FAILED), values
        if halving == _MAX_HALVINGS:
            break
    return ITERATION_LIMIT, values


def _penalty(values: Array, multiplier: float) -> float:
    excess = np.maximum(values, 0)
    return float(multiplier * excess.sum() if np.isfinite(multiplier) else PENALTY * (excess + excess**2).sum())


def _softened(qp: Qp, soft: Array) -> Qp:
    """Give each soft row a slack variable."""
    n, extra = len(qp.gradient), int(soft.sum())
    hessian = np.diag(np.full(n + extra, 2 * PENALTY))
    hessian[:n, :n] = qp.hessian
    return Qp(
        hessian,
        np.concatenate([qp.gradient, np.full(extra, PENALTY)]),
        np.concatenate([qp.lower, np.zeros(extra)]),
        np.concatenate([qp.upper, np.full(extra, np.inf)]),
        np.hstack([qp.matrix, -np.eye(len(soft))[:, soft]]),
        qp.limit,
    )


def _solve_scaled(qp: Qp, solve: QpSolver) -> tuple[Array, Array] | None:
    """Eliminate the unconstrained variables, scale the Hessian to a unit diagonal, and solve the remaining QP."""
    diagonal = np.diag(qp.hessian)
    scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1))
    kept = np.isfinite(qp.lower) | np.isfinite(qp.upper) | qp.matrix.any(axis=0)
    kept[0] = True
    order, count = np.argsort(~kept, kind="stable"), int(kept.sum())
    hessian = qp.hessian if kept[:count].all() else qp.hessian[np.ix_(order, order)]
    terms = np.column_stack([qp.gradient[order], hessian[:, :count]])
    eliminated = terms[count:]  # once solved, the eliminated variables are -eliminated @ (1, the kept ones)
    if len(eliminated):
        factor = cho_factor(hessian[count:, count:].T, lower=True, check_finite=False)
        eliminated = cho_solve(factor, eliminated, check_finite=False)
    reduced = (terms[:count] - hessian[:count, count:] @ eliminated) * scale[kept, None]
    hessian = reduced[:, 1:] * scale[kept] + _RIDGE * np.eye(count)
    bounds = (qp.lower / scale)[kept], (qp.upper / scale)[kept]
    answer = solve(Qp(hessian, reduced[:, 0], *bounds, (qp.matrix * scale)[:, kept], qp.limit))
    if answer is None:
        return None
    step = np.empty(len(scale))
    step[kept] = answer[0] * scale[kept]
    step[~kept] = -eliminated[:, 0] - eliminated[:, 1:] @ step[kept]
    return step, answer[1]
