"""Writes a struct of the runtime as C source: its constant arrays, the memory that changes, and the pointers to both.

An array lies in that memory if any pointer may write to it. Constant arrays with equal values are stored once.
"""

import textwrap
from collections.abc import Callable

import numpy as np

from kb_deepc.arrays import Array
from kb_deepc.mpc.export.equations import tape_function
from kb_deepc.mpc.export.literals import literal
from kb_deepc.runtime.binding import SCALARS, as_c_array, changing_arrays, field_value
from kb_deepc.runtime.declarations import STRUCTS
from kb_deepc.runtime.tape import Tape

_WIDTH = 116  # of a line of numbers


class StaticData:
    """The source for `content`, in parts. They name the struct `controller`, and the memory `memory`.

    Attributes:
        constants, functions: Definitions of the constant arrays and of the tapes.
        members: The declarations in the struct of the memory.
        initialisation: Statements that give zeroed memory its first values.
        binding: Statements that fill in the struct.
        ram, flash: The bytes of the memory, and of the constant arrays.
    """

    def __init__(self, content: object, single: bool) -> None:
        self._single, self._changing = single, {id(array): array for array in changing_arrays(content)}
        self._names: dict[object, str] = {}  # of what has been defined
        self._members: list[tuple[int, str]] = []  # with their alignments
        self.constants: list[str] = []
        self.functions: list[str] = []
        self.initialisation: list[str] = []
        self.binding: list[str] = []
        self.ram = self.flash = 0
        self._add_struct(content, [])
        self.members = [text for _, text in sorted(self._members, key=lambda member: -member[0])]  # no padding

    def _add_struct(self, content: object, path: list[str]) -> None:
        for field in STRUCTS[type(content).__name__]:
            value, here = field_value(content, field), [*path, field.name]
            if isinstance(value, Tape):
                self._add_tape(value, here)
            elif field.is_pointer:
                array, name = as_c_array(value, field), "_".join(here)
                add = self._in_memory if id(array) in self._changing else self._constant
                self._bind(here, add(name, array, field.kind) if array.size else self._empty(field.kind))
            elif field.kind in STRUCTS:
                self._add_struct(value, here)
            else:
                self._bind(here, literal(np.asarray(value).item(), field.kind, self._single))

    def _add_tape(self, tape: Tape, path: list[str]) -> None:
        name = "_".join(path)
        registers = self._member(f"{name}_registers", "real", max(tape.variables, 1))
        self._bind([*path, "variables"], str(tape.variables))
        self._bind([*path, "n_results"], str(len(tape.results)))
        self._bind([*path, "registers"], registers)
        self._bind([*path, "lanes"], registers)
        for field, wanted in (("values", tape.results), ("derivatives", tape.derivatives)):
            source = tape_function("@", tape, wanted, self._single).replace("(void)v;", "(void)v, (void)out;")

            def define(function: str = f"{name}_{field}", source: str = source) -> str:
                self.functions.append(source.replace("@", function, 1))
                return function

            self._bind([*path, field], self._once(source, define))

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
        def define() -> str:
            if any(array.tobytes()):
                initial = self._constant(f"initial_{name}", array, kind)
                self.initialisation.append(f"for (int i = 0; i < {array.size}; i++) memory->{name}[i] = {initial}[i];")
            return self._member(name, kind, array.size)

        return self._once(id(array), define)

    def _constant(self, name: str, array: Array, kind: str) -> str:
        def define() -> str:
            values = ", ".join(self._initialiser(value, kind) for value in array.ravel().tolist())
            lines = textwrap.fill(
                values, _WIDTH, initial_indent="    ", subsequent_indent="    ", break_on_hyphens=False
            )
            self.constants.append(f"static const {kind} {name}[{array.size}] = {{\n{lines}}};")
            self.flash += array.size * self._element(kind).itemsize
            return name

        return self._once((kind, array.tobytes()), define)

    def _initialiser(self, value: float | tuple[float, ...], kind: str) -> str:
        if not isinstance(value, tuple):
            return literal(value, kind, self._single)
        parts = (literal(part, field.kind, self._single) for part, field in zip(value, STRUCTS[kind], strict=True))
        return f"{{{', '.join(parts)}}}"

    def _element(self, kind: str) -> np.dtype[np.generic]:
        if kind in SCALARS:
            return np.dtype(np.float32 if kind == "real" and self._single else SCALARS[kind])
        return np.dtype([(field.name, self._element(field.kind)) for field in STRUCTS[kind]], align=True)
