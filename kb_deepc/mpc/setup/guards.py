"""Builds the guards on measured states and on position commands, for the controller node and for exported code."""

from collections.abc import Sequence

import numpy as np

from kb_deepc.arrays import Array
from kb_deepc.mpc.data_summary import DataSummary
from kb_deepc.mpc.problem import Problem
from kb_deepc.mpc.provenance import Provenance
from kb_deepc.mpc.tracking_metric import TrackingMetric
from kb_deepc.runtime.binding import new_state
from kb_deepc.runtime.guards import CommandLimiter, FrozenSignalDetector, OutlierGate, SensorValidator
from kb_deepc.runtime.model import Model, Scratch
from kb_deepc.runtime.workspace import Workspace
from kb_deepc.settings import Settings

# A larger value of any of these makes false alarms of a frozen sensor rarer, and detection slower.
_ERROR_SHARE = 0.5  # of the model's RMS error: the allowance in each step
_MIN_ERROR = 0.02  # of a state's RMS change: the least RMS error that is assumed
_RARE_ERRORS = 3.0  # the simulated signal must differ from the reading by this many large errors
# A larger margin lets a command cancel more load, and lets a poor model move a resting joint further.
MARGIN_PER_ERROR = 2.0  # times the servo's largest steady-state error in the data,
MARGIN_PER_RANGE = 0.01  # plus this share of the command's range there
LOAD_FACTOR = 5.0  # on the limiter's margin with `offset_free` or `adapt`, which cancel loads that the data lacks


def build_validator(work: Workspace, metric: TrackingMetric, origin: Provenance) -> SensorValidator:
    """Return a validator for the controller that has this workspace. It shares no array that a step changes."""
    model, (low, high) = _nominal_model(work), origin.recording.input_range
    nx, rows = model.shape.nx, model.shape.past + 2
    gate = OutlierGate(
        new_state("OutlierGateState"),
        origin.most_change,
        metric.large_error,
        (low + high) / 2,
        (high - low) / 2,
        origin.step_error**2,
        *(np.zeros(nx) for _ in range(6)),
    )
    detector = FrozenSignalDetector(
        state=new_state("DetectorState"),
        signals=new_state("SignalState", nx),
        allowance=_ERROR_SHARE * np.fmax(metric.usual_error, _MIN_ERROR * origin.recording.change),
        min_threshold=np.maximum(origin.most_change, _RARE_ERRORS * metric.large_error),
        max_change=origin.most_change,
        states=np.zeros((rows, nx)),
        inputs=np.zeros((rows, model.shape.nu)),
        residuals=np.zeros((rows, nx)),
        simulated=np.zeros((rows - 1, nx)),
        error=np.zeros(nx),
    )
    detector.signals["reading"], detector.signals["resolution"] = np.nan, np.inf
    state, estimated = new_state("ValidatorState"), np.zeros(nx, dtype=bool)
    return SensorValidator(state, model, Scratch.empty(model), gate, detector, estimated, np.zeros(nx))


def _nominal_model(work: Workspace) -> Model:
    model, nominal = work.ocp.model, work.estimator.update.nominal
    if model.is_multistep:
        return model._replace(gains=(nominal if len(nominal) else model.gains).copy())
    return model._replace(weights=nominal)


def servo_margin(inputs: Sequence[int], steady_error: Array, recording: DataSummary) -> Array:
    """Return how far the position command of each resting servo, at `inputs`, may lie from its position."""
    return MARGIN_PER_ERROR * steady_error + MARGIN_PER_RANGE * np.ptp(recording.input_range, axis=0)[list(inputs)]


def build_limiter(
    problem: Problem, settings: Settings, inputs: list[int], states: list[int], margin: Array, rates: list[int]
) -> CommandLimiter:
    """Return the limiter for servos whose `states` follow the `inputs`. `rates` are the states that are their speeds.

    It limits nothing if the cost or a constraint may rightly take a joint away from its reference.
    """
    tracked = set(np.flatnonzero(problem.weighted_states).tolist()) - set(rates)
    constrained = settings.constraints or settings.terminal_constraints or settings.constraint_b is not None
    if tracked != set(states) or constrained or problem.is_economic:
        inputs, states, margin = [], [], margin[:0]
    return CommandLimiter(
        inputs=np.array(inputs, dtype=int),
        states=np.array(states, dtype=int),
        margin=margin * (LOAD_FACTOR if settings.offset_free or settings.adapt else 1),
        lowest=problem.x_min[states],
        highest=problem.x_max[states],
        rate=problem.du_max[inputs],
        nx=len(problem.x_min),
    )
