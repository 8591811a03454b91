"""Constraint tightening: how far a plan must keep from each constraint, so that prediction errors rarely violate it.

    c(x_k) <= limit - margin_k,   margin_k = |dc/dx| @ (the 1 - risk quantile of the k-step prediction error)

This is the back-off form of a chance constraint (Mesbah 2016, "Stochastic model predictive control: An overview and
perspectives for future research"). Our quantiles are those of held-out errors, with no assumed distribution. In place
of a tube, the margin stops growing at the step from which the inputs can easily cancel the error.
"""

import numpy as np

from kb_deepc.arrays import Array
from kb_deepc.errors import DataError
from kb_deepc.mpc.identified_model import IdentifiedModel, ResidualQuantiles
from kb_deepc.mpc.nonlinear_outputs import AffineForm
from kb_deepc.mpc.problem import Problem
from kb_deepc.runtime.model import Model

_POINTS, _PROJECTIONS = 64, 8  # on the boundary of a nonlinear constraint, and the Newton steps that take them there
_MOST_PROJECTIONS, _ARRIVED = 60, 0.01  # a far boundary takes more, until a step is this many standard deviations
_AUTHORITY = 2.0  # the inputs must be able to move c by this many margins. Less gives rough inputs, more wider margins
_GRADUAL = 0.2  # a response with this share of its size two steps earlier builds up gradually, and is not a pure delay
_NOISE = 2.5  # a steady state's margin, in standard deviations of the prediction error or of the closed loop
_MAX_NOISE = 0.25  # of a state's standard deviation in the data: the cap on that margin
_COVERED = 0.9  # the share of a nonlinear constraint's boundary for which the margin is enough
_DELTA = 1e-5  # standard deviations: the step of finite differences


def error_bounds(quantiles: ResidualQuantiles, risk: float) -> Array:
    """Return the half-widths (steps, nx) that held all but the share `risk` of the held-out errors.

    Raises DataError if there are too few held-out errors to estimate that quantile.
    """
    risks = quantiles.risks
    if risk < risks[0]:
        if risks[0] >= 1:
            raise DataError("The data is too short to hold a part out, so its errors have no bound. Record for longer.")
        least = 1.005 * risks[0]  # so that it is still enough when rounded to three digits
        raise DataError(
            f"A risk of {risk:g} cannot be estimated from {round(1 / risks[0]) - 1} held-out windows. Ask for "
            f"{least:.3g} or more, or record for longer if the data has under 2000 samples."
        )
    return np.array(quantiles.sizes[np.flatnonzero(risks <= risk)[-1]])


