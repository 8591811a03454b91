"""Writes a tape (runtime/tape.py) as a C function. It computes in the interpreter's order, and so rounds alike."""

from kb_deepc.arrays import Array
from kb_deepc.mpc.export.literals import real_literal
from kb_deepc.runtime.tape import Tape, TapeLine

_CALLS = {"/": "{a} / {b}", "^": "MATH(pow)({a}, {b})", "atan2": "MATH(atan2)({a}, {b})", "wrap": "wrapped({a})"}
_CALLS |= {"abs": "magnitude({a})", "sign": "sign({a})"}  # libm has the others under their own names


def tape_function(name: str, tape: Tape, wanted: Array, single: bool) -> str:
    """Return the function `name`, which writes the registers `wanted` of `tape`."""
    constant, values = tape.is_constant.tolist(), tape.constants.tolist()

    def operand(register: int) -> str:
        if constant[register]:
            text = real_literal(values[register], single)
            return f"({text})" if text.startswith("-") else text
        return f"v[{register}]" if register < tape.variables else f"r{register}"

    def is_number(register: int, value: float) -> bool:
        return bool(constant[register] and values[register] == value)

    def expression(line: TapeLine) -> str:
        if line.operation != "sum":
            a, b = map(operand, line.pairs[0])
            return _CALLS.get(line.operation, f"MATH({line.operation})({{a}})").format(a=a, b=b)
        terms = [] if is_number(line.first, 0) else [operand(line.first)]
        terms += [operand(a) if is_number(b, 1) else f"{operand(a)} * {operand(b)}" for a, b in line.pairs]
        return " + ".join(terms)

    body = [f"const real r{line.result} = {expression(line)};" for line in _needed_lines(tape, wanted)]
    body += [f"out[{i}] = {operand(register)};" for i, register in enumerate(wanted.tolist())]
    lines = "".join(f"    {line}\n" for line in ["(void)v;", *body])
    return f"static void {name}(const real *v, real *out)\n{{\n{lines}}}\n"


def _needed_lines(tape: Tape, wanted: Array) -> list[TapeLine]:
    needed, lines = set(wanted.tolist()), []
    for line in reversed(list(tape.lines(derivatives=True))):
        if line.result in needed:
            needed.update([line.first, *(register for pair in line.pairs for register in pair)])
            lines.append(line)
    return lines[::-1]
