"""Sensor validation: the model's prediction replaces a measurement that is an outlier, or that has frozen.

runtime/core/sensor_validation.h has the tests, which exported controllers share.
"""

from typing import NamedTuple

import numpy as np

from kb_deepc.arrays import Array
from kb_deepc.mpc.controller import Controller
from kb_deepc.mpc.predictors.linearised import LinearisedPredictor
from kb_deepc.mpc.setup.guards import build_validator
from kb_deepc.node.supervision.faults import Faults
from kb_deepc.runtime.binding import Bound
from kb_deepc.runtime.declarations import ENUMS, integer
from kb_deepc.runtime.library import call

CONFIRMING_SAMPLES = integer("CONFIRMING_SAMPLES")
History = list[tuple[Array, Array]]  # states, oldest first, each with the input that led to it


class StateEstimate(NamedTuple):
    """The state that the controller may act on."""

    state: Array
    measured: bool = False  # whether it is the sample itself, with no signal suspect
    error: Array | None = None  # of its one-step prediction
    history: History | None = None  # if given, the controller's past is invalid, and this replaces it


class SensorMonitor:
    """Validates each sample, and reports `implausible_state`.

    Of the signals, `frozen` marks those that are stuck, `certain` those of them that cannot be a blocked plant, and
    `estimated` those that are replaced by their predictions.
    """

    def __init__(self, controller: Controller, faults: Faults) -> None:
        self.controller, self._faults, self._predictor = controller, faults, controller._model.predictor
        self._bound = Bound(build_validator(controller._work, controller.metric, controller.origin))
        self._validator = validator = self._bound.content
        self._gate, self._detector = validator.gate, validator.detector
        self.frozen, self.certain = self._detector.signals["frozen"], self._detector.signals["certain"]
        self.estimated = validator.estimated

    @property
    def is_implausible(self) -> bool:
        """Whether the last sample was out of the plant's reach."""
        return bool(self._gate.state["is_implausible"][0])

    def forget_state(self) -> None:
        """Accept the next sample, wherever it lies."""
        self._gate.state["has_last"], self._gate.state["agreeing"] = False, 0

    def assume_rest(self, state: Array, applied: Array) -> None:
        """Assume that the plant has rested at `state` under `applied`."""
        self._linearise_at(state, applied)
        call("restart_detector", self._bound, state, applied)

    def set_at_target(self, at_target: bool) -> None:
        """Say whether the plant is within tolerance of its reference, where static friction may hold it."""
        self._detector.state["at_target"] = at_target

    def retry(self) -> None:
        """Trust the last reading again, in case the plant was only blocked and the sensor is sound."""
        self.frozen &= self.certain
        self._detector.residuals[:] = 0
        if not self.frozen.any() and self.estimated.any():
            self._gate.last[:] = self._detector.signals["reading"]
            self._gate.state["has_last"], self._gate.state["periods"] = True, 0

    def history(self) -> History:
        """Return the last states, with simulated values for the signals that repeat."""
        detector = self._detector
        if not detector.state["has_history"][0]:
            return []
        return list(zip(detector.states + detector.residuals, detector.inputs.copy(), strict=True))

    def check(
        self, sample: Array, periods: int, predicted: Array | None, applied: Array | None, blank: bool
    ) -> StateEstimate | None:
        """Return the validated state, or None if there is no usable one.

        `sample` came `periods` after the last, under the input `applied` if that is known. A `blank` one looks like a
        message that was never filled in.
        """
        if applied is not None:
            self._linearise_at(self._gate.last, applied)
        kind = ENUMS["EstimateKind"][call("validate_sample", self._bound, sample, periods, predicted, applied, blank)]
        found, state = self._validator.state[0], self._validator.estimate.copy()
        if found["is_implausible"]:
            self._report(int(self._gate.state["worst"][0]))
        if kind == "ACCEPTED" and predicted is not None and periods == 1:
            return StateEstimate(state, bool(found["is_measured"]), self.controller.metric.difference(state, predicted))
        if kind in ("CONFIRMED_JUMP", "JUST_FROZEN"):
            return StateEstimate(state, history=self.history()[:-1] if kind == "JUST_FROZEN" else [])
        return None if kind == "NO_ESTIMATE" else StateEstimate(state, bool(found["is_measured"]))

    @np.errstate(all="ignore")
    def _linearise_at(self, state: Array, applied: Array) -> None:
        """The model-based baseline has a new linear model at each state."""
        if isinstance(self._predictor, LinearisedPredictor):
            self._validator.model.gains[:] = self._predictor.linearise_at(state, applied)

    def _report(self, index: int) -> None:
        self._faults.report(
            "implausible_state",
            f"{self.controller.state_names[index]} reads {self._gate.suspect[index]:.4g}, which the plant cannot have "
            "reached. That is ignored unless it persists. If it recurs, check the sensor and its driver.",
        )
