"""The initial guesses of multistart (core/multistart.h)."""

from typing import NamedTuple

import numpy as np

from kb_deepc.arrays import Array
from kb_deepc.runtime.binding import new_state
from kb_deepc.runtime.declarations import integer
from kb_deepc.runtime.ocp import ActiveSet, Iterate, Ocp

_GUESSES = 509  # drawn once, and used in rotation. A prime, so that the batches differ on each round
_PIECES, _EFFORT = integer("PIECES"), integer("ITERATION_EFFORT")
_SHORTEST = 0.1  # of the lookahead: the shortest random part of a guess
_DRAWN, _CLIPPED = 4, 2  # standard deviations: inputs are drawn wide and clipped, so half of them lie at the clip


class Multistart(NamedTuple):
    """The guesses, and the one candidate in progress."""

    state: Array
    candidate: Iterate
    lengths: Array
    levels: Array
    effort: int
    warm_effort: int

    @classmethod
    def of(cls, ocp: Ocp, iterate: Iterate, iterations: int, warm_iterations: int) -> "Multistart":
        """Draw the guesses, from a fixed seed."""
        shape, state = ocp.model.shape, new_state("MultistartState")
        if not iterations:  # the candidate then serves only the governor, at a cold start, when `iterate` is idle
            unused = ActiveSet.empty(0, 0, 0)
            candidate = iterate._replace(state=iterate.state.copy(), trajectory=np.zeros(shape.size), active=unused)
            return cls(state, candidate, np.zeros(0, dtype=int), np.zeros(0), 0, 0)
        rng = np.random.default_rng(0)
        levels = np.clip(rng.uniform(-_DRAWN, _DRAWN, (_GUESSES, _PIECES, shape.nu)), -_CLIPPED, _CLIPPED)
        levels = ocp.model.center[shape.ny :] + ocp.model.std[shape.ny :] * levels
        lengths = np.ceil(shape.steps * _SHORTEST ** rng.random(_GUESSES)).astype(int)
        return cls(state, Iterate.empty(ocp), lengths, levels, iterations * _EFFORT, warm_iterations * _EFFORT)
