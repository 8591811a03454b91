"""The sizes and indices of the trajectory array, whose layout core/trajectory.h describes."""

from typing import NamedTuple

import numpy as np

from kb_deepc.arrays import Array


class Dimensions(NamedTuple):
    """The sizes of a trajectory array, and the flat indices of its parts."""

    past: int
    steps: int
    span: int
    nx: int
    ny: int
    nu: int
    width: int

    @property
    def size(self) -> int:
        return (self.past + 1 + self.steps) * self.width

    @property
    def segments(self) -> int:
        return self.steps // self.span

    def outputs(self, k: int) -> Array:
        """Return the indices of y_k."""
        return (self.past + k) * self.width + np.arange(self.ny)

    def states(self, k: int) -> Array:
        """Return the indices of x_k."""
        return self.outputs(k)[: self.nx]

    def inputs(self, k: int) -> Array:
        """Return the indices of u_k."""
        return (self.past + k + 1) * self.width + self.ny + np.arange(self.nu)

    def planned_inputs(self) -> Array:
        """Return the indices (steps, nu) of all future inputs."""
        return self.inputs(0) + self.width * np.arange(self.steps)[:, None]
