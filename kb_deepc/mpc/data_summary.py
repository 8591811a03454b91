"""Summary statistics of a recording, which a controller keeps in place of the data."""

from dataclasses import dataclass

import numpy as np

from kb_deepc.arrays import Array
from kb_deepc.dataset import Dataset
from kb_deepc.frames import wrap
from kb_deepc.importers.quantities import following_errors, steady_state_errors

_PIVOT_RADIUS = 0.2  # metres: a robot that has turned this tightly can turn on the spot
_QUICK = 95  # the percentile of the turn rates that counts as quick. The largest could be a glitch
_PIVOTING = 0.01  # the share of the samples that must show such a turn, so that noise does not decide
_MIN_TURN_SPEED = 1e-3  # rad/s, for a robot that never turned


@dataclass(frozen=True)
class DataSummary:
    """What the nodes and the operating envelope need to know of a recording."""

    fingerprint: str
    dt: float
    state_names: list[str]
    input_names: list[str]
    state_range: Array  # (2, nx): the least and the greatest values
    input_range: Array  # (2, nu)
    change: Array  # (nx,): the RMS change in one period
    following: Array  # (nu, nx): the RMS error of each state as a position servo of each input, or inf if it is none
    sag: Array  # (nu, nx): the largest steady-state error of such a servo, as under gravity
    turn_speed: float  # if the first three states are a planar pose: half of its quick turn rate, in rad/s
    pivots: bool  # for such a pose: whether the robot turned on the spot

    @classmethod
    def of(cls, data: Dataset) -> "DataSummary":
        steps = np.vstack([np.diff(x, axis=0) for x, _ in data.episodes])
        turn_speed, pivots = _turning(steps, data.dt) if data.nx >= 3 else (1.0, False)
        return cls(
            fingerprint=data.fingerprint,
            dt=data.dt,
            state_names=data.state_names,
            input_names=data.input_names,
            state_range=np.array([data.states.min(axis=0), data.states.max(axis=0)]),
            input_range=np.array([data.inputs.min(axis=0), data.inputs.max(axis=0)]),
            change=np.sqrt(np.mean(steps**2, axis=0)),
            following=following_errors(data),
            sag=steady_state_errors(data),
            turn_speed=turn_speed,
            pivots=pivots,
        )

    def follower(self, command: int, states: list[int]) -> int | None:
        """Return the one of `states` that follows the input `command` most closely, or None if none follows it."""
        errors = self.following[command]
        return min((state for state in states if errors[state] < np.inf), key=errors.__getitem__, default=None)


def _turning(steps: Array, dt: float) -> tuple[float, bool]:
    turn, travel = np.abs(wrap(steps[:, 2])), np.hypot(steps[:, 0], steps[:, 1])
    quick = float(np.percentile(turn, _QUICK))
    tight = (turn > quick / 2) & (travel < _PIVOT_RADIUS * turn)
    return max(quick / dt / 2, _MIN_TURN_SPEED), bool(tight.mean() > _PIVOTING)
