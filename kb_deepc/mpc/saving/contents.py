"""Saving and loading a controller. Every field is validated on reading, before compiled code sees it.

The quoted names here and in `predictors` are the file format. They do not follow the names of Python's attributes.
"""

import math
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from kb_deepc.arrays import Array
from kb_deepc.errors import DataError, brief
from kb_deepc.expressions.algebra import ONE
from kb_deepc.mpc.data_summary import DataSummary
from kb_deepc.mpc.identified_model import LEVELS, IdentifiedModel, ResidualQuantiles
from kb_deepc.mpc.nonlinear_outputs import NonlinearOutputs, Symbols
from kb_deepc.mpc.predictors.base import Predictor, Scaling
from kb_deepc.mpc.predictors.narx import NarxPredictor
from kb_deepc.mpc.provenance import ANSWERS, Provenance, Verdict
from kb_deepc.mpc.saving import archive
from kb_deepc.mpc.saving.fields import DocumentField, StoredArrays, tree_to_json
from kb_deepc.mpc.saving.predictors import Stored, read_multistep, read_narx, write_predictor
from kb_deepc.mpc.time_budget import check_size
from kb_deepc.runtime.adaptation import Prior
from kb_deepc.settings import Settings

_CREST_FACTOR = 3.0  # the usual ratio of the largest recorded change to its RMS
_NEVER_AUTO = ("method", "lifting", "lookahead", "past", "angles", "delay", "caution", "terminal")  # saved resolved


class SavedController(NamedTuple):
    """All that a `Controller` is built from. `settings` are the resolved ones."""

    model: IdentifiedModel
    outputs: NonlinearOutputs
    settings: Settings
    origin: Provenance
    verdict: Verdict | None


def save(contents: SavedController, path: str | os.PathLike[str]) -> None:
    """Write the controller to a file, after checking that it can be read back. Raises KbDeepcError."""
    file, verdict = _file(path), contents.verdict
    if not (verdict is None or isinstance(verdict, Verdict)):
        raise DataError(f"verdict must be None or a Verdict(answer, reason), not {brief(verdict)}.")
    document, arrays = _write(contents)
    try:
        _read(DocumentField(document, ""), StoredArrays(arrays))
    except archive.FormatError as error:
        raise DataError(f"This controller cannot be saved: {error}. Run kb-deepc check on its data.") from None
    archive.write(archive.pack(document, arrays), file)


@contextmanager
def opened(path: str | os.PathLike[str]) -> Iterator[SavedController]:
    """Yield what a file holds. Raises DataError, also if the caller's block fails to build a controller from it."""
    file = _file(path)
    content = archive.read(file)
    with archive.reporting_damage(file):
        version, document, arrays = archive.unpack(content, file)
        if version == 1:
            _migrate(DocumentField(document, ""), arrays)
        yield _read(DocumentField(document, ""), StoredArrays(arrays))


def _migrate(document: DocumentField, arrays: dict[str, Array]) -> None:
    """Upgrade a version 1 file. It was validated without an operating envelope, so it gets `envelope: none`."""
    for name in ("settings", "asked"):
        document.at(name).of(dict)["envelope"] = "none"
    nx = len(document.at("state_names").each())
    arrays["most_change"] = _CREST_FACTOR * StoredArrays(arrays).get("change", (nx,))


def _file(path: object) -> Path:
    if not isinstance(path, str | os.PathLike) or not str(path) or "\0" in str(path):
        raise DataError(f"A controller's file must be given by its path, not {brief(path)}.")
    return Path(os.path.expanduser(path))


def _write(contents: SavedController) -> Stored:
    model, provenance, verdict = contents.model, contents.origin, contents.verdict
    summary, quantiles = provenance.recording, model.residuals
    predictor, arrays = write_predictor(model.predictor, model.paper)
    document: dict[str, object] = {
        "verdict": verdict and {"answer": verdict.answer, "reason": verdict.reason},
        "fingerprint": summary.fingerprint,
        "dt": model.dt,
        "state_names": model.state_names,
        "input_names": model.input_names,
        "settings": {name: _finite(value) for name, value in contents.settings.plain().items()},
        "asked": {name: _finite(value) for name, value in provenance.asked.plain().items()},
        "findings": model.findings,
        "notes": model.notes,
        "turn_speed": summary.turn_speed,
        "pivots": summary.pivots,
        "constraint_terms": [[label, tree_to_json(tree)] for label, tree in contents.outputs.symbols.terms],
        "predictor": predictor,
    }
    assert quantiles
    arrays |= {"covariance": model.covariance, "noise": model.noise, "filter_gain": model.filter_gain}
    arrays |= {"evaluated": model.evaluated, "rest": model.rest, "roughness": model.roughness}
    arrays |= {"center": model.scaling.center, "spread": model.scaling.std}
    arrays |= {"miss_sizes": quantiles.sizes, "miss_risks": quantiles.risks, "miss_true_share": quantiles.true_share}
    if model.prior:
        arrays |= {"prior_gram": model.prior.gram, "prior_levels": model.prior.levels}
    arrays |= {"state_range": summary.state_range, "input_range": summary.input_range}
    arrays |= {"change": summary.change, "following": summary.following, "sag": summary.sag}
    return document, arrays | {"step_error": provenance.step_error, "most_change": provenance.most_change}


