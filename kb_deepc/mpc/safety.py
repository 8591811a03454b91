"""The defaults that the nodes and exported code share for stopping a plant: servos, the safe input and tolerances."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from kb_deepc.arrays import Array
from kb_deepc.declaration import per_component
from kb_deepc.errors import SettingError
from kb_deepc.mpc.data_summary import DataSummary

# The defaults of `goal_tolerance`. Smaller ones ask for more accuracy, and more goals then time out.
POSE_TOLERANCE = (0.05, 0.05, 0.1)  # metres, metres, radians
RANGE_TOLERANCE = 0.01  # of a state's range in the data
JOINT_TOLERANCE = 0.01  # for a servo, in its own units, or twice its steady-state error where that is more


@dataclass(frozen=True)
class Servos:
    """The servo loops: `states[k]` follows the position command `inputs[k]`, within `steady_error[k]` at rest."""

    inputs: list[int]
    states: list[int]
    steady_error: Array
    notes: list[str]


def safe_input(given: Array | None, u_min: Array, u_max: Array, positions: Sequence[int]) -> Array:
    """Return the safe input (nu,). By default it has NaN for the `positions`, which are held. Raises SettingError."""
    if given is None:
        safe = np.clip(0.0, u_min, u_max)
        safe[list(positions)] = np.nan
        return safe
    safe = per_component("safe_input", given, len(u_min), "inputs")
    if (safe < u_min).any() or (safe > u_max).any():
        raise SettingError(
            f"safe_input {safe.tolist()} lies outside u_min {u_min.tolist()} and u_max {u_max.tolist()}. "
            "Move it inside them, or widen them."
        )
    return safe


def default_tolerance(recording: DataSummary, servos: Servos, planar: bool) -> Array:
    """Return how near each state (nx,) must be to its reference to count as there."""
    tolerance: Array = np.maximum(RANGE_TOLERANCE * np.ptp(recording.state_range, axis=0), 1e-9)
    tolerance[servos.states] = np.maximum(2 * servos.steady_error, JOINT_TOLERANCE)
    if planar:
        tolerance[:3], tolerance[3:] = POSE_TOLERANCE, np.inf
    return tolerance
