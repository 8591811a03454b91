"""Puts a new workspace together with the guards on states and on position commands."""

import numpy as np

from kb_deepc.errors import SettingError
from kb_deepc.mpc.export.blueprint import Blueprint, PlantSafety
from kb_deepc.mpc.setup.builder import WorkspaceBuilder
from kb_deepc.mpc.setup.guards import build_limiter, build_validator, servo_margin
from kb_deepc.mpc.solvers import needs_general_step
from kb_deepc.runtime.binding import new_state
from kb_deepc.runtime.guards import GuardedController, PositionServos
from kb_deepc.settings import Settings


def check_exportable(settings: Settings) -> None:
    """Raise SettingError for a controller whose step needs Python."""
    if settings.method == "l-mpc":
        raise SettingError(
            "method: l-mpc cannot be exported, as it linearises the plant's equations in Python. Use another method."
        )
    if settings.formulation == "paper":
        raise SettingError(
            "formulation: paper cannot be exported, as it needs OSQP or IPOPT. Use formulation: causal, the default."
        )
    if needs_general_step(settings):
        raise SettingError(f"solver: {settings.solver} cannot be exported. Use solver: auto, the default.")


def guarded_controller(blueprint: Blueprint, safety: PlantSafety, guards: bool) -> GuardedController:
    """Without `guards`, no finite measurement is doubted and no command is limited."""
    problem, identified, settings, origin, metric = blueprint
    work = WorkspaceBuilder(problem, identified, settings, origin).build()
    model, servos = work.ocp.model, safety.servos
    margin = servo_margin(servos.inputs, servos.steady_error, origin.recording)
    limited = (servos.inputs, servos.states, margin) if guards else ([], [], margin[:0])
    # A NARX model with lags finds its own first input. Otherwise the recording's mean is assumed, far from a servo.
    assumes_mean = model.is_multistep or not model.shape.past or np.isfinite(problem.du_max[servos.inputs]).any()
    return GuardedController(
        state=new_state("GuardedState"),
        work=work,
        validates=guards,
        validator=build_validator(work, metric, origin),
        limiter=build_limiter(problem, settings, *limited, safety.rates),
        servos=PositionServos(
            np.array(servos.inputs, dtype=int),
            np.array(servos.states, dtype=int),
            servos.steady_error,
            margin if guards else np.full(len(margin), np.inf),
            blank=np.zeros(len(margin)),
            pose=np.zeros(len(margin)),
        ),
        safe=safety.safe,
        resting=safety.resting,
        tolerance=safety.tolerance,
        stops_by_itself=bool(servos.inputs) or (model.planar and not (safety.rates or metric.transient.any())),
        needs_first_input=bool(guards and servos.inputs and assumes_mean),
        stop=np.zeros(model.shape.nx),
        command=safety.safe.copy(),
        previous=np.zeros(model.shape.nu),
        lowest=np.zeros(model.shape.nu),
        highest=np.zeros(model.shape.nu),
    )
