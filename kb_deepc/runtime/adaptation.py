"""The data of indirect adaptive control (`adapt`): the on-line estimation of a correction to the predictor.

core/adaptation.h has the algorithm.
"""

from typing import NamedTuple

import numpy as np

from kb_deepc.arrays import Array
from kb_deepc.expressions.parser import Tree
from kb_deepc.runtime.binding import INDEX, new_state
from kb_deepc.runtime.declarations import constant
from kb_deepc.runtime.model import Model
from kb_deepc.runtime.tape import Tape, assemble

SMOOTHING, TREND = constant("SMOOTHING"), constant("TREND")
RAW, SMOOTH, BAND_PASSED, CHANGE = range(4)  # the first three are of residuals, the last of smoothed one-step changes
# The parts of the penalty R0, counted in samples. Larger values reduce the variance of theta, but bias it towards zero.
_PRIOR_SAMPLES = 0.7  # on the correction's variance over the recording
_MEAN_SHARE = 0.01  # the share of that on its mean: a constant load should need only a few samples
_RIDGE = 0.1  # on each term alone, so that no two weights grow and cancel
_DIFFERENCE_RIDGE = 100.0  # on earlier differences of a state: they filter noise, which a load must not undo
_FLOOR, _TINY = 1e-9, 1e-100  # keep R0 positive definite for a term that was constant, or zero
_REST_CHANGE, _REST_NOISE = 0.05, 4.0  # rest is a change below these multiples of the RMS change or RMS residual


class Correction(NamedTuple):
    """The regression that adaptation solves, as expressions in past+2 rows of a trajectory array."""

    terms: list[Tree]  # the regressors. The first is 1
    residuals: list[Tree]  # each output in the last row, less its prediction
    changes: list[Tree]  # each output in the last row, less its value in the row before
    support: Array  # (outputs, terms): which terms may correct which output
    rows: Array  # for a multi-step predictor, each term's row in the gains
    is_difference: Array  # marks the terms that are earlier differences of a state

    def tape(self, size: int) -> Tape:
        """Return the tape that evaluates the terms, the residuals and the changes, from `size` variables."""
        return assemble([*self.terms, *self.residuals, *self.changes], size)


class Prior(NamedTuple):
    """The second moments of a `Correction` over the recording. They regularise the estimate, and scale its tests."""

    gram: Array  # (terms, terms): the mean products of the terms
    levels: Array  # (4, outputs): mean squares, in the rows `RAW` to `CHANGE`


class RlsFit(NamedTuple):
    """The normal equations and the parameters of all outputs (core/least_squares.h)."""

    terms: int
    outputs: int
    sums: Array
    penalty: Array
    starts: Array
    members: Array
    last_solved: Array
    factor: Array
    vector: Array

    @classmethod
    def of(cls, support: Array, is_difference: Array, prior: Prior) -> "RlsFit":
        (outputs, terms), sizes = support.shape, support.sum(axis=1)
        mean, largest = prior.gram[:1].ravel(), int(sizes.max(initial=0))
        ridge = (_RIDGE + _DIFFERENCE_RIDGE * is_difference) * np.maximum(np.diag(prior.gram) - mean**2, 0)
        ridge += _FLOOR * np.diag(prior.gram) + _TINY
        return cls(
            terms=terms,
            outputs=outputs,
            sums=np.zeros((terms + 2 * outputs, terms)),
            penalty=_PRIOR_SAMPLES * (prior.gram - (1 - _MEAN_SHARE) * np.outer(mean, mean)) + np.diag(ridge),
            starts=np.r_[0, np.cumsum(sizes)],
            members=np.nonzero(support)[1].copy(),
            last_solved=np.zeros(1, INDEX),
            factor=np.zeros((largest, largest)),
            vector=np.zeros(largest),
        )


class ResidualGate(NamedTuple):
    """The outlier gate and the CUSUM test on the estimator's residuals (core/residual_gate.h)."""

    state: Array
    window: int
    square: Array
    band_square: Array
    least_square: Array
    least_band_square: Array
    smoothed: Array
    trend: Array
    effect: Array

    @classmethod
    def of(cls, prior: Prior, window: int) -> "ResidualGate":
        squares = (prior.levels[row].copy() for row in (RAW, BAND_PASSED) * 2)
        filtered = (np.zeros(prior.levels.shape[1]) for _ in range(3))
        return cls(new_state("ResidualGateState"), window, *squares, *filtered)


class ModelUpdate(NamedTuple):
    """The correction in use, and the one being prepared (core/model_update.h)."""

    used: Array
    pending: Array
    size: int
    parameters: Array
    nominal: Array
    pending_gains: Array
    next_row: Array
    rows: Array
    one_step: Array
    terms: Array
    step: Array

    @classmethod
    def of(cls, model: Model, support: Array, rows: Array) -> "ModelUpdate":
        outputs, terms = support.shape
        parameters = model.gains if len(rows) else model.weights
        return cls(
            used=np.zeros(support.shape),
            pending=np.zeros(support.shape),
            size=parameters.size,
            parameters=parameters,
            nominal=parameters.copy(),
            pending_gains=model.gains.copy() if len(rows) else np.zeros(0),
            next_row=np.zeros(1, INDEX),
            rows=rows,
            one_step=np.ascontiguousarray(model.gains[rows, :outputs].T),
            terms=np.zeros((2, terms)),
            step=np.zeros((2, outputs)),
        )


class Estimator(NamedTuple):
    """All that adaptation keeps between steps (core/estimator.h). With no outputs, adaptation is off."""

    state: Array
    window: Array
    trend_window: Array
    trend: Array
    tape: Tape
    sample: Array
    smooth: Array
    trend_sample: Array
    corrected: Array
    of_saved: Array
    nominal_error: Array
    corrected_error: Array
    fitted_error: Array
    levels: Array
    rest_level: Array
    enabled: Array
    bias: Array
    saved: Array
    saved_enabled: Array
    fit: RlsFit
    gate: ResidualGate
    update: ModelUpdate

    @classmethod
    def of(cls, model: Model, correction: Correction, prior: Prior) -> "Estimator":
        outputs, terms = correction.support.shape
        size = (model.shape.past + 2) * model.shape.width if outputs else 0
        fit = RlsFit.of(correction.support, correction.is_difference, prior)
        return cls(
            state=new_state("EstimatorState"),
            window=np.zeros(size),
            trend_window=np.zeros(size),
            trend=np.zeros(size),
            tape=correction.tape(size),
            sample=np.zeros(terms + 2 * outputs),
            smooth=np.zeros(terms + 2 * outputs),
            trend_sample=np.zeros(terms + 2 * outputs),
            corrected=np.zeros(outputs),
            of_saved=np.zeros((2, outputs)),
            nominal_error=np.zeros(outputs),
            corrected_error=np.zeros(outputs),
            fitted_error=np.zeros(outputs),
            levels=prior.levels[SMOOTH].copy(),
            rest_level=np.maximum(_REST_CHANGE**2 * prior.levels[CHANGE], _REST_NOISE**2 * prior.levels[SMOOTH]),
            enabled=np.zeros(outputs),
            bias=np.zeros(outputs),
            saved=np.zeros((2, *fit.sums.shape)),
            saved_enabled=np.zeros((2, outputs)),
            fit=fit,
            gate=ResidualGate.of(prior, model.shape.past + 1),
            update=ModelUpdate.of(model, correction.support, correction.rows),
        )