class Margins:
    """The margins of the constraints of `problem` for a `risk`. With no risk, only steady states get a margin."""

    def __init__(self, problem: Problem, model: Model, identified: IdentifiedModel, risk: float | None) -> None:
        quantiles = identified.residuals
        self._model, self._has_risk = model, bool(risk and quantiles)
        self._std = np.fmax(np.sqrt(identified.covariance[:, -1, -1]), 0)
        if risk and quantiles:
            self._errors, self._one_sided = (error_bounds(quantiles, n * risk) * quantiles.true_share for n in (1, 2))
            self._response = _step_response(problem, identified, len(self._errors))

    def allow_for(self, closed_loop_std: Array) -> None:
        """Make `at_rest` cover the closed loop's standard deviation (nx,) too."""
        self._std = np.fmax(self._std, closed_loop_std)

    def of(self, form: AffineForm, limit: float) -> tuple[Array, int]:
        """Return the margins for steps 0 to the last, and the first step at which the inputs can cancel the error.

        The margin grows until that step, and is constant from there on, since later plans correct later errors.
        """
        steps = self._model.shape.steps
        if not self._has_risk or not form.outputs or not np.isfinite(limit):
            return np.zeros(steps + 1), 0
        gradients = self._gradients(form, limit)
        margins = np.quantile(np.abs(gradients) @ self._errors.T, _COVERED, axis=0)
        authority = np.abs(np.einsum("pj,akj->pak", gradients, self._response)).sum(axis=1).mean(axis=0)
        last = 0 if form.inputs else min(np.flatnonzero(authority > _AUTHORITY * margins), default=len(margins) - 1)
        if last > 1 and authority[last - 2] > _GRADUAL * authority[last]:  # the plant must brake: one-sided risk
            margins = np.quantile(np.abs(gradients) @ self._one_sided.T, _COVERED, axis=0)
        return margins[np.clip(np.arange(steps + 1) - 1, 0, last)], int(last) + 1

    def at_rest(self, form: AffineForm, limit: float) -> float:
        """Return a steady state's margin: that for `risk` if given, else one wide enough to cover the noise."""
        if self._has_risk or not form.outputs:
            return float(self.of(form, limit)[0][-1])
        noise = np.fmin(_NOISE * self._std, _MAX_NOISE * self._model.std[: len(self._std)])
        return float(np.quantile(np.abs(self._gradients(form, limit)) @ noise, _COVERED))

    def of_bounds(self, bounds: Array) -> Array:
        """Return `at_rest` for each of the states' `bounds` (2, nx)."""
        margins = np.zeros_like(bounds)
        for side, j in np.argwhere(np.isfinite(bounds)).tolist():
            sign = 2.0 * side - 1
            margins[side, j] = self.at_rest(AffineForm(outputs={j: sign}), sign * bounds[side, j])
        return margins

    @np.errstate(all="ignore")
    def std_at_boundary(self, form: AffineForm, limit: float) -> float:
        """Return how much a nonlinear form varies over a standard deviation of the states, about where it binds."""
        nx = self._model.shape.nx
        if form.inputs or max(form.outputs, default=0) < nx:
            return np.inf
        moves = np.vstack([np.eye(nx), -np.eye(nx)]) * self._model.std[:nx]
        changes = self._values(form, self._boundary(form, limit)[0][:, None] + moves) - limit
        sizes = np.linalg.norm(changes, axis=1)
        return float(np.median(sizes[sizes > 0])) if (sizes > 0).any() else np.inf

    def _gradients(self, form: AffineForm, limit: float) -> Array:
        """Return the form's gradients (n, nx) in the states, at points where it equals its limit."""
        nx = self._model.shape.nx
        linear = np.array([[form.outputs.get(j, 0.0) for j in range(nx)]])
        if max(form.outputs, default=0) < nx:
            return linear
        gradients = self._boundary(form, limit)[1]
        found = np.isfinite(gradients).all(axis=1)
        return gradients[found] if found.any() else linear

    @np.errstate(all="ignore")
    def _boundary(self, form: AffineForm, limit: float) -> tuple[Array, Array]:
        """Return states (n, nx) at which the form equals its limit, by Newton's method, and its gradients there."""
        model, nx = self._model, self._model.shape.nx
        std = model.std[:nx]
        points = model.center[:nx] + std * np.random.default_rng(0).standard_normal((_POINTS, nx))
        deltas = _DELTA * np.eye(nx + 1, nx, -1) * std
        for count in range(1, _MOST_PROJECTIONS + 1):
            values = self._values(form, points[:, None] + deltas)
            gradients, excess = (values[:, 1:] - values[:, :1]) / _DELTA, values[:, :1] - limit
            if form.inputs:  # any state is on the boundary for some input
                break
            steps = gradients * excess / (gradients**2).sum(axis=1, keepdims=True)
            points -= std * steps
            if count >= _PROJECTIONS and not (np.abs(steps).max(axis=1) > _ARRIVED).all():
                break
        return points, gradients / std

    def _values(self, form: AffineForm, states: Array) -> Array:
        outputs = self._model.measure(states)[..., list(form.outputs)]
        return np.asarray(outputs @ np.array(list(form.outputs.values())) + form.constant)


@np.errstate(all="ignore")
def _step_response(problem: Problem, identified: IdentifiedModel, steps: int) -> Array:
    """Return the states' response (nu, steps, nx) to a large step of each input, from the mean of the data."""
    nx, past = len(identified.state_names), identified.predictor.past
    center, std = identified.scaling
    sizes = np.minimum((problem.u_max - problem.u_min) / 2, 2 * std[-len(problem.u_min) :])
    ramps = np.minimum(np.arange(1, steps + 1)[:, None] * problem.du_max, sizes)
    u = np.tile(center[-len(sizes) :], (len(sizes) + 1, past + steps, 1))
    u[1:, past:] += np.eye(len(sizes))[:, None] * ramps
    states = identified.predictor.predict(np.tile(center[:nx], (len(u), past + 1, 1)), u)
    return np.nan_to_num(states[1:] - states[0])
