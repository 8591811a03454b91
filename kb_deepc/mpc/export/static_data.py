"""Writes a controller's struct as C source: its constant arrays, the memory that changes, and the pointers to both.

An array lies in that memory if any pointer may write to it. Constant arrays with equal values are stored once.
"""

import textwrap
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from kb_deepc.arrays import Array
from kb_deepc.mpc.export.equations import Equations
from kb_deepc.mpc.export.float_range import check_float_range
from kb_deepc.mpc.export.literals import literal, real_literal
from kb_deepc.mpc.export.memory import SharedMemory, fit_to_small_ram
from kb_deepc.mpc.export.origin import Origin, TapeOffsets
from kb_deepc.runtime.binding import INDEX, SCALARS, as_c_array, changing_arrays, field_value
from kb_deepc.runtime.declarations import STRUCTS
from kb_deepc.runtime.guards import GuardedController
from kb_deepc.runtime.tape import Tape

_WIDTH = 116  # of a line of numbers


class Relocated(NamedTuple):
    """An array with `entries` that depend on the origin. The other fields are names of constant arrays."""

    name: str
    indices: str
    entries: int
    forms: dict[str, str]  # in each of C's types `real` and `double`


class StaticData:
    """The source for a controller, in parts. They name the struct `controller`, and the memory `memory`.

    Attributes:
        constants, functions: Definitions of the constant arrays and of the tapes.
        members: The declarations in the struct of the memory.
        initialisation: Statements that give zeroed memory its first values.
        binding: Statements that fill in the struct.
        origin: The local origin, which the step must subtract from its arguments and add to its result.
        relocated: The arrays in the memory that must be computed again when the `origin` has moved.
        ram, flash: The bytes of the memory, and of the constant arrays.
        room, full_room: How many constraints can be active at once, and how many can in Python. See memory.py.
    """

    def __init__(self, controller: GuardedController, single: bool) -> None:
        self.full_room = len(controller.work.iterate.active.rows)
        if single:
            check_float_range(controller.work)
            controller = fit_to_small_ram(controller)
        self.room, self.origin = len(controller.work.iterate.active.rows), Origin(controller, single)
        self._single, self._changing = single, {id(array): array for array in changing_arrays(controller)}
        self._shared = SharedMemory.of(controller)
        self._names: dict[object, str] = {}  # of what has been defined
        self._members: list[tuple[int, str]] = []  # with their alignments
        self.constants: list[str] = []
        self.functions: list[str] = []
        self.initialisation: list[str] = []
        self.binding: list[str] = []
        self.relocated: list[Relocated] = []
        self.ram = self.flash = 0
        self._member("shared", "real", self._shared.size)
        self._add_struct(controller, [])
        if single:
            self._add_origin(controller)
        self.members = [text for _, text in sorted(self._members, key=lambda member: -member[0])]  # no padding

    def _add_struct(self, content: object, path: list[str]) -> None:
        struct = type(content).__name__
        for field in STRUCTS[struct]:
            value, here = field_value(content, field), [*path, field.name]
            if isinstance(value, Tape):
                self._add_tape(value, here, self.origin.tapes[struct, field.name])
            elif field.is_pointer:
                array, offsets = as_c_array(value, field), self.origin.arrays.get((struct, field.name))
                self._bind(here, self._array("_".join(here), array, field.kind, offsets))
            elif field.kind in STRUCTS:
                self._add_struct(value, here)
            else:
                self._bind(here, literal(np.asarray(value).item(), field.kind, self._single))

    def _array(self, name: str, array: Array, kind: str, offsets: Array | None) -> str:
        """Return the pointer to `array`, which is stored less its `offsets`."""
        if not array.size:
            return self._empty(kind)
        if id(array) in self._shared.starts:
            return f"memory->shared + {self._shared.starts[id(array)]}"
        values, changes = array, id(array) in self._changing
        if offsets is not None and offsets.any():
            forms = -np.resize(offsets, (array.size, offsets.shape[-1]))
            values = forms[:, 0] = forms[:, 0] + array.ravel()
            if len(_moving_rows(forms)):
                return self._once(id(array) if changes else name, lambda: self._relocated(name, forms))
        if changes:
            return self._once(id(array), lambda: self._in_memory(name, values, kind))
        return self._constant(name, values, kind)

    def _relocated(self, name: str, forms: Array) -> str:
        """Return the pointer to an array with the entries `forms` @ (1, the origins that follow the plant)."""
        if len(rows := _moving_rows(forms)):
            indices = self._constant(f"moving_{name}", rows.astype(INDEX), "int")
            tables = {kind: self._constant(f"{kind}_forms_{name}", forms[rows], kind) for kind in ("real", "double")}
            self.relocated.append(Relocated(name, indices, len(rows), tables))
        return self._in_memory(name, forms[:, 0], "real")

    def _add_tape(self, tape: Tape, path: list[str], offsets: TapeOffsets) -> None:
        name, equations = "_".join(path), Equations(tape, offsets, self._single)
        forms = np.vstack([np.zeros((tape.variables, equations.parameters.shape[1])), equations.parameters])
        registers = self._empty("real")
        if len(forms):  # the validator's model has the same tapes, and never runs at the same time
            registers = self._once(id(tape), lambda: self._relocated(f"{name}_registers", forms))
        self._bind([*path, "variables"], str(tape.variables))
        self._bind([*path, "n_results"], str(len(tape.results)))
        self._bind([*path, "registers"], registers)
        self._bind([*path, "lanes"], registers)
        for field, body in (("values", equations.values), ("derivatives", equations.derivatives)):

            def define(function: str = f"{name}_{field}", body: str = body) -> str:
                self.functions.append(f"static void {function}(const real *v, real *out)\n{{\n{body}}}\n")
                return function

            self._bind([*path, field], self._once(body, define))

    def _add_origin(self, controller: GuardedController) -> None:
        """Define what templates/step.c.jinja reads."""
        shape, fixed = controller.work.ocp.model.shape, self.origin.fixed
        bounds = controller.work.ocp.rows.user_bounds[:2]
        self._in_memory("origin", fixed[: shape.nx], "real")
        self._define("input_origin", fixed[shape.ny :], "real")
        self._define("real_bounds", bounds, "real")
        self._define("double_bounds", bounds, "double")
        if len(self.origin.following):
            self._define("following", self.origin.following, "int")

    def _bind(self, path: list[str], value: str) -> None:
        self.binding.append(f"controller->{'.'.join(path)} = {value};")

    def _once(self, key: object, define: Callable[[], str]) -> str:
        if key not in self._names:
            self._names[key] = define()
        return self._names[key]

    def _empty(self, kind: str) -> str:
        """Return a valid pointer for an array of no entries."""
        return self._once(kind, lambda: self._member(f"no_{kind}", kind, 1))

    def _member(self, name: str, kind: str, size: int) -> str:
        element = self._element(kind)
        self._members.append((element.alignment, f"{kind} {name}[{size}];"))
        self.ram += size * element.itemsize
        return f"memory->{name}"

    def _in_memory(self, name: str, array: Array, kind: str) -> str:
        if any(array.tobytes()):
            initial = self._constant(f"initial_{name}", array, kind)
            self.initialisation.append(f"for (int i = 0; i < {array.size}; i++) memory->{name}[i] = {initial}[i];")
        return self._member(name, kind, array.size)

    def _constant(self, name: str, array: Array, kind: str) -> str:
        return self._once((kind, array.tobytes()), lambda: self._define(name, array, kind))

    def _define(self, name: str, array: Array, kind: str) -> str:
        values = ", ".join(self._initialiser(value, kind) for value in array.ravel().tolist())
        lines = textwrap.fill(values, _WIDTH, initial_indent="    ", subsequent_indent="    ", break_on_hyphens=False)
        self.constants.append(f"static const {kind} {name}[{array.size}] = {{\n{lines}}};")
        self.flash += array.size * self._element(kind).itemsize
        return name

    def _initialiser(self, value: float | tuple[float, ...], kind: str) -> str:
        if not isinstance(value, tuple):
            return real_literal(value, single=False) if kind == "double" else literal(value, kind, self._single)
        parts = (literal(part, field.kind, self._single) for part, field in zip(value, STRUCTS[kind], strict=True))
        return f"{{{', '.join(parts)}}}"

    def _element(self, kind: str) -> "np.dtype[np.generic]":
        if kind == "double":
            return np.dtype(float)
        if kind in SCALARS:
            return np.dtype(np.float32 if kind == "real" and self._single else SCALARS[kind])
        return np.dtype([(field.name, self._element(field.kind)) for field in STRUCTS[kind]], align=True)


def _moving_rows(forms: Array) -> Array:
    return np.flatnonzero(forms[:, 1:].any(axis=1) & np.isfinite(forms[:, 0]))
