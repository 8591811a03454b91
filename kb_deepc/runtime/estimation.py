"""The data of the state filter, the disturbance observer and the first steady input (core/estimation.h)."""

from typing import NamedTuple

import numpy as np

from kb_deepc.arrays import Array
from kb_deepc.runtime.binding import INDEX
from kb_deepc.runtime.declarations import constant
from kb_deepc.runtime.library import call
from kb_deepc.runtime.model import Model, Scratch

_GLITCH = constant("GLITCH")
_MIN_ERROR = 1e-4  # standard deviations: the floor of the one-step error, for noise-free data


class StateFilter(NamedTuple):
    """The filter's gains. With noise-free data it has none, and does nothing."""

    samples: Array
    gain: Array
    gate: Array

    @classmethod
    def of(cls, gain: Array, noise: Array) -> "StateFilter":
        """Return the filter with this `gain`, for measurement noise of the standard deviation `noise` (nx,)."""
        used = slice(None if noise.any() else 0)
        gate = np.where(noise > 0, _GLITCH * noise, np.inf)
        return cls(np.zeros(1, INDEX), gain[used].copy(), gate[used])


class DisturbanceObserver(NamedTuple):
    """The observer's history. The estimate itself is `Scratch.offset`."""

    samples: Array
    gain: float
    window: Array
    residual: Array

    @classmethod
    def of(cls, model: Model, horizon: int, enabled: bool) -> "DisturbanceObserver":
        """Return an observer with a time constant of one horizon: a multi-step residual lags by as much."""
        shape = model.shape
        rows = shape.past + 1 + shape.span if enabled else 0
        window, residual = np.zeros(rows * shape.width), np.zeros(shape.span * shape.ny if enabled else 0)
        return cls(np.zeros(1, INDEX), enabled / (max(horizon, shape.span) + shape.past), window, residual)


class SteadyInput(NamedTuple):
    """Finds the input under which a plant is taken to have rested before its first state."""

    guess: Array
    error: Array
    drifts: Array
    factor: Array
    step: Array

    @classmethod
    def of(cls, model: Model, guess: Array, error: Array) -> "SteadyInput":
        """`error` (nx,) is the RMS of the model's one-step errors."""
        nx, nu = model.shape.nx, model.shape.nu
        floored = np.maximum(error, _MIN_ERROR * model.std[:nx])
        return cls(guess, floored, np.zeros((nu + 1, nx)), np.zeros((nu, nu)), np.zeros(nu))

    def at(self, model: Model, x: Array) -> Array:
        """Return the input that best holds the plant at `x`. A step may run meanwhile, on another thread."""
        found = np.zeros(model.shape.nu)
        call("find_steady_input", model, Scratch.empty(model), self.of(model, self.guess, self.error), x, found)
        return found
