"""From a reference to the table that the cost is measured from, with the inputs that keep the plant on it."""

import numpy as np

from kb_deepc.arrays import Array
from kb_deepc.control.problem import Problem
from kb_deepc.prediction.selection import Selection

_DEGREE = 2
_PRIOR = 0.1
_INDEPENDENT = 1e-3  # the share of each step's error that is taken to be its own
_NUDGE = 1e-4
_MOST_ITERATIONS = 8


class Target:
    """Fits the inputs, and any states that have no weight, so that the predictor stays on the reference.

    For a setpoint they are constant: the steady state. For a moving reference they are polynomials
    in time: a feed-forward. The fit is weighted by the predictor's errors on held-out data.
    """

    def __init__(self, problem: Problem, learnt: Selection) -> None:
        self.problem, self.predictor, shape = problem, learnt.guide, problem.shape
        self.columns = np.r_[np.flatnonzero(~problem.weighted_states), shape.ny + np.arange(shape.nu)]
        self.spread, self.center = learnt.spread, learnt.center
        self.error = np.sqrt(np.diagonal(learnt.covariance, axis1=1, axis2=2)).T
        pooled = (learnt.covariance / self.spread[: shape.nx, None, None] ** 2).mean(axis=0)
        floor = np.diag(_INDEPENDENT * np.diag(pooled) + 1e-12)
        self.whiten = np.linalg.inv(np.linalg.cholesky(pooled + floor))
        time = np.linspace(-1, 1, shape.past + 1 + shape.horizon)
        self.basis = np.polynomial.legendre.legvander(time, min(_DEGREE, shape.horizon - 1))
        self.reset()

    def reset(self) -> None:
        """Forget the warm start."""
        self.coefficients = np.zeros((0, len(self.columns)))

    def table(self, reference: Array, offset: Array | float) -> Array:
        """Return the target for `reference` (N, nx), when `offset` (N, nx) is added to every prediction."""
        shape = self.problem.shape
        moving = bool((reference != reference[0]).any())
        base = shape.zeros() + self.center
        pace = reference[1] - reference[0] if moving else 0
        wanted = np.vstack([reference[0] - pace * np.arange(shape.past + 1, 0, -1)[:, None], reference])
        given = self.problem.weighted_states | (np.arange(shape.nx) < 3 * self.predictor.planar)
        base[:, : shape.nx][:, given] = wanted[:, given]
        table = self._fit(base, self.basis if moving else self.basis[:, :1], offset)
        table[:, shape.ny :] = np.clip(table[:, shape.ny :], self.problem.u_min, self.problem.u_max)
        if not moving:
            # What the predictor still drifts by is its own error, so aim where it says that holding still leads.
            drift = np.nan_to_num(self._drift(table[None], offset)[0])
            table[shape.past + 1 :, : shape.nx] += np.clip(drift, -3 * self.error, 3 * self.error)
        return table

    def _drift(self, tables: Array, offset: Array | float) -> Array:
        shape = self.problem.shape
        states = tables[:, :, : shape.nx]
        predicted = self.predictor.predict(states[:, : shape.past + 1], tables[:, 1:, shape.ny :])
        return predicted + offset - states[:, shape.past + 1 :]

    def _fit(self, base: Array, basis: Array, offset: Array | float) -> Array:
        """Gauss-Newton on the polynomials' coefficients, which are in units of the data's spread."""
        size = (basis.shape[1], len(self.columns))
        theta = self.coefficients if self.coefficients.shape == size else np.zeros(size)
        nudges = _NUDGE * np.eye(theta.size + 1, theta.size, -1).reshape(-1, *size)
        best, least = np.zeros(size), np.inf
        for _ in range(_MOST_ITERATIONS):
            tables = np.repeat(base[None], len(nudges), axis=0)
            tables[:, :, self.columns] += basis @ (theta + nudges) * self.spread[self.columns]
            residuals = (self.whiten @ self._drift(tables, offset) / self.spread[: self.error.shape[1]]).reshape(
                len(tables), -1
            )
            misfit = residuals[0] @ residuals[0] + _PRIOR**2 * (theta**2).sum()
            if not misfit < least:
                break
            best, least = theta, misfit
            slope = (residuals[1:] - residuals[0]) / _NUDGE
            normal = slope @ slope.T + _PRIOR**2 * np.eye(theta.size)
            if not np.isfinite(normal).all():
                break
            step = np.linalg.lstsq(normal, slope @ residuals[0] + _PRIOR**2 * theta.ravel(), rcond=None)[0]
            theta = theta - step.reshape(size)
            if np.abs(step).max() < 1e-2:
                best = theta
                break
        self.coefficients = best
        base[:, self.columns] += basis @ best * self.spread[self.columns]
        return base
