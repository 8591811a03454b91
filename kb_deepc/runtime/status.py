"""The ways in which a step can end, as core/status.h explains them."""

from kb_deepc.runtime.declarations import ENUMS, integer

OPTIMAL, ITERATION_LIMIT, FAILED = integer("OPTIMAL"), integer("ITERATION_LIMIT"), integer("FAILED")
SOFTENED, HELD, REFUSED = integer("SOFTENED"), integer("HELD"), integer("REFUSED")
# A `Plan` has one word for all the ways of stopping short of the optimum.
_STOPPED_SHORT = ("ACTIVE_SET_LIMIT", "STALLED")
STATUSES = tuple("iteration_limit" if name in _STOPPED_SHORT else name.lower() for name in ENUMS["Status"])
