"""Expression trees as a flat program, so that one compiled function evaluates any lifting."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kb_deepc.arrays import Array
from kb_deepc.jit import compiled
from kb_deepc.prediction.expressions import FUNCTIONS, Tree

_OPERATIONS = ("*", "-", "+", "number", "state", "/", "^", *FUNCTIONS)
_MUL, _SUB, _ADD, _NUMBER, _STATE, _DIV, _POW, _SIN, _COS, _TAN, _TANH, _ATAN, _EXP, _LOG, _SQRT, _ABS = range(16)


class Program(NamedTuple):
    """Line i of `code` is (operation, a, b) and fills register i. `results` are the registers to return."""

    code: Array
    numbers: Array
    results: Array

    def __call__(self, states: Array) -> Array:
        """Evaluate at `states` (..., nx); returns (..., results)."""
        flat = np.array(states, dtype=float, order="C").reshape(-1, states.shape[-1])
        return _evaluate_all(self, flat).reshape(*states.shape[:-1], len(self.results))


def assemble(trees: Sequence[Tree]) -> Program:
    """Return the program of `trees`, in which each shared part is computed once."""
    lines: dict[tuple[int, int, int, float], int] = {}

    def register(tree: Tree) -> int:
        operation = _OPERATIONS.index(tree[0])
        if operation == _NUMBER:
            line = (operation, 0, 0, tree[1])
        elif operation == _STATE:
            line = (operation, tree[1], 0, 0.0)
        else:
            operands = [register(child) for child in tree[1:]]
            line = (operation, operands[0], operands[-1], 0.0)
        return lines.setdefault(line, len(lines))

    results = np.array([register(tree) for tree in trees], dtype=np.int64)
    code = np.array([line[:3] for line in lines], dtype=np.int64).reshape(-1, 3)
    return Program(code, np.array([line[3] for line in lines], dtype=float), results)


@compiled
def evaluate(program: Program, x: Array, out: Array) -> None:
    """Write the program's results at the state `x` to the start of `out`."""
    code, numbers, results = program
    registers = np.empty(len(code))
    for line in range(len(code)):
        operation = code[line, 0]
        if operation == _NUMBER:
            registers[line] = numbers[line]
        elif operation == _STATE:
            registers[line] = x[code[line, 1]]
        else:
            registers[line] = _apply(operation, registers[code[line, 1]], registers[code[line, 2]])
    for i in range(len(results)):
        out[i] = registers[results[i]]


@compiled
def _apply(operation: int, a: float, b: float) -> float:
    if operation == _MUL:
        return a * b
    if operation == _SUB:
        return a - b
    if operation == _ADD:
        return a + b
    if operation == _DIV:
        return a / b
    if operation == _POW:
        return a**b
    if operation == _SIN:
        return np.sin(a)
    if operation == _COS:
        return np.cos(a)
    if operation == _TAN:
        return np.tan(a)
    if operation == _TANH:
        return np.tanh(a)
    if operation == _ATAN:
        return np.arctan(a)
    if operation == _EXP:
        return np.exp(a)
    if operation == _LOG:
        return np.log(a)
    if operation == _SQRT:
        return np.sqrt(a)
    if operation == _ABS:
        return abs(a)
    return np.sign(a)


@compiled
def _evaluate_all(program: Program, states: Array) -> Array:
    out = np.empty((len(states), len(program.results)))
    for i in range(len(states)):
        evaluate(program, states[i], out[i])
    return out
