"""Actuator saturation and rate limits (core/actuator_limits.h)."""

from typing import NamedTuple

import numpy as np

from kb_deepc.arrays import Array
from kb_deepc.runtime.library import call


class ActuatorLimits(NamedTuple):
    """The identified saturation and rate limit of each actuator. Each array is (nu,), and infinite for no limit."""

    lower: Array
    upper: Array
    rate: Array
    reach: Array
    anchor: Array
    delay: int

    @classmethod
    def none(cls, nu: int) -> "ActuatorLimits":
        """Return the limits of `nu` ideal actuators."""
        lower, upper, rate, reach = (np.full(nu, sign * np.inf) for sign in (-1, 1, 1, 1))
        return cls(lower, upper, rate, reach, np.zeros(nu, dtype=np.int64), 0)

    def acting(self, x: Array, u: Array) -> Array:
        """Return the inputs (T, nu) as they act, for an episode with states `x` (T+1, nx)."""
        trajectory = np.array(np.hstack([x, np.vstack([u[:1], u])]), dtype=float, order="C")
        call("limit_rows", self, trajectory, *trajectory.shape)
        return trajectory[1:, x.shape[1] :]
