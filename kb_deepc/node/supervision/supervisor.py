"""The supervisor: the safety layer between the predictive controller and the plant.

In each period it validates the measurement, previews the reference, and sends the best input available: the first of
a new plan, else the next of the previous plan, else the safe input.
"""

import math
import time
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from kb_deepc.arrays import Array
from kb_deepc.mpc.controller import TUNABLE, Controller, Plan
from kb_deepc.mpc.setup.guards import build_limiter, servo_margin
from kb_deepc.node.parameters.command_kind import resolve_command_kind
from kb_deepc.node.parameters.nodes import ControllerConfig
from kb_deepc.node.references.generator import ReferenceGenerator
from kb_deepc.node.references.layout import StateLayout
from kb_deepc.node.supervision.deadline_solver import MAX_GAP, DeadlineSolver, SolveRequest
from kb_deepc.node.supervision.emergency_stop import EmergencyStop
from kb_deepc.node.supervision.faults import Faults
from kb_deepc.node.supervision.handover import Handover
from kb_deepc.node.supervision.model_monitor import ModelMonitor
from kb_deepc.node.supervision.position_servos import PositionHold
from kb_deepc.node.supervision.runaway import RunawayDetector
from kb_deepc.node.supervision.sampling import Sample
from kb_deepc.node.supervision.sensor_validation import SensorMonitor, StateEstimate
from kb_deepc.node.supervision.tracking import TrackingMonitor
from kb_deepc.node.supervision.transitions import Transitions
from kb_deepc.node.supervision.worker import Worker
from kb_deepc.runtime.binding import Bound
from kb_deepc.runtime.guards import CommandLimiter
from kb_deepc.runtime.library import call

SOLVE_SHARE = 0.8  # of the period: the default `solve_timeout`. More leaves too little time to send the command
SIMULATED_SOLVE_TIMEOUT = 10.0  # seconds: that default in simulated time, where it only catches a solver that hangs
SETPOINT = ("setpoint", "wave_amplitude", "wave_period")
# The parameters that can change while the node runs.
LIVE = (
    *(*TUNABLE, "safe_input", "state_timeout", "solve_timeout", "fallback_time", *SETPOINT),
    *("path_speed", "turn_speed", "goal_tolerance", "stall_timeout"),
)


@dataclass(frozen=True)
class Command:
    """An input for the plant, (nu,), finite and within its bounds. `status` is the plan's, `fallback` or `safe`."""

    u: Array
    status: str
    state: Array | None = None
    reference: Array | None = None
    plan: Plan | None = None
    solve_time: float = math.nan


class Tuning(NamedTuple):
    """Everything that depends on the `LIVE` parameters. It is replaced as a whole, so any thread can prepare it."""

    controller: Controller
    safe: Array  # the safe input, with NaN for a servo that is to hold its position
    limiter: Bound[CommandLimiter]
    monitor: ModelMonitor
    tracking: TrackingMonitor
    runaway: RunawayDetector
    sensors: SensorMonitor
    state_timeout: float
    solve_timeout: float
    fallback_time: float


