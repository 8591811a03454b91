"""Setpoints, timed trajectories and paths, as functions of time."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kb_deepc.arrays import Array, real_array
from kb_deepc.config.parameters import ControllerParameters
from kb_deepc.data.signals import Signal, angle_indices
from kb_deepc.declaration import per_component
from kb_deepc.errors import DataError, brief, suggest

LARGEST = 1e15


class Point(NamedTuple):
    """One point of a joint trajectory: its time in seconds, and a value for each name."""

    time: float
    positions: Sequence[float]
    velocities: Sequence[float] = ()


@dataclass(frozen=True)
class Trajectory:
    """States (n, nx) at rising times (n,). Outside them it holds the nearest, with the `rates` at rest."""

    times: Array
    states: Array
    rates: Sequence[int] = ()

    def at(self, times: Array) -> Array:
        """Return the states at `times`, (len(times), nx)."""
        states = np.column_stack([np.interp(times, self.times, column) for column in self.states.T])
        if self.rates:
            states[np.ix_((times < self.times[0]) | (times > self.times[-1]), self.rates)] = 0.0
        return states


@dataclass(frozen=True)
class Wave:
    """A sine on each state about `center`, from the time `start`.

    A state in `rates` follows the derivative of its position. If `planar`, the figure is turned to
    leave `center` along its yaw, and the yaw follows the direction of travel.
    """

    start: float
    center: Array
    amplitude: Array
    period: Array
    rates: dict[int, int]
    planar: bool

    def at(self, times: Array) -> Array:
        """Return the states at `times`, (len(times), nx)."""
        speed = self.amplitude * math.tau / self.period
        phase = np.outer(times - self.start, math.tau / self.period)
        offset, velocity = self.amplitude * np.sin(phase), speed * np.cos(phase)
        for rate, position in self.rates.items():
            offset[:, rate] = velocity[:, position]
        if self.planar and speed[:2].any():
            first = math.atan2(speed[1], speed[0])
            turned = (offset[:, 0] + 1j * offset[:, 1]) * np.exp(1j * (self.center[2] - first))
            heading = np.unwrap(np.arctan2(velocity[:, 1], velocity[:, 0])) - first
            offset[:, :3] = np.column_stack([turned.real, turned.imag, heading])
        return self.center + offset


class References:
    """The reference in force, and the makers of new ones. These raise DataError and change nothing."""

    def __init__(
        self, names: Sequence[str], signals: Sequence[Signal], frame: str, parameters: ControllerParameters
    ) -> None:
        self._nx, self._planar, self._angles = len(names), frame == "planar", angle_indices(signals, frame)
        joints: dict[str, dict[str, int]] = {"position": {}, "velocity": {}}
        for index, signal in enumerate(signals):
            field, key = signal.steps[-1]
            if field in joints and isinstance(key, str):
                joints[field][key] = index
        self._names = list(names)
        self._index = {**joints["position"], **{name: index for index, name in enumerate(names)}}
        self._rates = {
            rate: joints["position"][joint] for joint, rate in joints["velocity"].items() if joint in joints["position"]
        }
        self._speed = parameters.path_speed
        self._setpoint = None if parameters.setpoint is None else self._each("setpoint", parameters.setpoint)
        self._wave = (
            self._each("wave_amplitude", parameters.wave_amplitude),
            self._each("wave_period", parameters.wave_period),
        )
        self.current: Trajectory | None = None  # the last one published
        self._default: Trajectory | Wave | None = None
        self._state: Array | None = None

    def _each(self, name: str, value: Array) -> Array:
        return per_component(name, value, self._nx, "states")

    def _rest(self) -> Array:
        """The values of the states that a reference does not name."""
        rest = np.zeros(self._nx) if self._setpoint is None else self._setpoint.copy()
        if self._planar and self._setpoint is None and self._state is not None:
            rest[:3] = self._state[:3]
        return rest

    def restart(self) -> None:
        """Begin the parameters' reference anew at the next state: a robot may have been moved meanwhile."""
        self._default = None

    def preview(self, time: float, state: Array, dt: float, horizon: int) -> Array:
        """Return the reference for steps 0..horizon, (horizon + 1, nx), with its angles nearest to `state`."""
        self._state = state
        if self._default is None:
            if self._wave[0].any():
                self._default = Wave(time, self._rest(), *self._wave, self._rates, self._planar)
            else:
                self._default = Trajectory(np.zeros(1), self._rest()[None])
        preview = (self.current or self._default).at(time + dt * np.arange(horizon + 1))
        for index in self._angles:
            preview[:, index] += math.tau * np.round((state[index] - preview[0, index]) / math.tau)
        return preview

    def trajectory(self, names: Sequence[str], points: Sequence[Point]) -> Trajectory:
        """Make a reference of named points. A name is a state's or a joint's, and no names mean all states."""
        if not points:
            raise DataError("The reference has no points. Give one for a setpoint, or several with rising times.")
        for name in names:
            if name not in self._index:
                raise DataError(f"The reference names {brief(name)}, which is no state. {suggest(name, self._index)}")
        columns = [self._index[name] for name in names or self._names]
        if len(set(columns)) < len(columns):
            raise DataError("The reference names a state twice. Name each once.")
        if any(len(point.positions) != len(columns) for point in points):
            raise DataError(
                f"Each point of the reference needs {len(columns)} positions: {list(names or self._names)}."
            )
        times = _rising([point.time for point in points])
        states = np.tile(self._rest(), (len(points), 1))
        states[:, columns] = _sane([list(point.positions) for point in points])
        states[:, self._angles] = np.unwrap(states[:, self._angles], axis=0)
        rates = [rate for rate, position in self._rates.items() if position in columns and rate not in columns]
        if len(points) == 1:
            return Trajectory(times, states)
        for rate in rates:
            if all(len(point.velocities) == len(columns) for point in points):
                column = columns.index(self._rates[rate])
                states[:, rate] = _sane([point.velocities[column] for point in points])
            else:
                states[:, rate] = np.gradient(states[:, self._rates[rate]], times)
        return Trajectory(times, states, rates)

    def path(self, poses: Array, times: Array | None, now: float) -> Trajectory:
        """Make a reference of poses x, y, yaw, (n, 3).

        Without `times`, it is followed from `now` at `path_speed`, from its point nearest to the
        robot. The yaw is the direction of travel, unless timed poses give yaws that differ.
        """
        if not len(poses):
            raise DataError("The path has no poses. Give at least one.")
        points, yaw = _sane(poses[:, :2]), np.nan_to_num(poses[:, 2])
        steps = np.hypot(*np.diff(points, axis=0).T)
        if times is None:
            distinct = np.append(steps > 1e-6, True)
            points, yaw = points[distinct], yaw[distinct]
            along = np.append(0.0, np.cumsum(steps))[distinct]
            times, directed = now + (along - along[self._nearest(points, steps)]) / self._speed, False
        else:
            times, directed = _rising(times), bool(np.ptp(yaw) > 0)
        if not directed and (steps > 1e-6).any():
            slope = np.gradient(points, axis=0)
            moving = np.flatnonzero(np.hypot(*slope.T) > 0)
            yaw = np.interp(np.arange(len(points)), moving, np.unwrap(np.arctan2(slope[moving, 1], slope[moving, 0])))
        states = np.tile(self._rest(), (len(points), 1))
        states[:, :3] = np.column_stack([points, np.unwrap(yaw)])
        return Trajectory(times, states)

    def _nearest(self, points: Array, steps: Array) -> int:
        """The point nearest to the robot on the path's first pass by it: a closed path is not over at its start."""
        if self._state is None or len(points) == 1:
            return 0
        distances = np.hypot(*(points - self._state[:2]).T)
        index = int(np.argmax(distances <= distances.min() + max(0.05, float(np.median(steps)) / 2)))
        while index + 1 < len(points) and distances[index + 1] < distances[index]:
            index += 1
        return index


def _sane(values: object) -> Array:
    array = real_array(values, "The reference")
    if (np.abs(array) > LARGEST).any():
        raise DataError(f"The reference has a value beyond the limit of {LARGEST:g}. Check its units.")
    return array


def _rising(times: Sequence[float] | Array) -> Array:
    if (np.diff(times) <= 0).any():
        raise DataError("The times of the reference must rise from each point to the next.")
    return np.array(times, dtype=float)
