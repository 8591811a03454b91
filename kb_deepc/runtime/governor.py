"""The data of the reference governor (core/governor.h), and of the nearest steady state (core/admissible_target.h)."""

from typing import NamedTuple

import numpy as np

from kb_deepc.arrays import Array
from kb_deepc.runtime.binding import new_state
from kb_deepc.runtime.envelope_limits import Envelope
from kb_deepc.runtime.model import Model
from kb_deepc.runtime.ocp import ActiveSet

_MAX_LEAD = 1000.0  # r is kept within this many steps at the envelope's speed, or it would outweigh soft constraints
_MIN_LEAD = 10.0  # standard deviations: the floor of that distance, for a state that has hardly moved
_LARGE_ERROR = 5.0  # standard deviations of the one-step error, from which the envelope shrinks
_MIN_ERROR = 0.05  # of a state's usual change: the floor of that standard deviation


class TargetProblem(NamedTuple):
    """The steady-state problem that makes a setpoint admissible. mpc/setup/ builds it."""

    state: Array
    box: Array
    inner: Array
    forms: Array
    limits: Array
    margins: Array
    on_goal: Array
    weighted: Array
    variables: Array
    weights: Array
    drift: Array
    goal: Array
    nearest: Array
    point: Array
    last_step: Array
    values: Array
    jacobian: Array
    factor: Array
    unconstrained: Array
    step: Array
    active: ActiveSet


class Governor(NamedTuple):
    """The governor's data. `governed`, `rates`, `steady_map` and `inputs_recorded` are those of the `Envelope`."""

    state: Array
    governed: Array
    rates: Array
    most_lead: Array
    steady_map: Array
    inputs_recorded: bool
    large_error: Array
    expected: Array
    v: Array
    move: Array
    unconstrained: Array

    @classmethod
    def of(cls, model: Model, envelope: Envelope | None, error: Array, change: Array) -> "Governor":
        """Return a governor for `envelope`. With none, every reference passes unchanged.

        `error` and `change` (nx,) are the RMS of the one-step errors, and of the changes, in the recording.
        """
        shape, nx = model.shape, model.shape.nx
        steady_map, most_lead = np.zeros((nx, shape.width)), _MIN_LEAD * model.std[:nx]
        if envelope:
            steady_map[:, :nx], steady_map[:, shape.ny :] = np.hsplit(envelope.steady_map, [nx])
            steady_map[envelope.rates, :nx] = np.eye(nx)[envelope.rates]
            most_lead = np.maximum(most_lead, _MAX_LEAD * envelope.speed)
        return cls(
            state=new_state("GovernorState"),
            governed=np.flatnonzero(envelope.governed if envelope else []),
            rates=np.flatnonzero(envelope.rates if envelope else []),
            most_lead=most_lead,
            steady_map=steady_map,
            inputs_recorded=bool(envelope and envelope.inputs_recorded),
            large_error=_LARGE_ERROR * np.fmax(error, _MIN_ERROR * change),
            expected=np.zeros(nx),
            v=np.zeros((shape.steps, nx)),
            move=np.zeros((shape.steps, nx)),
            unconstrained=np.zeros(shape.size),
        )
