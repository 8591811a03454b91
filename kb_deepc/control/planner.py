"""One optimisation: from the history in the table and a reference to the plan in the table."""

from collections.abc import Callable
from functools import partial

import numpy as np

from kb_deepc.arrays import Array
from kb_deepc.control.formulations import CausalProgram, PaperProgram
from kb_deepc.control.kernel import FAILED, TOLERANCE, Model, Objective, gauss_newton
from kb_deepc.control.problem import Problem
from kb_deepc.control.qp import solve_daqp, solve_osqp
from kb_deepc.control.sqp import Scales, solve_sqp
from kb_deepc.control.tangents import Tangents
from kb_deepc.control.target import Target
from kb_deepc.control.terminal import terminal_cost
from kb_deepc.prediction import frame
from kb_deepc.prediction.paper import PaperPredictor
from kb_deepc.prediction.rollout import context
from kb_deepc.prediction.selection import Selection
from kb_deepc.settings import Settings

_STATUS = ("optimal", "iteration_limit", "failed")
_RELINEARISE = 0.05  # how far the reference moves, in units of the data's spread, before the terminal cost follows
_TANGENT_PASSES = 4
_TANGENT_REACH = 0.01  # how far a plan may lie from the states at which its tangents were taken, likewise


class Planner:
    """Solves `problem` with the predictor in `learnt`, by the solver that the settings name."""

    def __init__(self, problem: Problem, learnt: Selection, settings: Settings) -> None:
        self.problem, self.learnt, self.settings = problem, learnt, settings
        self.shape = shape = problem.shape
        self.predictor = predictor = learnt.predictor
        readout = np.zeros((shape.horizon + 1, shape.ny, predictor.readout.shape[1]))
        readout[:, : len(predictor.readout)] = predictor.readout
        self.model = Model(predictor.layout, predictor.gains, readout)
        self.offset: Array | None = None  # (N, nx), added to the predicted states
        self.target = Target(problem, learnt)
        self.note = ""
        self._tangents = None
        if learnt.unpredictable.any():
            self._tangents = Tangents(shape, learnt.functions, learnt.unpredictable, learnt.spread[: shape.nx])
        self._limits = np.array([problem.u_min, problem.u_max, learnt.spread[shape.ny :]])
        spread = np.tile(learnt.spread, shape.past + 1 + shape.horizon)
        cost = float(np.diag(problem.weights) @ spread**2 + np.abs(problem.linear) @ spread)
        lower, upper, inputs = np.tile(self._limits, shape.horizon)
        self._scales = Scales(lower, upper, inputs, cost or 1.0)
        size = np.linalg.norm(problem.rows.matrix * spread, axis=1)
        size[size == 0] = 1
        self._rows = problem.rows._replace(matrix=problem.rows.matrix / size[:, None], limit=problem.rows.limit / size)
        self._compiled = settings.solver == "auto" and not len(size) and not isinstance(predictor, PaperPredictor)
        self._solver = _general_solver(settings)
        self._point = shape.zeros() + np.inf
        self._weights = _sparse(problem.weights)

    def aim(self, reference: Array) -> None:
        """Measure the cost from `reference` (N, nx) from now on."""
        self.goal = self.target.table(reference, 0.0 if self.offset is None else self.offset)
        if self.settings.terminal == "lqr":
            self._follow_terminal()
        if self.settings.formulation == "paper" and not reference.any() and self.offset is None:
            self.goal = self.shape.zeros()  # the paper regulates to the origin, with no estimated steady input
        self._objective = Objective(*self._weights, self.problem.linear, self.goal.ravel())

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
        model, c = self._present(table)
        if not self._tangents:
            return self._optimise(model, self._objective, c, table)
        states = table[self.shape.past :, : self.shape.nx]
        for _ in range(_TANGENT_PASSES):
            about = states.copy()
            with np.errstate(all="ignore"):
                readout, objective = self._tangents.expand(about, model.readout, self._objective)
            status = self._optimise(model._replace(readout=readout), objective, c, table)
            if status == "failed" or (np.abs(states - about) < _TANGENT_REACH * self._tangents.spread).all():
                return status
        return "iteration_limit" if status == "optimal" else status

    def _present(self, table: Array) -> tuple[Model, Array]:
        """Return the model as it stands at this step, and the context to roll it out from."""
        shape, model = self.shape, self.model
        states = table[: shape.past + 1, : shape.nx]
        gains = self.predictor.gains_near(states[-1], table[shape.past, shape.ny :])
        if gains is not model.gains or self.predictor.planar or self.offset is not None:
            readout = model.readout.copy()
            if self.predictor.planar:
                readout = frame.rotate(readout.swapaxes(1, 2), states[-1, 2]).swapaxes(1, 2).copy()
                readout[:, :3, 0] += states[-1, :3]
                states = frame.to_local(states, shape.past)
            if self.offset is not None:
                readout[1:, : shape.nx, 0] += self.offset
            model = Model(model.layout, gains, readout)
        return model, context(model.layout, states.copy(), table[1:, shape.ny :].copy())

    def _optimise(self, model: Model, objective: Objective, c: Array, table: Array) -> str:
        if self._compiled:
            return _STATUS[gauss_newton(model, objective, c, table, self._limits, self.settings.max_iterations)]
        shape, problem = self.shape, self.problem
        before, inputs = table[shape.past, shape.ny :], table[shape.past + 1 :, shape.ny :]
        applied = before.copy()
        np.clip(before, problem.u_min, problem.u_max, out=before)  # else the rate rows could rule out every input
        parts = model, objective, self._rows, c, table
        paper = self.predictor if isinstance(self.predictor, PaperPredictor) else None
        program = PaperProgram(*parts, paper) if paper else CausalProgram(*parts)
        try:
            with np.errstate(all="ignore"):
                outcome, values = self._solver(program, program.start(problem.admit(inputs, before)), self._scales)
        except np.linalg.LinAlgError:
            return _STATUS[FAILED]
        inputs[:], before[:] = problem.admit(inputs, before), applied
        return "softened" if outcome != FAILED and values.max(initial=0) > 10 * TOLERANCE else _STATUS[outcome]


def _general_solver(settings: Settings) -> Callable[[CausalProgram, Array, Scales], tuple[int, Array]]:
    if settings.solver == "ipopt":
        from kb_deepc.control.ipopt import Ipopt  # CasADi is large, so load it only when it is asked for

        return Ipopt()
    backend = solve_osqp if settings.solver == "osqp" else solve_daqp
    return partial(solve_sqp, iterations=settings.max_iterations, solve=backend)


def _sparse(matrix: Array) -> tuple[Array, Array]:
    return np.ascontiguousarray(np.argwhere(matrix)), matrix[matrix != 0]
