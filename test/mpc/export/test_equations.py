"""Generated equations against the interpreter, and with their variables measured from an origin."""

import tempfile
from pathlib import Path

import numpy as np
from exports import needs_compiler
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.microcontroller.host import load_library
from kb_deepc.expressions.algebra import variables
from kb_deepc.expressions.parser import number, parse
from kb_deepc.mpc.export.equations import Equations
from kb_deepc.mpc.export.origin import TapeOffsets
from kb_deepc.runtime.declarations import FOLDER
from kb_deepc.runtime.tape import OPERATIONS, assemble

pytestmark = needs_compiler
BINARY = ("+", "-", "*", "/", "^", "atan2")
UNARY = [name for name in OPERATIONS if name not in (*BINARY, "sum")]


def random_tree(rng, depth=3):
    """Drawn by NumPy, since hypothesis discards most recursive examples of this size."""
    if depth == 0 or rng.random() < 0.15:
        return variables(3)[rng.integers(3)] if rng.random() < 0.7 else number(rng.choice([1, 2, rng.uniform(-4, 4)]))
    names, operands = (BINARY, 2) if rng.random() < 0.6 else (UNARY, 1)
    return (names[rng.integers(len(names))], *(random_tree(rng, depth - 1) for _ in range(operands)))


def compiled(tape, equations, point, single):
    """Return the values and the derivatives that the C gives."""
    real = np.float32 if single else float
    results = np.zeros(len(tape.results), real), np.zeros(len(tape.derivatives), real)
    with tempfile.TemporaryDirectory() as folder:
        source = Path(folder, "tape.c")
        source.write_text(
            "#define SINGLE_PRECISION\n" * single
            + f'#include "{FOLDER}/core/real.h"\n'
            + f"void values(const real *v, real *out) {{ {equations.values} }}\n"
            + f"void derivatives(const real *v, real *out) {{ {equations.derivatives} }}\n"
        )
        library = load_library(source, "-O0", "-fno-builtin")  # the compiler's own functions round differently
    for function, out in zip((library.values, library.derivatives), results, strict=True):
        function(np.array(point, real).ctypes, out.ctypes)
    return results


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.integers(0, 2**32 - 1))
def test_double_precision_gives_the_interpreters_numbers(seed):
    rng = np.random.default_rng(seed)
    trees, point = [random_tree(rng) for _ in range(15)], rng.uniform(-4, 4, 3)
    tape, none = assemble(trees, 3, 3), np.zeros((0, 1))
    values, derivatives = compiled(tape, Equations(tape, TapeOffsets(none, none), False), point, False)
    np.testing.assert_array_equal(values, tape(np.array(point)))
    np.testing.assert_array_equal(derivatives, tape.jacobian(np.array([point]))[0][tuple(tape.partials.T)])


def test_single_precision_keeps_the_digits_of_variables_that_are_far_from_zero():
    texts = [
        "x + 0.5 * (x - last) + 0.001",
        "p + 0.1 * (10132500 - p) + sin(x - last)",
        "sqrt((x - 5400003)^2 + 1)",
        "((p - 10132490) / 7)^3",
        "sin(p)",
    ]
    tape = assemble([parse(text, ["x", "last", "p"]) for text in texts], 3, 3)
    offsets = np.array([[0, 1], [0, 1], [10132480.0, 0]])  # the origin of x moves, and that of p is fixed
    equations = Equations(tape, TapeOffsets(offsets, offsets[[0, 2]]), True)
    for position in (5400000.0, 5400002.5):
        local, origin = np.array([0.1234, 0.1, 3.21]), offsets @ [1, position]
        values, derivatives = compiled(tape, equations, np.r_[local, equations.parameters @ [1, position]], True)
        np.testing.assert_allclose(values, tape(origin + local) - np.r_[origin[[0, 2]], 0, 0, 0], rtol=1e-5)
        np.testing.assert_allclose(
            derivatives, tape.jacobian(origin + local[None])[0][tuple(tape.partials.T)], rtol=1e-5
        )
