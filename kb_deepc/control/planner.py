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
from kb_deepc.prediction.rollout import context, roll
from kb_deepc.prediction.selection import Selection
from kb_deepc.settings import Settings
from kb_deepc.threads import one_thread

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
        self.model = Model(predictor.layout, learnt.guide.gains, readout)
        self.offset: Array | None = None  # (N, nx), added to the predicted states
        self.target = Target(problem, learnt)
        self.note = ""
        self._paper: PaperProgram | None = None  # the last one solved, for its z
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
        self._hessian = np.full((len(inputs), len(inputs)), np.nan)
        self._point = shape.zeros() + np.inf
        self._weights = _sparse(problem.weights)

    @one_thread
    @np.errstate(all="ignore")
    def aim(self, reference: Array, afresh: bool) -> None:
        """Measure the cost from `reference` (N, nx) from now on. Unless `afresh`, build on the last aim."""
        if afresh:
            self.target.reset()
            self._point[:] = np.inf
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
        self._weights, self._hessian[0, 0] = _sparse(total), np.nan

    def solve(self, table: Array, cold: bool) -> str:
        """Write the best plan to `table`, starting from the one there unless `cold`. Returns the status."""
        if cold:
            inputs = np.s_[self.shape.past + 1 :, self.shape.ny :]
            table[inputs], self._paper = self.goal[inputs], None
            if self.model.layout.factors > 1:  # a linear predictor's Hessian is the same everywhere
                self._hessian[0, 0] = np.nan
        if self._compiled and self.learnt.guide.fixed and self.offset is None and not self._tangents:
            return self._optimise(self.model, self._objective, table, table)
        return self._solve_in_general(table)

    @one_thread
    @np.errstate(all="ignore")  # overflow ends as the status `failed`
    def _solve_in_general(self, table: Array) -> str:
        model, history = self._present(table)
        if self._tangents:
            return self._optimise_on_tangents(self._tangents, model, history, table)
        return self._optimise(model, self._objective, history, table)

    def _optimise_on_tangents(self, tangents: Tangents, model: Model, history: Array, table: Array) -> str:
        shape, c = self.shape, context(model.layout, history)

        def states() -> Array:
            z = roll(model.layout, model.gains, c, table[shape.past + 1 :, shape.ny :].copy())
            return np.einsum("kjm,km->kj", model.readout[:, : shape.nx], np.column_stack([np.ones(len(z)), z]))

        planned = states()
        for _ in range(_TANGENT_PASSES):
            readout, objective = tangents.expand(planned, model.readout, self._objective)
            status = self._optimise(model._replace(readout=readout), objective, history, table)
            about, planned = planned, states()
            if status == "failed" or (np.abs(planned - about) < _TANGENT_REACH * tangents.spread).all():
                return status
        return "iteration_limit" if status == "optimal" else status

    def _present(self, table: Array) -> tuple[Model, Array]:
        """Return the model as it stands at this step, and the history in that model's frame."""
        shape, model, guide = self.shape, self.model, self.learnt.guide
        history, readout, present = table, model.readout.copy(), table[shape.past]
        if guide.planar:
            readout = frame.rotate(readout.swapaxes(1, 2), present[2]).swapaxes(1, 2).copy()
            readout[:, :3, 0] += present[:3]
            history = frame.to_local(table[: shape.past + 1], shape.past)
        if self.offset is not None:
            readout[1:, : shape.nx, 0] += self.offset
        return Model(model.layout, guide.gains_near(present[: shape.nx], present[shape.ny :]), readout), history

    def _optimise(self, model: Model, objective: Objective, history: Array, table: Array) -> str:
        if self._compiled:
            if model is not self.model:
                self._hessian[0, 0] = np.nan
            iterations = self.settings.max_iterations
            outcome = gauss_newton(model, objective, history, table, self._hessian, self._limits, iterations)
            if outcome == FAILED:
                self._hessian[0, 0] = np.nan
            return _STATUS[outcome]
        c = context(model.layout, history)
        shape, problem = self.shape, self.problem
        before, inputs = table[shape.past, shape.ny :], table[shape.past + 1 :, shape.ny :]
        applied = before.copy()
        np.clip(before, problem.u_min, problem.u_max, out=before)  # else the rate rows could rule out every input
        program = CausalProgram(model, objective, self._rows, c, table)
        if isinstance(self.predictor, PaperPredictor):
            program = self._paper = PaperProgram(program, self.predictor, self._paper)
        try:
            outcome, values = self._solver(program, program.start(problem.admit(inputs, before)), self._scales)
        except np.linalg.LinAlgError:
            outcome = FAILED
        if outcome == FAILED:
            self._paper = None
            return _STATUS[FAILED]
        inputs[:], before[:] = problem.admit(inputs, before), applied
        return "softened" if values.max(initial=0) > 10 * TOLERANCE else _STATUS[outcome]


def _general_solver(settings: Settings) -> Callable[[CausalProgram, Array, Scales], tuple[int, Array]]:
    if settings.solver == "ipopt":
        from kb_deepc.control.ipopt import Ipopt  # CasADi is large, so load it only when it is asked for

        return Ipopt()
    backend = solve_osqp if settings.solver == "osqp" else solve_daqp
    return partial(solve_sqp, iterations=settings.max_iterations, solve=backend)


def _sparse(matrix: Array) -> tuple[Array, Array]:
    return np.ascontiguousarray(np.argwhere(matrix)), matrix[matrix != 0]
