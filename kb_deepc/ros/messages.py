"""Message types by name, stamps, and writing signals into messages."""

import importlib
import math
from array import array
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from builtin_interfaces.msg import Duration, Time

from kb_deepc.data.signals import MissingElementError, Signal, find_holder, find_quaternion
from kb_deepc.errors import SettingError, brief, suggest

JOINT_STATE = "sensor_msgs/msg/JointState"
MAX_ELEMENTS = 10_000
_USUAL_PACKAGES = ("geometry_msgs", "sensor_msgs", "nav_msgs", "std_msgs")


def message_type(name: str) -> Any:
    """Return the class for `package/msg/Type`, `package/Type` or a standard `Type`. Raises SettingError."""
    package, _, rest = name.partition("/")
    wanted, offered = (rest or package).removeprefix("msg/"), list[str]()
    for candidate in [package] if rest else _USUAL_PACKAGES:
        with suppress(ImportError):
            module = importlib.import_module(f"{candidate}.msg") if candidate.isidentifier() else None
            types = {key: value for key, value in vars(module or object).items() if hasattr(value, "SLOT_TYPES")}
            if wanted in types:
                return types[wanted]
            offered += types
    hint = suggest(wanted, offered) if offered else "Source the workspace that defines it."
    raise SettingError(f"The message type {brief(name)} is not installed. {hint}")


def nanoseconds(time: Time | Duration) -> int:
    """Return a stamp or a duration as one number."""
    return int(time.sec * 10**9 + time.nanosec)


def stamp_of(message: Any) -> int:
    """Return the stamp of a message's header in nanoseconds, or 0 if it has none."""
    stamp = getattr(getattr(message, "header", message), "stamp", None)
    return nanoseconds(stamp) if isinstance(stamp, Time) else 0


def as_time(stamp: int) -> Time:
    """Return nanoseconds as a stamp."""
    return Time(sec=stamp // 10**9, nanosec=stamp % 10**9)


def as_duration(seconds: float) -> Duration:
    """Return seconds as a duration."""
    whole, rest = divmod(round(seconds * 1e9), 10**9)
    return Duration(sec=whole, nanosec=rest)


def check_fields(kind: Any, signals: Sequence[Signal]) -> None:
    """Raise DataError, with the nearest field, unless messages of the type `kind` can hold `signals`."""
    for signal in signals:
        with suppress(MissingElementError):
            signal.read(kind())


def set_yaw(quaternion: Any, yaw: float) -> None:
    """Make `quaternion` a turn about z."""
    half = yaw / 2 if math.isfinite(yaw) else math.nan
    quaternion.z, quaternion.w = math.sin(half), math.cos(half)


class Form:
    """One message of the type `kind`, with a blank for each signal. Raises SettingError or DataError."""

    def __init__(self, kind: Any, signals: Sequence[Signal], frame: str) -> None:
        check_fields(kind, signals)
        self._message = kind()
        self._header = getattr(self._message, "header", None)
        if self._header is not None:
            self._header.frame_id = frame
        self._named: list[tuple[Any, list[str]]] = []
        self._setters = [self._setter(signal) for signal in signals]
        for values, names in self._named:  # NaN is how ros2_control says "no command for this joint"
            values.extend([math.nan] * (len(names) - len(values)))

    def filled(self, values: Sequence[float], stamp: int) -> Any:
        """Return the message with `values` and `stamp`. The next call overwrites it."""
        if self._header is not None:
            self._header.stamp.sec, self._header.stamp.nanosec = divmod(stamp, 10**9)
        for setter, value in zip(self._setters, values, strict=True):
            setter(float(value))
        return self._message

    def _setter(self, signal: Signal) -> Callable[[float], None]:
        refusal = SettingError(
            f"{signal} cannot be written. Name a floating-point field, an element of a list of them, or yaw."
        )
        *path, (name, key) = signal.steps
        node = self._message
        for step, index in path:
            if index is not None:
                raise refusal
            node = getattr(find_holder(node, step), step, node)  # a Twist has no `twist`, and stands for it
        holder = find_holder(node, name)
        if holder is None and name == "yaw":
            return lambda value: set_yaw(find_quaternion(node), value)
        target = getattr(holder, name, None)
        if key is None and isinstance(target, float):
            return lambda value: setattr(holder, name, value)
        if key is None or not isinstance(target, array | np.ndarray) or np.asarray(target).dtype.kind != "f":
            raise refusal
        names, padding = getattr(holder, "name", getattr(holder, "joint_names", None)), 0.0
        if isinstance(key, str):
            if not isinstance(names, list):
                raise SettingError(f"{signal}: this type names no elements. Give an index, such as {name}[0].")
            names += [key] * (key not in names)
            key, padding = names.index(key), math.nan
            self._named.append((target, names))
        if not 0 <= key < (MAX_ELEMENTS if isinstance(target, array) else len(target)):
            raise SettingError(f"{signal}: that index is out of range. Count from 0, to at most {MAX_ELEMENTS - 1}.")
        if isinstance(target, array):
            target.extend([padding] * (key + 1 - len(target)))
        position = key
        return lambda value: target.__setitem__(position, value)
