"""The public `Controller`: it checks its arguments, and passes them to the compiled step (runtime/core/step.h)."""

import os
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from time import perf_counter
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from kb_deepc.arrays import Array, real_array
from kb_deepc.declaration import number
from kb_deepc.errors import DataError, SettingError, brief, count_of
from kb_deepc.mpc.adaptation import Adaptation, adaptation_status, corrected_predictor
from kb_deepc.mpc.constraint_tightening import error_bounds
from kb_deepc.mpc.envelope import describe_envelope
from kb_deepc.mpc.export.blueprint import Blueprint
from kb_deepc.mpc.horizon import ends_at_horizon, narx_lookaheads, terminal_kind
from kb_deepc.mpc.identified_model import IdentifiedModel
from kb_deepc.mpc.nonlinear_outputs import NonlinearOutputs
from kb_deepc.mpc.problem import Problem
from kb_deepc.mpc.provenance import Provenance, Verdict
from kb_deepc.mpc.saving import contents
from kb_deepc.mpc.setup.builder import WorkspaceBuilder
from kb_deepc.mpc.solvers import needs_general_step
from kb_deepc.mpc.tracking_metric import TrackingMetric
from kb_deepc.runtime import library, terminal_cost
from kb_deepc.runtime.binding import Bound, changing_arrays
from kb_deepc.runtime.status import REFUSED, STATUSES
from kb_deepc.runtime.workspace import Workspace
from kb_deepc.settings import Settings
from kb_deepc.threads import one_thread

if TYPE_CHECKING:
    import casadi

TUNABLE = (
    *("q", "r", "q_terminal", "q_linear", "r_linear", "r_rate"),
    *("u_min", "u_max", "du_max", "x_min", "x_max", "constraint_b", "risk", "envelope", "max_iterations"),
)
_RISK = number(maximum=1, positive=True)
_FLOAT = np.dtype(float)


class Plan(NamedTuple):
    """The result of `Controller.step`: a named tuple of five fields. N is the setting `horizon`.

    Attributes:
        u: The input (nu,) to apply now. It is always finite, and within its bounds.
        status: How the solver ended.
            `optimal`: it converged.
            `iteration_limit`: it improved the plan, but ran out of iterations.
            `softened`: a state constraint cannot be met, and the plan violates it as little as it can.
            `held`: no solve was due within `control_horizon`, and this is the rest of the last plan.
            `failed`: the solver broke down, and this is the rest of the last plan.
        inputs: The planned inputs (N, nu), for steps 0 to N-1.
        states: The predicted states (N, nx), for steps 1 to N.
        solve_time: The duration of the call, in seconds.
    """

    u: Array
    status: str
    inputs: Array
    states: Array
    solve_time: float


