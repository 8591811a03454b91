"""The multi-step predictor, which gives all outputs over the horizon from one matrix of gains:

    (z_1, ..., z_N) = w @ gains,    y_i = readout @ (1, z_i)

`regressors` defines w. The gains are causal, so one pass in order of time yields each z_i before w needs it. They hold
in the *local frame*: angles lie within half a turn of their centres, and a planar pose is relative to the present one.
"""

from collections.abc import Sequence

import numpy as np

from kb_deepc import frames
from kb_deepc.arrays import Array
from kb_deepc.expressions.algebra import ZERO, add, combine, compose, subtract, variable, variables
from kb_deepc.expressions.parser import Tree, number
from kb_deepc.expressions.planar import local_trees, world_trees
from kb_deepc.mpc.predictors.base import Predictor, Scaling
from kb_deepc.mpc.predictors.regressors import Regressors
from kb_deepc.runtime.actuator_limits import ActuatorLimits
from kb_deepc.runtime.adaptation import Correction
from kb_deepc.runtime.library import call
from kb_deepc.runtime.model import Model, variable_indices
from kb_deepc.runtime.rollout import Rollout
from kb_deepc.runtime.tape import assemble
from kb_deepc.runtime.trajectory import Dimensions


class MultistepPredictor(Predictor):
    def __init__(self, regressors: Regressors, gains: Array) -> None:
        self.regressors, self.gains = regressors.without_data, np.ascontiguousarray(gains)
        self.layout, self.readout = regressors.layout, regressors.readout
        self.past, self.planar, self.angles = regressors.past, regressors.planar, regressors.angles
        self.nx, self.nu = regressors.nx, len(regressors.input_center)
        self.all_angles = [2, *self.angles] if self.planar else list(self.angles)
        self.limits = ActuatorLimits.none(self.nu)

    @np.errstate(all="ignore")
    def predict(self, x: Array, u: Array) -> Array:
        """Return states (B, n, nx), for n up to the horizon N."""
        steps, centred = u.shape[1] - self.past, frames.centred(x, self.past, self.angles)
        u = np.pad(u, ((0, 0), (0, self.layout.horizon - steps), (0, 0)), mode="edge")
        local = frames.to_local(centred, self.past) if self.planar else centred
        states = self.outputs(local, u)[:, :steps, : self.nx]
        return (frames.to_world(states, x[:, -1:]) if self.planar else states) + (x - centred)[:, -1:]

    @np.errstate(all="ignore")
    def outputs(self, x: Array, u: Array) -> Array:
        """Return the states and nonlinear outputs (B, N, ny). They and the histories `x` are in the local frame."""
        z = self._lifted_future(x, u, self.gains).reshape(len(x), self.layout.horizon, -1)
        return self.readout[:, 0] + z @ self.readout[:, 1:].T

    def _lifted_future(self, x: Array, u: Array, gains: Array) -> Array:
        histories = np.zeros((len(x), self.past + 1, self.nx + self.nu))  # each state, with the input before it
        histories[:, :, : self.nx], histories[:, 1:, self.nx :] = x, u[:, : self.past]
        planned = u[:, self.past :] - self.layout.input_center
        rollout, future = Rollout.empty(self.layout, gains), np.empty((len(u), gains.shape[1]))
        call("roll", self.layout, gains, rollout, histories, histories.shape[2], planned, len(u), future)
        return future

    def unwrapped(self, x: Array) -> Array:
        return frames.centred(x, 0, dict.fromkeys(self.all_angles, 0.0))

    def correction(self, n_outputs: int) -> Correction:
        """The correction is affine in the state, its past changes, the past inputs and the input."""
        index, nx, past, width = self.regressors.index, self.nx, self.past, self.nx + n_outputs + self.nu
        samples = [variables(width, k * width) for k in range(past + 2)]
        x = [self.to_local(sample[:nx], samples[past][:nx]) for sample in samples]
        w = self.regressors.expressions(x[:-1], [sample[-self.nu :] for sample in samples[1:]])
        present, after = ([compose(tree, state) for tree in self.regressors.trees[:nx]] for state in x[-2:])
        used = np.r_[0, index.z[:nx], index.changes[:, :nx].ravel(), index.inputs.ravel(), index.steps[0, :, 0]]
        residuals = [subtract(after[j], combine(self.gains[: len(w), j], w)) for j in range(nx)]
        changes = list(map(subtract, after, present))
        support = np.tile(~np.isin(used, index.z[: 3 * self.planar]), (nx, 1))  # the present pose is constant
        return Correction([w[i] for i in used], residuals, changes, support, used, np.isin(used, index.changes))

    def to_local(self, outputs: list[Tree], present: list[Tree]) -> list[Tree]:
        """Return the expressions of a sample's `outputs` in the local frame, given the `present` state."""
        local = local_trees(outputs, present) if self.planar else list(outputs)
        for column, center in self.angles.items():
            local[column] = subtract(local[column], _full_turns(present[column], center))
        return local

    def to_world(self, local: list[Tree], present: list[Tree]) -> list[Tree]:
        """Undo `to_local`."""
        outputs = world_trees(local, present) if self.planar else list(local)
        for column, center in self.angles.items():
            outputs[column] = add(outputs[column], _full_turns(present[column], center))
        return outputs

    def model(
        self, steps: int, functions: Sequence[Tree], evaluated: Array, scaling: Scaling, adaptive: bool = False
    ) -> Model:
        """Return the compiled form, with the whole horizon as one segment. `adaptive` makes no difference."""
        nx, ny, nu = self.nx, self.nx + len(functions), self.nu
        sizes = Dimensions(self.past, steps, steps, nx, ny, nu, ny + nu)
        indices = variable_indices(sizes, np.repeat([self.past + 1, 0, max(self.past, 1)], [nx, ny - nx, nu]))
        present = [variable(indices.tolist().index(i)) for i in sizes.states(0)]
        raw = variables(ny, len(indices))  # readout @ (1, z)
        outputs = self.to_world(raw, present)
        for j in np.flatnonzero(evaluated).tolist():
            outputs[nx + j] = compose(functions[j], outputs)
        readout = np.zeros((ny, self.readout.shape[1]))
        readout[: len(self.readout)] = self.readout
        return Model(
            shape=sizes,
            indices=indices,
            outputs=assemble(outputs, len(indices) + ny, len(indices) + ny),
            constant_partials=np.zeros((0, 3)),
            to_local=assemble(self.to_local(variables(ny), variables(ny, ny)), 2 * ny),
            measure=assemble([*variables(nx), *functions]),
            velocity=assemble([ZERO] * ny),
            weights=np.zeros(0),
            layout=self.layout,
            gains=self.gains.copy(),
            readout=readout,
            limits=self.limits,
            angles=np.array(self.all_angles, dtype=np.int64),
            quaternions=np.zeros((0, 4), dtype=np.int64),
            free=np.arange(ny + nu) < 2 * self.planar,
            center=scaling.center,
            std=scaling.std,
            planar=self.planar,
            plain=outputs == raw,
            linear=outputs == raw and not self.regressors.bilinear,
        )


def _full_turns(angle: Tree, center: float) -> Tree:
    """Return the multiple of 2 pi that is nearest to `angle - center`."""
    offset = add(angle, number(-center))
    return subtract(offset, ("wrap", offset))
