"""Printing lines that hold names from users' files."""

import sys


def show(line: str) -> None:
    """Print `line`, with control characters and those that the terminal cannot encode written as escapes."""
    text = "".join(char if char.isprintable() else ascii(char)[1:-1] for char in line)
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding))
