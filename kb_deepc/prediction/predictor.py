"""What every predictor offers, and the direct one: causal gains on the columns of Hankel matrices."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kb_deepc.arrays import Array
from kb_deepc.prediction import frame
from kb_deepc.prediction.algebra import ZERO, add, substitute, subtract, variable
from kb_deepc.prediction.expressions import Tree, number
from kb_deepc.prediction.limits import Limits
from kb_deepc.prediction.model import Model, variable_places
from kb_deepc.prediction.program import assemble
from kb_deepc.prediction.regressors import Regressors
from kb_deepc.prediction.rollout import Rollout, roll_all
from kb_deepc.prediction.table import Shape

_NUDGE = 1e-3  # of an input's spread
_STEADY_PRIOR = 0.01  # the pull of a steady input towards its guess


class Ranges(NamedTuple):
    """The mean and spread in the data of the states, the functions that the problem needs, and the inputs."""

    center: Array
    spread: Array


class Predictor(ABC):
    """Predicts the states to come from `past` earlier samples, the present one, and the inputs."""

    past: int
    limits: Limits

    @abstractmethod
    def predict(self, x: Array, u: Array) -> Array:
        """Return states (B, n, nx) from histories `x` (B, past+1, nx) and inputs `u` (B, past+n, nu)."""

    def steady_input(self, x: Array, guess: Array, spread: Array, error: Array) -> Array:
        """Return the input near `guess` that best holds the plant at `x`, for these scales of input and error."""
        nudges = np.vstack([np.zeros(len(guess)), _NUDGE * np.diag(spread)])
        with np.errstate(all="ignore"):
            held = np.repeat((guess + nudges)[:, None], self.past + 1, axis=1)
            misses = (self.predict(np.tile(x, (len(held), self.past + 1, 1)), held)[:, 0] - x) / error
            slope = (misses[1:] - misses[0]) / _NUDGE
            normal = slope @ slope.T + _STEADY_PRIOR * np.eye(len(guess))
            if not np.isfinite(normal + misses[0] @ misses[0]).all():
                return guess
        return guess - spread * np.linalg.lstsq(normal, slope @ misses[0], rcond=None)[0]

    @abstractmethod
    def model(self, steps: int, functions: Sequence[Tree], evaluated: Array, ranges: Ranges) -> Model:
        """Return the compiled form, for a plan of `steps` with these `functions` of the state among its outputs.

        Those that `evaluated` marks are taken of the predicted state. The others are carried in the lifting.
        """


class DirectPredictor(Predictor):
    """Causal `gains` on `regressors`. It keeps no reference to the data."""

    def __init__(self, regressors: Regressors, gains: Array) -> None:
        self.regressors, self.gains = regressors.alone(), np.ascontiguousarray(gains)
        self.layout, self.readout = regressors.layout, regressors.readout
        self.past, self.planar, self.angles = regressors.past, regressors.planar, regressors.angles
        self.nx, self.limits = regressors.nx, Limits.none(len(regressors.input_center))

    def gains_near(self, x: Array, u: Array) -> Array:
        """Return the gains to plan with at the state `x` and input `u`. Data gives the same ones everywhere."""
        return self.gains

    @np.errstate(all="ignore")
    def predict(self, x: Array, u: Array) -> Array:
        """Return states (B, n, nx), for n up to the depth of the Hankel matrices."""
        steps, seen = u.shape[1] - self.past, frame.centred(x, self.past, self.angles)
        u = np.pad(u, ((0, 0), (0, self.layout.horizon - steps), (0, 0)), mode="edge")
        states = self.outputs(frame.to_local(seen, self.past) if self.planar else seen, u)[:, :steps, : self.nx]
        return (frame.to_world(states, x[:, -1:]) if self.planar else states) + (x - seen)[:, -1:]

    def outputs(self, x: Array, u: Array) -> Array:
        """Return the states and carried functions (B, N, ny), in the frame of the Hankel matrices."""
        histories = np.zeros((len(x), self.past + 1, self.nx + u.shape[2]))
        histories[:, :, : self.nx], histories[:, 1:, self.nx :] = x, u[:, : self.past]
        with np.errstate(all="ignore"):
            z = self._roll(histories, u[:, self.past :] - self.layout.input_center, self.gains)
            return self.readout[:, 0] + z.reshape(len(x), self.layout.horizon, -1) @ self.readout[:, 1:].T

    def _roll(self, histories: Array, u: Array, gains: Array) -> Array:
        flat = np.ascontiguousarray(u.reshape(len(u), -1))
        return roll_all(self.layout, gains, Rollout.empty(self.layout, gains), histories, flat)

    def model(self, steps: int, functions: Sequence[Tree], evaluated: Array, ranges: Ranges) -> Model:
        """Return the compiled form, with one segment."""
        nx, ny, nu = self.nx, self.nx + len(functions), len(self.layout.input_center)
        shape = Shape(self.past, steps, steps, nx, ny, nu, ny + nu)
        places = variable_places(shape, np.repeat([self.past + 1, 0, max(self.past, 1)], [nx, ny - nx, nu]))
        present = [variable(places.tolist().index(place)) for place in shape.states(0)]
        raw = [variable(len(places) + j) for j in range(ny)]
        states = frame.world_trees(raw[:nx], present) if self.planar else raw[:nx]
        row, origin = [variable(j) for j in range(ny)], [variable(ny + j) for j in range(ny)]
        inward = frame.local_trees(row, origin) if self.planar else row
        for column, center in self.angles.items():
            states[column] = add(states[column], _full_turns(present[column], center))
            inward[column] = subtract(inward[column], _full_turns(origin[column], center))
        outputs = states + [
            substitute(tree, lambda _, index, __: states[index]) if anew else carried
            for tree, anew, carried in zip(functions, evaluated, raw[nx:], strict=True)
        ]
        readout = np.zeros((ny, self.readout.shape[1]))
        readout[: len(self.readout)] = self.readout
        plain = outputs == raw
        return Model(
            shape=shape,
            places=places,
            outputs=assemble(outputs, len(places) + ny, len(places) + ny),
            inward=assemble(inward, 2 * ny),
            measure=assemble([*map(variable, range(nx)), *functions]),
            pace=assemble([ZERO] * ny),
            layout=self.layout,
            gains=self.gains.copy(),
            readout=readout,
            limits=self.limits,
            angles=np.array([*[2] * self.planar, *self.angles], dtype=np.int64),
            quaternions=np.zeros((0, 4), dtype=np.int64),
            free=np.arange(ny + nu) < 2 * self.planar,
            center=ranges.center,
            spread=ranges.spread,
            planar=self.planar,
            plain=plain,
            linear=plain and self.layout.factors == 1,
        )


def _full_turns(angle: Tree, center: float) -> Tree:
    away = add(angle, number(-center))
    return subtract(away, ("wrap", away))
