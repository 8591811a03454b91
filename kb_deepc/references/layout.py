"""What references need to know of the plant: its states' names and roles, and what its recording covers."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kb_deepc.arrays import Array
from kb_deepc.config.command_kind import Servos
from kb_deepc.config.parameters import ControllerParameters
from kb_deepc.data.dataset import Dataset
from kb_deepc.data.quantities import is_rate, joint_of
from kb_deepc.data.signals import Signal, angle_indices
from kb_deepc.declaration import per_component
from kb_deepc.prediction.frame import wrap

POSE_TOLERANCE = (0.05, 0.05, 0.1)  # metres, metres, radians
RANGE_TOLERANCE = 0.01  # of a state's range in the data
JOINT_TOLERANCE = (
    0.01  # the least for a position-controlled joint, in its own units. It may be off by twice its sag too
)
PIVOT_RADIUS = 0.2  # metres: a robot that has turned this tightly can turn on the spot


class Aims(NamedTuple):
    """The parameters that shape references, with each `auto` resolved. Arrays are (nx,)."""

    setpoint: Array | None
    wave_amplitude: Array
    wave_period: Array
    tolerance: Array  # infinite for a state that does not count
    speed: float
    turn_speed: float
    pivots: bool
    stall_timeout: float
    silent: bool


class Layout:
    """`servos` holds the states that follow position commands."""

    def __init__(self, data: Dataset, signals: Sequence[Signal], frame: str, servos: Servos) -> None:
        self.names, self.nx, self.dt = data.state_names, data.nx, data.dt
        self.planar, self.angles, self.servos = frame == "planar", angle_indices(signals, frame), servos.states
        self._sag = servos.sag
        joints: dict[str, dict[str, int]] = {"position": {}, "velocity": {}}
        for index, signal in enumerate(signals):
            if signal.steps[-1][0] in joints and joint_of(signal):
                joints[signal.steps[-1][0]][joint_of(signal)] = index
        positions, velocities = joints["position"], joints["velocity"]
        self.has_joints = bool(positions)
        self.index = {**positions, **{name: index for index, name in enumerate(self.names)}}
        self.rate_of = {positions[joint]: rate for joint, rate in velocities.items() if joint in positions}
        states = data.states
        self._range = np.ptp(states, axis=0)
        self._covers_zero = (states.min(axis=0) <= 0) & (states.max(axis=0) >= 0)
        self.rates = [index for index, signal in enumerate(signals) if is_rate(signal)]
        self._stilled = [rate for rate in self.rates if self._covers_zero[rate] or rate in self.rate_of.values()]
        self._turn_speed, self._pivots = _turning(data) if self.planar else (1.0, False)

    def resting(self, state: Array) -> Array:
        """Return the reference for staying at `state`."""
        rest = state.copy()
        rest[self._stilled] = 0.0
        return rest

    @property
    def zero_is_home(self) -> bool:
        """Whether the default setpoint is zero, apart from a planar pose. Otherwise it is the first state."""
        return not self.servos and bool(self._covers_zero[3 * self.planar :].all())

    def home(self, first: Array) -> Array:
        """Return the default setpoint."""
        home = self.resting(first)
        if self.zero_is_home:
            home[3 * self.planar :] = 0.0
        return home

    def error(self, reference: Array, state: Array) -> Array:
        """Return `reference` less `state`, with angles the short way round."""
        error = reference - state
        error[self.angles] = wrap(error[self.angles])
        return error

    def aims(self, parameters: ControllerParameters, weighted: Array) -> Aims:
        """Resolve `parameters`, given which states have a weight. Raises SettingError."""

        def each(name: str, value: Array) -> Array:
            return per_component(name, value, self.nx, "states")

        if parameters.goal_tolerance is None:
            tolerance = np.maximum(RANGE_TOLERANCE * self._range, 1e-9)
            tolerance[self.servos] = np.maximum(2 * self._sag, JOINT_TOLERANCE)
            tolerance[list(self.rate_of.values())] = np.inf
            if self.planar:
                tolerance[:3], tolerance[3:] = POSE_TOLERANCE, np.inf
        else:
            tolerance = each("goal_tolerance", parameters.goal_tolerance)
        tolerance[~weighted] = np.inf
        return Aims(
            None if parameters.setpoint is None else each("setpoint", parameters.setpoint),
            each("wave_amplitude", parameters.wave_amplitude),
            each("wave_period", parameters.wave_period),
            tolerance,
            parameters.path_speed,
            self._turn_speed if parameters.turn_speed == "auto" else parameters.turn_speed,
            self._pivots and bool(weighted[2]),
            parameters.stall_timeout,
            parameters.idle == "silent",
        )


def _turning(data: Dataset) -> tuple[float, bool]:
    """Return half of the recording's quick turn rate, and whether it turned on the spot."""
    steps = np.vstack([np.diff(x[:, :3], axis=0) for x, _ in data.episodes])
    turn, travel = np.abs(wrap(steps[:, 2])), np.hypot(steps[:, 0], steps[:, 1])
    quick = float(np.percentile(turn, 95))
    tight = (turn > quick / 2) & (travel < PIVOT_RADIUS * turn)
    return max(quick / data.dt / 2, 1e-3), bool(tight.mean() > 0.01)
