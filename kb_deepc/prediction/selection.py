"""Learn a predictor, choosing whatever the settings leave open from the data alone."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from kb_deepc.arrays import Array
from kb_deepc.data.dataset import Dataset
from kb_deepc.errors import DataError, SettingError, brief
from kb_deepc.plants import PLANTS, get_plant
from kb_deepc.prediction.candidates import Candidate, Option, choose, options
from kb_deepc.prediction.denoising import Denoiser
from kb_deepc.prediction.excitation import rank_test
from kb_deepc.prediction.expressions import Tree
from kb_deepc.prediction.hankel import Hankel
from kb_deepc.prediction.lifting import expand, spread
from kb_deepc.prediction.linearised import LinearisedPredictor
from kb_deepc.prediction.paper import PaperPredictor
from kb_deepc.prediction.predictor import Predictor
from kb_deepc.prediction.program import Program, assemble
from kb_deepc.prediction.validation import Fold, cross_validate, excerpt, folds
from kb_deepc.prediction.windows import Windows
from kb_deepc.settings import Settings
from kb_deepc.threads import one_thread

RIDGES = (1e-12, 1e-8, 1e-5, 1e-3, 3e-2, 1.0, 30.0)


@dataclass(frozen=True)
class Selection:
    """All that a controller keeps of the data.

    `guide` is a causal predictor for steady inputs and the terminal cost; only in the paper's
    formulation is it not `predictor` itself. `covariance` (nx, N, N) is that of its held-out errors. `noise` and
    `filter_gain` (nx,) are for the live state. `functions` are the nonlinear parts of the costs and
    constraints, and `unpredictable` marks those whose lifted coordinate is of no use. `center` and
    `spread` describe the outputs, then the
    inputs. `rest` is the input assumed before the first step.
    """

    settings: Settings
    candidates: list[Candidate]
    predictor: Predictor
    guide: Predictor
    covariance: Array
    noise: Array
    filter_gain: Array
    functions: Program
    unpredictable: Array
    center: Array
    spread: Array
    rest: Array
    notes: list[str]
    dt: float
    state_names: list[str]
    input_names: list[str]


@one_thread
def select(data: Dataset, settings: Settings, carried: Sequence[tuple[str, Tree]] = ()) -> Selection:
    """Raises SettingError for settings that do not fit together, and DataError for data that is not exciting."""
    settings = _settled(data, settings)
    windows = Windows(data, settings.horizon, settings.past, settings.frame == "planar")
    tried = list(options(windows, settings, () if windows.planar else carried))
    notes = _check_excitation(tried[0], settings)
    pieces = excerpt(windows)
    ridges = RIDGES if settings.ridge == "auto" else (settings.ridge,)
    denoiser = Denoiser(pieces, windows.planar) if settings.denoise else None
    denoise = bool(denoiser and denoiser.noise.any())
    dealt = folds(windows, pieces, denoise)
    scores = [cross_validate(option.regression, dealt, ridges) for option in tried]
    best = choose(tried, scores)
    if denoise and settings.denoise == "auto":
        plain = folds(windows, pieces, False)
        smoothed = [Fold(fold.train, fold.recorded, fold.recorded) for fold in dealt]
        errors = [cross_validate(tried[best].regression, these, ridges).error for these in (smoothed, plain)]
        if errors[0] > 1.05 * errors[1]:  # what looked like noise was something else
            return select(data, dataclasses.replace(settings, denoise=False), carried)
    option, score = tried[best], scores[best]
    if not np.isfinite(score.error):
        raise DataError("The predictor overflows on held-out data. Use a smaller lifting or a larger ridge.")
    if score.error > 0.9:
        notes.append("On held-out data the predictor does little better than holding still. Run kb-deepc check.")
    fitted = windows.like(denoiser(data)) if denoiser and denoise else windows
    hankel = option.regression.hankel
    guide = Predictor(hankel, option.regression.gains(option.regression.moments(fitted), score.ridge))
    if option.method == "l-mpc":
        guide = LinearisedPredictor(hankel, get_plant(settings.plant))
    paper = settings.formulation == "paper" and option.method.endswith("deepc")
    functions = assemble([tree for _, tree in carried])
    center, size = _ranges(windows, functions)
    unpredictable = _unpredictable(guide, fitted, functions)
    notes += [
        f"The predictor cannot carry {brief(label)} as a lifted coordinate, so it is evaluated on the predicted states."
        for (label, _), poor in zip(carried, unpredictable, strict=True)
        if poor
    ]
    return Selection(
        dataclasses.replace(settings, method=option.method, lifting=option.lifting, ridge=score.ridge, denoise=denoise),
        [
            Candidate(o.method, o.lifting, s.ridge, s.error, o.step_time, o is option)
            for o, s in zip(tried, scores, strict=True)
        ],
        predictor=PaperPredictor(hankel, settings.lambda_g, settings.lambda_z) if paper else guide,
        guide=guide,
        covariance=score.covariance,
        noise=denoiser.noise if denoiser else np.zeros(data.nx),
        filter_gain=denoiser.gain if denoiser else np.ones(data.nx),
        functions=functions,
        unpredictable=unpredictable,
        center=center,
        spread=size,
        rest=windows.rest,
        notes=notes,
        dt=data.dt,
        state_names=data.state_names,
        input_names=data.input_names,
    )


def _settled(data: Dataset, settings: Settings) -> Settings:
    """Return `settings` with all that follows from other settings filled in."""
    causal = settings.formulation == "causal"
    changes: dict[str, object] = {}
    if settings.terminal == "auto":
        changes["terminal"] = "lqr" if causal and settings.q_terminal is None else "none"
    if settings.solver == "osqp":
        if settings.method.startswith("kb"):
            raise SettingError(f"osqp cannot solve {settings.method}, which is not convex. Use solver auto or ipopt.")
        changes["method"] = "kl-deepc" if settings.method == "auto" else settings.method
    if settings.method == "kl-io-deepc" and not settings.past:
        # Past samples stand in for the lifting, which takes as many of them as it has coordinates.
        terms = ("poly:2",) if settings.lifting == "auto" else settings.lifting
        changes["past"] = data.nx + len(expand(terms, data.state_names, Windows(data, 1).sample()))
    if settings.method == "l-mpc":
        plant = get_plant(settings.plant) if settings.plant else None
        if not plant or (len(plant.start), len(plant.u_max)) != (data.nx, data.nu):
            raise SettingError(
                f"l-mpc needs the equations of a plant with {data.nx} states and {data.nu} inputs. Set plant to one of "
                f"{', '.join(PLANTS)}, or use a method that learns from data."
            )
        changes |= {"past": 0, "frame": "world"}
    if not causal or (settings.past and settings.denoise == "auto"):  # past samples filter the noise themselves
        changes["denoise"] = False
    return Settings.parse(settings.plain() | changes)


def _check_excitation(option: Option, settings: Settings) -> list[str]:
    """The paper's form needs full rank. With a ridge it will do to have enough windows, and each input exciting."""
    hankel = option.regression.hankel
    windows, test = hankel.windows, rank_test(hankel)
    if test.exciting:
        return []
    if settings.formulation == "causal" and test.columns >= test.rows - test.structural:
        data = windows.data
        alone = (Dataset([(0 * x[:, 0], u[:, a]) for x, u in data.episodes], data.dt) for a in range(data.nu))
        if all(
            rank_test(Hankel(Windows(d, windows.length), (), bilinear=False, centered=True)).exciting for d in alone
        ):
            return [f"{test.summary()} Until then, predictions hold only for inputs like the recorded ones."]
    raise DataError(test.summary())


def _ranges(windows: Windows, functions: Program) -> tuple[Array, Array]:
    states = windows.sample()
    parts = states, np.nan_to_num(functions(states), posinf=0, neginf=0), windows.inputs
    size = np.concatenate([spread(part) for part in parts])
    if windows.planar:
        size[:2] = size[:2].max()
    return np.concatenate([part.mean(axis=0) for part in parts]), size


def _unpredictable(predictor: Predictor, windows: Windows, functions: Program) -> Array:
    """Return which functions' coordinates are predicted poorly, and worse than the function of the predicted state."""
    if windows.planar or not len(functions.results):
        return np.full(len(functions.results), True)
    (x, u), past, nx = windows.thinned(500).arrays(), windows.past, windows.data.nx
    outputs, true = predictor.outputs(x[:, : past + 1], u), functions(x[:, past:])
    guesses = outputs[:, :, nx:], functions(outputs[:, :, :nx]), true[:, :1]
    carried, evaluated, still = (np.nanmean(np.abs(guess - true[:, 1:]), axis=(0, 1)) for guess in guesses)
    return carried > (np.maximum(0.15 * still, 1.2 * evaluated) if predictor.layout.factors > 1 else 0.03 * still)
