"""From measurements to a plain verdict, and what to record next."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from kb_deepc.data.dataset import Dataset
from kb_deepc.data.series import count_of
from kb_deepc.declaration import per_component
from kb_deepc.prediction.windows import Windows
from kb_deepc.reports.assessment import Assessment

GOOD = 0.5  # held-out error, as a share of holding still's, up to which the answer is yes
POOR = 0.8  # and from which it is no
_FELT = 1.1  # wrong inputs must make the prediction at least this much worse
_FEW_LEVELS = 5
_FEW_CHANGES = 30
_FEW_WINDOWS = 500


def verdict(found: Assessment) -> tuple[str, str]:
    """Return `yes`, `marginal` or `no`, and the sentence that says why."""
    if found.selection is None:
        return "no", f"No: a controller cannot be built from this. {found.obstacles['controller']}"
    if not any(test.exciting for test in found.excitation.values()):
        return "no", f"No: the inputs do not probe the plant enough. {next(iter(found.excitation.values())).summary()}"
    best = found.improved or found.best
    if best is None:
        return (
            "marginal",
            "Marginal: a controller can be built, but the data is too poor to hold out a part and test it.",
        )
    score = best.score()
    error = f"{percent(score)} of the error of holding still"
    if found.improved and found.best:
        error += f" with {options(found.suggested)} ({percent(found.best.score())} without)"
    if _held_out_rests(found):
        return (
            "marginal",
            "Marginal: the plant hardly moves in the last 30% of the data, so the prediction is untested.",
        )
    if score >= POOR:
        return "no", f"No: on held-out data the prediction has {error}, which is too much to control with."
    if best.score(best.blind) < _FELT * score:
        return (
            "no",
            "No: the states are predicted as well from wrong inputs, so the data does not show what the inputs do.",
        )
    if score > GOOD:
        return "marginal", f"Marginal: on held-out data the prediction has {error}. Expect rough control at best."
    start = "Yes, with other settings" if found.best and found.best.score() > GOOD else "Yes"
    return "yes", f"{start}: on held-out data the prediction has {error}. Stay within the range covered."


def advice(found: Assessment) -> list[str]:
    """What to change or record next, the most pressing first."""
    steps = [*_on_settings(found), *_on_inputs(found), *_on_amount(found), *_on_range(found)]
    if verdict(found)[0] != "yes" and found.selection is not None:
        steps.append(
            "Record larger and more varied input steps, each held until the plant has clearly answered. Check that the "
            "inputs are what really drives the plant, and add any state that is missing, such as a velocity."
        )
    return steps or ["Nothing is plainly missing. To work outside the range covered, record there first."]


def percent(share: float) -> str:
    """A share as a percentage, with digits to suit its size."""
    if share > 10:
        return "over 1000%"
    if share >= 0.1:
        return f"{share:.0%}"
    return f"{100 * share:.2g}%" if share >= 1e-4 else "under 0.01%"


def options(settings: dict[str, object]) -> str:
    """Settings as options of the command line."""
    return " ".join(f"--{name} {value}" for name, value in settings.items())


def _held_out_rests(found: Assessment) -> bool:
    if found.best is None:
        return False
    settings = found.best.settings
    x, _ = Windows(found.data, settings.horizon, 0, settings.frame == "planar").thinned(2000).arrays()
    usual = np.sqrt(((x[:, -1] - x[:, 0]) ** 2).mean(axis=0))
    return bool(usual.any() and (found.best.rmse(found.best.present)[-1] <= 0.1 * usual).all())


def _on_settings(found: Assessment) -> Iterator[str]:
    if found.suggested:
        yield f"Check again with {options(found.suggested)}, and give the controller the same."
    delay = max((delay for delay in found.delays if delay), default=0)
    if delay >= found.settings.horizon / 2:
        yield f"The lag of {delay} steps takes up much of the horizon: raise --horizon, or import with a longer --dt."


def _on_inputs(found: Assessment) -> Iterator[str]:
    data = found.data
    inputs = data.inputs
    varying = np.flatnonzero(np.ptp(inputs, axis=0))
    for index, name in enumerate(data.input_names):
        if index not in varying:
            yield f"Vary {name}: it is constant. If it is not an input of yours, import without it."
        elif (levels := len(np.unique(inputs[:, index]))) <= _FEW_LEVELS:
            yield f"{name} takes only {levels} values. Record those in between too: the controller uses them."
        if index in varying and found.selection is not None and found.delays[index] is None:
            yield f"{name} has no clear effect within one step. If that is unexpected, record larger changes of it."
        if index in varying and (changes := np.count_nonzero(np.diff(inputs[:, index]))) < _FEW_CHANGES:
            yield f"{name} changes only {count_of(changes, 'time')}. Record it changing more often, up and down."
        elif index in varying and _follows_state(data, index):
            yield f"{name} moves with the state, as under feedback. Record with a random signal added to it."
    for first, second in combinations(varying, 2):
        if abs(np.corrcoef(inputs[:, first], inputs[:, second])[0, 1]) > 0.8:
            yield f"Vary {data.input_names[first]} and {data.input_names[second]} apart: they move together."
    for name, width in zip(data.state_names, np.ptp(data.states, axis=0), strict=True):
        if not width:
            yield f"The state {name} never moves. Record it moving, or import without it."


def _follows_state(data: Dataset, index: int) -> bool:
    """Whether the state and its last change explain nine tenths of an input's variance."""
    x, u = Windows(data, 1, 1).thinned(5000).arrays()
    if len(x) < 20 * data.nx:
        return False
    known, target = np.hstack([x[:, 1], x[:, 1] - x[:, 0]]), u[:, 1, index] - u[:, 1, index].mean()
    known = (known - known.mean(axis=0)) / np.maximum(known.std(axis=0), 1e-300)
    held = np.mean(u[:, 1, index] == u[:, 0, index]) > 0.5  # then it is the state that follows the input
    return bool(
        not held and np.var(target - known @ np.linalg.lstsq(known, target, rcond=None)[0]) < 0.1 * np.var(target)
    )


def _on_amount(found: Assessment) -> Iterator[str]:
    data, length = found.data, found.settings.horizon + found.settings.lags
    windows = len(Windows(data, length))
    if short := sum(len(u) < length for _, u in data.episodes):
        yield f"Record longer episodes: {short} are shorter than horizon + past ({length} steps), and are unused."
    missing = max(test.missing for test in found.excitation.values())
    if missing:
        yield f"Record at least {missing} more samples with independent random inputs, to complete the excitation."
    if windows < _FEW_WINDOWS:
        seconds = (_FEW_WINDOWS - windows) * data.dt
        yield f"Record for about {seconds:.3g} s more: {windows} windows are few, and the errors above are uncertain."


def _on_range(found: Assessment) -> Iterator[str]:
    data, settings = found.data, found.settings
    for kind, names, values in (("u", data.input_names, data.inputs), ("x", data.state_names, data.states)):
        what = "inputs" if kind == "u" else "states"
        low, high = (
            per_component(name, getattr(settings, name), len(names), what) for name in (f"{kind}_min", f"{kind}_max")
        )
        for index in range(3 if kind == "x" and settings.frame == "planar" else 0, len(names)):
            least, most = values[:, index].min(), values[:, index].max()
            for bound, beyond in ((low[index], least - low[index]), (high[index], high[index] - most)):
                if np.isfinite(bound) and beyond > 0.25 * (most - least):
                    yield f"Record {names[index]} out to its bound of {bound:g}: it covers {least:.3g} to {most:.3g}."
