"""Compiles expression trees to a tape: straight-line code for a register machine, with shared subexpressions.

One interpreter (host/interpreter.h) thus evaluates any model, lifting or cost. Derivatives are formed symbolically,
and are appended to the same tape.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from kb_deepc.arrays import Array
from kb_deepc.expressions.algebra import ONE, ZERO, Gradients
from kb_deepc.expressions.parser import Tree, number
from kb_deepc.runtime.binding import INDEX
from kb_deepc.runtime.declarations import ENUMS, integer
from kb_deepc.runtime.library import call

OPERATIONS = tuple({"DIVIDE": "/", "POWER": "^"}.get(name, name.lower()) for name in ENUMS["Operation"])
_SUM, _LANES = OPERATIONS.index("sum"), integer("LANES")
_SINES, _CACHE_SIZE = (OPERATIONS.index("sin"), OPERATIONS.index("cos")), 3 * 2 ** integer("CACHE_BITS")
_MINUS_ONE, _TWO = number(-1), number(2)


class TapeLine(NamedTuple):
    """A `sum` is `first` plus the products of the `pairs`. Any other operation has one pair, its arguments."""

    operation: str
    result: int  # a register, as are the rest
    first: int
    pairs: list[list[int]]


class Tape(NamedTuple):
    """A compiled list of expressions."""

    code: Array
    operands: Array
    constants: Array  # the registers' initial values
    results: Array
    derivatives: Array
    partials: Array  # the expression and the variable of each of `derivatives`, in order
    variables: int
    value_lines: int
    instructions: int  # multiply-adds and other operations, for estimates of time
    has_sines: bool

    @property
    def registers(self) -> Array:
        """A fresh copy, so that each struct that is bound has its own."""
        return self.constants.copy()

    @property
    def lanes(self) -> Array:
        return np.repeat(self.constants, _LANES)

    @property
    def cache(self) -> Array:
        """Entries of NaN, which are right for the angle NaN."""
        return np.full(_CACHE_SIZE if self.has_sines else 0, np.nan)

    @property
    def is_constant(self) -> Array:
        """Marks the registers that are neither variables nor computed."""
        constant = np.arange(len(self.constants)) >= self.variables
        constant[self.code[:, 1]] = False
        return constant

    def lines(self, derivatives: bool = False) -> Iterator[TapeLine]:
        """Yield the lines that compute the values, and then those for the `derivatives`."""
        pairs = iter(self.operands.tolist())
        for operation, result, first, count in self.code[: None if derivatives else self.value_lines].tolist():
            yield TapeLine(OPERATIONS[operation], result, first, [next(pairs) for _ in range(count)])

    def __call__(self, points: Array) -> Array:
        """Evaluate at `points` (..., variables or more); returns (..., results)."""
        values = self._evaluate(np.reshape(points, (-1, points.shape[-1])), self.value_lines, self.results)
        return values.reshape(*points.shape[:-1], len(self.results))

    def jacobian(self, points: Array) -> Array:
        """Return the derivatives (n, results, variables or more) at `points` (n, variables or more)."""
        jacobian = np.zeros((len(points), len(self.results), points.shape[1]))
        jacobian[:, self.partials[:, 0], self.partials[:, 1]] = self._evaluate(points, len(self.code), self.derivatives)
        return jacobian

    def _evaluate(self, points: Array, lines: int, wanted: Array) -> Array:
        assert points.shape[1] >= self.variables
        out = np.empty((len(points), len(wanted)))
        call("evaluate_tape", self, lines, wanted, len(wanted), points, *points.shape, out)
        return out


def assemble(trees: Sequence[Tree], variables: int = 0, differentiated: int = 0) -> Tape:
    """Return the tape of the expressions.

    It takes at least `variables` variables, and gives derivatives in the first `differentiated`.
    """
    writer, gradients = _TapeWriter(), Gradients(differentiated)
    results = [writer.slot(expression) for expression in trees]
    value_lines = len(writer.lines)
    partials = [
        (which, index, writer.slot(derivative))
        for which, expression in enumerate(trees if differentiated else ())
        for index, derivative in sorted(gradients(expression).items(), key=lambda item: item[0])
    ]
    variables = max(variables, writer.variables)

    def registers(slots: Sequence[int]) -> Array:
        array = np.array(slots, dtype=INDEX)
        return np.where(array >= 0, variables + array, -1 - array).astype(INDEX)

    # Sort by depth, so that independent lines are adjacent and the processor can overlap them.
    order = sorted(range(len(writer.lines)), key=lambda i: (i >= value_lines, writer.depths[writer.lines[i][1]]))
    lines = [writer.lines[i] for i in order]
    code = np.array([(line[0], 0, 0, (len(line) - 3) // 2) for line in lines], dtype=INDEX).reshape(-1, 4)
    code[:, 1:3] = registers([slot for line in lines for slot in line[1:3]]).reshape(-1, 2)
    return Tape(
        code=code,
        operands=registers([slot for line in lines for slot in line[3:]]).reshape(-1, 2),
        constants=np.concatenate([np.zeros(variables), writer.values]),
        results=registers(results),
        derivatives=registers([slot for _, _, slot in partials]),
        partials=np.array([partial[:2] for partial in partials], dtype=INDEX).reshape(-1, 2),
        variables=variables,
        value_lines=value_lines,
        instructions=int(code[:, 3].sum()),
        has_sines=any(line[0] in _SINES for line in lines),
    )


class _TapeWriter:
    """Gives each distinct subexpression a slot, and a line that computes it. Variable i has the slot -1 - i."""

    def __init__(self) -> None:
        self.variables = 0
        self.values: list[float] = []
        self.depths: list[int] = []
        self.lines: list[tuple[int, ...]] = []  # the operation, and the slots of its result and its operands
        self._slots: dict[float | tuple[int, ...], int] = {}
        self._seen: dict[int, tuple[Tree, int]] = {}  # by id; holding the tree keeps its id unique

    def slot(self, tree: Tree) -> int:
        if tree[0] == "state":
            self.variables = max(self.variables, tree[1] + 1)
            return int(-1 - tree[1])
        if tree[0] == "number":
            return self._slots[tree[1]] if tree[1] in self._slots else self._new(tree[1], tree[1], 0)
        if id(tree) not in self._seen:
            operation, operands = self._as_line(tree)
            line = (operation, *[self.slot(operand) for operand in operands])
            if line not in self._slots:
                depth = 1 + max(self.depths[slot] if slot >= 0 else 0 for slot in line[1:])
                self.lines.append((operation, self._new(line, 0.0, depth), *line[1:]))
            self._seen[id(tree)] = tree, self._slots[line]
        return self._seen[id(tree)][1]

    def _new(self, key: float | tuple[int, ...], value: float, depth: int) -> int:
        self._slots[key] = len(self.values)
        self.values.append(value)
        self.depths.append(depth)
        return self._slots[key]

    def _as_line(self, tree: Tree) -> tuple[int, list[Tree]]:
        """Return a node's operation, and its operands as in a `TapeLine`. A chain of additions is one line."""
        factors: list[Tree] = []  # from the last term backwards
        while tree[0] in ("+", "-") and id(tree) not in self._seen:
            term = (tree[2], _MINUS_ONE) if tree[0] == "-" else _factors(tree[2]) or (tree[2], ONE)
            factors, tree = [*term, *factors], tree[1]
        if product := _factors(tree):
            return _SUM, [ZERO, *product, *factors]
        if factors:
            return _SUM, [tree, *factors]
        return OPERATIONS.index(tree[0]), [ZERO, tree[1], tree[-1]]


def _factors(tree: Tree) -> tuple[Tree, Tree] | None:
    """Return the two factors of a product or a small power."""
    if tree[0] == "*" or (tree[0] == "^" and tree[2] == ONE):
        return tree[1], tree[2]
    return (tree[1], tree[1]) if tree[0] == "^" and tree[2] == _TWO else None
