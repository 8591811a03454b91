"""The model-based baseline's predictor: a plant's own equations, linearised at the present point."""

import numpy as np

from kb_deepc.arrays import Array
from kb_deepc.plants import Plant
from kb_deepc.prediction.hankel import Hankel
from kb_deepc.prediction.predictor import DirectPredictor
from kb_deepc.prediction.regression import iterate


class LinearisedPredictor(DirectPredictor):
    """Takes only sizes and the period from `hankel`, which must be linear and not centred."""

    def __init__(self, hankel: Hankel, plant: Plant) -> None:
        self.hankel, self.plant = hankel, plant
        super().__init__(hankel, self.gains_near(hankel.windows.states[0], hankel.windows.inputs[0]))

    def gains_near(self, x: Array, u: Array) -> Array:
        """Return the gains of the first-order expansion about the state `x` and input `u`."""
        point, nx, nz = np.concatenate([x, u]), len(x), self.hankel.lifting.size
        nudge = np.diag(1e-5 * (1 + np.abs(point)))
        points = np.vstack([point, point + nudge, point - nudge])
        with np.errstate(all="ignore"):
            after = self.plant.integrate(points[:, :nx].T, points[:, nx:].T, self.hankel.windows.data.dt).T
            moves = self.hankel.lifting(after) - self.hankel.lifting(points[:, :nx])
            slope = (moves[1 : 1 + len(point)] - moves[1 + len(point) :]) / (2 * np.diag(nudge))[:, None]
            change = np.vstack([moves[0] - point @ slope, slope[:nx], np.zeros((nz - nx, nz)), slope[nx:]])
            return iterate(self.hankel, change)

    def _roll(self, histories: Array, u: Array, gains: Array) -> Array:
        rolled = []
        for history, inputs in zip(histories, u, strict=True):
            near = self.gains_near(history[0, : self.nx], inputs[0])
            rolled.append(super()._roll(history[None], inputs[None], near))
        return np.vstack(rolled)
