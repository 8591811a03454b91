"""Lays a named tuple out in memory as the C struct of the same name, with pointers to its arrays."""

import ctypes
from collections.abc import Iterator
from functools import cache
from typing import Generic, TypeVar

import numpy as np

from kb_deepc.arrays import Array
from kb_deepc.runtime.declarations import STRUCTS, CVariable

SCALARS = {"real": ctypes.c_double, "int": ctypes.c_int, "bool": ctypes.c_bool}
INDEX = np.intc  # C's int
_T = TypeVar("_T")


class Bound(Generic[_T]):
    """The C struct for `content`, at `address`. The two share their arrays. A copy gets a struct of its own."""

    def __init__(self, content: _T) -> None:
        self.content = content
        self._arrays: list[Array] = []  # keeps them alive
        self._struct = self._pack(type(content).__name__, content)
        self.address = ctypes.addressof(self._struct)

    def __reduce__(self) -> tuple[type, tuple[_T]]:
        return Bound, (self.content,)

    def _pack(self, kind: str, content: object) -> ctypes.Structure:
        values: list[object] = []
        for field in STRUCTS[kind]:
            value = field_value(content, field)
            if field.is_pointer:
                self._arrays.append(as_c_array(value, field))
                value = self._arrays[-1].ctypes.data
            elif field.kind in STRUCTS:
                value = self._pack(field.kind, value)
            values.append(value)
        return _struct_type(kind)(*values)


def field_value(content: object, field: CVariable) -> object:
    """Return a field of the struct for `content`. One named `n_rows` is the length of `rows`."""
    if field.name.startswith("n_"):
        return len(getattr(content, field.name[2:]))
    return getattr(content, field.name)


def as_c_array(value: object, pointer: CVariable) -> Array:
    """Return the array for a `pointer`. It is `value` itself, unless that needs a conversion and C only reads it."""
    kind = element_type(pointer.kind)
    if isinstance(value, np.ndarray) and value.dtype == kind and value.flags.c_contiguous:
        return value  # np.asarray would return a view of an unpickled array
    if not pointer.is_const:
        raise TypeError(f"C writes to {pointer.name}, which must be an array of {pointer.kind} in C order.")
    return np.asarray(value, dtype=kind, order="C")


def changing_arrays(content: object) -> Iterator[Array]:
    """Yield the arrays of `content` that C may write to, other than the registers of tapes."""
    for field in STRUCTS[type(content).__name__]:
        value = field_value(content, field)
        if field.is_pointer and not field.is_const:
            yield as_c_array(value, field)
        elif field.kind in STRUCTS and not field.is_pointer and field.kind != "Tape":
            yield from changing_arrays(value)


def new_state(kind: str, count: int = 1) -> Array:
    """Return zeroed structs of numbers, as a record array."""
    return np.zeros(count, element_type(kind))


@cache
def element_type(kind: str) -> "np.dtype[np.generic]":
    if kind in SCALARS:
        return np.dtype(SCALARS[kind])
    return np.dtype([(field.name, SCALARS[field.kind]) for field in STRUCTS[kind]], align=True)


@cache
def _struct_type(kind: str) -> type[ctypes.Structure]:
    fields = [
        (field.name, ctypes.c_void_p if field.is_pointer else SCALARS.get(field.kind) or _struct_type(field.kind))
        for field in STRUCTS[kind]
    ]
    return type(kind, (ctypes.Structure,), {"_fields_": fields})
