"""The regressor vector w of a multi-step predictor, (z_1, ..., z_N) = w @ gains. Its layout is defined here:

    w   = (c, s_0, ..., s_{N-1})
    c   = (1, z_0, the last `past` changes of z, the last `past` inputs)    each oldest first
    s_i = u_i (x) (1, z_i) if the predictor is bilinear, else u_i

z is the lifted state, (x) is the Kronecker product, and inputs are measured from their centre. The context c is known
when a plan is made. s_i holds the paper's u_i and v_i, so w is one column of its [Z_0; U; V], with the rows in order
of time. runtime/core/rollout.h follows the same layout.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from kb_deepc.arrays import Array
from kb_deepc.expressions.algebra import ONE, add, compose, multiply, subtract
from kb_deepc.expressions.parser import Tree, number
from kb_deepc.runtime.rollout import RegressorLayout
from kb_deepc.runtime.tape import assemble


class RegressorIndex(NamedTuple):
    """The indices of each part of w. The constant is at 0."""

    z: Array  # (nz,)
    changes: Array  # (past, nz)
    inputs: Array  # (past, nu)
    steps: Array  # (N, nu, 1 + nz) if bilinear, else (N, nu, 1)


@dataclass(eq=False)
class Regressors:
    """The structure of a multi-step predictor: everything except its gains.

    `trees` are the expressions of z in the `nx` states. Only the first `predicted` coordinates of z are predicted, and
    `readout` maps 1 and those to the outputs. w has `rows` entries. `planar` and `angles` are as in `Windows`.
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
        nz, nu, past = len(self.trees), len(self.input_center), self.past
        factors = 1 + nz if self.bilinear else 1
        self.lift = assemble(self.trees)
        self.layout = RegressorLayout(self.lift, self.input_center, past, self.horizon, factors)
        self.predicted = int(self.readout.shape[1]) - 1
        self.context_size = 1 + nz + past * (nz + nu)
        self.rows = self.context_size + self.horizon * nu * factors

    @cached_property
    def index(self) -> RegressorIndex:
        nz, nu, past = len(self.trees), len(self.input_center), self.past
        z, changes, inputs, s = np.split(np.arange(1, self.rows), np.cumsum([nz, past * nz, past * nu]))
        return RegressorIndex(z, changes.reshape(past, nz), inputs.reshape(past, nu), s.reshape(self.horizon, nu, -1))

    @cached_property
    def without_data(self) -> "Regressors":
        """A plain `Regressors` copy of a subclass such as `Hankel`, so that a predictor does not retain the data."""
        return Regressors(**{field.name: getattr(self, field.name) for field in fields(Regressors)})

    def stack(self, z: Array, u: Array) -> Array:
        """Return (c, s_0, ..., s_{n-1}) for lifted states `z` (B, >= past+n, nz) and inputs `u` (B, past+n, nu)."""
        past, u = self.past, u - self.input_center
        parts = [np.ones(len(z)), z[:, past], np.diff(z[:, : past + 1], axis=1), u[:, :past]]
        c = np.hstack([part.reshape(len(z), -1) for part in parts])
        return self.from_context(c, self.step_factors(z[:, past : u.shape[1]]), u[:, past:])

    def step_factors(self, z: Array) -> Array:
        """Return what multiplies u_i in s_i, for `z` (..., n, nz): (1, z_i) if the predictor is bilinear, else 1."""
        return np.concatenate([np.ones((*z.shape[:-1], 1)), z[..., : self.layout.factors - 1]], axis=-1)

    @staticmethod
    def from_context(c: Array, factors: Array, u: Array) -> Array:
        """Return (c, s_0, ..., s_{n-1}) for the `step_factors` and the centred inputs `u` (..., n, nu)."""
        steps = u[..., None] * factors[..., None, :]
        return np.concatenate([c, steps.reshape(*c.shape[:-1], -1)], axis=-1)

    def expressions(self, x: Sequence[Sequence[Tree]], u: Sequence[Sequence[Tree]]) -> list[Tree]:
        """Return (c, s_0) as expression trees, given those of the last past+1 states and inputs."""
        z = [[compose(tree, state) for tree in self.trees] for state in x]
        u = [[add(value, number(-center)) for value, center in zip(row, self.input_center, strict=True)] for row in u]
        affine = [ONE, *z[-1]]
        changes = [subtract(b, a) for before, after in pairwise(z) for a, b in zip(before, after, strict=True)]
        step = [multiply(value, factor) for value in u[-1] for factor in affine[: self.layout.factors]]
        return [*affine, *changes, *(value for row in u[:-1] for value in row), *step]


def multistep_gains(regressors: Regressors, one_step: Array) -> Array:
    """Return the N-step gains that result from iterating the model z_1 = z_0 + (c, s_0) @ one_step."""
    index, identity = regressors.index, np.eye(regressors.rows)
    # Each quantity is a linear map of w, with a column for each of its entries.
    one, z, changes, inputs = (identity[:, np.ravel(part)] for part in (0, index.z, index.changes, index.inputs))
    future = []
    for step in index.steps:
        change = np.hstack([one, z, changes, inputs, identity[:, step.ravel()]]) @ one_step
        z = z + change
        changes = np.hstack([changes, change])[:, len(index.z) :]
        inputs = np.hstack([inputs, identity[:, step[:, 0]]])[:, len(step) :]
        future.append(z[:, : regressors.predicted])
    return np.ascontiguousarray(np.hstack(future))