class Controller:
    """A model predictive controller. Get one from `make_controller` or `load`, and call `step` once in each period.

    Attributes:
        dt: The sampling period, in seconds.
        state_names, input_names: The names of the nx states and the nu inputs.
        u_min, u_max: The input bounds (nu,).
        weighted_states: Marks the states (nx,) that have a weight in the cost.
        preview: How many rows of a reference a step can use.
        settings: The settings in force, with every `auto` resolved. `settings.plain()` gives them as keywords.
        verdict: The `Verdict` of `kb-deepc check`, or None if it was not checked.
    """

    def __init__(
        self, model: IdentifiedModel, outputs: NonlinearOutputs, settings: Settings, origin: Provenance | None = None
    ) -> None:
        self.settings, self._model, self._outputs, self._origin = settings, model, outputs, origin
        self.verdict: Verdict | None = None
        self.dt, self.state_names, self.input_names = model.dt, model.state_names, model.input_names
        self.preview = settings.steps
        self._nx, self._nu = len(self.state_names), len(self.input_names)
        self._problem = problem = Problem(settings, self._nx, self._nu, outputs)
        self.u_min, self.u_max, self.weighted_states = problem.u_min, problem.u_max, problem.weighted_states
        setup = WorkspaceBuilder(problem, model, settings, origin)
        self._work, self._envelope = setup.build(), setup.envelope
        self._unadapted = [array.copy() for array in changing_arrays(self._work.estimator)]
        self._bound = Bound(self._work)
        self._choose_solver()

    def _choose_solver(self) -> None:
        self._run_step: Callable[[int, bool], int] = partial(library.function("step"), self._bound.address)
        if needs_general_step(self.settings):
            from kb_deepc.mpc.solvers.general_step import GeneralStep  # it needs SciPy, which is slow to import

            self._run_step = GeneralStep(self._bound, self._model, self.settings)

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_run_step"}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        self._choose_solver()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the controller, without its run-time state, atomically to exactly `path`. Raises KbDeepcError."""
        saved = contents.SavedController(self._model, self._outputs, self.settings, self.origin, self.verdict)
        contents.save(saved, path)

    @classmethod
    @one_thread
    def load(cls, path: str | os.PathLike[str]) -> "Controller":
        """Return the controller in a file from `save`. Raises DataError if it is missing, damaged or too new."""
        with contents.opened(path) as saved:
            controller = cls(saved.model, saved.outputs, saved.settings, saved.origin)
        controller.verdict = saved.verdict
        return controller

    def to_casadi(self, *, one_step: bool = False) -> "casadi.Function":
        """Return `predict` as a CasADi function of x (past+1, nx) and u (past+horizon, nu).

        With `one_step`, return a state-space model instead: the next z from z and u (nu,). z holds the present state,
        then the `past` earlier ones, then the earlier inputs, each newest first.
        """
        from kb_deepc.mpc.predictors import symbolic  # CasADi is large, so load it only when it is asked for

        if one_step:
            return symbolic.step_function(self._model.predictor, self._nx)
        return symbolic.horizon_function(self._model.paper or self._model.predictor, self._nx, self.settings.horizon)

    def to_c(
        self,
        folder: str | os.PathLike[str],
        name: str = "controller",
        precision: str = "double",
        *,
        safe_input: ArrayLike | None = None,
        command_kind: str = "auto",
        guards: bool = True,
    ) -> None:
        """Write the controller as a C99 library, with no history and no correction of `adapt`. See its README.md.

        Args:
            folder: Where to write. An earlier export is replaced, and no other file is.
            name: Of the header, and the prefix of all that it declares.
            precision: `double` or `single`.
            safe_input: The input (nu,) for when the state is lost. By default position commands hold their joints, and
                the others are 0 or the bound nearest to 0.
            command_kind: Whether the inputs are `position` commands or `other`. `auto` decides from the names and the
                recording. A speed loop with no telling name looks like a position servo: give `other` for one.
            guards: False turns off the tests of finite measurements, and the limit on position commands.

        Raises:
            SettingError: An argument is not valid, or the controller needs a solver that only Python has.
            KbDeepcError: The folder cannot be written, or one of its files would be lost.
        """
        from kb_deepc.mpc.export.folder import write_folder  # the templates need Jinja, which is slow to import
        from kb_deepc.mpc.export.inferred_safety import infer_safety
        from kb_deepc.mpc.export.library import CLibrary

        safety = infer_safety(self._blueprint, safe_input, command_kind)
        write_folder(folder, name, CLibrary(self._blueprint, safety, name, precision, guards).files())

    @property
    def _blueprint(self) -> Blueprint:
        return Blueprint(self._problem, self._model, self.settings, self.origin, self.metric)

    @property
    def origin(self) -> Provenance:
        """The settings and the recording that it was made from. Only the candidates of model selection lack them."""
        assert self._origin
        return self._origin

    @property
    def asked(self) -> Settings:
        """The settings as the user gave them, with `auto` unresolved."""
        return self.origin.asked

    @property
    def fingerprint(self) -> str:
        """The `fingerprint` of the dataset that it was identified from."""
        return self.origin.recording.fingerprint

    @cached_property
    def metric(self) -> TrackingMetric:
        """The distances and error levels by which its tracking can be monitored."""
        return TrackingMetric(self._work.ocp, self._work.iterate, self._model, self._envelope)

    @property
    def notes(self) -> list[str]:
        """Warnings for the user, from the identification and about the present terminal cost."""
        if self._work.terminal.state["status"][0] != terminal_cost.DIVERGED:
            return list(self._model.notes)
        return [
            *self._model.notes,
            "No Riccati solution exists at this reference, which is normal for a wheeled robot at rest. The terminal "
            f"cost is a finite-horizon LQR cost instead, over {terminal_cost.FALLBACK_LOOKAHEADS} times `lookahead`.",
        ]

    def describe(self) -> list[str]:
        """Return lines of text on the chosen method, the identified model and the operating envelope."""
        chosen = self.settings
        lifting = "" if chosen.method == "kb-chained" else f", with the lifting {list(chosen.lifting)}"
        plan = f"Its model has {count_of(chosen.lags, 'lag')}, and it plans {count_of(chosen.steps, 'step')} ahead."
        envelope = describe_envelope(self._envelope, self.state_names, self.input_names, self.dt)
        return [f"Using {chosen.method}, {chosen.formulation}{lifting}. {plan}", *self._model.findings, *envelope]

    @property
    def nearest_admissible(self) -> Array | None:
        """After a step, the state (nx,) at which the plant will rest if the reference is out of reach. Else None."""
        work = self._work
        if work.state["age"][0] < 0:
            return None
        if work.governor.state["input_infeasible"][0]:  # the plan then shows how far the inputs can take the plant
            rows, inputs = work.ocp.rows, work.result[:, self._nx :]
            if (np.isclose(inputs, rows.lower) | np.isclose(inputs, rows.upper)).all(axis=0).any():
                return work.result[-1, : self._nx].copy()
        return work.admissible.nearest.copy() if work.admissible.state["replaced"][0] else None

    def reset(self) -> None:
        """Discard the history, the warm start and the disturbance estimate. The correction of `adapt` stays."""
        library.call("reset", self._bound)

    def forget(self) -> None:
        """Discard the correction of `adapt`, and `reset`."""
        for array, start in zip(changing_arrays(self._work.estimator), self._unadapted, strict=True):
            array[:] = start
        self.reset()

    def mistrust(self) -> None:
        """Exclude the next sample from `adapt`. Call it if the next state is a guess, or the input did not act."""
        library.call("skip_sample", self._bound)

    @property
    def adaptation(self) -> Adaptation | None:
        """The status of `adapt` and the size of its correction, or None if `adapt` is not set."""
        return self._model.prior and adaptation_status(self._work.estimator, self._model.prior)

    def step(self, x: ArrayLike, reference: ArrayLike | None = None, applied: ArrayLike | None = None) -> Plan:
        """Solve the control problem for one measurement, and return the `Plan`. Apply its `u` for one period.

        Args:
            x: The measured state (nx,).
            reference: A setpoint (nx,), or rows (n, nx) for steps 1 to n, of which the last holds. None means zero.
            applied: The input (nu,) that really acted since the last step, if it was not that plan's `u`.

        Raises:
            DataError: A shape is wrong, or a value is not finite. The controller is then unchanged.
        """
        started = perf_counter()
        work, nx, rows = self._work, self._nx, 1
        work.measured[...] = x if _is_array(x, work.measured) else _vector(x, "The state", nx)
        if reference is None:
            work.reference[0] = 0
        elif _is_array(reference, work.measured):
            work.reference[0] = reference
        elif _is_array(reference, work.reference):
            work.reference[...], rows = reference, self.preview
        else:
            ahead = _rows(reference, nx)[: self.preview]
            rows = len(ahead)
            work.reference[:rows] = ahead
        if applied is not None:
            work.applied[...] = applied if _is_array(applied, work.applied) else _vector(applied, "applied", self._nu)
        status = self._run_step(rows, applied is not None)
        if status == REFUSED:
            for value, what in ((x, "The state"), (applied, "applied"), (reference, "The reference")):
                real_array(0 if value is None else value, what)
        future = work.result.copy()
        inputs = future[:, nx:]
        return Plan(inputs[0], STATUSES[status], inputs, future[:, :nx], perf_counter() - started)

    @one_thread
    def predict(self, x: ArrayLike, u: ArrayLike) -> Array:
        """Return the predicted states (horizon, nx) for steps 1 to `horizon`, with any correction of `adapt`.

        Args:
            x: The last n+1 states (n+1, nx), oldest first. If n < `past`, the plant is taken to have rested before.
            u: The n inputs between those states, and then the future ones: (n+horizon, nu).

        Raises:
            DataError: A shape is wrong, or a value is not finite.
        """
        nx, nu, horizon, predictor = self._nx, self._nu, self.settings.horizon, self._model.predictor
        states, inputs = real_array(x, "x"), real_array(u, "u")
        states = states.reshape(1, nx) if states.size == nx and states.ndim < 2 else states
        if states.ndim != 2 or states.shape[1] != nx or not len(states):
            raise DataError(f"x has shape {states.shape}. Give it the shape {(predictor.past + 1, nx)}.")
        wanted = (len(states) - 1 + horizon, nu)
        if inputs.shape not in (wanted, wanted[:1] if nu == 1 else wanted):
            raise DataError(f"u has shape {inputs.shape}. With {len(states)} rows of x, give it the shape {wanted}.")
        predictor = corrected_predictor(predictor, self._work.estimator, self._work.ocp)
        is_short = len(states) <= predictor.past
        earlier = self._work.steady_input.at(self._work.ocp.model, states[0]) if is_short else inputs[:1]
        history = self._model.full_history(states, inputs.reshape(wanted), earlier)
        return (self._model.paper or predictor).predict(*history)[0]

    def error_bounds(self, risk: float) -> Array:
        """Return half-widths (horizon, nx) about `predict`, which hold a measurement with probability 1 - `risk`.

        They are quantiles of held-out prediction errors, and hold only for motion like the recorded one.

        Raises:
            SettingError: `risk` is not a number above 0 and at most 1.
            DataError: The recording is too short to estimate so small a risk.
        """
        try:
            share = _RISK.read(risk)
        except (ValueError, OverflowError):
            raise SettingError(f"risk must be {_RISK.accepts}, not {brief(risk)}. Give a share, as 0.05.") from None
        assert self._model.residuals
        return error_bounds(self._model.residuals, share)[: self.settings.horizon]

    def retuned(self, **changes: object) -> "Controller":
        """Return a new controller with the same predictor, the settings `changes`, and no verdict or history.

        Weights, bounds, `risk`, `envelope` and `max_iterations` can change. To switch while running, call `resume`.

        Raises:
            SettingError: A setting cannot change, or its value is not valid.
            DataError: The recording is too short for the `risk`.
        """
        settings = Settings.parse(self.settings.plain() | changes)
        for name in changes:
            if name not in TUNABLE:
                tunable = ", ".join(TUNABLE)
                raise SettingError(f"{name} cannot change while running. Restart with it, or change: {tunable}.")
        before = self._origin.asked if self._origin else self.settings
        asked = Settings.parse(before.plain() | changes)
        settings = replace(settings, terminal=terminal_kind(asked), lookahead=self._lookahead(before, asked))
        origin = self._origin and self._origin._replace(asked=asked)
        return Controller(self._model, NonlinearOutputs(self._outputs.symbols, settings), settings, origin)

    def _lookahead(self, before: Settings, asked: Settings) -> int:
        """Return the lookahead that `make_controller` would choose, once the settings `before` become `asked`."""
        ends_now, ended_before = (ends_at_horizon(one, self._nx, self._nu) for one in (asked, before))
        if asked.lookahead != "auto" or self.settings.method != "kb-chained" or ends_now == ended_before:
            return self.settings.steps
        if ends_now:
            return asked.horizon
        functions = [expression for _, expression in self._outputs.functions]
        compiled = self._model.predictor.model(1, functions, self._model.evaluated, self._model.scaling)
        return narx_lookaheads(compiled, asked, self.dt)[0]

    def resume(self, other: "Controller") -> None:
        """Take over the history, plan and estimates of `other`, the controller that this one was `retuned` from."""
        for target, source in zip(_history_arrays(self._work), _history_arrays(other._work), strict=True):
            target[:] = source[np.minimum(np.arange(len(target)), len(source) - 1)]  # a longer plan holds its last row
        self._work.state["age"] = -1 if other._work.state["age"][0] < 0 else self.settings.control_horizon
        self._work.terminal.state["stale"] = self._work.estimator.enabled.any()
        self._work.target.state["rows"], self._work.iterate.state["staleness"] = 0, np.inf


