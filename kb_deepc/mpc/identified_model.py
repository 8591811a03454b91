"""The result of system identification: a predictor, and the statistics of its errors and of the data."""

from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np

from kb_deepc.arrays import Array
from kb_deepc.mpc.predictors.base import Predictor, Scaling
from kb_deepc.mpc.predictors.implicit import ImplicitPredictor
from kb_deepc.runtime.adaptation import Prior

LEVELS = 96  # quantiles that are kept. The probabilities of two neighbours differ by 8% at most


class ResidualQuantiles(NamedTuple):
    """Quantiles of the absolute prediction errors on held-out data."""

    sizes: Array  # (LEVELS, steps, nx)
    risks: Array  # (LEVELS,): an error exceeds sizes[i] with a probability of at most risks[i]
    true_share: Array  # (steps, nx): the share of a closed-loop error that remains once measurement noise is removed


@dataclass(frozen=True)
class IdentifiedModel:
    """All that a controller keeps of the data."""

    predictor: Predictor  # causal. With `formulation: paper` it only gives the first guess and checks the constraints
    paper: ImplicitPredictor | None  # the predictor that plans with `formulation: paper`
    covariance: Array  # (nx, n, n): of each state's held-out errors over n steps
    noise: Array  # the standard deviation of the measurement noise
    filter_gain: Array  # of the state filter
    evaluated: Array  # marks the nonlinear outputs that are computed from the predicted state, and are not lifted
    scaling: Scaling
    rest: Array  # the input assumed before the first step
    roughness: Array  # the mean square of each recorded input's first and second differences
    findings: list[str]  # what was identified, in words
    notes: list[str]  # warnings
    dt: float
    state_names: list[str]
    input_names: list[str]
    residuals: ResidualQuantiles | None = None  # None for a candidate of model selection
    prior: Prior | None = None  # only with `adapt`

    def __post_init__(self) -> None:
        for name in (field.name for field in fields(self) if field.type is Array):
            # Use the type and memory order of a loaded file, so that a saved controller rounds identically.
            array = np.asarray(getattr(self, name), dtype=bool if name == "evaluated" else float, order="C")
            object.__setattr__(self, name, array)

    def full_history(self, states: Array, inputs: Array, earlier: Array) -> tuple[Array, Array]:
        """Return `states` and `inputs` as a batch of one, cut or padded to exactly `past` earlier samples.

        Before the first state, the plant is taken to have rested under the input `earlier`.
        """
        missing = self.predictor.past + 1 - len(states)
        if missing <= 0:
            return states[None, -missing:], inputs[None, -missing:]
        return np.vstack([states[:1]] * missing + [states])[None], np.vstack([earlier] * missing + [inputs])[None]
