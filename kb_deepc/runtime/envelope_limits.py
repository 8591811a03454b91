"""The operating envelope, and its boxes for the reference governor (core/envelope.h). mpc/envelope.py finds it."""

from typing import NamedTuple

import numpy as np

from kb_deepc.arrays import Array
from kb_deepc.runtime.declarations import constant, integer
from kb_deepc.runtime.model import Model

_BOUNDED, _EXCEEDED = integer("BOUNDED"), integer("EXCEEDED")
_HYSTERESIS = constant("EXCEEDED_FACTOR")
_WIDENING = 1.25  # times the envelope: how far a plan may go to satisfy a constraint. Less relaxes constraints sooner
_MARGINS = 1.5, 1.02  # times the noise margin that `BOUNDED` and `EXCEEDED` keep from the user's state bounds


class Envelope(NamedTuple):
    """The operating envelope. Its arrays are (nx,) unless they say otherwise."""

    exact: bool  # whether the predictor's error is negligible, so that it is trusted everywhere
    steady: Array  # marks the states at any level of which the plant can rest, such as positions
    governed: Array  # marks the steady states that have a weight in the cost
    rates: Array  # marks the other weighted states, such as velocities
    speed: Array  # the largest change of a steady state in one step
    center: Array  # the other states must stay within `radius` of this
    radius: Array
    lowest: Array  # a goal for a steady state must lie from here to `highest`
    highest: Array
    steady_map: Array  # (nx, nx + nu): the change of the equilibrium (x, u) for a unit change of each governed state
    inputs: Array  # (2, nu): the range of the inputs
    nonlinear: Array  # (nu,): marks the inputs in which the predictor is nonlinear beyond that range
    inputs_recorded: bool  # whether the input bounds lie within that range


class EnvelopeLimits(NamedTuple):
    """The envelope as four boxes on the columns of a trajectory array."""

    watched: Array
    steady: Array
    angular: Array
    limits: Array
    scale: Array

    @classmethod
    def of(cls, model: Model, envelope: Envelope | None, bounds: Array, margins: Array) -> "EnvelopeLimits":
        """Return the boxes of `envelope`, for the states' `bounds` and their `margins`, both (2, nx)."""
        shape, nx, sides = model.shape, model.shape.nx, np.array([[-1.0], [1.0]])
        watched, steady = np.zeros((2, shape.width), dtype=bool)
        limits = np.zeros((4, 2, shape.width))
        if envelope:
            watched[:nx], watched[shape.ny :], steady[:nx] = True, envelope.nonlinear, envelope.steady
            watched &= not envelope.exact and envelope.governed.any()
            center, radius = np.zeros((2, shape.width))
            center[:nx] = np.where(envelope.steady, 0, envelope.center)
            center[shape.ny :] = envelope.inputs.mean(axis=0)
            radius[:nx] = np.where(envelope.steady, envelope.speed, envelope.radius)
            radius[shape.ny :] = np.ptp(envelope.inputs, axis=0) / 2
            limits[:] = [center + sides * widening * radius for widening in (1.0, _WIDENING, 1.0, _HYSTERESIS)]
            for kind, share in zip((_BOUNDED, _EXCEEDED), _MARGINS, strict=True):
                wide = limits[kind, :, :nx]
                within = np.clip(wide, *(bounds - sides * share * margins))
                wide[:] = np.where(envelope.steady | (within[0] >= within[1]), wide, within)
        return cls(np.flatnonzero(watched), steady, np.isin(np.arange(shape.width), model.angles), limits, np.ones(1))
