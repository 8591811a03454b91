"""Learn a predictor, choosing whatever the settings leave open by held-out multi-step prediction."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add

import numpy as np

from kb_deepc.arrays import Array
from kb_deepc.data.dataset import Dataset
from kb_deepc.errors import DataError, SettingError
from kb_deepc.plants import get_plant
from kb_deepc.prediction.excitation import rank_test
from kb_deepc.prediction.expressions import Tree
from kb_deepc.prediction.hankel import Hankel
from kb_deepc.prediction.lifting import spread
from kb_deepc.prediction.linearised import LinearisedPredictor
from kb_deepc.prediction.paper import PaperPredictor
from kb_deepc.prediction.predictor import Predictor
from kb_deepc.prediction.regression import CausalRegression, EdmdRegression
from kb_deepc.prediction.windows import Windows
from kb_deepc.settings import Settings

RIDGES = (1e-12, 1e-8, 1e-5, 1e-3, 3e-2, 1.0, 30.0)


@dataclass
class Candidate:
    method: str
    lifting: tuple[str, ...]
    ridge: float
    error: float
    step_time: float
    chosen: bool = False


@dataclass(frozen=True)
class Selection:
    settings: Settings
    candidates: list[Candidate]
    predictor: Predictor
    guide: Predictor
    error: Array
    center: Array
    spread: Array
    rest: Array
    notes: list[str]
    dt: float
    state_names: list[str]
    input_names: list[str]


def cross_validate(regression, folds, ridges):
    hankel = regression.hankel
    moments = [regression.moments(fold) for fold in folds]
    total = np.zeros((len(ridges), hankel.layout.horizon, hankel.windows.data.nx))
    still, count, past = 0, 0, hankel.layout.past
    for k, fold in enumerate(folds):
        x, u = fold.thinned(300).arrays()
        rest = reduce(add, moments[:k] + moments[k + 1 :] or moments)
        still, count = still + ((x[:, past + 1 :] - x[:, past : past + 1]) ** 2).sum(axis=0), count + len(x)
        for i, ridge in enumerate(ridges):
            p = Predictor(hankel, regression.gains(rest, ridge))
            total[i] += ((p.predict(x[:, : past + 1], u) - x[:, past + 1 :]) ** 2).sum(axis=0)
    score = np.sqrt((total.sum(axis=1) / np.maximum(still.sum(axis=0), 1e-300)).mean(axis=1))
    best = int(np.argmin(np.nan_to_num(score, nan=np.inf)))
    return ridges[best], float(score[best]), np.sqrt(total[best] / count)


def select(data: Dataset, settings: Settings, carried: Sequence[tuple[str, Tree]] = ()) -> Selection:
    s = settings
    windows = Windows(data, s.horizon, s.past, s.frame == "planar")
    causal = s.formulation == "causal" and s.method != "l-mpc"
    methods = ["kl-deepc", "kb-deepc"] if s.method == "auto" else [s.method]
    liftings = [(), ("poly:2",), ("poly:3",), ("poly:4",)] if s.lifting == "auto" else [s.lifting]
    if s.method in ("l-mpc", "kl-io-deepc"):
        liftings = [()]
    if s.lifting == "auto" and windows.planar:
        liftings = [(), ("cos(x3)", "sin(x3)")]
    folds = windows.thinned(6000).folds(5) if len(windows) else []
    found = []
    for terms in liftings:
        for method in methods:
            try:
                hankel = Hankel(windows, terms, bilinear=method.startswith("kb"), centered=causal, carried=carried)
            except SettingError:
                if not found:
                    raise
                continue
            if not found and not (test := rank_test(hankel)).exciting:
                raise DataError(test.summary())
            if found and hankel.rows > len(windows) / 2:
                continue
            regression = (EdmdRegression if method.endswith("mpc") else CausalRegression)(hankel)
            ridge, score, error = cross_validate(regression, folds, RIDGES if s.ridge == "auto" else [s.ridge])
            found.append((Candidate(method, terms, ridge, score, 0.0), regression, error))
    chosen, regression, error = min(found, key=lambda f: f[0].error)
    chosen.chosen = True
    hankel = regression.hankel
    predictor = guide = Predictor(hankel, regression.gains(regression.moments(windows), chosen.ridge))
    if chosen.method == "l-mpc":
        predictor = guide = LinearisedPredictor(hankel, get_plant(s.plant))
    elif not causal and chosen.method.endswith("deepc"):
        predictor = PaperPredictor(hankel, s.lambda_g, s.lambda_z)
    terminal = (
        s.terminal if s.terminal != "auto" else "lqr" if s.formulation == "causal" and s.q_terminal is None else "none"
    )
    lifted = hankel.lifting(windows.sample())
    outputs = hankel.lifting.readout[:, 0] + lifted @ hankel.lifting.readout[:, 1:].T
    inputs = windows.inputs
    rest = np.where((inputs.min(axis=0) <= 0) & (inputs.max(axis=0) >= 0), 0, inputs.mean(axis=0))
    size = np.r_[spread(outputs), spread(inputs)]
    if windows.planar:
        size[:2] = size[:2].max()
    return Selection(
        dataclasses.replace(s, method=chosen.method, lifting=chosen.lifting, ridge=chosen.ridge, terminal=terminal),
        [f[0] for f in found],
        predictor,
        guide,
        error,
        np.r_[outputs.mean(axis=0), inputs.mean(axis=0)],
        size,
        rest,
        [],
        data.dt,
        data.state_names,
        data.input_names,
    )
