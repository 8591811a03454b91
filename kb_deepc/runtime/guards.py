"""The data of the guards on states (core/sensor_validation.h) and on position commands (core/command_limiter.h).

mpc/setup/guards.py builds them.
"""

from typing import NamedTuple

from kb_deepc.arrays import Array
from kb_deepc.runtime.model import Model, Scratch
from kb_deepc.runtime.workspace import Workspace


class OutlierGate(NamedTuple):
    """Tells a false sample from a real jump."""

    state: Array
    max_change: Array
    rare_error: Array
    middle: Array
    half_range: Array
    mean_square: Array
    last: Array
    suspect: Array
    width: Array
    excess: Array
    change: Array
    expected: Array


class FrozenSignalDetector(NamedTuple):
    """Tells a stuck sensor from a plant at rest."""

    state: Array
    signals: Array
    allowance: Array
    min_threshold: Array
    max_change: Array
    states: Array
    inputs: Array
    residuals: Array
    simulated: Array
    error: Array


class SensorValidator(NamedTuple):
    """Replaces a false or frozen measurement by the model's prediction."""

    state: Array
    model: Model
    scratch: Scratch
    gate: OutlierGate
    detector: FrozenSignalDetector
    estimated: Array
    estimate: Array


class CommandLimiter(NamedTuple):
    """Keeps position commands near their reference."""

    inputs: Array
    states: Array
    margin: Array
    lowest: Array
    highest: Array
    rate: Array
    nx: int


class PositionServos(NamedTuple):
    """The position commands of an exported controller, and the states that follow them."""

    inputs: Array
    states: Array
    steady_error: Array
    margin: Array
    blank: Array
    pose: Array


class GuardedController(NamedTuple):
    """A controller with both guards, as it is exported (core/guarded_step.h)."""

    state: Array
    work: Workspace
    validates: bool
    validator: SensorValidator
    limiter: CommandLimiter
    servos: PositionServos
    safe: Array
    resting: Array
    tolerance: Array
    stops_by_itself: bool
    needs_first_input: bool
    stop: Array
    command: Array
    previous: Array
    lowest: Array
    highest: Array
