"""Reads out the on-line estimator of `adapt`: its status, and the corrected predictor."""

import copy
from typing import Literal, NamedTuple

import numpy as np

from kb_deepc.mpc.predictors.base import Predictor
from kb_deepc.mpc.predictors.multistep import MultistepPredictor
from kb_deepc.mpc.predictors.narx import NarxPredictor
from kb_deepc.runtime.adaptation import CHANGE, Estimator, Prior
from kb_deepc.runtime.ocp import Ocp

Status = Literal["recorded", "adapted", "returned", "paused"]


class Adaptation(NamedTuple):
    """The state of on-line adaptation. `status` is one of:

    - `recorded`: the predictor identified from the recording is in use, as no correction has predicted clearly better.
    - `adapted`: a corrected predictor is in use.
    - `returned`: the correction predicted worse than no correction, and was dropped. `returns` counts how often.
    - `paused`: the commands do not seem to reach the plant, so nothing is estimated.

    `moved` is the largest correction of a state's change in one step, as a share of that change, both RMS over the
    recording. `error` is the recent prediction error of the predictor in use, divided by that of the uncorrected one.
    """

    status: Status
    moved: float
    error: float
    returns: int


def adaptation_status(estimator: Estimator, prior: Prior) -> Adaptation:
    """Summarise `estimator`, with the recording's `prior` as the scale."""
    state, used = estimator.state[0], estimator.update.used
    nominal, corrected = estimator.nominal_error, estimator.corrected_error
    moved = np.sqrt((((used @ prior.gram) * used).sum(axis=1) / prior.levels[CHANGE]).max(initial=0))
    error = np.sqrt(np.where(estimator.enabled, corrected, nominal).sum() / nominal.sum()) if nominal.any() else 1.0
    status: Status = "returned" if state["returned"] else "recorded"
    if estimator.enabled.any():
        status = "adapted"
    return Adaptation("paused" if state["paused"] else status, float(moved), float(error), int(state["returns"]))


def corrected_predictor(predictor: Predictor, estimator: Estimator, ocp: Ocp) -> Predictor:
    if not estimator.update.used.any():
        return predictor
    if isinstance(predictor, NarxPredictor):
        return predictor.corrected(estimator.update.used)
    assert isinstance(predictor, MultistepPredictor)
    other = copy.copy(predictor)
    other.gains = ocp.model.gains.copy()
    return other
