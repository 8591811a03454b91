"""A step by the general-purpose solvers: for the paper's formulation, OSQP, IPOPT and the model-based baseline.

The compiled step still observes, sets the target and writes the result, so all solvers share those phases.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from kb_deepc.arrays import Array
from kb_deepc.mpc.identified_model import IdentifiedModel
from kb_deepc.mpc.predictors.linearised import LinearisedPredictor
from kb_deepc.mpc.solvers.condensing import CondensedOcp
from kb_deepc.mpc.solvers.dense_sqp import solve_sqp
from kb_deepc.mpc.solvers.programs import SimultaneousProgram, SingleShootingProgram
from kb_deepc.mpc.solvers.qp import solve_daqp, solve_osqp
from kb_deepc.runtime.binding import Bound
from kb_deepc.runtime.library import call
from kb_deepc.runtime.ocp import VIOLATION
from kb_deepc.runtime.status import FAILED, HELD, REFUSED, SOFTENED
from kb_deepc.runtime.workspace import Workspace
from kb_deepc.settings import Settings
from kb_deepc.threads import one_thread


class GeneralStep:
    """Takes the place of the compiled `run_step` for a whole step."""

    @one_thread
    def __init__(self, bound: Bound[Workspace], identified: IdentifiedModel, settings: Settings) -> None:
        self._work, self._identified, self._settings = bound.content, identified, settings
        self._bound, self._dense = bound, CondensedOcp(bound)
        self._solver = _solver(settings)
        self._paper: SimultaneousProgram | None = None  # the last program solved: its z is the warm start

    @one_thread
    @np.errstate(all="ignore")  # overflow ends as the status `failed`
    def __call__(self, rows: int, has_applied: bool) -> int:
        status = call("observe", self._bound, rows, has_applied)
        if status == REFUSED:
            return status
        if status != HELD:
            self._set_target(rows)
            before = self._work.iterate.trajectory.copy()
            status = self._solve()
            if status == FAILED:
                self._work.iterate.trajectory[:], self._paper = before, None
                self._work.state["age"] = self._settings.control_horizon
        call("write_result", self._bound)
        return status

    def _set_target(self, rows: int) -> None:
        work, predictor = self._work, self._identified.predictor
        ocp, shape = work.ocp, work.ocp.model.shape
        if isinstance(predictor, LinearisedPredictor):
            work.terminal.point[:] = np.inf
            ocp.model.gains[:] = predictor.linearise_at(self._operating_point(rows), work.rest)
        call("set_target", self._bound, rows)
        if isinstance(predictor, LinearisedPredictor):
            ocp.model.gains[:] = predictor.linearise_at(ocp.history[shape.states(0)], ocp.history[shape.inputs(-1)])
        if self._settings.formulation == "paper" and not work.reference[:rows].any() and not self._settings.offset_free:
            ocp.target[:] = 0  # the paper regulates to the origin, with no estimated steady input

    def _operating_point(self, rows: int) -> Array:
        """Return the state to linearise about for the target: the goal, or what replaced it in the last step."""
        work, target = self._work, self._work.target
        diverted = work.admissible.state["replaced"][0] or work.governor.state["governing"][0]
        if diverted and not (work.state["cold"][0] or work.state["failed"][0]) and target.state["rows"][0]:
            target.state["converged"] = target.state["valid_columns"] = 0  # it was fitted to the model of another point
            return np.asarray(target.reference[target.state["rows"][0] - 1])
        return np.asarray(np.clip(work.reference[rows - 1], *work.admissible.box))

    def _solve(self) -> int:
        work, dense, paper = self._work, self._dense, self._identified.paper
        if work.state["cold"][0]:
            work.iterate.trajectory[:], self._paper = work.ocp.target, None
        inputs, program = dense.clip(work.iterate.trajectory[dense.inputs]), SingleShootingProgram(dense)
        if not np.isfinite(program.evaluate(inputs)[0]):
            return FAILED
        try:
            if paper:
                program = self._paper = SimultaneousProgram(program, paper, self._paper)
            outcome, values = self._solver(program, self._paper.start(inputs) if self._paper else inputs)
        except np.linalg.LinAlgError:
            return FAILED
        return SOFTENED if outcome != FAILED and (values > program.margins + VIOLATION).any() else outcome


def _solver(settings: Settings) -> Callable[[SingleShootingProgram, Array], tuple[int, Array]]:
    if settings.solver == "ipopt":
        from kb_deepc.mpc.solvers.ipopt import Ipopt  # CasADi is large, so load it only when it is asked for

        return Ipopt()
    backend = solve_osqp if settings.solver == "osqp" else solve_daqp
    return partial(solve_sqp, iterations=settings.max_iterations, solve=backend)
