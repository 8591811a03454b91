"""From a dataset to a controller: identification, calibration and assembly."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

from tqdm import tqdm

from kb_deepc.dataset import Dataset
from kb_deepc.errors import DataError, brief
from kb_deepc.identification.selection import Selection, select
from kb_deepc.mpc.controller import Controller
from kb_deepc.mpc.nonlinear_outputs import NonlinearOutputs
from kb_deepc.mpc.provenance import Provenance
from kb_deepc.settings import Settings
from kb_deepc.threads import one_thread


def make_controller(data: Dataset, **settings: object) -> Controller:
    """Identify a predictor from recorded data, and return a model predictive controller that uses it.

    Settings left at `auto` are chosen from the data, by cross-validation and closed-loop simulation. The result is
    deterministic: `controller.settings` holds every choice, and `controller.describe()` the identified model.

        controller = make_controller(Dataset([(x, u)], dt=0.05), q=[10, 1], u_min=-1, u_max=1)
        u_next = controller.step(x[-1], [0.5, 0]).u

    Args:
        data: The recorded states and inputs.
        **settings: Any fields of `kb_deepc.settings.Settings`, such as `method`, `horizon`, weights and bounds.

    Raises:
        SettingError: A setting is unknown or invalid, or conflicts with another.
        DataError: The data is too short, or not persistently exciting.
    """
    if not isinstance(data, Dataset):
        raise DataError(f"data must be a Dataset, not {brief(data)}. Use Dataset([(x, u)], dt) or Dataset.load(path).")
    parsed = Settings.parse(settings)
    with progress("Identifying") as on_progress:
        return build_controller(data, parsed, select(data, parsed, on_progress))


@one_thread
def build_controller(data: Dataset, asked: Settings, chosen: Selection) -> Controller:
    """Return the controller for the model that was `chosen` from `data`, under the user's settings `asked`."""
    provenance = Provenance.of(data, asked, chosen.model, chosen.settings.horizon)
    model = replace(chosen.model, residuals=chosen.calibrate())
    return Controller(model, NonlinearOutputs(data, asked), chosen.settings, provenance)


@contextmanager
def progress(title: str, updates: int = 25) -> Iterator[Callable[[], object]]:
    """Yield a callback that advances a progress bar by about 1 / `updates`. It appears after 1 s, on terminals only."""
    with tqdm(total=1.0, desc=title, disable=None, delay=1.0, leave=False, bar_format="{l_bar}{bar}| {elapsed}") as bar:
        yield lambda: bar.update(min(1 / updates, (1 - bar.n) / 8))  # slower near the end, as the total is not known
