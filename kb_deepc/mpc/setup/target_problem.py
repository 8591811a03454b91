"""Sets up the steady-state problem of runtime/core/admissible_target.h."""

import numpy as np

from kb_deepc.arrays import Array
from kb_deepc.mpc.constraint_tightening import Margins
from kb_deepc.mpc.problem import Problem
from kb_deepc.runtime.binding import new_state
from kb_deepc.runtime.envelope_limits import Envelope
from kb_deepc.runtime.governor import TargetProblem
from kb_deepc.runtime.model import Model
from kb_deepc.runtime.ocp import ActiveSet

_GOAL_WEIGHT = 1e-6  # on x - r. f(x, u) - x has the weight 1, and so is nearly an equality constraint
_MAX_MARGIN = 0.25  # of the distance between a state's two bounds


def build_target_problem(
    problem: Problem, model: Model, margins: Margins, envelope: Envelope | None, drift: Array, enabled: bool
) -> TargetProblem:
    """Return the problem under the constraints of the horizon's last step, or under none unless `enabled`."""
    shape, nx, weighted = model.shape, model.shape.nx, problem.weighted_states
    bounded = [(form, limits[-1]) for form, limits in problem.inequalities if np.isfinite(limits[-1]) and enabled]
    forms, tightening = np.zeros((len(bounded), shape.width)), np.zeros(len(bounded))
    box = np.full((2, nx), np.inf) * [[-1], [1]]
    inner, transient = box.copy(), ~envelope.steady if envelope else np.zeros(nx, dtype=bool)
    for i, (form, limit) in enumerate(bounded):
        forms[i, list(form.outputs)] = list(form.outputs.values())
        forms[i, [shape.ny + a for a in form.inputs]] = list(form.inputs.values())
        if forms[i, nx:].any() or forms[i, :nx][~transient].any():  # a velocity at rest has no room for a margin
            tightening[i] = margins.at_rest(form, limit)
    limits = np.array([limit - form.constant for form, limit in bounded], dtype=float)
    is_bound = (np.count_nonzero(forms, axis=1) == 1) & forms[:, :nx][:, weighted].any(axis=1)
    for i in np.flatnonzero(is_bound).tolist():
        j = int(np.flatnonzero(forms[i])[0])
        side, tighter = (1, min) if forms[i, j] > 0 else (0, max)
        tightening[i] = min(tightening[i], _MAX_MARGIN * (problem.x_max[j] - problem.x_min[j]) * abs(forms[i, j]))
        box[side, j] = tighter(box[side, j], limits[i] / forms[i, j])
        inner[side, j] = tighter(inner[side, j], (limits[i] - tightening[i]) / forms[i, j])
    if envelope:
        box, inner = (np.clip([envelope.lowest, envelope.highest], *part) for part in (box, inner))
    given = np.isfinite(model.measure(np.where(weighted, model.center[:nx], np.nan)))
    variables = np.r_[:nx, shape.ny : shape.width]
    weights = (problem.q[-1] + problem.q_terminal) * np.outer(model.std[:nx], model.std[:nx])
    size = len(variables)
    return TargetProblem(
        state=new_state("TargetProblemState"),
        box=box,
        inner=inner,
        forms=forms,
        limits=limits,
        margins=tightening,
        on_goal=np.count_nonzero(forms[:, np.r_[~given, np.ones(shape.nu, dtype=bool)]], axis=1) == 0,
        weighted=weighted.copy(),
        variables=variables,
        weights=_GOAL_WEIGHT * weights / (weights.max() or 1.0),
        drift=drift,
        goal=np.full(nx, np.nan),
        nearest=np.zeros(nx),
        point=np.zeros(shape.width),
        last_step=np.zeros(size),
        values=np.zeros(nx + len(limits)),
        jacobian=np.zeros((size, nx + len(limits))),
        factor=np.zeros((size, size)),
        unconstrained=np.zeros(size),
        step=np.zeros(size),
        active=ActiveSet.empty(len(limits), size, len(limits)),
    )