class Supervisor:
    """Returns a command for each sample on time, even if the solver on `worker` fails or hangs. Raises SettingError."""

    def __init__(
        self, controller: Controller, config: ControllerConfig, simulated: bool, faults: Faults, worker: Worker
    ) -> None:
        self._faults, self._simulated = faults, simulated
        recording = controller.origin.recording
        names = recording.state_names, recording.input_names
        self.servos = resolve_command_kind(replace(config, settings=controller.settings), names, recording)
        signals, angles = config.topics.state_signals(names[0]), controller.metric.angles.tolist()
        layout = StateLayout(recording, signals, controller.settings.frame, self.servos, angles, config.own.rest_state)
        options = layout.options(config.own, controller.weighted_states, controller.origin.step_error)
        self.references = ReferenceGenerator(layout, options)
        self.transitions = Transitions(*map(len, names))
        self._hold = PositionHold(self.servos, servo_margin(self.servos.inputs, self.servos.steady_error, recording))
        self._sensors = SensorMonitor(controller, faults)
        self._emergency = EmergencyStop(self.references, faults)
        self._solver = DeadlineSolver(controller, faults, worker)
        self._reference = self._target = np.zeros(layout.nx)  # the last preview, and its end outside an emergency stop
        self._contested = False  # whether the plant may be acting on other commands than ours
        self.steps = 0
        self.retune(controller, config)
        self.restart()

    def retune(self, controller: Controller, config: ControllerConfig) -> None:
        """Continue with a retuned controller and new parameters. May run on any thread. Raises SettingError."""
        own, layout = config.own, self.references.layout
        state_timeout, solve_timeout = config.safety.timeout(controller.dt), own.solve_timeout
        if solve_timeout == "auto":
            solve_timeout = SIMULATED_SOLVE_TIMEOUT if self._simulated else SOLVE_SHARE * controller.dt
        fallback_time = state_timeout if own.fallback_time == "auto" else own.fallback_time
        safe = config.safety.safe(controller.u_min, controller.u_max, self.servos.inputs)
        servos = self.servos.inputs, self.servos.states, self._hold.margin, layout.rates
        limiter = Bound(build_limiter(controller._problem, controller.settings, *servos))
        options = layout.options(own, controller.weighted_states, controller.origin.step_error)
        tracking = TrackingMonitor(controller, layout.angles, self._faults)
        if controller.fingerprint != self._sensors.controller.fingerprint:
            self._sensors = SensorMonitor(controller, self._faults)
        monitors = ModelMonitor(controller, self._faults), tracking, RunawayDetector(controller), self._sensors
        tuning = Tuning(controller, safe, limiter, *monitors, state_timeout, solve_timeout, fallback_time)
        self.tuning, self.references.options, self._config = tuning, options, config

    def replace(self, controller: Controller) -> None:
        """Hand over to a controller with a new model. Call it on the thread that retunes. Raises SettingError."""
        self._solver.handover = Handover(controller, self.transitions, self._reference)
        self.retune(controller, self._config)

    @property
    def monitor(self) -> ModelMonitor:
        return self.tuning.monitor

    @property
    def overruns(self) -> int:
        return self._solver.overruns

    @property
    def is_ready(self) -> bool:
        """Whether states are arriving, so that a goal could begin."""
        return self._has_state and not self._state_lost

    def restart(self) -> None:
        """Start from scratch: the plant may be anywhere, and has had no command from this node."""
        self._has_state = self._state_lost = False
        self._needs_stop = False  # whether the plant may still be acting on one of our commands
        self._emergency.clear()
        self.tuning.sensors.forget_state()
        self._forget_position()

    def _forget_position(self) -> None:
        self.references.forget_position()
        self._hold.restart()
        self._commanding = False
        self._restart_control()

    def _restart_control(self) -> None:
        self.tuning.tracking.restart()
        self.tuning.runaway.restart()
        self._solver.restart()
        self._last_input: Array | None = None  # None if the plant is assumed to be at rest
        self._as_planned = False  # whether `_last_input` is exactly what the controller planned
        self._last_measured = True  # whether the last state was a measurement, and not a prediction

    def step(self, sample: Sample) -> Command | None:
        """Run one control period. Returns the command within `solve_timeout`, or None if nothing is to be sent."""
        tuning = self.tuning
        estimate = self._validate_sample(tuning, sample)
        if self._emergency.needs_safe_input:
            return self._suspend_control()
        if estimate is None:
            return self._reject_sample(tuning.sensors)
        self._recover_from_gap(sample.steps, estimate)
        if not self._may_command(tuning.controller, estimate.state):
            return None
        preview = self._preview_reference(sample.time, estimate.state, tuning.controller.preview)
        if preview is None:
            return self._suspend_control()
        self.steps, self._reference = self.steps + 1, preview[1:]
        self._record_transition(sample.steps, estimate)
        self.monitor.check(sample.state, None if self._solver.plan_age else estimate.error)
        command = self._compute_command(tuning, sample.steps, estimate, preview)
        if command.plan and not self._emergency.is_on:
            self._monitor_loop(tuning, estimate, preview[0], command.u, command.plan, sample.time)
        return self._suspend_control() if self._emergency.needs_safe_input else command

    def stop(self) -> Command | None:
        """Return the safe command, or None if there is nothing to stop. Control restarts at the next sample."""
        self.references.interrupt("the state was lost")
        return self._lose_state()

    def _validate_sample(self, tuning: Tuning, sample: Sample) -> StateEstimate | None:
        """Compare `sample` with the last plan's prediction, and stop the plant if a sensor has frozen."""
        sensors = tuning.sensors
        if sample.steps == 0:
            sensors.forget_state()
        if self._emergency.try_release(sample.time):
            sensors.retry()
        predicted, applied = self._solver.predicted_state(sample.steps), None if self._contested else self._last_input
        estimate = sensors.check(sample.state, sample.steps, predicted, applied, self._hold.is_blank(sample.state))
        state = estimate.state if estimate else None
        self._emergency.update(sensors, sample.state, state, self._target, tuning.safe, sample.time)
        self._emergency.end_braking(sensors, self._last_input, tuning.safe, sample.time)
        return estimate

    def _reject_sample(self, sensors: SensorMonitor) -> Command | None:
        """Treat the state as lost. Servos get no command: if they were really moved, holding would pull them back."""
        if sensors.is_implausible and self._commanding:
            self.references.interrupt("the measured state is implausible")
        command = self._lose_state()
        return None if self.servos.inputs else command

    def _recover_from_gap(self, periods: int, estimate: StateEstimate) -> None:
        """Discard whatever a long gap, a clock reset or a jump of the plant has made invalid."""
        if estimate.history is not None or not 1 <= periods <= MAX_GAP:
            self._solver.discard_plan()
        if periods == 0 and self._has_state:
            self.references.drop("the clock was set back")
            self._forget_position()
        elif self._state_lost and self._hold.was_moved(estimate.state):
            self._forget_position()
            self.references.stop_at(estimate.state, "the plant was moved while its state was lost")
        elif not self._commanding:
            self._hold.restart()  # another node may have moved the joints
        self._has_state, self._state_lost = True, False

    def _may_command(self, controller: Controller, state: Array) -> bool:
        """Refuse to start on a servo that is outside its command's bounds. Otherwise record the servos' positions."""
        bounds = controller.u_min, controller.u_max
        if not self._commanding and (message := self._hold.limit_violation(state, *bounds, controller.state_names)):
            self._faults.report("outside_limits", message)
            self.references.drop("a joint is outside its limits")
            return False
        self._hold.observe(state)
        return True

    def _preview_reference(self, time: float, state: Array, steps: int) -> Array | None:
        if self._emergency.reference is not None:
            return np.tile(self._emergency.reference, (steps + 1, 1))
        return self.references.preview(time, state, steps)

    def _record_transition(self, periods: int, estimate: StateEstimate) -> None:
        """Keep the state for `relearn`. It begins a new episode unless our last input alone led to it."""
        self._contested = not self._faults.active().keys().isdisjoint(("other_commander", "wrong_type"))
        input_known = periods == 1 and not self._contested and not self.monitor.commands_have_no_effect
        is_valid = input_known and estimate.measured and self._last_measured
        self.transitions.add(estimate.state, self._last_input if is_valid else None)
        self._last_measured = estimate.measured

    def _compute_command(self, tuning: Tuning, periods: int, estimate: StateEstimate, preview: Array) -> Command:
        """Return the first input of a new plan, else the next of the previous plan, else the safe input."""
        controller, state, solver = tuning.controller, estimate.state, self._solver
        bounds = controller.u_min, controller.u_max
        previous = self._hold.resting_input(tuning.safe, *bounds) if self._last_input is None else self._last_input
        assert previous is not None  # `_may_command` has recorded the servos' positions
        index = self.transitions.count - 1
        request = SolveRequest(controller, estimate, preview[1:], previous, self._as_planned, self._contested, index)
        started = time.perf_counter()
        plan = solver.solve(request, periods, tuning.solve_timeout, tuning.sensors)
        solve_time = plan.solve_time if plan else time.perf_counter() - started
        self._commanding = self._needs_stop = True
        u = solver.first_input(plan, previous) if plan else solver.fallback_input(tuning.fallback_time / controller.dt)
        if u is None:
            self._faults.report("fallback_expired", "No recent plan is left to fall back on: sending safe_input.")
            self.references.interrupt("the solver gives no plan")
            safe = self._safe_command()
            assert safe
            self._last_input, self._as_planned, solver.plan = safe.u, False, None
            return Command(safe.u, safe.status, state, preview[0], None, solve_time)
        u, rows = u.copy(), min(controller.settings.horizon + 1, len(preview))
        call("limit_commands", tuning.limiter, state, preview, rows, previous, u)
        self._last_input = u = np.clip(u, *bounds)
        self._as_planned = plan is not None and bool((u == plan.u).all())
        self._hold.record_command(u)
        return Command(u, plan.status if plan else "fallback", state, preview[0], plan, solve_time)

    def _monitor_loop(
        self, tuning: Tuning, estimate: StateEstimate, reference: Array, u: Array, plan: Plan, time: float
    ) -> None:
        """Check for an unreachable goal, poor tracking and a runaway."""
        self._target = self._reference[-1]
        state, nearest = estimate.state, tuning.controller.nearest_admissible
        self.references.check_reachable(nearest)
        error = self.references.layout.error(self._target if nearest is None else nearest, state)
        tolerance = self.references.options.fault_tolerance
        tuning.sensors.set_at_target(bool((np.abs(error) <= tolerance).all()))
        tuning.tracking.check(state, reference, u, plan, tolerance, nearest is not None)
        if message := tuning.runaway.check(state, reference, u, estimate.error):
            self._emergency.lose_control(message, time)

    def _lose_state(self) -> Command | None:
        self._restart_control()
        self._state_lost = True
        return self._safe_command() if self._needs_stop or not self.references.options.silent else None

    def _suspend_control(self) -> Command | None:
        """Return the safe command. With `idle: silent` and no goal, it is sent only once."""
        idle = self.references.is_idle
        command = self._safe_command() if self._needs_stop or not idle else None
        if idle:
            self._commanding = self._needs_stop = False
        self._restart_control()
        return command

    def _safe_command(self) -> Command | None:
        tuning = self.tuning
        u = self._hold.safe_input(tuning.safe, tuning.controller.u_min, tuning.controller.u_max)
        if not np.isnan(tuning.safe).any():
            self._hold.record_command(tuning.safe)
        return None if u is None else Command(u, "safe")
