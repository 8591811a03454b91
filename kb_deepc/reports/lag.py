"""How late a plant answers its inputs, and how much `past` its prediction needs."""

from dataclasses import replace

import numpy as np

from kb_deepc.data.dataset import Dataset
from kb_deepc.errors import KbDeepcError
from kb_deepc.learning.selection import select
from kb_deepc.prediction.windows import Windows
from kb_deepc.reports.forecast import split
from kb_deepc.settings import Settings

_PASTS = (0, 1, 2, 3, 4, 6, 8, 10, 15, 20, 30)
_LONGEST = 40
_MOST_SAMPLES = 20_000


def input_delays(data: Dataset, planar: bool) -> list[int | None]:
    """For each input, the steps after which it best explains the change of a state. None if it explains none."""
    longest = min(_LONGEST, max(len(u) for _, u in data.episodes) // 3)
    x, u = Windows(data, 1, longest, planar).thinned(_MOST_SAMPLES // 4).arrays()
    speed = x[:, longest] - x[:, max(0, longest - 1)]  # part of the present state: inertia is no delay
    present = np.hstack([x[:, longest], speed])
    present -= present.mean(axis=0)
    present = np.column_stack([np.ones(len(x)), present / np.maximum(present.std(axis=0), 1e-300)])
    both = np.column_stack([x[:, -1] - x[:, longest], u[:, ::-1].reshape(len(u), -1)])
    rest = both - present @ np.linalg.lstsq(present, both, rcond=None)[0]  # what the present state does not explain
    length = np.linalg.norm(rest, axis=0)
    rest /= np.where(length > 1e-9 * np.linalg.norm(both, axis=0), length, np.inf)
    explained = ((rest[:, : data.nx].T @ rest[:, data.nx :]) ** 2).max(axis=0).reshape(-1, data.nu)
    chance = max(0.03, 20 / len(x))
    return [int(np.argmax(one >= 0.99 * one.max())) if one.max() > chance else None for one in explained.T]


def errors_by_past(data: Dataset, settings: Settings) -> dict[int, float]:
    """The cross-validated error of a linear predictor for each `past` that the data can bear."""
    if data.samples > _MOST_SAMPLES:
        data = split(data, _MOST_SAMPLES)[0]
    linear, errors = Settings(method="kl-deepc", lifting=(), horizon=settings.horizon, frame=settings.frame), {}
    for past in sorted({*_PASTS, settings.lags}):
        if past and len(Windows(data, settings.horizon, past)) < 3 * (past * (data.nx + data.nu) + settings.horizon):
            break
        try:
            errors[past] = next(one.error for one in select(data, replace(linear, past=past)).candidates if one.chosen)
        except KbDeepcError:
            break
    return errors


def enough_past(errors: dict[int, float]) -> int:
    """The shortest `past` whose error is near the least."""
    return min((past for past, error in errors.items() if error <= 1.1 * min(errors.values()) + 0.005), default=0)
