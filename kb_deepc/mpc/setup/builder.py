"""Assembles the `Workspace` of the runtime from its parts."""

import numpy as np

from kb_deepc.mpc.closed_loop_variance import closed_loop_std
from kb_deepc.mpc.constraint_tightening import Margins
from kb_deepc.mpc.envelope import drift_scale, find_envelope
from kb_deepc.mpc.identified_model import IdentifiedModel
from kb_deepc.mpc.problem import Problem
from kb_deepc.mpc.provenance import Provenance
from kb_deepc.mpc.setup.constraints import build_constraints
from kb_deepc.mpc.setup.objective import build_objective
from kb_deepc.mpc.setup.target_problem import build_target_problem
from kb_deepc.mpc.time_budget import allocate_iterations
from kb_deepc.runtime import terminal_cost
from kb_deepc.runtime.adaptation import Correction, Estimator, Prior
from kb_deepc.runtime.binding import Bound, changing_arrays, new_state
from kb_deepc.runtime.envelope_limits import EnvelopeLimits
from kb_deepc.runtime.estimation import DisturbanceObserver, StateFilter, SteadyInput
from kb_deepc.runtime.governor import Governor, TargetProblem
from kb_deepc.runtime.library import call
from kb_deepc.runtime.multistart import Multistart
from kb_deepc.runtime.ocp import Iterate, Ocp
from kb_deepc.runtime.target import Target
from kb_deepc.runtime.workspace import Workspace
from kb_deepc.settings import Settings

_MAX_WARM_UP = 200  # steps in which the terminal cost may converge before the first command


class WorkspaceBuilder:
    """Builds one controller's workspace. Candidates of model selection have no `origin`, and so no `envelope`."""

    def __init__(
        self, problem: Problem, identified: IdentifiedModel, settings: Settings, origin: Provenance | None
    ) -> None:
        self._problem, self._identified, self._settings = problem, identified, settings
        functions, adapts = [expression for _, expression in problem.outputs.functions], bool(identified.prior)
        model = identified.predictor.model(settings.steps, functions, identified.evaluated, identified.scaling, adapts)
        self._model, self._drift = model, drift_scale(model, origin)
        self._margins = Margins(problem, model, identified, settings.risk)
        self._enabled = settings.formulation == "causal" and settings.envelope == "auto"
        self.envelope = find_envelope(problem, model, identified, origin) if origin and self._enabled else None

    def build(self) -> Workspace:
        """Return the workspace, ready for its first step."""
        work = self._assemble()
        _converge_terminal_cost(work)
        if self._problem.inequalities:  # widen the steady state's margins to the closed loop's variance
            self._margins.allow_for(closed_loop_std(work.ocp, work.terminal, self._identified))
            limits, admissible = self._steady_state_limits()
            work = work._replace(ocp=work.ocp._replace(envelope=limits), admissible=admissible)
        return work

    def _assemble(self) -> Workspace:
        problem, identified, settings, model = self._problem, self._identified, self._settings, self._model
        shape, iterations = model.shape, allocate_iterations(model, settings, identified.dt)
        limits, admissible = self._steady_state_limits()
        error = np.sqrt(identified.covariance[:, 0, 0] + identified.noise**2)
        objective = build_objective(problem, model, identified, settings)
        ocp = Ocp.of(model, objective, build_constraints(problem, model, self._margins), limits)
        iterate = Iterate.empty(ocp)
        return Workspace(
            state=new_state("StepState"),
            measured=np.zeros(shape.nx),
            reference=np.zeros((shape.steps, shape.nx)),
            applied=np.zeros(shape.nu),
            result=np.zeros((settings.horizon, shape.nx + shape.nu)),
            rest=np.clip(identified.rest, problem.u_min, problem.u_max),
            row=np.zeros(shape.width),
            ocp=ocp,
            iterate=iterate,
            multistart=Multistart.of(ocp, iterate, iterations.restarts, iterations.warm_restarts),
            admissible=admissible,
            governor=Governor.of(model, self.envelope, error, self._drift / shape.span),
            target=Target.of(model, problem.weighted_states, identified.covariance, settings.horizon),
            terminal=terminal_cost.TerminalCost.of(ocp, iterations.terminal),
            state_filter=StateFilter.of(identified.filter_gain, identified.noise),
            disturbance=DisturbanceObserver.of(model, settings.horizon, settings.offset_free),
            steady_input=SteadyInput.of(model, identified.rest, np.sqrt(identified.covariance[:, 0, 0])),
            estimator=self._estimator(),
            control_horizon=settings.control_horizon,
            iterations=iterations.plan,
            warm_iterations=iterations.warm_plan,
        )

    def _steady_state_limits(self) -> tuple[EnvelopeLimits, TargetProblem]:
        problem, model, margins = self._problem, self._model, self._margins
        bounds = np.array([problem.x_min, problem.x_max])
        limits = EnvelopeLimits.of(model, self.envelope, bounds, margins.of_bounds(bounds))
        return limits, build_target_problem(problem, model, margins, self.envelope, self._drift, self._enabled)

    def _estimator(self) -> Estimator:
        predictor, prior = self._identified.predictor, self._identified.prior
        if prior:
            return Estimator.of(self._model, predictor.correction(len(self._identified.evaluated)), prior)
        nothing = Correction([], [], [], np.zeros((0, 0), dtype=bool), np.zeros(0, np.int64), np.zeros(0, bool))
        return Estimator.of(self._model, nothing, Prior(np.zeros((0, 0)), np.zeros((4, 0))))


def _converge_terminal_cost(work: Workspace) -> None:
    """Find the terminal cost at the data's mean, from which each run starts. This leaves no other trace."""
    bound, center = Bound(work), work.ocp.model.center[: len(work.measured)]
    before = [(array, array.copy()) for array in changing_arrays(work)]
    call("reset", bound)
    work.measured[:] = center
    call("observe", bound, 1, False)
    for _ in range(_MAX_WARM_UP):
        work.reference[0] = center
        call("set_target", bound, 1)
        if work.terminal.state["status"][0] != terminal_cost.ITERATING:
            break
    work.terminal.keep_as_initial(work.ocp)
    for array, values in before:
        array[...] = values
    call("reset", bound)