def _history_arrays(work: Workspace) -> list[Array]:
    """Return the arrays that `resume` copies: all that a step remembers, whatever its weights and bounds."""
    plan = [work.result, work.iterate.trajectory.reshape(-1, work.ocp.model.shape.width), work.iterate.factors]
    reference = [work.target.reference, work.governor.state, work.governor.expected]
    disturbance = [work.disturbance.samples, work.disturbance.window, work.ocp.scratch.offset]
    return [work.ocp.history, *plan, *reference, *disturbance, *changing_arrays(work.estimator)]


def _is_array(value: object, like: Array) -> bool:
    """Whether `value` needs no conversion. Finiteness is left to the compiled step, which tests it faster."""
    return type(value) is np.ndarray and value.dtype is _FLOAT and value.shape == like.shape


def _vector(value: ArrayLike, what: str, size: int) -> Array:
    array = real_array(value, what)
    if array.shape != (size,) and (array.shape or size > 1):
        raise DataError(f"{what} has shape {array.shape}. Give it the shape {(size,)}.")
    return array


def _rows(reference: ArrayLike, nx: int) -> Array:
    is_ready = type(reference) is np.ndarray and reference.dtype is _FLOAT
    array = np.asarray(reference) if is_ready else real_array(reference, "The reference")
    if array.shape in ((), (nx,)):
        return np.broadcast_to(array, (1, nx))
    if array.shape[1:] != (nx,) or not len(array):
        raise DataError(f"The reference has shape {array.shape}. Give it the shape {(nx,)}, or (steps, {nx}).")
    return array
