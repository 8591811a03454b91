"""Placing the frames of paths and goals in the state's frame, through tf2 where that is installed."""

import importlib.util
from collections.abc import Callable

import yaml
from rclpy.time import Time

from kb_deepc.data.signals import Signal
from kb_deepc.references.path import Locator, NoTransformError, Placement
from kb_deepc.ros.node import BaseNode

_YAW = Signal.parse("tf:yaw")


class Frames:
    """Listens to `/tf` from its creation on. `is_on` says whether it can."""

    def __init__(self, node: BaseNode) -> None:
        self.is_on = importlib.util.find_spec("tf2_ros") is not None
        if self.is_on:
            import tf2_ros

            self._buffer, self._error = tf2_ros.Buffer(), tf2_ros.TransformException
            self._listener = tf2_ros.TransformListener(self._buffer, node)

    def locator(self, frame: str, state_frame: Callable[[], str]) -> Locator:
        """Return what places `frame`. The state's own frame is not known before its first message."""
        drifts: bool | None = None

        def locate() -> Placement:
            nonlocal drifts
            source, target = frame.lstrip("/"), state_frame().lstrip("/")
            if not source or not target or source == target:
                return Placement()
            mismatch = f"The path is in the frame '{source}', and the state in '{target}'."
            if not self.is_on:
                raise NoTransformError(f"{mismatch} Install tf2_ros, or send it in '{target}'.")
            try:
                transform = self._buffer.lookup_transform(target, source, Time()).transform
            except self._error as error:
                raise NoTransformError(f"{mismatch} Publish a transform between them. {error}") from None
            if drifts is None:
                drifts = source in self._ancestors(target)
            return Placement(complex(transform.translation.x, transform.translation.y), _YAW.read(transform), drifts)

        return locate

    def _ancestors(self, frame: str) -> list[str]:
        """Only these are followed as they drift: a goal in the robot's own frame would run away with it."""
        tree, ancestors = yaml.load(self._buffer.all_frames_as_yaml(), yaml.BaseLoader), list[str]()
        while frame in tree and tree[frame]["parent"] not in ancestors:
            ancestors.append(frame := tree[frame]["parent"])
        return ancestors

    def forget(self) -> None:
        """Drop what was heard. After the clock is set back, tf2 would refuse all that is new as too old."""
        if self.is_on:
            self._buffer.clear()
