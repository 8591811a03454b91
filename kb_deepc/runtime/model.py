"""The prediction model as the runtime takes it (core/model.h), and the pattern of its Jacobian (core/jacobian.h)."""

from typing import NamedTuple

import numpy as np

from kb_deepc.arrays import Array
from kb_deepc.runtime.actuator_limits import ActuatorLimits
from kb_deepc.runtime.binding import INDEX
from kb_deepc.runtime.rollout import RegressorLayout, Rollout
from kb_deepc.runtime.tape import Tape
from kb_deepc.runtime.trajectory import Dimensions


class Model(NamedTuple):
    """A predictor in compiled form."""

    shape: Dimensions
    indices: Array
    outputs: Tape
    constant_partials: Array  # rows of (output, variable, value): the Jacobian's entries that `outputs` leaves out
    to_local: Tape
    measure: Tape
    velocity: Tape
    weights: Array
    layout: RegressorLayout
    gains: Array
    readout: Array
    limits: ActuatorLimits
    angles: Array
    quaternions: Array
    free: Array
    center: Array
    std: Array
    planar: bool
    plain: bool
    linear: bool

    @property
    def is_multistep(self) -> bool:
        return len(self.gains) > 0

    @property
    def has_local_frame(self) -> bool:
        return self.to_local.value_lines > 0

    @property
    def partials(self) -> Array:
        return self.outputs.partials


class Scratch(NamedTuple):
    """The part of a `Model` that changes as it runs: its disturbance estimate, and its work arrays."""

    offset: Array
    rollout: Rollout
    window: Array
    segment: Array
    row: Array
    partials: Array
    raw_jacobian: Array

    @classmethod
    def empty(cls, model: Model) -> "Scratch":
        shape = model.shape
        return cls(
            offset=np.zeros((shape.span, shape.ny)),
            rollout=Rollout.empty(model.layout, model.gains),
            window=np.zeros((shape.past + 1, shape.width)),
            segment=np.zeros((shape.past + 1 + shape.span) * shape.width),
            row=np.zeros(shape.ny),
            partials=np.zeros(len(model.partials) if model.is_multistep else 0),
            raw_jacobian=np.zeros((shape.ny if model.is_multistep else 0, shape.span * shape.nu)),
        )


class Sparsity(NamedTuple):
    """The pattern of a segment's Jacobian, which has `variables` columns."""

    rows: int
    variables: int
    starts: Array
    splits: Array
    columns: Array
    column_starts: Array
    by_column: Array
    stored: int
    varying: Array
    entries: Array
    is_dense: bool

    @classmethod
    def of(cls, model: Model) -> "Sparsity":
        shape, count = model.shape, len(model.indices)
        inputs, values = shape.span * shape.nu, np.zeros((shape.span * shape.ny, count))
        varies = np.zeros(values.shape, dtype=bool)
        if model.is_multistep:
            varies[:, :inputs] = np.arange(inputs) // shape.nu <= np.arange(len(values))[:, None] // shape.ny
            varies[:, inputs:] = True
        else:
            varies[tuple(model.partials.T)] = True
            values[tuple(model.constant_partials[:, :2].astype(int).T)] = model.constant_partials[:, 2]
        present = varies | (values != 0)
        row, column = np.nonzero(present)
        starts, order = np.r_[0, present.sum(axis=1).cumsum()], np.argsort(column, kind="stable")
        kept = slice(None if values.any() else 0)  # if all entries vary, the stored ones are used as they are
        return cls(
            rows=len(values),
            variables=count,
            starts=starts.astype(INDEX),
            splits=(starts[:-1] + present[:, :inputs].sum(axis=1)).astype(INDEX),
            columns=column.astype(INDEX),
            column_starts=np.r_[0, present.sum(axis=0).cumsum()].astype(INDEX),
            by_column=np.column_stack([row[order], order]).astype(INDEX),
            stored=int(varies.sum()),
            varying=np.flatnonzero(varies[present])[kept].astype(INDEX),
            entries=values[present][kept].copy(),
            is_dense=model.is_multistep,
        )

    def dense(self, stored: Array) -> Array:
        """Return the Jacobians (n, rows, variables) whose `stored` entries (n, stored) are given."""
        entries, jacobians = stored, np.zeros((len(stored), self.rows, self.variables))
        if len(self.entries):
            entries = np.tile(self.entries, (len(stored), 1))
            entries[:, self.varying] = stored
        jacobians[:, np.repeat(np.arange(self.rows), np.diff(self.starts)), self.columns] = entries
        return jacobians


def split_off_constants(tape: Tape) -> tuple[Tape, Array]:
    """Return `tape` without its constant derivatives, and those as `Model.constant_partials`.

    If most derivatives vary, all stay, which saves merging the two kinds.
    """
    constant = tape.is_constant[tape.derivatives]
    constant &= 2 * constant.sum() >= len(constant)
    found = np.column_stack([tape.partials[constant], tape.constants[tape.derivatives[constant]]])
    return tape._replace(derivatives=tape.derivatives[~constant], partials=tape.partials[~constant]), found


def variable_indices(shape: Dimensions, depths: Array) -> Array:
    """Return the indices of a segment's variables, if f reads the last `depths` (width,) rows of each column.

    The order is: the inputs, the window's entries that the previous segment predicted, and the rest of the window.
    """
    entries = [(lag, column) for lag in range(shape.past + 1) for column in range(shape.width) if lag < depths[column]]
    entries.sort(key=lambda entry: entry[0] >= shape.span or entry[1] >= shape.ny)
    window = [(shape.past - lag) * shape.width + column for lag, column in entries]
    return np.concatenate([shape.planned_inputs()[: shape.span].ravel(), window]).astype(INDEX)
