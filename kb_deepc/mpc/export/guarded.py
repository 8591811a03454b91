"""Puts a workspace together with the guards on states and on position commands."""

import numpy as np

from kb_deepc.mpc.problem import Problem
from kb_deepc.mpc.provenance import Provenance
from kb_deepc.mpc.setup.guards import build_limiter, build_validator
from kb_deepc.mpc.tracking_metric import TrackingMetric
from kb_deepc.runtime.binding import new_state
from kb_deepc.runtime.guards import GuardedController
from kb_deepc.runtime.workspace import Workspace
from kb_deepc.settings import Settings


def guarded_controller(
    work: Workspace, metric: TrackingMetric, origin: Provenance, problem: Problem, settings: Settings
) -> GuardedController:
    nx, safe = len(work.measured), np.clip(0.0, problem.u_min, problem.u_max)
    return GuardedController(
        state=new_state("GuardedState"),
        work=work,
        validates=True,
        validator=build_validator(work, metric, origin),
        limiter=build_limiter(problem, settings, [], [], np.zeros(0), []),
        servo_inputs=np.zeros(0, dtype=int),
        servo_states=np.zeros(0, dtype=int),
        servo_error=np.zeros(0),
        safe=safe,
        resting=np.where(metric.transient, work.ocp.model.center[:nx], np.nan),
        tolerance=np.where(problem.weighted_states, 0.02 * np.ptp(origin.recording.state_range, axis=0), np.inf),
        blank=np.zeros(nx),
        stops_by_itself=work.ocp.model.planar and not metric.transient.any(),
        stop=np.zeros(nx),
        command=safe.copy(),
        previous=safe.copy(),
    )
