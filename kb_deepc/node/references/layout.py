"""What reference generation needs to know of the plant: the role of each state, and the default tolerances."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kb_deepc.arrays import Array
from kb_deepc.declaration import per_component
from kb_deepc.frames import difference
from kb_deepc.importers.quantities import is_rate, joint_of
from kb_deepc.importers.signals import Signal, angle_indices
from kb_deepc.mpc.data_summary import DataSummary
from kb_deepc.mpc.safety import Servos, default_tolerance
from kb_deepc.node.parameters.groups import HERE, ControllerParameters

# A default `goal_tolerance` is at least this many times a state's noise. With less, many states would never all arrive.
NOISE_TOLERANCE = 4.0


class ReferenceOptions(NamedTuple):
    """The parameters that shape references, with each `auto` resolved. Arrays are (nx,)."""

    setpoint: Array | None
    wave_amplitude: Array
    wave_period: Array
    tolerance: Array  # for reaching a goal. It is infinite for a state that has no weight
    action_tolerance: Array  # the same, but also for unweighted states: every joint that an action names must arrive
    fault_tolerance: Array  # for `tracking_error`: as `tolerance`, but never less than its default
    path_speed: float
    turn_speed: float
    can_pivot: bool  # whether a planar robot can turn on the spot
    stall_timeout: float
    silent: bool  # `idle: silent`


class StateLayout:
    """Indices of the states by role: `servos` follow position commands, `angles` wrap, and `rates` are velocities.

    `index` finds a state by its own or its joint's name, and `rate_of` a position's velocity. Raises SettingError.
    """

    def __init__(
        self,
        recording: DataSummary,
        signals: Sequence[Signal],
        frame: str,
        servos: Servos,
        angles: Sequence[int] = (),
        rest_state: Sequence[str] = (),
    ) -> None:
        self.names, self.nx, self.dt = recording.state_names, len(recording.state_names), recording.dt
        self.planar, self.servos = frame == "planar", servos.states
        self.angles = sorted({*angle_indices(signals, frame), *angles})
        self._default_tolerance = default_tolerance(recording, servos, self.planar)
        joints: dict[str, dict[str, int]] = {"position": {}, "velocity": {}}
        for index, signal in enumerate(signals):
            if signal.steps[-1][0] in joints and joint_of(signal):
                joints[signal.steps[-1][0]][joint_of(signal)] = index
        positions, velocities = joints["position"], joints["velocity"]
        self.has_joints = bool(positions)
        self.index = {**positions, **{name: index for index, name in enumerate(self.names)}}
        self.rate_of = {positions[joint]: rate for joint, rate in velocities.items() if joint in positions}
        low, high = recording.state_range
        self._covers_zero = (low <= 0) & (high >= 0)
        self.rates = [index for index, signal in enumerate(signals) if is_rate(signal)]
        self._zero_at_rest = [rate for rate in self.rates if self._covers_zero[rate] or rate in self.rate_of.values()]
        values = np.array([np.nan if word == HERE else float(word) for word in rest_state])
        self._rest_state = per_component("rest_state", values.squeeze(), self.nx, "states") if rest_state else None
        self.stays_put = bool(self.servos or rest_state)  # whether states that a goal leaves out stay where they are
        self._turn_speed, self._pivots = (recording.turn_speed, recording.pivots) if self.planar else (1.0, False)

    def resting(self, state: Array) -> Array:
        """Return the reference for staying at `state`."""
        rest = state.copy()
        rest[self._zero_at_rest] = 0.0
        return rest if self._rest_state is None else np.where(np.isnan(self._rest_state), rest, self._rest_state)

    @property
    def default_is_zero(self) -> bool:
        """Whether the default setpoint is zero, apart from a planar pose. Otherwise it is the first state."""
        return not self.servos and self._rest_state is None and bool(self._covers_zero[3 * self.planar :].all())

    def default_setpoint(self, first: Array) -> Array:
        """Return the setpoint for when none is set, given the `first` measured state."""
        setpoint = self.resting(first)
        if self.default_is_zero:
            setpoint[3 * self.planar :] = 0.0
        return setpoint

    def error(self, reference: Array, state: Array) -> Array:
        return difference(reference, state, self.angles)

    def options(
        self, parameters: ControllerParameters, weighted: Array, noise: Array | float = 0.0
    ) -> ReferenceOptions:
        """Resolve `parameters`, given which states have a weight, and their RMS `noise`. Raises SettingError."""

        def each(name: str, value: Array) -> Array:
            return per_component(name, value, self.nx, "states")

        default = self._default_tolerance.copy()
        tolerance = default.copy()
        tolerance[list(self.rate_of.values())] = np.inf
        fault_tolerance = tolerance if weighted[list(self.rate_of)].any() else default  # else velocities count
        if parameters.goal_tolerance is not None:
            tolerance = each("goal_tolerance", parameters.goal_tolerance)
            fault_tolerance = np.maximum(fault_tolerance, tolerance)
        elif not (self.planar or self.servos):
            tolerance = np.maximum(tolerance, NOISE_TOLERANCE * noise)
        action_tolerance = tolerance.copy()
        tolerance[~weighted] = fault_tolerance[~weighted] = np.inf
        return ReferenceOptions(
            None if parameters.setpoint is None else each("setpoint", parameters.setpoint),
            each("wave_amplitude", parameters.wave_amplitude),
            each("wave_period", parameters.wave_period),
            tolerance,
            action_tolerance,
            fault_tolerance,
            parameters.path_speed,
            self._turn_speed if parameters.turn_speed == "auto" else parameters.turn_speed,
            self._pivots and bool(weighted[2]),
            parameters.stall_timeout,
            parameters.idle == "silent",
        )
