"""What a column of the Hankel matrices is made of: all that a direct predictor needs besides its gains."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from functools import cached_property

from kb_deepc.arrays import Array
from kb_deepc.prediction.expressions import Tree
from kb_deepc.prediction.program import assemble
from kb_deepc.prediction.rollout import Layout


@dataclass(eq=False)
class Regressors:
    """The lifted state z is `trees` of the `nx` states. `readout` maps 1 and its first `predicted` to the outputs.

    A column starts with w, as `rollout` describes it, which has `rows` entries. `angles` gives the centre of each
    state that is the same after a full turn.
    """

    trees: Sequence[Tree]
    readout: Array
    input_center: Array
    nx: int
    past: int
    horizon: int
    bilinear: bool
    planar: bool
    angles: Mapping[int, float]

    def __post_init__(self) -> None:
        nz, nu = len(self.trees), len(self.input_center)
        self.layout = Layout(assemble(self.trees), self.input_center, self.past, self.horizon, 1 + nz * self.bilinear)
        self.context_size = 1 + nz + self.past * (nz + nu)
        self.step_size = nu * self.layout.factors
        self.rows = self.context_size + self.horizon * self.step_size
        self.predicted = int(self.readout.shape[1]) - 1

    def alone(self) -> "Regressors":
        """Return these regressors without whatever a subclass holds, such as the data."""
        return self if type(self) is Regressors else self._alone

    @cached_property
    def _alone(self) -> "Regressors":
        return Regressors(**{field.name: getattr(self, field.name) for field in fields(Regressors)})
