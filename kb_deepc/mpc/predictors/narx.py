"""The bilinear NARX model, which `kb-chained` plans with: a sparse one-step model, iterated over the horizon.

    x_{k+1} = x_k + sum_j weights_j * term_j(x_k, ..., x_{k-past}, u_k, ..., u_{k-past})

NARX is "nonlinear autoregressive with exogenous inputs" (Billings, "Nonlinear System Identification", 2013). An
identified term is a function of the states times at most one input, so the model is bilinear in those functions and
the inputs. Unlike the paper's bilinear realisation, it does not propagate a lifted state: the terms are evaluated anew
at each predicted state. This is not DeePC. x is in the model's `Coordinates`, and u is the input after the actuators'
limits. In the planar frame, the terms and the change are in the body frame of x_k.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np

from kb_deepc.arrays import Array
from kb_deepc.expressions.algebra import ZERO, add, combine, compose, multiply, signals, substitute, subtract, variables
from kb_deepc.expressions.parser import Tree
from kb_deepc.expressions.planar import local_trees, rotated, world_trees
from kb_deepc.mpc.predictors.base import Predictor, Scaling
from kb_deepc.mpc.predictors.coordinates import Coordinates
from kb_deepc.runtime.actuator_limits import ActuatorLimits
from kb_deepc.runtime.adaptation import Correction
from kb_deepc.runtime.binding import Bound
from kb_deepc.runtime.library import call
from kb_deepc.runtime.model import Model, split_off_constants, variable_indices
from kb_deepc.runtime.rollout import RegressorLayout
from kb_deepc.runtime.tape import Tape, assemble
from kb_deepc.runtime.trajectory import Dimensions

_Signals = Callable[[str, int, int], Tree]  # the expression for a signal, given its kind, index and lag


@dataclass(eq=False)
class NarxPredictor(Predictor):
    """The bilinear NARX model. `weights` has a row for each of `terms`, and a column for each predicted coordinate.

    `center` (nx,) is the states' mean. `kinematics` estimate each predicted coordinate's last change from one sample,
    as a measured velocity does for a position. They fill in the history after a reset.
    """

    coordinates: Coordinates
    terms: list[Tree]
    weights: Array
    limits: ActuatorLimits
    past: int
    center: Array

    def __post_init__(self) -> None:
        self.kinematics = [ZERO] * self.weights.shape[1]

    @np.errstate(all="ignore")
    def predict(self, x: Array, u: Array) -> Array:
        """Return states (B, n, nx) for any number n of steps: a free-run simulation."""
        sizes, nx = self.one_step[0], self.coordinates.nx
        trajectories = np.zeros((len(x), u.shape[1] + 1, sizes.width))
        trajectories[:, : self.past + 1, : sizes.ny] = self.unwrapped(x)
        trajectories[:, 1:, sizes.ny :], trajectories[:, 0, sizes.ny :] = u, u[:, 0]
        call("simulate_narx", *self._bound, np.zeros(sizes.ny), trajectories, *trajectories.shape[:2], 0)
        states, present = trajectories[:, self.past + 1 :, :nx], trajectories[:, self.past : self.past + 1]
        # Continue from the caller's number of turns, and the caller's sign of each quaternion.
        for index in (index for index in self.coordinates.all_angles if index < nx):
            states[..., index] += x[:, -1:, index] - present[..., index]
        for group in map(list, self.coordinates.quaternions):
            states[..., group] *= np.sign((x[:, -1:, group] * present[..., group]).sum(axis=-1, keepdims=True))
        return states

    def advance(self, trajectory: Array, disturbance: Array) -> None:
        """Predict the last of the past+2 rows of `trajectory` in place, with `disturbance` added to the change."""
        disturbances = np.broadcast_to(disturbance, self.one_step[0].ny)
        call("simulate_narx", *self._bound, disturbances, trajectory, 1, self.past + 2, self.past + 1)

    @cached_property
    def _bound(self) -> tuple[Bound[Dimensions], Bound[Tape], Array, Bound[ActuatorLimits]]:
        sizes, indices, tape = self.one_step
        return Bound(sizes), Bound(tape), indices, Bound(self.limits)

    @cached_property
    def one_step(self) -> tuple[Dimensions, Array, Tape]:
        """The one-step model with no nonlinear outputs: its sizes, the indices that it reads, and its tape."""
        sizes, indices, outputs = self._equations(1, ())
        return sizes, indices, assemble(outputs, len(indices) + sizes.ny)

    def model(
        self, steps: int, functions: Sequence[Tree], evaluated: Array, scaling: Scaling, adaptive: bool = False
    ) -> Model:
        """Each step is a segment, and every nonlinear output is computed from the predicted state."""
        coordinates, (sizes, indices, outputs) = self.coordinates, self._equations(steps, functions)
        tape = assemble(outputs, len(indices) + sizes.ny, len(indices))
        is_affine, weights = bool(tape.is_constant[tape.derivatives].all()), np.zeros(0)
        if adaptive:
            used, support = self._support()
            weights = self.weights[used].T[support]
            tape = assemble(self._equations(steps, functions, adaptive)[2], tape.variables + len(weights), len(indices))
        tape, constant_partials = split_off_constants(tape)
        row, columns = variables(sizes.ny), self._columns(sizes)
        read = {index for tree in (*coordinates.derived.values(), *functions) for _, index, _ in signals(tree)}
        free = [columns[index] for index in coordinates.free if index not in read] + [0, 1] * coordinates.planar
        last_change = [ZERO] * sizes.ny
        for index, tree in zip(coordinates.predicted, self.kinematics, strict=True):
            last_change[columns[index]] = compose(coordinates.resolved(tree), [row[j] for j in columns])
        if coordinates.planar:
            last_change[:2] = rotated(last_change[0], last_change[1], ("cos", row[2]), ("sin", row[2]))
        pair_angles = [("atan2", row[sin], row[cos]) for cos, sin in coordinates.pairs]
        first_angle = coordinates.nx + len(functions)
        return Model(
            shape=sizes,
            indices=indices,
            outputs=tape,
            constant_partials=constant_partials,
            to_local=assemble(local_trees(row, variables(3, sizes.ny)) if coordinates.planar else row, 2 * sizes.ny),
            measure=assemble([*row[: sizes.nx], *functions, *pair_angles]),
            velocity=assemble(last_change),
            weights=weights,
            layout=RegressorLayout(assemble([]), np.zeros(sizes.nu), self.past, 1, 1),
            gains=np.zeros((0, 0)),
            readout=np.zeros((0, 1)),
            limits=self.limits,
            angles=np.array([columns[index] for index in coordinates.all_angles], dtype=np.int64),
            quaternions=np.array(coordinates.quaternions, dtype=np.int64).reshape(-1, 4),
            free=np.isin(np.arange(sizes.width), free),
            center=np.insert(scaling.center, first_angle, assemble(pair_angles)(scaling.center)),
            std=np.insert(scaling.std, first_angle, [np.hypot(*scaling.std[[*pair]]) for pair in coordinates.pairs]),
            planar=coordinates.planar,
            plain=False,
            linear=is_affine and not coordinates.all_angles,
        )

    def unwrapped(self, x: Array) -> Array:
        return self.coordinates.of(x, self.center)

    def correction(self, n_outputs: int) -> Correction:
        """The correction of each coordinate is linear in a constant and in the terms that it already has."""
        coordinates, sizes, (used, support) = self.coordinates, self._sizes(1, n_outputs), self._support()
        entries = variables(sizes.size)
        local = _in_body_frame(lambda *signal: entries[self._index(sizes, *signal)], coordinates.planar)
        terms = [substitute(coordinates.resolved(self.terms[i]), local) for i in used]
        changes = [subtract(local("state", i, -1), local("state", i, 0)) for i in coordinates.predicted]
        predicted = [combine(weights, terms) for weights in self.weights[used].T]
        differences = np.array([_is_past_change(self.terms[i]) for i in used])
        residuals = list(map(subtract, changes, predicted))
        return Correction(terms, residuals, changes, support, np.zeros(0, np.int64), differences)

    def corrected(self, weights: Array) -> "NarxPredictor":
        """Return this model with the `weights` of a correction added to its own."""
        total = self.weights.copy()
        total[self._support()[0]] += weights.T
        return replace(self, weights=total)

    def _support(self) -> tuple[Array, Array]:
        """Return the indices of the terms in use, and each coordinate's mask of them, which includes the constant."""
        support = self.weights != 0
        support[0] = True
        return np.flatnonzero(support.any(axis=1)), support[support.any(axis=1)].T

    def _sizes(self, steps: int, functions: int) -> Dimensions:
        ny, nu = self.coordinates.size + functions, len(self.limits.rate)
        return Dimensions(self.past, steps, 1, self.coordinates.nx, ny, nu, ny + nu)

    def _columns(self, sizes: Dimensions) -> list[int]:
        """Return each coordinate's column in a trajectory array, where the nonlinear outputs follow the states."""
        return [*range(sizes.nx), *range(sizes.ny - len(self.coordinates.pairs), sizes.ny)]

    def _index(self, sizes: Dimensions, kind: str, index: int, lag: int) -> int:
        """Return a signal's index in a flat trajectory array."""
        return sizes.inputs(-lag)[index] if kind == "input" else sizes.outputs(-lag)[self._columns(sizes)[index]]

    def _equations(
        self, steps: int, functions: Sequence[Tree], adaptive: bool = False
    ) -> tuple[Dimensions, Array, list[Tree]]:
        """Return the trajectory array's sizes, the indices in it that a step reads, and the next outputs as trees.

        The trees' variables are those entries, then a disturbance on each output, and then the weights if `adaptive`.
        """
        coordinates, sizes = self.coordinates, self._sizes(steps, len(functions))
        terms = [coordinates.resolved(term) for term in self.terms]
        indices = variable_indices(sizes, self._depths(sizes, terms))
        entries = dict(zip(indices.tolist(), variables(len(indices)), strict=True))

        def world(kind: str, index: int, lag: int) -> Tree:
            return entries.get(self._index(sizes, kind, index, lag), ZERO)

        local = _in_body_frame(world, coordinates.planar)
        values = [substitute(term, local) for term in terms]
        disturbances = [variables(sizes.ny, len(indices))[j] for j in self._columns(sizes)]
        changes = [combine(weights, values) for weights in self.weights.T]
        if adaptive:
            used, support = self._support()
            weights = iter(variables(support.sum(), len(indices) + sizes.ny))
            changes = [add(*(multiply(next(weights), values[i]) for i in used[mask])) for mask in support]
        after = [ZERO] * coordinates.size
        for index, change in zip(coordinates.predicted, changes, strict=True):
            after[index] = add(change, disturbances[index], local("state", index, 0))
        if coordinates.planar:
            after = world_trees(after, [world("state", i, 0) for i in range(3)])
        for group in coordinates.quaternions:
            norm = ("sqrt", add(*(multiply(after[i], after[i]) for i in group)))
            for i in group:
                after[i] = ("/", after[i], norm)
        for index, tree in coordinates.computed.items():
            after[index] = add(compose(tree, after), disturbances[index] if index in coordinates.derived else ZERO)
        return sizes, indices, [*after[: sizes.nx], *(compose(tree, after) for tree in functions), *after[sizes.nx :]]

    def _depths(self, sizes: Dimensions, terms: list[Tree]) -> Array:
        """Return how many past rows of each column a step reads. The costs on input rates read two inputs."""
        depths, columns = np.zeros(sizes.width, dtype=int), self._columns(sizes)
        depths[[columns[index] for index in self.coordinates.predicted]] = 1
        depths[sizes.ny :] = min(self.past + 1, 2)
        for term, weights in zip(terms, self.weights, strict=True):
            for kind, index, lag in signals(term) if weights.any() else ():
                column = sizes.ny + index if kind == "input" else columns[index]
                depths[column] = max(depths[column], lag + (kind == "state"))
        if self.coordinates.planar:
            depths[:2] = depths[:2].max()
        return depths


def _is_past_change(term: Tree) -> bool:
    """Whether `term` is the difference of two samples of one state."""
    return term[0] == "-" and term[1][0] == "state" and term[1][:2] == term[2][:2]


def _in_body_frame(world: _Signals, planar: bool) -> _Signals:
    """Return the signals of `world`, with each pose relative to the present one if the frame is `planar`."""

    @cache
    def local(kind: str, index: int, lag: int) -> Tree:
        if not (planar and kind == "state" and index < 3):
            return world(kind, index, lag)
        poses = ([world("state", i, back) for i in range(3)] for back in (lag, 0))
        return local_trees(*poses)[index] if lag else ZERO

    return local
