"""What the controller estimates as it runs: the state under noise, and a constant disturbance."""

import numpy as np

from kb_deepc.arrays import Array
from kb_deepc.control.trajectory import Shape
from kb_deepc.prediction import frame
from kb_deepc.prediction.predictor import Predictor

_SURPRISE = 5.0


class StateFilter:
    """Moves each state from its one-step prediction towards its measurement by `gain`, or by more at first."""

    def __init__(self, noise: Array, gain: Array) -> None:
        self.gain, self.gate = gain, np.where(noise > 0, _SURPRISE * noise, np.inf)
        self.count = 0

    def update(self, measured: Array, predicted: Array | None) -> Array:
        """Return the estimate. With no prediction, or one that noise cannot explain, start again."""
        if predicted is None or not (np.abs(miss := measured - predicted) < self.gate).all():
            self.count = 1
            return measured
        self.count += 1
        return predicted + np.maximum(self.gain, 1 / self.count) * miss


class Disturbance:
    """A running mean of how far the last N states fell from their prediction, step by step.

    Once the plant is steady, the corrected prediction of holding the input is exactly that steady
    state at every step, so no offset remains, whatever its cause.
    """

    def __init__(self, shape: Shape, predictor: Predictor, spread: Array) -> None:
        self.shape, self.predictor = shape, predictor
        self.limit = _SURPRISE * spread[: shape.nx]  # a larger miss is a glitch, and would linger in the mean
        self.gain = 1 / (shape.horizon + shape.past)  # the estimate lags by a horizon, so it must not be quicker
        self.reset()

    def reset(self) -> None:
        """Forget the estimate."""
        self.recent = np.zeros((0, self.shape.nx + self.shape.nu))
        self.error = np.zeros((self.shape.horizon, self.shape.nx))

    @np.errstate(all="ignore")
    def update(self, x: Array, applied: Array) -> Array:
        """Take a state and the input that led to it. Returns what to add to predictions 1..N."""
        past, nx, planar = self.shape.past, self.shape.nx, self.predictor.planar
        length = past + 1 + self.shape.horizon
        self.recent = np.vstack([self.recent, np.concatenate([x, applied])])[-length:]
        if len(self.recent) == length:
            states = frame.to_local(self.recent[:, :nx], past) if planar else self.recent[:, :nx]
            miss = states[past + 1 :] - self.predictor.predict(states[None, : past + 1], self.recent[None, 1:, nx:])[0]
            if (np.abs(miss) < self.limit).all():
                self.error += self.gain * (miss - self.error)
        return frame.rotate(self.error, x[2]) if planar else self.error
