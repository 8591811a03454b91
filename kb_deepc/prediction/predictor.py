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
        self.fixed = not self.planar  # whether it is the same at every step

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
        past = self.layout.past
        histories = np.zeros((len(x), past + 1, x.shape[2] + u.shape[2]))
        histories[:, :, : x.shape[2]], histories[:, 1:, x.shape[2] :] = x, u[:, :past]
        with np.errstate(all="ignore"):
            z = self._roll(histories, np.array(u[:, past:], dtype=float, order="C"))
            return self.readout[:, 0] + z @ self.readout[:, 1:].T

    def _roll(self, histories: Array, u: Array) -> Array:
        return roll_all(self.layout, self.gains, histories, u)
