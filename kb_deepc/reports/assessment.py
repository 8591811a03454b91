"""Everything that `kb-deepc check` measures on a dataset."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

from kb_deepc.data.dataset import Dataset
from kb_deepc.errors import DataError, KbDeepcError
from kb_deepc.learning.selection import Selection, select
from kb_deepc.learning.settling import CHAINED_ONLY
from kb_deepc.prediction.excitation import Excitation, excitation
from kb_deepc.reports.forecast import Forecast, forecast, split
from kb_deepc.reports.lag import enough_past, errors_by_past, input_delays
from kb_deepc.settings import Settings

METHODS = ("kl-deepc", "kb-deepc")
_WORTH_CHANGING = 0.8  # another frame or past is suggested if it brings the error below this share


@dataclass
class Assessment:
    """The findings on `data` under `settings`. What could not be measured is absent, and `obstacles` says why.

    `suggested` is a `frame` or `past` that predicts clearly better, as `improved` shows.
    """

    data: Dataset
    settings: Settings
    excitation: dict[str, Excitation] = field(default_factory=dict)
    forecasts: dict[str, Forecast] = field(default_factory=dict)
    obstacles: dict[str, str] = field(default_factory=dict)
    selection: Selection | None = None
    delays: list[int | None] = field(default_factory=list)
    past_errors: dict[int, float] = field(default_factory=dict)
    suggested: dict[str, Any] = field(default_factory=dict)
    improved: Forecast | None = None

    @property
    def best(self) -> Forecast | None:
        """The forecast of the method that a controller would use."""
        return self.forecasts.get(self.selection.settings.method) if self.selection else None


def assess(data: Dataset, settings: Settings, tick: Callable[[], object] = lambda: None) -> Assessment:
    """Measure `data`. Poor data is a finding; only settings that do not fit it raise, with SettingError."""
    found = Assessment(data, settings)
    try:
        found.selection = select(data, settings, tick)
    except DataError as error:
        found.obstacles["controller"] = str(error)
    chosen = found.selection.settings if found.selection else replace(settings, past=settings.lags)
    for method in dict.fromkeys([*METHODS, chosen.method.replace("auto", METHODS[0])]):
        pinned = _as_method(settings, chosen, method)
        found.excitation[method] = excitation(data, pinned)
        tick()
        try:
            found.forecasts[method] = forecast(*split(data), pinned)
        except DataError as error:
            found.obstacles[method] = str(error)

    likely = replace(settings, frame="planar") if _has_pose(data) else settings
    found.delays = input_delays(data, likely.frame == "planar")
    found.past_errors = errors_by_past(data, likely)
    if settings.past != "auto":
        likely = replace(likely, past=max(settings.past, enough_past(found.past_errors)))
    changes = {
        name: getattr(likely, name) for name in ("frame", "past") if getattr(likely, name) != getattr(settings, name)
    }
    if changes and found.best and found.best.score() > 0.05:
        with suppress(KbDeepcError):
            improved = forecast(*split(data), likely)
            if improved.score() < _WORTH_CHANGING * found.best.score():
                found.suggested, found.improved = changes, improved
    return found


def _as_method(given: Settings, chosen: Settings, method: str) -> Settings:
    """Return the settings with which to test `method` on held-out data: the choice's past, and nothing else of it."""
    if method == "kb-chained":
        return replace(given, method=method, lookahead=given.horizon)
    lifting = (
        "auto"
        if given.method == "kb-chained" or (given.lifting != "auto" and chosen.method == "kb-chained")
        else given.lifting
    )
    open_again: dict[str, Any] = dict.fromkeys((*CHAINED_ONLY, "lookahead"), "auto")
    return replace(given, method=method, solver="auto", lifting=lifting, past=chosen.lags, **open_again)


def _has_pose(data: Dataset) -> bool:
    """Whether the first three states are named as the pose of a mobile robot."""
    ends = [name.lower().rpartition("_")[2] for name in data.state_names[:3]]
    return ends[:2] == ["x", "y"] and ends[2:] in (["yaw"], ["theta"], ["heading"], ["psi"])