def _finite(value: object) -> object:
    """Return a setting with each infinity as text, since JSON has no infinity."""
    if isinstance(value, list):
        return list(map(_finite, value))
    return str(value) if isinstance(value, float) and math.isinf(value) else value


def _read(document: DocumentField, arrays: StoredArrays) -> SavedController:
    summary = _read_summary(document, arrays)
    nx = len(summary.state_names)
    settings, asked = (Settings.parse(document.at(name).of(dict)) for name in ("settings", "asked"))
    document.at("settings").require("auto" not in map(settings.plain().get, _NEVER_AUTO), "free of auto")
    document.at("state_names").require(settings.frame != "planar" or nx >= 3, "a pose in the planar frame")
    entries = (entry.each(2) for entry in document.at("constraint_terms").each())
    terms = [(label.of(str), tree.tree(nx)) for label, tree in entries]
    outputs = NonlinearOutputs(Symbols(summary.state_names, summary.input_names, terms), settings)
    model = _read_model(document, arrays, settings, summary, len(outputs.functions))
    provenance = Provenance(asked, summary, arrays.get("step_error", (nx,)), arrays.get("most_change", (nx,)))
    return SavedController(model, outputs, settings, provenance, _read_verdict(document.at("verdict")))


def _read_summary(document: DocumentField, arrays: StoredArrays) -> DataSummary:
    states, inputs = (_read_names(document.at(name)) for name in ("state_names", "input_names"))
    fingerprint, dt, turn_speed = (document.at(name) for name in ("fingerprint", "dt", "turn_speed"))
    fingerprint.require(re.fullmatch("[0-9a-f]{64}", fingerprint.of(str)), "a SHA-256")
    for field in (dt, turn_speed):
        field.require(field.real() > 0, "positive")
    nx, nu = len(states), len(inputs)
    return DataSummary(
        fingerprint=fingerprint.of(str),
        dt=dt.real(),
        state_names=states,
        input_names=inputs,
        state_range=arrays.get("state_range", (2, nx)),
        input_range=arrays.get("input_range", (2, nu)),
        change=arrays.get("change", (nx,)),
        following=arrays.get("following", (nu, nx), infinite=True),
        sag=arrays.get("sag", (nu, nx)),
        turn_speed=turn_speed.real(),
        pivots=document.at("pivots").of(bool),
    )


def _read_names(field: DocumentField) -> list[str]:
    names = field.texts()
    field.require(names and all(names) and len(set(names)) == len(names), "different names")
    return names


def _read_model(
    document: DocumentField, arrays: StoredArrays, settings: Settings, summary: DataSummary, functions: int
) -> IdentifiedModel:
    nx, nu, is_narx = len(summary.state_names), len(summary.input_names), settings.method == "kb-chained"
    check_size(settings.lags, settings.steps, 1 if is_narx else settings.steps, nx, nu)
    field = document.at("predictor")
    predictor: Predictor
    if is_narx:
        predictor, implicit = read_narx(field, arrays, settings, nx, nu), None
    else:
        predictor, implicit = read_multistep(field, arrays, settings, (nx, nu, functions), summary.dt)
    steps = settings.horizon if is_narx else settings.steps  # over which the predictor was validated
    columns = (nx + functions + nu,)
    return IdentifiedModel(
        predictor=predictor,
        paper=implicit,
        covariance=arrays.get("covariance", (nx, steps, steps)),
        noise=arrays.get("noise", (nx,)),
        filter_gain=arrays.get("filter_gain", (nx,)),
        evaluated=arrays.get("evaluated", (functions,), bool),
        scaling=Scaling(arrays.get("center", columns), arrays.positive("spread", columns)),
        rest=arrays.get("rest", (nu,)),
        roughness=arrays.get("roughness", (2, nu)),
        residuals=ResidualQuantiles(
            sizes=arrays.positive("miss_sizes", (LEVELS, steps, nx), or_zero=True),
            risks=arrays.positive("miss_risks", (LEVELS,)),
            true_share=arrays.positive("miss_true_share", (steps, nx), or_zero=True),
        ),
        prior=_read_prior(arrays, predictor) if settings.adapt else None,
        findings=document.at("findings").texts(),
        notes=document.at("notes").texts(),
        dt=summary.dt,
        state_names=summary.state_names,
        input_names=summary.input_names,
    )


def _read_prior(arrays: StoredArrays, predictor: Predictor) -> Prior:
    if isinstance(predictor, NarxPredictor) and predictor.terms[:1] != [ONE]:
        raise archive.FormatError("predictor.terms must start with the constant 1")
    outputs, terms = predictor.correction(0).support.shape
    return Prior(gram=arrays.get("prior_gram", (terms, terms)), levels=arrays.positive("prior_levels", (4, outputs)))


def _read_verdict(field: DocumentField) -> Verdict | None:
    if field.value is None:
        return None
    field.at("answer").require(field.at("answer").value in ANSWERS, f"one of {', '.join(ANSWERS)}")
    return Verdict._make([field.at("answer").of(str), field.at("reason").of(str)])
