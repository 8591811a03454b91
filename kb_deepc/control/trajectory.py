"""The table in which a controller keeps its history and its plan.

Row k holds the outputs y_k (the states, then any carried functions of them) and the input u_{k-1}
that led to them, for k = -past..N. Costs and constraints are written on the flattened table, so
rate terms and a terminal cost over past samples need no cases of their own. Moving every row up by
one advances the history and gives the next warm start.
"""

from dataclasses import dataclass

import numpy as np

from kb_deepc.arrays import Array


@dataclass(frozen=True)
class Shape:
    """The table's sizes: `ny` outputs, of which the first `nx` are states."""

    past: int
    horizon: int
    nx: int
    ny: int
    nu: int

    def zeros(self) -> Array:
        """Return an empty table."""
        return np.zeros((self.past + 1 + self.horizon, self.ny + self.nu))

    @property
    def size(self) -> int:
        """The number of entries."""
        return (self.past + 1 + self.horizon) * (self.ny + self.nu)

    def outputs(self, k: int) -> Array:
        """Return where y_k lies in the flattened table."""
        return (self.past + k) * (self.ny + self.nu) + np.arange(self.ny)

    def states(self, k: int) -> Array:
        """Return where x_k lies in the flattened table."""
        return self.outputs(k)[: self.nx]

    def inputs(self, k: int) -> Array:
        """Return where u_k lies in the flattened table."""
        return (self.past + k + 1) * (self.ny + self.nu) + self.ny + np.arange(self.nu)
