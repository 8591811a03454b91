"""What the held-out plants share."""

from abc import ABC, abstractmethod

import numpy as np

from kb_deepc.arrays import Array

from ..linear import linearise

GRAVITY = 9.81


class Rig(ABC):
    """A plant given by its equations. `state` may hold more than the sensors show, which is `truth()`."""

    dt: float
    noise: Array
    rest: Array
    substeps = 2  # of Runge-Kutta in a period

    def __init__(self, start, seed=1):
        self.state, self._rng = np.array(start, dtype=float), np.random.default_rng(seed)

    @abstractmethod
    def slope(self, state, u):
        """Return the state's rate of change."""

    def truth(self):
        return self.state.copy()

    def measure(self):
        return self.truth() + self.noise * self._rng.normal(size=len(self.noise))

    def apply(self, u):
        x, h = self.state, self.dt / self.substeps
        for _ in range(self.substeps):
            k1 = np.array(self.slope(x, u))
            k2 = np.array(self.slope(x + h / 2 * k1, u))
            k3 = np.array(self.slope(x + h / 2 * k2, u))
            k4 = np.array(self.slope(x + h * k3, u))
            x = x + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
        self.state = x

    @classmethod
    def linearised(cls, state):
        """Return the true A and B about a `state` that `rest` holds."""

        def advance(x, u):
            rig = cls(state + x)
            rig.apply(cls.rest + u)
            return rig.state

        return linearise(advance, len(state), len(cls.rest))


def cost(errors, inputs, settings, dt):
    """Return the integral of the cost that the controller is given."""
    return dt * ((settings["q"] * errors**2).sum() + (settings["r"] * inputs**2).sum())


def quantised(value, tick):
    return np.round(value / tick) * tick
