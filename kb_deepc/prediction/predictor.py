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
        local = to_local(x, self.layout.past) if self.planar else x
        z = self._roll(np.array(local, dtype=float, order="C"), np.array(u, dtype=float, order="C"))
        readout = self.readout[: x.shape[2]]
        with np.errstate(all="ignore"):
            states = readout[:, 0] + z.reshape(len(x), self.layout.horizon, -1)[:, :, : x.shape[2]]
            return to_world(states, x[:, -1:]) if self.planar else states

    def _roll(self, x: Array, u: Array) -> Array:
        return roll_all(self.layout, self.gains, x, u)
