"""One step of adapting: screen the sample, fit it, and use the fit for as long as it predicts clearly better."""

from typing import NamedTuple

import numpy as np

from kb_deepc.arrays import Array
from kb_deepc.control.adapting.fit import Fit, correction, forget, solve_some, take
from kb_deepc.control.adapting.prior import CHANGE, SMOOTH, SMOOTHING, TREND, Prior
from kb_deepc.control.adapting.screen import DEAF, Screen, is_deaf, is_sound, is_stopped, pass_over
from kb_deepc.control.adapting.uptake import Uptake, take_up, withdraw
from kb_deepc.control.draft import Task
from kb_deepc.control.learnt import Learnt
from kb_deepc.jit import inlined, kernel
from kb_deepc.prediction.correction import Correction
from kb_deepc.prediction.limits import limit_row
from kb_deepc.prediction.model import Model
from kb_deepc.prediction.products import dot
from kb_deepc.prediction.program import Program, evaluate
from kb_deepc.prediction.table import copy, fill

SAME, NUDGED, CHANGED = range(3)  # what a step did to the model: its derivatives are stale after the last
RECORDED, CORRECTED, FITTED = range(3)  # rows of `errors`. The fit's alone has no bias
_COMPARING = 0.07  # the gain of those mean squares
# The mean squares below are in units of the recording's own.
_SUSPECT, _CHANGE = 4.0, 8.0  # from which samples are kept, and a correction that halves it is used
_SURPRISE = 3.0  # of the fit, from which it learns even at rest, and forgets faster
_MARGIN, _LEAST_MARGIN = 1.25, 0.5  # by which one predictor must beat the other: a factor, and then a sum
_FORGETTING, _FASTEST, _DISCARDING = 0.004, 0.02, 0.3  # of the samples, in a step: usual, surprised, and unused
_FOLLOWING = 0.04  # the gain of the bias
_STILL, _NOISE = 0.05, 4.0  # a change is rest below that share of the recorded ones, or below so many misses
_BACK = 5  # samples in a row that show the plant to be as recorded again. The mean squares would take 50
_KEEPING = 40  # steps between two copies of the fit. A deaf spell must be told within as many
_RENEWING = 10  # samples, after which the solver takes its derivatives anew
STATE = np.dtype((np.record, [(name, np.int64) for name in ("kept", "news", "returns", "returned", "paused", "back")]))


class Learner(NamedTuple):
    """`program` gives a `sample` of the terms, the misses and the changes from the `recent` rows, as measured.

    It gives the `other` from the `unmoved` rows, whose inputs are their `trend`. `corrected` are the misses that the
    fit leaves, and `bias` is their running mean. `errors` are recent mean squares of `smooth` misses, in units of
    `levels`. `share` is 1 for each output whose correction is in use. `copies` and `shares` are two earlier states of
    the fit and of that. `returns` counts how often the correction was dropped. With no outputs, it does nothing.
    """

    state: Array
    recent: Array
    unmoved: Array
    trend: Array
    program: Program
    registers: Array
    sample: Array
    smooth: Array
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
            other=np.zeros(terms + 2 * outputs),
            corrected=np.zeros(outputs),
            errors=np.zeros((3, outputs)),
            levels=prior.levels[SMOOTH].copy(),
            still=np.maximum(_STILL**2 * prior.levels[CHANGE], _NOISE**2 * prior.levels[SMOOTH]),
            bias=np.zeros(outputs),
            share=np.zeros(outputs),
            copies=np.zeros((2, *fit.sums.shape)),
            shares=np.zeros((2, outputs)),
            fit=fit,
            screen=Screen.of(prior, shape.past + 1),
            uptake=Uptake.of(model, form.support, form.rows),
        )


