"""Reads the structs, constants and exported functions from the C sources, so that each is declared only there.

The patterns match the plain style of those sources, and are not a parser of C.
"""

import re
import zlib
from pathlib import Path
from typing import NamedTuple

FOLDER = Path(__file__).parent
_TEXTS = [path.read_bytes() for folder in ("core", "host") for path in sorted((FOLDER / folder).glob("*.[ch]"))]
_CODE = re.sub(r"//.*", "", b"".join(_TEXTS).decode())  # host/ comes last, so its `Tape` is the one that counts
DIGEST = zlib.crc32(b"".join(_TEXTS)) >> 1  # compiler.py builds it into the library


class CVariable(NamedTuple):
    """A field of a struct, or an argument of a function."""

    name: str
    kind: str  # `real`, `int`, `bool`, or the name of a struct
    is_pointer: bool
    is_const: bool


def _declared(statements: list[str]) -> list[CVariable]:
    found = []
    for statement in statements:
        if match := re.fullmatch(r"\s*(const )?(\w+)\s+([\w\s*,]+)", statement):
            const, kind, names = match.groups()
            found += [CVariable(name.strip(" *\n"), kind, "*" in name, bool(const)) for name in names.split(",")]
    return found


STRUCTS = {name: _declared(body.split(";")) for body, name in re.findall(r"typedef struct {([^}]*)} (\w+);", _CODE)}
ENUMS = {name: re.findall(r"\w+", body) for body, name in re.findall(r"typedef enum {([^}]*)} (\w+);", _CODE)}
FUNCTIONS = {
    name: (result, _declared(arguments.split(",")))
    for result, name, arguments in re.findall(r"EXPORTED (\w+) kb_(\w+)\(([^)]*)\)", _CODE)
}
_INTEGERS = {name: value for members in ENUMS.values() for value, name in enumerate(members)} | {
    name: int(value)
    for body in re.findall(r"enum {([^}]*)};", _CODE)
    for name, value in re.findall(r"(\w+) = (\d+)", body)
}


def integer(name: str) -> int:
    """Return the value of an enumerator."""
    return _INTEGERS[name]


def constant(name: str) -> float:
    """Return the value of a `static const real` that is the same in both precisions."""
    return float(re.findall(rf"static const real {name} = ([^;]+);", _CODE)[0])
