"""Stops the plant after a frozen sensor or a runaway, and decides when control may resume.

After a runaway (`lost_control`) the safe input is sent until a new goal comes. With a frozen sensor (`frozen_state`)
the controller first brakes the plant on the model's prediction. A mechanically blocked plant looks frozen too, and
only a command reveals its release. So control is retried, until the predicted travel would overshoot the goal.
"""

import numpy as np

from kb_deepc.arrays import Array
from kb_deepc.mpc.controller import Controller
from kb_deepc.node.references.generator import ReferenceGenerator
from kb_deepc.node.supervision.faults import Faults
from kb_deepc.node.supervision.sensor_validation import SensorMonitor

NEW_GOAL_GAP = 2.0  # seconds: a goal ends the stop only after this long without one, so a planner's repeats do not
FIRST_PAUSE = 1.0  # seconds at rest before the first retry. Each pause doubles
_STOPPED_SPEED = 0.01  # of the top recorded speed: a plant that is predicted to be slower has stopped
_BRAKING_PREVIEWS = 2  # lookaheads allowed for braking. More relies for longer on the prediction alone
_NEAR_SAFE = 0.05  # of an input's recorded range: a plant at rest under an input this near the safe one can be given it


class EmergencyStop:
    """While it `is_on`, `reference` is the state to brake to, or None if the safe input is to be sent."""

    def __init__(self, references: ReferenceGenerator, faults: Faults) -> None:
        self._references, self._faults = references, faults
        self._requests, self._requested_at = references.requests, 0.0
        self._frozen_reading: Array | None = None
        self._state, self._has_stopped = np.zeros(references.layout.nx), False  # as predicted while braking
        self._travel = self._travel_budget = 0.0  # predicted travel in this try, and the total still allowed
        self._pause = FIRST_PAUSE
        self.clear()

    def clear(self) -> None:
        self.reference: Array | None = None
        self._runaway, self._frozen, self._steps = "", False, 0
        self._retry_at = np.inf

    @property
    def is_on(self) -> bool:
        return bool(self._runaway) or self._frozen

    @property
    def needs_safe_input(self) -> bool:
        return self.is_on and self.reference is None

    def lose_control(self, message: str, time: float) -> None:
        """Stop for the runaway that `message` describes, and drop the goal."""
        self._runaway, self._requested_at, self.reference = message, time, None
        self._references.drop("control of the plant was lost")
        self._report_runaway()

    def try_release(self, time: float) -> bool:
        """End the stop if a retry is due or a new goal has come. Returns whether it did."""
        release = time >= self._retry_at and not self._runaway and not self._references.is_idle
        if self._references.requests != self._requests:
            if self.is_on and not 0 <= time - self._requested_at < NEW_GOAL_GAP:
                release, self._frozen_reading = True, None
            self._requests, self._requested_at = self._references.requests, time
        if release:
            self.clear()
        return release

    def update(
        self, sensors: SensorMonitor, sample: Array, state: Array | None, target: Array, safe: Array, time: float
    ) -> None:
        """Begin, continue or end the stop. `state` is the estimate for `sample`, and `target` the last reference."""
        frozen, controller = bool(sensors.frozen.any()), sensors.controller
        if frozen and not self._frozen:
            self._begin_braking(sensors, sample, state, safe)
            self._set_travel_budget(sensors, sample, target, time)
        self._frozen, self._steps = frozen, self._steps + 1
        if frozen and state is not None:
            self._travel = max(self._travel, _distance(controller, state, sample))
            self._has_stopped = self._steps > 1 and _distance(controller, state, self._state) < _STOPPED_SPEED
            self._state = state
        if self._runaway or not frozen:
            self.reference, self._retry_at = None, np.inf
        if self._runaway:
            self._report_runaway()
        if frozen:
            self._report_frozen(sensors)
        if self._runaway or sensors.certain.any():
            self._references.interrupt("control of the plant was lost" if self._runaway else "a sensor has frozen")
        elif frozen:  # the goal ends by its own tolerances, as for any blocked plant
            self._references.preview(time, sample, controller.preview)

    def end_braking(self, sensors: SensorMonitor, last_input: Array | None, safe: Array, time: float) -> None:
        """Change to the `safe` input once the plant should be at rest, and schedule a retry.

        Feedback continues while any signal still works, or if a plant that needs another input may merely be blocked.
        """
        if not self._frozen or self._retry_at < np.inf:
            return
        controller, certain = sensors.controller, sensors.certain.any()
        span = np.ptp(controller.origin.recording.input_range, axis=0)
        near_safe = last_input is None or not (np.abs(last_input - safe) > _NEAR_SAFE * span).any()
        no_feedback = sensors.estimated.all() and (near_safe or certain)
        has_braked = self._steps > _BRAKING_PREVIEWS * controller.preview or (self._has_stopped and near_safe)
        if has_braked and (no_feedback or self._references.options.silent):
            self.reference = None
        if self.reference is None and not certain and self._travel <= self._travel_budget - self._travel:
            self._retry_at = time + self._pause
            self._pause *= 2
            self._travel_budget -= self._travel

    def _begin_braking(self, sensors: SensorMonitor, sample: Array, state: Array | None, safe: Array) -> None:
        """Choose the state to brake to. Servos and self-stopping plants need none, and get the safe input at once."""
        layout, controller = self._references.layout, sensors.controller
        stops_by_itself = (layout.planar or self._references.options.silent) and not controller.metric.transient.any()
        self.reference = None if state is None or layout.servos or stops_by_itself else layout.resting(state)
        self._steps, self._travel, self._has_stopped, self._state = 0, 0.0, False, sample
        if stops_by_itself and not layout.servos and (history := sensors.history()):  # predict coasting
            states, inputs = map(np.array, zip(*history[1:], strict=True))
            coasting = np.vstack([inputs[1:], np.tile(safe, (controller.settings.horizon, 1))])
            self._travel = _distance(controller, controller.metric.predict(states, coasting)[-1], sample)

    def _set_travel_budget(self, sensors: SensorMonitor, sample: Array, target: Array, time: float) -> None:
        """Limit the travel of all retries to the distance to the goal. Freezing on the same reading renews nothing."""
        if self._frozen_reading is None or (self._frozen_reading != sample)[sensors.frozen].any():
            self._frozen_reading, self._requested_at = sample, time
            if self._references.goal and (end := self._references.goal.target) is not None:
                target = np.where(np.isnan(end), target, end)  # the preview may show only the start of the way
            self._pause, self._travel_budget = FIRST_PAUSE, _distance(sensors.controller, target, sample)

    def _report_runaway(self) -> None:
        self._faults.report(
            "lost_control",
            f"{self._runaway} Sending safe_input. Check the inputs' signs and order, and record again if the plant has "
            "changed. A new goal tries again.",
        )

    def _report_frozen(self, sensors: SensorMonitor) -> None:
        names = ", ".join(np.array(sensors.controller.state_names)[sensors.frozen])
        cause = "though it was noisy" if sensors.certain.any() else "under commands that should move it"
        self._faults.report(
            "frozen_state",
            f"The reading of {names} repeats itself {cause}, so the plant is stopped. Check the sensor and its driver, "
            "and that the plant is free to move. Control goes on when the reading changes.",
        )


def _distance(controller: Controller, one: Array, other: Array) -> float:
    """Return the distance between two states over their tracked positions, in periods of travel at top speed."""
    max_change = controller.origin.most_change
    counted = controller.weighted_states & ~controller.metric.transient & (max_change > 0)
    return float(np.linalg.norm(controller.metric.difference(one, other)[counted] / max_change[counted]))
