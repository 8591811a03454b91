"""The parametrisation of the target (core/target.h): which columns are fitted, by which basis, with what weights."""

from typing import NamedTuple

import numpy as np

from kb_deepc.arrays import Array
from kb_deepc.runtime.binding import new_state
from kb_deepc.runtime.model import Model
from kb_deepc.runtime.trajectory import Dimensions

_DEGREE = 2  # of the splines
_KNOTS = 12 * 2 ** np.arange(6)  # of the splines, in steps: sparser far ahead, where the feed-forward matters less
_INDEPENDENT = 1e-3  # the share of each step's error variance that is taken to be uncorrelated with the others
_MIN_ERROR, _MIN_VARIANCE = 1e-4, 1e-12  # floors for noise-free data, relative to the state's own
_LAST_PIECE = 1.3  # a knot is used only if the lookahead exceeds it by this factor, so the last piece is not too short
_DRIFT_LIMIT = 3  # times the held-out error. A larger drift is attributed to the plant, not to model error


class Target(NamedTuple):
    """The data of the target calculation. The target itself is `Ocp.target`."""

    state: Array
    horizon: int
    reference: Array
    base: Array
    origin: Array
    given: Array
    columns: Array
    basis: Array
    coefficients: Array
    starts: Array
    best: Array
    scale: Array
    whiten: Array
    drift_limit: Array
    point: Array
    jacobian: Array
    factor: Array
    weighted: Array
    residual: Array
    step: Array

    @property
    def functions(self) -> int:
        return int(self.basis.shape[1])

    @classmethod
    def of(cls, model: Model, weighted_states: Array, covariance: Array, horizon: int) -> "Target":
        """Allocate the arrays for `model`. `covariance` (nx, n, n) is that of its held-out errors over n steps."""
        shape = model.shape
        std, read = model.std[: shape.nx], np.isin(np.arange(shape.width), model.indices % shape.width)
        states = weighted_states | (np.arange(shape.nx) < 3 * model.planar)
        given = np.isnan(model.measure(np.where(states, np.nan, model.center[: shape.nx])))
        columns = np.flatnonzero(read & ~model.free & ~np.r_[given, np.zeros(shape.nu, dtype=bool)])
        covariance = covariance[:, : shape.span, : shape.span]
        error = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2)).T
        if model.is_multistep:
            pooled = (covariance / std[:, None, None] ** 2).mean(axis=0)
            whiten = np.linalg.inv(np.linalg.cholesky(pooled + np.diag(_INDEPENDENT * np.diag(pooled) + _MIN_VARIANCE)))
            scale, drift_limit = 1 / std, _DRIFT_LIMIT * error
        else:
            whiten, scale, drift_limit = np.ones((1, 1)), 1 / np.maximum(error[0], _MIN_ERROR * std), 0 * error
        basis = _basis(shape)
        size, residuals = basis.shape[1] * len(columns), shape.steps * shape.ny
        return cls(
            state=new_state("TargetState"),
            horizon=horizon,
            reference=np.zeros((shape.steps, shape.nx)),
            base=np.zeros(shape.size),
            origin=model.center.copy(),
            given=given,
            columns=columns,
            basis=basis,
            coefficients=np.zeros(size),
            starts=_starts(columns < shape.ny, model.linear or model.is_multistep),
            best=np.zeros(len(columns)),
            scale=np.r_[scale * (states | ~model.free[: shape.nx]), np.zeros(shape.ny - shape.nx)],
            whiten=np.ascontiguousarray(np.tril(whiten)),
            drift_limit=np.ascontiguousarray(drift_limit),
            point=np.zeros(shape.width),
            jacobian=np.zeros((size, residuals)),
            factor=np.zeros((size, size)),
            weighted=np.zeros(residuals),
            residual=np.zeros(residuals),
            step=np.zeros(size),
        )


def _starts(is_state: Array, needless: bool) -> Array:
    """Return alternative initial coefficients, in opposite pairs. They vary only the states, such as joint angles."""
    half = is_state * np.array([np.ones(len(is_state)), np.resize([1.0, -1.0], len(is_state))])
    return np.vstack([half, -half])[: 0 if needless or not is_state.any() else None]


def _basis(shape: Dimensions) -> Array:
    """Return a constant, and then splines that are orthogonal to it, with a row for each step."""
    time, degree = np.arange(-shape.past, shape.steps + 1.0), min(_DEGREE, shape.steps - 1)
    inner = [knot for knot in _KNOTS if _LAST_PIECE * knot < shape.steps]
    knots = np.r_[[time[0]] * (degree + 1), inner, [time[-1]] * (degree + 1)]
    splines = _splines(knots, degree, time)
    orthogonal = np.linalg.qr(np.column_stack([np.ones(len(time)), splines[:, 1:]]))[0]
    return np.ascontiguousarray(np.column_stack([np.ones(len(time)), orthogonal[:, 1:] * np.sqrt(len(time) / 3)]))


def _splines(knots: Array, degree: int, time: Array) -> Array:
    """Return each B-spline at `time`, by Cox and de Boor's recursion. Importing SciPy's would slow a node's start."""
    interval = np.minimum(np.searchsorted(knots, time, side="right"), len(knots) - degree - 1) - 1
    splines = np.eye(len(knots) - 1)[interval]
    for order in range(1, degree + 1):
        width = knots[order:] - knots[:-order]
        rising = (time[:, None] - knots[:-order]) / np.where(width > 0, width, np.inf)
        splines = (rising * splines)[:, :-1] + ((1 - rising) * splines)[:, 1:]
    return splines
