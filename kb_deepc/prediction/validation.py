"""Cross-validation of multi-step predictors, on stretches of data that share no sample."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from kb_deepc.arrays import Array
from kb_deepc.data.dataset import Dataset
from kb_deepc.prediction.denoising import Denoiser
from kb_deepc.prediction.predictor import Predictor
from kb_deepc.prediction.regression import CausalRegression
from kb_deepc.prediction.windows import Windows

_FOLDS = 4
_MOST_SAMPLES = 6000
_MOST_TESTED = 400
_JITTER = 1e-3  # of a state's change in one step


class Fold(NamedTuple):
    """Windows to fit, and held-out windows to predict: as `recorded`, and smoothed like `train` in `test`."""

    train: Windows
    recorded: Windows
    test: Windows


class Score(NamedTuple):
    """`error` is the held-out RMS error over that of holding still.

    `covariance` (nx, N, N) is that of each state's errors along the horizon.
    """

    ridge: float
    error: float
    covariance: Array


def excerpt(windows: Windows) -> Dataset:
    """Return separate stretches from all over the data: enough to choose by, however long the data is."""
    data, length = windows.data, windows.length
    steps = int(np.clip(data.samples // (2 * _FOLDS), 3 * length, max(300, 8 * length)))
    pieces = []
    for x, u in data.episodes:
        cuts = np.linspace(0, len(x), max(round(len(x) / steps), 1) + 1).astype(int).tolist()
        pieces += [(x[a:b], u[a : b - 1]) for a, b in pairwise(cuts) if b - a > length]
    most = max(_MOST_SAMPLES * len(pieces) // sum(len(u) for _, u in pieces), 2 * _FOLDS)
    return data.with_episodes(pieces[i] for i in np.unique(np.linspace(0, len(pieces) - 1, most).round().astype(int)))


def folds(windows: Windows, pieces: Dataset, denoise: bool) -> list[Fold]:
    """Deal `pieces` into folds. The denoiser, too, learns from a fold's training part alone.

    One piece cannot be split, and is then tested on itself.
    """
    count = min(_FOLDS, len(pieces.episodes))
    hand = np.random.default_rng(0).permutation(len(pieces.episodes)) % count
    result = []
    for k in range(count):
        test = pieces.with_episodes(piece for piece, h in zip(pieces.episodes, hand, strict=True) if h == k)
        train = pieces.with_episodes(p for p, h in zip(pieces.episodes, hand, strict=True) if h != k or count == 1)
        smooth = Denoiser(train, windows.planar) if denoise else lambda data: data
        held_out = (windows.like(data).thinned(_MOST_TESTED) for data in (test, smooth(test)))
        result.append(Fold(windows.like(smooth(train)), *held_out))
    return result


def cross_validate(regression: CausalRegression, dealt: Sequence[Fold], ridges: Sequence[float]) -> Score:
    """Return the score of the best of `ridges`."""
    hankel = regression.hankel
    windows = hankel.windows
    missed = np.zeros((len(ridges), windows.data.nx, windows.horizon, windows.horizon))
    still = np.zeros(windows.data.nx)
    for fold in dealt:
        moments, (x, u) = regression.moments(fold.train), fold.test.arrays()
        history, future = x[:, : windows.past + 1], x[:, windows.past + 1 :]
        still += ((future - history[:, -1:]) ** 2).sum(axis=(0, 1))
        if windows.past:  # exact past samples allow huge gains on their differences, which no live plant would bear
            jitter = _JITTER * np.diff(x, axis=1).std(axis=(0, 1))
            history = history + jitter * np.random.default_rng(0).standard_normal(history.shape)
        for total, ridge in zip(missed, ridges, strict=True):
            predicted = Predictor(hankel, regression.gains(moments, ridge)).predict(history, u)
            with np.errstate(all="ignore"):
                miss = (predicted - future).transpose(2, 1, 0)
                total += miss @ miss.swapaxes(1, 2)
    if windows.planar:  # a position error counts the same in any direction
        still[:2] = still[:2].mean()
    with np.errstate(all="ignore"):
        errors = np.sqrt((np.trace(missed, axis1=2, axis2=3) / np.where(still > 0, still, np.inf)).mean(axis=1))
    best = int(np.argmin(np.nan_to_num(errors, nan=np.inf)))
    tested = sum(len(fold.test) for fold in dealt)
    return Score(ridges[best], float(np.nan_to_num(errors[best], nan=np.inf)), missed[best] / tested)
