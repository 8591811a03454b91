"""The data of the multi-step (DeePC) predictor's roll-out (core/rollout.h)."""

from typing import NamedTuple

import numpy as np

from kb_deepc.arrays import Array
from kb_deepc.runtime.tape import Tape


class RegressorLayout(NamedTuple):
    """The structure of the regressor w."""

    tape: Tape
    input_center: Array
    past: int
    horizon: int
    factors: int


class Rollout(NamedTuple):
    """The vectors of one roll-out, and its work arrays."""

    c: Array
    u: Array
    z: Array
    jacobian: Array
    on_z: Array
    through_z: Array
    s: Array
    nz: int

    @classmethod
    def empty(cls, layout: RegressorLayout, gains: Array) -> "Rollout":
        nu, future = len(layout.input_center), gains.shape[1]
        inputs = layout.horizon * nu
        return cls(
            c=np.zeros(max(len(gains) - inputs * layout.factors, 0)),
            u=np.zeros(inputs),
            z=np.zeros(future + future // layout.horizon),
            jacobian=np.zeros((inputs, future)),
            on_z=np.zeros(future),
            through_z=np.zeros((layout.factors - 1, future)),
            s=np.zeros(nu * layout.factors),
            nz=future // layout.horizon,
        )
