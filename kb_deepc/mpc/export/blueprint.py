"""What an export is made from. None of it changes in a step, so exporting cannot disturb a running controller."""

import re
from typing import NamedTuple

from kb_deepc.arrays import Array
from kb_deepc.mpc.identified_model import IdentifiedModel
from kb_deepc.mpc.problem import Problem
from kb_deepc.mpc.provenance import Provenance
from kb_deepc.mpc.safety import Servos
from kb_deepc.mpc.tracking_metric import TrackingMetric
from kb_deepc.settings import Settings


class Blueprint(NamedTuple):
    """The constant parts of a `Controller`."""

    problem: Problem
    identified: IdentifiedModel
    settings: Settings
    origin: Provenance
    metric: TrackingMetric

    def relations(self) -> dict[str, list[int]]:
        """Return the states in each algebraic relation, such as `c^2 + s^2 = 1`."""
        names = [{name, f"x{j + 1}"} for j, name in enumerate(self.identified.state_names)]
        relations = () if self.settings.relations == "auto" else self.settings.relations
        words = {text: set(re.findall(r"\w+", text)) for text in relations}
        return {text: [j for j, known in enumerate(names) if known & words[text]] for text in words}


class PlantSafety(NamedTuple):
    """What the guards must know of the plant. It comes from a node's parameters, or from `infer_safety`."""

    servos: Servos
    safe: Array  # (nu,): the safe input, with NaN for a servo that is to hold its position
    resting: Array  # (nx,): the state at rest, with NaN where the present value will do
    tolerance: Array  # (nx,): within which a state counts as at its reference
    rates: list[int]  # the states that are velocities
