"""One step of adapting: screen the sample, fit it, and use the fit for as long as it predicts clearly better."""

from typing import NamedTuple

import numpy as np

from kb_deepc.arrays import Array
from kb_deepc.control.adapting.fit import Fit, correction, solve_some, take
from kb_deepc.control.adapting.prior import CHANGE, SMOOTH, SMOOTHING, TREND, Prior
from kb_deepc.control.adapting.screen import Screen, is_deaf, is_overruled, is_sound, pass_over
from kb_deepc.control.adapting.uptake import Uptake, take_up, withdraw
from kb_deepc.control.learnt import Learnt
from kb_deepc.jit import inlined, kernel
from kb_deepc.prediction.correction import Correction
from kb_deepc.prediction.limits import limit_row
from kb_deepc.prediction.model import Model, Scratch
from kb_deepc.prediction.products import dot
from kb_deepc.prediction.program import Program, evaluate
from kb_deepc.prediction.table import copy, fill

SAME, NUDGED, CHANGED = range(3)  # what a step did to the model: its derivatives are stale after the last
_COMPARING = 0.07  # the gain of the mean squares by which the two predictors are compared
_KEEPING = 40  # steps between two copies of the fit. A deaf spell must be told within as many
_RENEWING = 10  # steps of news, after which the solver takes its derivatives anew
STATE = np.dtype((np.record, [(name, np.int64) for name in ("kept", "news", "returns", "returned", "paused", "onset")]))


class Learner(NamedTuple):
    """`program` gives a `sample` of the terms and the misses from the `recent` rows, as they were measured.

    `errors` are the recent mean squares of the recorded predictor's misses and of the corrected one's, in units of
    `levels`. `share` is 1 for each output whose correction is in use. `copies` are two earlier states of the fit.
    `returns` counts how often the correction was dropped for being worse. With no outputs, it does nothing.
    """

    state: Array
    recent: Array
    unmoved: Array
    trend: Array
    program: Program
    registers: Array
    sample: Array
    smooth: Array
    fitted: Array
    other: Array
    corrected: Array
    errors: Array
    levels: Array
    still: Array
    share: Array
    bias: Array
    copies: Array
    shares: Array
    fit: Fit
    screen: Screen
    uptake: Uptake

    @classmethod
    def of(cls, model: Model, learnt: Learnt) -> "Learner":
        """Return one that has seen nothing."""
        shape, prior = model.shape, learnt.prior or Prior(np.zeros((0, 0)), np.zeros((4, 0)))
        form = Correction([], [], [], np.zeros((0, 0), dtype=bool), np.zeros(0, np.int64), np.zeros(0, bool))
        if learnt.prior:
            form = learnt.predictor.correction(len(learnt.evaluated))
        places, (outputs, terms) = (shape.past + 2) * shape.width, form.support.shape
        program, fit = form.program(places), Fit.of(form.support, form.moves, prior)
        return cls(
            state=np.zeros(1, STATE),
            recent=np.zeros(places),
            unmoved=np.zeros(places),
            trend=np.zeros(places),
            program=program,
            registers=program.registers.copy(),
            sample=np.zeros(terms + 2 * outputs),
            smooth=np.zeros(terms + 2 * outputs),
            fitted=np.zeros(terms + 2 * outputs),
            other=np.zeros(terms + 2 * outputs),
            corrected=np.zeros(outputs),
            errors=np.zeros((3, outputs)),
            levels=prior.levels[SMOOTH].copy(),
            still=np.maximum(fit.tune[7] ** 2 * prior.levels[CHANGE], fit.tune[8] * prior.levels[SMOOTH]),
            bias=np.zeros(outputs),
            share=np.zeros(outputs),
            copies=np.zeros((2, *fit.sums.shape)),
            shares=np.zeros((2, outputs)),
            fit=fit,
            screen=Screen.of(prior, shape.past + 1),
            uptake=Uptake.of(model, form.support, form.rows),
        )


@kernel
def adapt(model: Model, scratch: Scratch, learner: Learner, row: Array, first: bool, followed: bool) -> int:
    """Take the newest `row` of the table. `followed` says that its input was the planned one."""
    fit, screen, state, terms = learner.fit, learner.screen, learner.state[0], len(learner.fit.penalty)
    imposed = _enter(model, learner, row, first) and not followed
    misses, sound = learner.sample[terms : fit.weights], False
    for j in range(len(misses)):
        learner.corrected[j] = misses[j] - correction(fit, j, learner.sample)
    stopped = is_overruled(screen, imposed)
    if stopped:
        pass_over(screen)
    else:
        sound = is_sound(screen, misses, learner.corrected)
        stopped = is_deaf(screen, misses, learner.other[terms:], fit.tune) if sound else state.paused != 0
    outcome = SAME
    if stopped and not state.paused:
        _restore(learner)
        outcome = CHANGED
    state.paused = stopped
    if sound and not stopped:
        outcome = _learn(learner)
    if _is_in_use(learner):
        take_up(model, scratch, learner.uptake, fit, learner.share, learner.bias)
        return max(outcome, NUDGED)
    if outcome == CHANGED:
        withdraw(model, scratch, learner.uptake, fit)
    return outcome


