"""Plants that the recording cannot tell from the real one, and tasks for them that are drawn from it."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from kb_deepc.arrays import Array
from kb_deepc.data.dataset import Dataset
from kb_deepc.learning.samples import Samples
from kb_deepc.prediction import frame
from kb_deepc.prediction.chained import ChainedPredictor
from kb_deepc.prediction.lifting import spread
from kb_deepc.prediction.windows import Windows

_MOST_RESIDUALS = 3000
_ASTRAY = 1.5  # ranges of the data beyond its ends, from which a stand-in's state counts as lost
_UNBOUNDED = 1e9  # the same, in the plant's units, for a state whose level makes no difference
_PULL = 0.02  # of a goal towards the recorded state that it is sought from
_AT_REST = 0.02  # of a state's usual change in a step
_PARKING = 2.0  # how far a pose lies from its goal, in the distances that the robot covered in a horizon


class Trial(NamedTuple):
    """From the recorded history `x`, `u`, follow `reference` (n, nx). `inputs` (n, nu) would do so."""

    x: Array
    u: Array
    reference: Array
    inputs: Array

    @property
    def moving(self) -> bool:
        """Whether the reference is more than a setpoint."""
        return bool(np.ptp(self.reference, axis=0).any())


class StandIn:
    """`predictor` as a plant, driven also by what it leaves unexplained of `data`, in the recorded order."""

    def __init__(self, predictor: ChainedPredictor, data: Dataset) -> None:
        self.predictor, coordinates = predictor, predictor.coordinates
        samples = Samples(data, coordinates, predictor.past, _MOST_RESIDUALS, in_order=True)
        self._residuals = np.zeros((len(samples), coordinates.size))
        self._residuals[:, coordinates.moving] = samples.changes - samples.values(predictor.terms) @ predictor.weights
        states = data.states
        margin = _ASTRAY * np.ptp(states, axis=0) + 1e-9
        unbounded = [*coordinates.free, *coordinates.turning, *range(3 * coordinates.planar)]
        margin[[index for index in unbounded if index < data.nx]] = _UNBOUNDED
        self._low, self._high = states.min(axis=0) - margin, states.max(axis=0) + margin

    def start(self, trial: Trial, seed: int) -> Array:
        """Take up the trial's history, and return the first state."""
        past, size = self.predictor.past, self.predictor.coordinates.size
        self._rows = np.zeros((past + 2, size + trial.u.shape[1]))
        self._rows[1:, :size] = self.predictor.coordinates.of(trial.x[-past - 1 :], self.predictor.center)
        self._rows[1:, size:] = trial.u[-past - 1 :]
        self._next = int(np.random.default_rng(seed).integers(len(self._residuals)))
        return self._rows[-1, : len(self._low)].copy()

    def step(self, u: Array) -> Array | None:
        """Apply `u` for a period. Returns the next state, or None if that has left all that the data knows."""
        rows, self._next = self._rows, (self._next + 1) % len(self._residuals)
        rows[:-1], rows[-1, -len(u) :] = rows[1:], u
        self.predictor.advance(rows, self._residuals[self._next])
        x = rows[-1, : len(self._low)].copy()
        return x if ((self._low < x) & (x < self._high)).all() else None


def draw_trials(
    predictor: ChainedPredictor, data: Dataset, horizon: int, steps: int, count: int, bounds: tuple[Array, Array]
) -> list[Trial]:
    """Return up to `count` trials of `steps`, each from a recorded state.

    Most go to a state within the data at which the plant can rest. The others catch up with a recorded stretch.
    """
    rng, past = np.random.default_rng(0), predictor.past + 1
    starts, stretches = Windows(data, 1, past), Windows(data, steps + horizon, past)
    goals = _resting_states(predictor, data, count, bounds)
    goals = goals[: count - count // 3] if len(stretches) else goals
    reach = spread(Windows(data, horizon, 0, True).sample())[:3] if predictor.coordinates.planar else np.zeros(0)
    trials = []
    for goal, held in goals:
        x, u = (part[0, :-1] for part in starts.subset(rng.integers(len(starts), size=1)).arrays())
        if len(reach):
            away = _PARKING * rng.uniform(-1, 1, 3) * [reach[:2].max(), reach[:2].max(), reach[2]]
            goal = np.r_[frame.to_world(away[None], x[-1:, :3])[0], goal[3:]]
        trials.append(Trial(x, u, np.tile(goal, (steps, 1)), np.tile(held, (steps, 1))))
    for _ in range(count - len(trials) if len(stretches) else 0):
        x, u = (part[0] for part in stretches.subset(rng.integers(len(stretches), size=1)).arrays())
        first = past + horizon // 2
        trials.append(Trial(x[: past + 1], u[:past], x[first + 1 : first + 1 + steps], u[first : first + steps]))
    return trials


def _resting_states(
    predictor: ChainedPredictor, data: Dataset, count: int, bounds: tuple[Array, Array]
) -> list[tuple[Array, Array]]:
    """Return up to `count` states, each with the input that holds it, within the data's range and the `bounds`."""
    x, u = Windows(data, 1).thinned(2000).arrays()
    points, change = np.hstack([x[:, 0], u[:, 0]]), spread(x[:, 1] - x[:, 0])
    size, low, high = spread(points), points.min(axis=0), points.max(axis=0)
    low[data.nx :], high[data.nx :] = np.maximum(low[data.nx :], bounds[0]), np.minimum(high[data.nx :], bounds[1])
    nudges = 1e-5 * np.eye(len(size) + 1, len(size), -1)

    def drift(moves: Array, origin: Array) -> Array:
        rows = np.repeat((origin + size * np.atleast_2d(moves))[:, None], predictor.past + 1, axis=1)
        moved = predictor.predict(rows[:, :, : data.nx], rows[:, :, data.nx :])[:, 0] - rows[:, 0, : data.nx]
        return np.nan_to_num(
            np.hstack([moved / change, _PULL * np.atleast_2d(moves)]), nan=1e6, posinf=1e6, neginf=-1e6
        )

    def slope(moves: Array, origin: Array) -> Array:
        values = drift(moves + nudges, origin)
        return (values[1:] - values[0]).T / 1e-5

    found = []
    for origin in points[np.random.default_rng(0).permutation(len(points))[: 5 * count]]:
        fit = least_squares(lambda *point: drift(*point)[0], 0 * origin, slope, max_nfev=15, args=(origin,))
        point = origin + size * fit.x
        if (
            np.abs(fit.fun[: data.nx]).max() < _AT_REST
            and ((low - size / 20 <= point) & (point <= high + size / 20)).all()
        ):
            found.append((point[: data.nx], point[data.nx :]))
        if len(found) == count:
            break
    return found
