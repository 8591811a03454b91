"""Writes a tape (runtime/tape.py) as C functions. They compute in the interpreter's order, and so round alike.

Variables and results may be measured from a local origin (origin.py). Each value then has an offset, which is carried
in double precision through sums with constant factors, and added only where a product, a function or a result needs
it. With x measured from 500000, `(x - 500003)^2` becomes `(x - 3)^2`, and a difference of two positions stays as it is.
"""

import math
from collections.abc import Iterable

import numpy as np

from kb_deepc.arrays import Array
from kb_deepc.mpc.export.literals import real_literal
from kb_deepc.mpc.export.origin import TapeOffsets
from kb_deepc.runtime.tape import Tape, TapeLine

_CALLS = {"/": "{a} / {b}", "^": "MATH(pow)({a}, {b})", "atan2": "MATH(atan2)({a}, {b})", "wrap": "wrapped({a})"}
_CALLS |= {"abs": "magnitude({a})", "sign": "sign({a})"}  # libm has the others under their own names
_PERIODIC = ("sin", "cos", "tan", "wrap")  # full turns are left out of their offsets


class Equations:
    """The C for one tape.

    Attributes:
        values, derivatives: The bodies of the two functions, which read `v` and write `out`.
        parameters: The offsets that depend on an origin that moves. `v` must hold their values after the variables.
    """

    def __init__(self, tape: Tape, offsets: TapeOffsets, single: bool) -> None:
        self._tape, self._single = tape, single
        self._constant, self._numbers = tape.is_constant.tolist(), tape.constants.tolist()
        self._one = np.eye(offsets.variables.shape[1])[0]
        self._offsets = {i: offset for i, offset in enumerate(offsets.variables[: tape.variables]) if offset.any()}
        self._parameters: dict[tuple[float, ...], int] = {}
        self.values = self._body(tape.results.tolist(), offsets.results)
        self.derivatives = self._body(tape.derivatives.tolist(), offsets.results[:0])
        self.parameters = np.array(list(self._parameters)).reshape(-1, len(self._one))

    def _body(self, wanted: list[int], offsets: Array) -> str:
        body = [f"const real r{line.result} = {self._expression(line)};" for line in _needed_lines(self._tape, wanted)]
        for i, register in enumerate(wanted):
            body.append(f"out[{i}] = {self._value(register, offsets[i] if i < len(offsets) else 0 * self._one)};")
        return "".join(f"    {line}\n" for line in ["(void)v, (void)out;", *body])

    def _expression(self, line: TapeLine) -> str:
        a, b = line.pairs[0]
        if line.operation == "sum":
            return self._sum(line)
        if line.operation == "/" and a in self._offsets and self._constant[b] and self._numbers[b]:
            self._offsets[line.result] = self._offsets[a] / self._numbers[b]
            return f"{self._name(a)} / {self._name(b)}"
        call = _CALLS.get(line.operation, f"MATH({line.operation})({{a}})")
        turns = 0
        if line.operation in _PERIODIC and a in self._offsets:
            turns = round(float(self._offsets[a][0]) / math.tau)
        return call.format(a=self._value(a, turns * math.tau * self._one), b=self._value(b))

    def _sum(self, line: TapeLine) -> str:
        products = [[line.first]] * (not self._is_number(line.first, 0))
        products += [[a] if self._is_number(b, 1) else [a, b] for a, b in line.pairs]
        varying = [[register for register in product if not self._constant[register]] for product in products]
        carries = any(len(registers) == 1 and registers[0] in self._offsets for registers in varying)
        terms, offset = [], 0 * self._one
        for product, registers in zip(products, varying, strict=True):
            if not carries or len(registers) == 2:
                terms.append(" * ".join(map(self._value, product)))
            elif registers:
                offset = offset + self._factor(product) * self._offsets.get(registers[0], 0.0)
                terms.append(" * ".join(map(self._name, product)))
            else:
                offset = offset + self._factor(product) * self._one
        if offset.any():
            self._offsets[line.result] = offset
        return " + ".join(terms) or "0"

    def _factor(self, product: Iterable[int]) -> float:
        return float(np.prod([self._numbers[register] for register in product if self._constant[register]]))

    def _is_number(self, register: int, value: float) -> bool:
        return bool(self._constant[register] and self._numbers[register] == value)

    def _name(self, register: int) -> str:
        """Return the C for a register, without its offset."""
        if self._constant[register]:
            return self._literal(self._numbers[register])
        return f"v[{register}]" if register < self._tape.variables else f"r{register}"

    def _value(self, register: int, origin: Array | float = 0.0) -> str:
        """Return the C for a register's value, measured from `origin`."""
        offset = self._offsets.get(register, 0 * self._one) - origin
        if not offset.any():
            return self._name(register)
        if not offset[1:].any():
            return f"({self._name(register)} + {self._literal(offset[0])})"
        index = self._parameters.setdefault(tuple(offset.tolist()), len(self._parameters))
        return f"({self._name(register)} + v[{self._tape.variables + index}])"

    def _literal(self, value: float) -> str:
        text = real_literal(value, self._single)
        return f"({text})" if text.startswith("-") else text


def _needed_lines(tape: Tape, wanted: list[int]) -> list[TapeLine]:
    needed, lines = set(wanted), []
    for line in reversed(list(tape.lines(derivatives=True))):
        if line.result in needed:
            needed.update([line.first, *(register for pair in line.pairs for register in pair)])
            lines.append(line)
    return lines[::-1]