@kernel
def _enter(model: Model, learner: Learner, row: Array, first: bool) -> bool:
    """Move the window on, and evaluate it. Returns whether the input is the same as the one before."""
    shape, recent, trend, same = model.shape, learner.recent, learner.trend, True
    newest = len(recent) - shape.width
    for _ in range(shape.past + 2 if first else 1):
        copy(recent, recent[shape.width :])
        copy(recent[newest:], row)
    if first:
        copy(trend, recent)
        pass_over(learner.screen)
    limit_row(model.limits, recent, shape.past + 1, shape.width)
    copy(learner.unmoved, recent)
    for a in range(shape.ny, shape.width):
        same = same and recent[newest + a] == recent[newest - shape.width + a]
        for place in range(a, len(recent), shape.width):
            trend[place] += TREND * (recent[place] - trend[place])
            learner.unmoved[place] = trend[place]
    evaluate(learner.program, learner.registers, recent, learner.sample)
    evaluate(learner.program, learner.registers, learner.unmoved, learner.other)
    return same


@kernel
def _learn(learner: Learner) -> int:
    fit, state, smooth, errors = learner.fit, learner.state[0], learner.smooth, learner.errors
    tune = fit.tune
    terms, outcome, surprise, worse, moving = len(fit.penalty), SAME, 0.0, 0.0, False
    for i in range(len(smooth)):
        smooth[i] += SMOOTHING * (learner.sample[i] - smooth[i])
        learner.fitted[i] += tune[17] * (learner.sample[i] - learner.fitted[i])
    for j in range(len(learner.share)):
        left = smooth[terms + j] - correction(fit, j, smooth)
        for kind, miss in enumerate((smooth[terms + j], left - learner.bias[j], left)):
            errors[kind, j] += _COMPARING * (miss**2 / learner.levels[j] - errors[kind, j])
        surprise = max(surprise, errors[2, j] / tune[2])
        moving = moving or smooth[fit.weights + j] ** 2 > learner.still[j]
        learner.bias[j] += min(tune[5] * max(errors[1, j] / tune[2], 1.0) ** tune[14], tune[15]) * (
            left - learner.bias[j]
        )
        if learner.share[j]:
            worse += errors[1, j] - 1.3 * errors[0, j]
        elif errors[0, j] > (
            tune[3] * errors[1, j] + tune[4] if _is_in_use(learner) else max(2 * errors[1, j], tune[10])
        ):
            state.onset = state.onset if _is_in_use(learner) else int(tune[18] * learner.screen.window)
            learner.share[j], state.returned, outcome = 1.0, 0, CHANGED
    if worse > 2:
        _drop(learner)
        state.returns, state.returned = state.returns + 1, 1
        return CHANGED
    if state.onset:  # the window holds both the old plant and the new, and only the bias follows that
        state.onset -= 1
        for i in range(len(fit.sums)):
            fill(fit.sums[i], 0.0)
        fill(learner.fitted, 0.0)
    elif moving or surprise > 1:
        take(
            fit,
            learner.fitted,
            min(tune[1] * max(surprise, 1.0) ** tune[11] + (0 if _is_in_use(learner) else tune[12]), tune[9]),
        )
        state.news += 1
    if state.news > 0:
        solve_some(fit)
    if state.news >= _RENEWING and _is_in_use(learner):
        state.news, outcome = 1, CHANGED
    _keep(learner)
    return outcome


@inlined
def _is_in_use(learner: Learner) -> bool:
    return dot(learner.share, learner.share) > 0


@kernel
def _keep(learner: Learner) -> None:
    """Copy the fit now and then, unless the plant may be deaf."""
    state, copies = learner.state[0], learner.copies
    state.kept += 1
    if state.kept >= _KEEPING and learner.screen.state[0].doubt < 0.5 * learner.fit.tune[6]:
        state.kept = 0
        for i in range(copies.shape[1]):
            copy(copies[0, i], copies[1, i])
            copy(copies[1, i], learner.fit.sums[i])
        copy(learner.shares[0], learner.shares[1])
        copy(learner.shares[1], learner.share)


@kernel
def _restore(learner: Learner) -> None:
    """Go back to the older copy."""
    for i in range(learner.copies.shape[1]):
        copy(learner.fit.sums[i], learner.copies[0, i])
        copy(learner.copies[1, i], learner.copies[0, i])
    copy(learner.share, learner.shares[0])
    copy(learner.shares[1], learner.shares[0])
    _start_comparing(learner)


@kernel
def _drop(learner: Learner) -> None:
    for i in range(learner.copies.shape[1]):
        fill(learner.copies[0, i], 0.0)
    fill(learner.shares[0], 0.0)
    _restore(learner)


@inlined
def _start_comparing(learner: Learner) -> None:
    fill(learner.smooth, 0.0)
    fill(learner.errors[0], 0.0)
    fill(learner.errors[1], 0.0)
    fill(learner.errors[2], 0.0)
    fill(learner.bias, 0.0)
