"""Errors that a user can fix, and helpers for their messages. Each message names the cause and the remedy."""

from collections.abc import Iterable
from difflib import get_close_matches
from typing import SupportsInt

_MAX_CHOICES = 50  # the most choices that a message lists


class KbDeepcError(Exception):
    """Base of every error that is shown as one message, with no traceback."""


class SettingError(KbDeepcError, ValueError):
    """A setting is unknown, malformed or at odds with another."""


class DataError(KbDeepcError, ValueError):
    """A dataset, recording, state or reference cannot be used."""


class BuildError(KbDeepcError, ImportError):
    """The C runtime cannot be compiled, or its library is missing or out of date."""


def suggest(word: str, choices: Iterable[str]) -> str:
    """Return a sentence that names the choice nearest to `word`, or else lists the choices."""
    by_lower = {choice.lower(): choice for choice in choices}
    nearest = get_close_matches(word.lower(), by_lower, n=1)
    if nearest:
        return f"Did you mean '{by_lower[nearest[0]]}'?"
    names = list(by_lower.values())
    return f"Choose from: {', '.join(names[:_MAX_CHOICES])}{', ...' if len(names) > _MAX_CHOICES else ''}."


def brief(value: object, limit: int = 60) -> str:
    """Return `value` on one line, cut to a length that suits a message."""
    text = " ".join(repr(value).split())
    return text if len(text) <= limit else text[: limit - 3] + "..."


def unusable_library(error: ImportError) -> str:
    """Return the message for a dependency that is missing or too old. colcon builds without checking them."""
    library = f"The library {error.name.partition('.')[0]}" if error.name else "A library"
    return f"{library} is missing or does not fit: {error}. Install it as the package's docs/how-to/install.md says."


def count_of(number: SupportsInt, noun: str) -> str:
    """Return a count with its noun, such as `1 gap` or `3 gaps`."""
    return f"{number} {noun}{'' if number == 1 else 's'}"
