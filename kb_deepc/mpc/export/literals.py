"""Numbers and users' text as C literals."""

import math
import re

import numpy as np

_LARGEST_SINGLE = float(np.finfo(np.float32).max)


def real_literal(value: float, single: bool) -> str:
    """Return the shortest literal that reads back as `value`, rounded to the precision."""
    if math.isnan(value):
        return "NAN"
    if math.isinf(value) or (single and abs(value) > _LARGEST_SINGLE):
        return "INFINITY" if value > 0 else "-INFINITY"
    return f"{np.float32(value)!s}f" if single else repr(float(value))


def literal(value: float, kind: str, single: bool) -> str:
    """Return the literal for a `real`, an `int` or a `bool`."""
    if kind == "real":
        return real_literal(value, single)
    return str(bool(value)).lower() if kind == "bool" else str(int(value))


def string_literal(text: str) -> str:
    """Return `text` in quotes, with all but plain characters escaped, so that it can never become code."""
    plain = b"abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789 _.,:;-+=()[]"
    return (
        '"' + "".join(chr(byte) if byte in plain else f"\\{byte:03o}" for byte in text.encode(errors="replace")) + '"'
    )


def plain_text(text: str) -> str:
    """Return `text` for a comment or a Markdown table, with each character that could end one written as `<U+002A>`."""
    return re.sub(r"[^\w .,:;+=()\[\]/-]", lambda match: f"<U+{ord(match[0]):04X}>", text)
