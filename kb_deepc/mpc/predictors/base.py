"""The interface that every predictor offers to the controller."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kb_deepc.arrays import Array
from kb_deepc.expressions.parser import Tree
from kb_deepc.runtime.actuator_limits import ActuatorLimits
from kb_deepc.runtime.adaptation import Correction
from kb_deepc.runtime.model import Model

DIFFERENCE_STEP = 1e-3  # in standard deviations, for the derivatives of `drift`: trades truncation against rounding


class Scaling(NamedTuple):
    """The mean and standard deviation in the data of the states, nonlinear outputs and inputs, concatenated."""

    center: Array
    std: Array


class Predictor(ABC):
    """A model that predicts the future states from the present state, `past` earlier samples and the inputs."""

    past: int
    limits: ActuatorLimits

    @abstractmethod
    def predict(self, x: Array, u: Array) -> Array:
        """Return states (B, n, nx) from histories `x` (B, past+1, nx) and inputs `u` (B, past+n, nu)."""

    def drift(self, x: Array, u: Array, steps: int) -> Array:
        """Return the change (B, nx) over `steps` if the state has been at `x` (B, nx), and the input stays at `u`."""
        history, inputs = np.repeat(x[:, None], self.past + 1, axis=1), np.repeat(u[:, None], self.past + steps, axis=1)
        return np.asarray(self.predict(history, inputs)[:, -1] - x)

    @abstractmethod
    def unwrapped(self, x: Array) -> Array:
        """Return consecutive states `x` (n, nx) in the predictor's coordinates, with its angles unwrapped."""

    @abstractmethod
    def correction(self, n_outputs: int) -> Correction:
        """Return the regressors of the online correction (`adapt`), in a problem with `n_outputs` nonlinear outputs."""

    @abstractmethod
    def model(
        self, steps: int, functions: Sequence[Tree], evaluated: Array, scaling: Scaling, adaptive: bool = False
    ) -> Model:
        """Return the form that the compiled solver takes, for a plan of `steps` with the nonlinear outputs `functions`.

        Those that `evaluated` marks are computed from the predicted state, and the others are read from the lifted
        state. In an `adaptive` model, the weights that `correction` acts on can be changed while it runs.
        """
