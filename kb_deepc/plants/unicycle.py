"""A wheeled robot that takes a forward speed and a turn rate. Its yaw is not wrapped."""

import numpy as np

from kb_deepc.arrays import Array
from kb_deepc.plants.plant import Plant


def _unicycle(x: Array, u: Array) -> list[Array]:
    return [u[0] * np.cos(x[2]), u[0] * np.sin(x[2]), u[1]]


UNICYCLE = Plant(
    "unicycle", _unicycle, ("x", "y", "yaw"), ("v", "w"), u_max=(1, 2), start=(0, 0, 0), start_spread=(1, 1, np.pi)
)
