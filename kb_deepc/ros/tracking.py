"""The controller's references and predictions, as messages."""

import time
from collections.abc import Callable
from concurrent.futures import Future
from functools import partial
from typing import Any

import numpy as np
from geometry_msgs.msg import PoseStamped
from nav_msgs.msg import Path
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy
from rclpy.serialization import deserialize_message
from trajectory_msgs.msg import JointTrajectory, JointTrajectoryPoint

from kb_deepc.arrays import Array
from kb_deepc.control.controller import Controller
from kb_deepc.data.signals import Signal
from kb_deepc.errors import DataError
from kb_deepc.references.references import Point, References, Trajectory
from kb_deepc.ros.messages import as_duration, as_time, nanoseconds, set_yaw, stamp_of
from kb_deepc.ros.node import BaseNode
from kb_deepc.ros.ports import HEAR_ALL, Inlet
from kb_deepc.supervision.faults import Faults
from kb_deepc.supervision.stream import OTHER_CLOCK
from kb_deepc.supervision.worker import Worker

MAX_BYTES = 2**24
_LATCHED = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
_POSE = [Signal.parse(f"path:{field}") for field in ("position.x", "position.y", "yaw")]


class ReferenceTopics:
    """Hears `reference`, and `path` for a planar robot. Messages are read on `worker`, since long ones take a while."""

    def __init__(
        self, node: BaseNode, references: References, states: Inlet, planar: bool, faults: Faults, worker: Worker
    ) -> None:
        self.references = references
        self._node, self._states, self._faults, self._worker = node, states, faults, worker
        self._topics: dict[str, tuple[Any, Callable[[Any, float], Trajectory]]] = {
            "reference": (JointTrajectory, self._trajectory),
            **({"path": (Path, self._path)} if planar else {}),
        }
        self._subscriptions: dict[tuple[str, str], Any] = {}
        self._reading: list[Future[Trajectory]] = []
        self._last = b"", "", 0.0  # a message, the subscription that brought it, and when
        self.plant_offset = 0.0  # the node's time less the plant's, if they count from different origins
        for topic in self._topics:
            self._subscribe(topic, "reliable", QoSProfile(depth=1))

    def _subscribe(self, topic: str, kind: str, qos: QoSProfile) -> None:
        if (topic, kind) not in self._subscriptions:
            self._subscriptions[topic, kind] = self._node.create_subscription(
                self._topics[topic][0],
                topic,
                partial(self._receive, topic, kind),
                qos,
                callback_group=self._node.group,
                raw=True,
            )

    def connect(self) -> None:
        """No one subscription suits reliable, best-effort and latched publishers, so add those that are needed."""
        for topic in self._topics:
            for peer in self._node.get_publishers_info_by_topic(self._node.resolve_topic_name(topic)):
                if peer.qos_profile.reliability == ReliabilityPolicy.BEST_EFFORT:
                    self._subscribe(topic, "best_effort", HEAR_ALL)
                elif peer.qos_profile.durability == DurabilityPolicy.TRANSIENT_LOCAL and not self._last[0]:
                    self._subscribe(topic, "latched", _LATCHED)

    def _receive(self, topic: str, kind: str, raw: bytes) -> None:
        if raw == self._last[0] and kind != self._last[1] and time.monotonic() - self._last[2] < 2:
            return  # one message, by a second subscription
        self._last, now = (raw, kind, time.monotonic()), self._node.now()
        message_class, convert = self._topics[topic]
        if len(raw) > MAX_BYTES or len(self._reading) > 10:
            self._faults.report("bad_reference", f"Refused a {topic} over 16 MiB, or too many at once. Send less.")
        else:
            self._reading.append(self._worker.submit(lambda: convert(deserialize_message(raw, message_class), now)))

    def update(self) -> None:
        """Put the references that have been read into force."""
        while self._reading and self._reading[0].done():
            try:
                self.references.current = self._reading.pop(0).result()
            except Exception as error:  # no message from outside may end control
                self._faults.report("bad_reference", f"Refused a reference. {error}")

    def _start(self, stamp: int, now: float) -> float:
        """The node's time for a stamp. One that is 0, or on no clock that we know, means now."""
        times = (stamp / 1e9, stamp / 1e9 + self.plant_offset) if stamp else ()
        return next((time for time in times if abs(time - now) < OTHER_CLOCK), now)

    def _trajectory(self, message: JointTrajectory, now: float) -> Trajectory:
        start = self._start(stamp_of(message), now)
        points = [
            Point(start + nanoseconds(point.time_from_start) / 1e9, point.positions, point.velocities)
            for point in message.points
        ]
        return self.references.trajectory(message.joint_names, points)

    def _path(self, message: Path, now: float) -> Trajectory:
        frames = message.header.frame_id.lstrip("/"), self._states.frame.lstrip("/")
        if all(frames) and frames[0] != frames[1]:
            raise DataError(f"The path is in the frame '{frames[0]}', and the state in '{frames[1]}'. Transform it.")
        poses = np.array([[signal.read(pose.pose) for signal in _POSE] for pose in message.poses]).reshape(-1, 3)
        stamps = np.array([stamp_of(pose) for pose in message.poses], dtype=np.int64)
        # Planners stamp all poses alike, or each with the moment at which they computed it.
        timed = len(stamps) > 1 and (stamps[-1] - stamps[0]) / (len(stamps) - 1) >= 1e6
        times = self._start(int(stamps[0]), now) + (stamps - stamps[0]) / 1e9 if timed else None
        return self.references.path(poses, times, now)

    def close(self) -> None:
        """Unsubscribe."""
        while self._subscriptions:
            self._node.destroy_subscription(self._subscriptions.popitem()[1])


class PredictionTopics:
    """Publishes each plan on `prediction`, and on `predicted_path` for a planar robot, if anyone listens."""

    def __init__(self, node: BaseNode, controller: Controller) -> None:
        self._node, self._dt = node, controller.dt
        self._publishers = [node.create_publisher(JointTrajectory, "prediction", 10)]
        if controller.settings.frame == "planar":
            self._publishers.append(node.create_publisher(Path, "predicted_path", 10))
        steps = range(1, controller.settings.horizon + 1)
        points = [JointTrajectoryPoint(time_from_start=as_duration(step * self._dt)) for step in steps]
        self._trajectory = JointTrajectory(joint_names=list(controller.state_names), points=points)
        self._path = Path(poses=[PoseStamped() for _ in steps])

    def publish(self, states: Array, stamp: int, frame: str) -> None:
        """Publish the states (horizon, nx) that follow the one with `stamp`."""
        if self._publishers[0].get_subscription_count():
            self._trajectory.header.stamp = as_time(stamp)
            for point, state in zip(self._trajectory.points, states.tolist(), strict=True):
                point.positions = state
            self._publishers[0].publish(self._trajectory)
        if self._publishers[1:] and self._publishers[1].get_subscription_count():
            self._path.header.stamp, self._path.header.frame_id = as_time(stamp), frame or "odom"
            for step, (pose, state) in enumerate(zip(self._path.poses, states.tolist(), strict=True), start=1):
                pose.header.stamp = as_time(stamp + round(step * self._dt * 1e9))
                pose.header.frame_id = self._path.header.frame_id
                pose.pose.position.x, pose.pose.position.y = state[:2]
                set_yaw(pose.pose.orientation, state[2])
            self._publishers[1].publish(self._path)

    def close(self) -> None:
        """Stop advertising."""
        while self._publishers:
            self._node.destroy_publisher(self._publishers.pop())
