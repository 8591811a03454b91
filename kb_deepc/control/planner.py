"""One optimisation: from the history in the table and a reference to the plan in the table."""

from functools import partial

import numpy as np

from kb_deepc.arrays import Array
from kb_deepc.control.formulations import CausalProgram, PaperProgram
from kb_deepc.control.kernel import FAILED, TOLERANCE, Model, Objective, gauss_newton
from kb_deepc.control.problem import Problem
from kb_deepc.control.qp import solve_daqp, solve_osqp
from kb_deepc.control.sqp import Scales, solve_sqp
from kb_deepc.control.target import Target
from kb_deepc.control.terminal import terminal_cost
from kb_deepc.prediction import frame
from kb_deepc.prediction.paper import PaperPredictor
from kb_deepc.prediction.rollout import context
from kb_deepc.prediction.selection import Selection
from kb_deepc.settings import Settings

_STATUS = ("optimal", "iteration_limit", "failed")
_RELINEARISE = 0.05  # how far the reference moves, in units of the data's spread, before the terminal cost follows


class Planner:
    """Solves `problem` with the predictor in `learnt`, by the solver that the settings name."""

    def __init__(self, problem: Problem, learnt: Selection, settings: Settings) -> None:
        self.problem, self.learnt, self.settings = problem, learnt, settings
        self.shape = shape = problem.shape
        self.predictor = predictor = learnt.predictor
        self.model = Model(
            predictor.layout, predictor.gains, predictor.readout, np.zeros((shape.horizon + 1, shape.ny))
        )
        self.target = Target(problem, learnt)
        self.limits = np.array([problem.u_min, problem.u_max, learnt.spread[shape.ny :]])
        spread = np.tile(learnt.spread, shape.past + 1 + shape.horizon)
        cost = float(np.diag(problem.weights) @ spread**2 + np.abs(problem.linear) @ spread)
        self.scales = Scales(*np.tile(self.limits, shape.horizon), cost or 1.0)
        size = np.maximum(np.linalg.norm(problem.rows.matrix * spread, axis=1), 1e-300)
        self.rows = problem.rows._replace(matrix=problem.rows.matrix / size[:, None], limit=problem.rows.limit / size)
        self.compiled = settings.solver == "auto" and not len(size) and not isinstance(predictor, PaperPredictor)
        if settings.solver == "ipopt":
            from kb_deepc.control.ipopt import Ipopt  # CasADi is large, so load it only when it is asked for

            self._solve = partial(Ipopt())
        else:
            backend = solve_osqp if settings.solver == "osqp" else solve_daqp
            self._solve = partial(solve_sqp, iterations=settings.max_iterations, solve=backend)
        self._point = shape.zeros() + np.inf
        self._weights = _sparse(problem.weights)
        self.note = ""

    def aim(self, reference: Array) -> None:
        """Measure the cost from `reference` (N, nx) from now on."""
        shape = self.shape
        self.goal = self.target.table(reference, self.model.offset[1:, : shape.nx])
        if self.settings.terminal == "lqr":
            self._follow_terminal()
        if self.settings.formulation == "paper" and not reference.any() and not self.settings.offset_free:
            self.goal = shape.zeros()  # the paper regulates to the origin, with no estimated steady input
        self.objective = Objective(*self._weights, self.problem.linear, self.goal.ravel())

    def _follow_terminal(self) -> None:
        shape, point = self.shape, self.goal.copy()
        moved = np.abs(point[-1] - self._point[-1]) / self.learnt.spread
        if self.predictor.planar:
            moved[:3] = 0, 0, abs(point[-1, 2] - self._point[-1, 2])  # where the robot stands makes no difference
        if moved.max() < _RELINEARISE:
            return
        self._point = point.copy()
        # The cost to go starts where the horizon ends, so move the linearisation's present there.
        if self.predictor.planar:
            local = frame.to_local(point[:, : shape.nx], shape.past)
            point[:, : shape.nx] = frame.to_world(local, point[-1:, : shape.nx])
        else:
            point[:] = point[-1]
        places, weights, self.note = terminal_cost(self.problem, self.learnt.guide, point, self.learnt.spread)
        total = self.problem.weights.copy()
        total[np.ix_(places, places)] += weights
        self._weights = _sparse(total)

    def solve(self, table: Array) -> str:
        """Write the best plan to `table`, starting from the one there. Returns the status."""
        shape, model = self.shape, self.model
        states, inputs = table[: shape.past + 1, : shape.nx], table[1:, shape.ny :]
        gains = self.predictor.gains_near(states[-1], inputs[shape.past - 1] if shape.past else table[0, shape.ny :])
        if gains is not model.gains:
            model = model._replace(gains=gains)
        if self.predictor.planar:
            readout = frame.rotate(model.readout.T, states[-1, 2]).T.copy()
            readout[:3, 0] += states[-1, :3]
            model, states = model._replace(readout=readout), frame.to_local(states, shape.past)
        c = context(model.layout, states.copy(), inputs.copy())
        if self.compiled:
            return _STATUS[gauss_newton(model, self.objective, c, table, self.limits, self.settings.max_iterations)]
        try:
            with np.errstate(all="ignore"):
                return self._solve_general(model, c, table)
        except np.linalg.LinAlgError:
            return _STATUS[FAILED]

    def _solve_general(self, model: Model, c: Array, table: Array) -> str:
        shape, problem = self.shape, self.problem
        before, inputs = table[shape.past, shape.ny :], table[shape.past + 1 :, shape.ny :]
        applied = before.copy()
        np.clip(before, problem.u_min, problem.u_max, out=before)  # else the rate rows could rule out every input
        parts = model, self.objective, self.rows, c, table
        paper = self.predictor if isinstance(self.predictor, PaperPredictor) else None
        program = PaperProgram(*parts, paper) if paper else CausalProgram(*parts)
        outcome, values = self._solve(program, program.start(problem.admit(inputs, before)), self.scales)
        inputs[:], before[:] = problem.admit(inputs, before), applied
        if outcome != FAILED and values.max(initial=0) > 10 * TOLERANCE:
            return "softened"
        return _STATUS[outcome]


def _sparse(matrix: Array) -> tuple[Array, Array]:
    return np.ascontiguousarray(np.argwhere(matrix)), matrix[matrix != 0]
