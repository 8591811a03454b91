"""A predictor of the next N states, ready to roll out."""

import numpy as np

from kb_deepc.arrays import Array
from kb_deepc.prediction.frame import to_local, to_world
from kb_deepc.prediction.hankel import Hankel
from kb_deepc.prediction.rollout import Layout, roll_all


class Predictor:
    """Causal `gains` on the regressors of `hankel`. It keeps no reference to the data."""

    def __init__(self, hankel: Hankel, gains: Array) -> None:
        self.layout: Layout = hankel.layout
        self.gains = np.ascontiguousarray(gains)
        self.readout = hankel.readout
        self.planar = hankel.windows.planar

    def gains_near(self, x: Array, u: Array) -> Array:
        """Return the gains to plan with at the state `x` and input `u`. Data gives the same ones everywhere."""
        return self.gains

    def predict(self, x: Array, u: Array) -> Array:
        """Return states (B, N, nx) from histories `x` (B, past+1, nx) and inputs `u` (B, past+N, nu)."""
        if not self.planar:
            return self.outputs(x, u)[:, :, : x.shape[2]]
        with np.errstate(all="ignore"):
            return to_world(self.outputs(to_local(x, self.layout.past), u), x[:, -1:])

    def outputs(self, x: Array, u: Array) -> Array:
        """Return the states and carried functions (B, N, ny), in the frame of the Hankel matrices."""
        z = self._roll(np.array(x, dtype=float, order="C"), np.array(u, dtype=float, order="C"))
        with np.errstate(all="ignore"):
            return self.readout[:, 0] + z.reshape(len(x), self.layout.horizon, -1) @ self.readout[:, 1:].T

    def _roll(self, x: Array, u: Array) -> Array:
        return roll_all(self.layout, self.gains, x, u)
