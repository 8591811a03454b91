"""The terminal cost: what the data's linearisation at the reference would cost from step N on."""

from typing import NamedTuple

import numpy as np

from kb_deepc.arrays import Array
from kb_deepc.control.problem import Problem
from kb_deepc.prediction.frame import rotate
from kb_deepc.prediction.predictor import Predictor

_MOST_STEPS = 20_000
_FALLBACK_HORIZONS = 4
_NUDGE = 1e-4


class Terminal(NamedTuple):
    """`weights` on the entries `places` of the flattened table, and a note if there was no Riccati solution."""

    places: Array
    weights: Array
    note: str


def terminal_cost(problem: Problem, predictor: Predictor, point: Array, scale: Array) -> Terminal:
    """Solve the Riccati equation about the table `point`, whose columns have the typical sizes `scale`.

    One step of the equation is a whole horizon, so it uses the multi-step predictor as it is. Its
    state is the table's first past+1 rows, and the next state is the last past+1 rows.
    """
    shape = problem.shape
    before = np.concatenate([np.r_[shape.states(k), shape.inputs(k - 1)] for k in range(-shape.past, 1)])
    after = before + shape.horizon * point.shape[1]
    varied = np.concatenate([before, *(shape.inputs(k) for k in range(shape.horizon))])
    size = np.tile(scale, len(point))
    nudges = np.zeros((len(varied), shape.size))
    nudges[np.arange(len(varied)), varied] = _NUDGE * size[varied]
    tables = point + np.concatenate([nudges, -nudges]).reshape(-1, *point.shape)
    future = predictor.predict(tables[:, : shape.past + 1, : shape.nx], tables[:, 1:, shape.ny :])
    tables[:, shape.past + 1 :, : shape.nx] = future
    with np.errstate(all="ignore"):
        slope = np.subtract(*tables.reshape(2, len(varied), -1)).T / (2 * _NUDGE)
        stage, dynamics = slope.T @ problem.weights @ slope, slope[after] / size[after, None]
        if predictor.planar:  # errors of position turn with the reference, so each horizon starts like this one
            rows = dynamics.reshape(shape.past + 1, shape.nx + shape.nu, -1).swapaxes(1, 2)
            rows[:] = rotate(rows, point[shape.past, 2] - point[-1, 2])
        try:
            weights, note = _riccati(stage, dynamics, _MOST_STEPS // shape.horizon)
        except np.linalg.LinAlgError:
            weights, note = np.full((len(before), len(before)), np.nan), ""
    if not np.isfinite(weights).all():
        return Terminal(after[:0], np.zeros((0, 0)), "No Riccati solution exists at this reference: no terminal cost.")
    values, vectors = np.linalg.eigh((weights + weights.T) / 2)
    root = vectors * np.sqrt(np.maximum(values, 0)) / size[after, None]  # rounding must not leave a negative cost
    return Terminal(after, root @ root.T, note)


def _riccati(stage: Array, dynamics: Array, most: int) -> tuple[Array, str]:
    """Return the cost to go, by doubling: each pass gives that of twice as many horizons.

    Unlike a direct solver this tells a solution from a cost that just keeps growing, however slowly,
    and the earlier passes are the fallback.
    """
    n = len(dynamics)
    inputs = stage[n:, n:] + 1e-10 * np.trace(stage) / len(stage) * np.eye(len(stage) - n)
    feedback, reach = np.split(np.linalg.solve(inputs, np.hstack([stage[n:, :n], dynamics[:, n:].T])), 2, axis=1)
    a, g = dynamics[:, :n] - dynamics[:, n:] @ feedback, dynamics[:, n:] @ reach
    cost = fallback = stage[:n, :n] - stage[:n, n:] @ feedback
    horizons = 1
    while horizons < most:
        moved, reached = np.split(np.linalg.solve(np.eye(n) + g @ cost, np.hstack([a, g])), 2, axis=1)
        growth = a.T @ cost @ moved
        a, g, cost, horizons = a @ moved, g + a @ reached @ a.T, cost + growth, 2 * horizons
        if np.abs(growth).max() <= 1e-6 * np.abs(cost).max():
            return cost, ""
        if horizons <= _FALLBACK_HORIZONS:
            fallback = cost
    return fallback, (
        "No Riccati solution exists at this reference, as for a wheeled robot at rest: the terminal cost is that "
        f"of {_FALLBACK_HORIZONS} more horizons."
    )