@kernel
def adapt(task: Task, learner: Learner, row: Array, first: bool, followed: bool) -> int:
    """Take the newest `row` of the table. `followed` says that its input was the planned one."""
    model, scratch, fit, screen, state = task.model, task.scratch, learner.fit, learner.screen, learner.state[0]
    same, terms, pinned, off = _enter(model, learner, row, first), len(fit.penalty), False, False
    misses, sound = learner.sample[terms : fit.weights], False
    for j in range(len(misses)):
        learner.corrected[j] = misses[j] - correction(fit, j, learner.sample)
        off = off or learner.errors[RECORDED, j] > _CHANGE
    for a in range(model.shape.nu):
        pinned = pinned or not task.rows.lower[a] < row[model.shape.ny + a] < task.rows.upper[a]
    stopped = is_stopped(screen, same and not followed, same and pinned, off)
    if stopped:
        pass_over(screen)
    else:
        sound = is_sound(screen, misses, learner.corrected)
        stopped = is_deaf(screen, misses, learner.other[terms:]) if sound else state.paused != 0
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
    for i in range(len(smooth)):
        smooth[i] += SMOOTHING * (learner.sample[i] - smooth[i])
    outcome, largest, surprise, moving = _compare(learner), 0.0, 1.0, False
    for j in range(len(learner.share)):
        largest, surprise = max(largest, errors[RECORDED, j]), max(surprise, errors[FITTED, j] / _SURPRISE)
        moving = moving or smooth[fit.weights + j] ** 2 > learner.still[j]
    if not _is_in_use(learner) and largest < _SUSPECT:  # samples of the plant as it was would blur a change
        forget(fit, _DISCARDING)
    elif moving or surprise > 1:
        take(fit, smooth, min(_FORGETTING * surprise**1.5, _FASTEST))
        state.news += 1
    if state.news > 0:
        solve_some(fit)
    if state.news >= _RENEWING and _is_in_use(learner):
        state.news, outcome = 1, CHANGED
    _keep(learner)
    return outcome


@kernel
def _compare(learner: Learner) -> int:
    """Score both predictors on a sample that neither has seen. Take up corrections that win, or drop all."""
    state, errors, outcome, worse = learner.state[0], learner.errors, SAME, 0.0
    for j in range(len(learner.share)):
        missed = learner.smooth[len(learner.fit.penalty) + j]
        left = missed - correction(learner.fit, j, learner.smooth)
        for kind, miss in enumerate((missed, left - learner.bias[j], left)):
            errors[kind, j] += _COMPARING * (miss**2 / learner.levels[j] - errors[kind, j])
        learner.bias[j] += _FOLLOWING * (left - learner.bias[j])
        recorded, corrected = errors[RECORDED, j], errors[CORRECTED, j]
        needed = _MARGIN * corrected + _LEAST_MARGIN if _is_in_use(learner) else max(2 * corrected, _CHANGE)
        if learner.share[j]:
            worse += corrected - _MARGIN * recorded
        elif recorded > needed:
            learner.share[j], state.returned, outcome = 1.0, 0, CHANGED
    state.back = state.back + 1 if _is_as_recorded(learner) else 0
    if worse < _SUSPECT and state.back < _BACK:
        return outcome
    _drop(learner)
    state.returns, state.returned = state.returns + 1, 1
    return CHANGED


@kernel
def _is_as_recorded(learner: Learner) -> bool:
    """Whether the recorded predictor has foreseen this very sample, and the one in use has missed it by far."""
    recorded = used = 0.0
    for j, level in enumerate(learner.screen.levels[0]):
        missed = learner.sample[len(learner.fit.penalty) + j]
        recorded = max(recorded, missed**2 / level)
        used = max(used, (missed - dot(learner.uptake.used[j], learner.sample)) ** 2 / level)
    return recorded < _CHANGE and used > _SUSPECT * _CHANGE


@inlined
def _is_in_use(learner: Learner) -> bool:
    return dot(learner.share, learner.share) > 0


@kernel
def _keep(learner: Learner) -> None:
    """Copy the fit now and then, unless the plant may be deaf."""
    state, copies = learner.state[0], learner.copies
    state.kept += 1
    if state.kept >= _KEEPING and learner.screen.state[0].doubt < DEAF / 2:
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
    fill(learner.smooth, 0.0)
    fill(learner.bias, 0.0)
    for kind in range(len(learner.errors)):
        fill(learner.errors[kind], 0.0)


@kernel
def _drop(learner: Learner) -> None:
    for i in range(learner.copies.shape[1]):
        fill(learner.copies[0, i], 0.0)
    fill(learner.shares[0], 0.0)
    _restore(learner)
