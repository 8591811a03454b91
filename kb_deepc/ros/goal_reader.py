"""From messages to goals. They are read on a worker, since long ones take a while, and come into force in order."""

from collections import deque
from collections.abc import Callable
from concurrent.futures import Future

import numpy as np
from geometry_msgs.msg import PoseStamped
from nav_msgs.msg import Path
from trajectory_msgs.msg import JointTrajectory

from kb_deepc.data.signals import Signal
from kb_deepc.errors import DataError
from kb_deepc.references.goal import Ending, Goal, check_length
from kb_deepc.references.path import Timetable, path_goal
from kb_deepc.references.references import References
from kb_deepc.references.tolerances import Tolerances
from kb_deepc.references.trajectory import Point, joint_goal
from kb_deepc.ros.frames import Frames
from kb_deepc.ros.messages import nanoseconds, stamp_of
from kb_deepc.supervision.faults import Faults
from kb_deepc.supervision.stream import OTHER_CLOCK
from kb_deepc.supervision.worker import Worker

MOST_WAITING = 10
_POSE = [Signal.parse(f"path:{field}") for field in ("position.x", "position.y", "yaw")]


class GoalReader:
    """`trajectory`, `path` and `pose` make a goal of a message that came at the time `now`, or raise DataError."""

    def __init__(
        self,
        references: References,
        frames: Frames | None,
        state_frame: Callable[[], str],
        faults: Faults,
        worker: Worker,
    ) -> None:
        self._references, self._frames, self._state_frame = references, frames, state_frame
        self._faults, self._worker = faults, worker
        self._reading: deque[Future[Goal]] = deque()
        self.plant_offset = 0.0  # the node's time less the plant's, if they count from different origins

    def submit(self, read: Callable[[], Goal]) -> Future[Goal]:
        """Run `read`, and offer its goal at a later `update`. A failure is reported as a fault."""
        if len(self._reading) > MOST_WAITING:
            future: Future[Goal] = Future()
            future.set_exception(DataError("Too many came at once. Send less."))
            self._refuse(future)
            return future
        self._reading.append(self._worker.submit(read))
        return self._reading[-1]

    def update(self) -> None:
        """Offer the goals that have been read."""
        while self._reading and self._reading[0].done():
            future = self._reading.popleft()
            if future.exception():  # no message from outside may end control
                self._refuse(future)
            else:
                self._references.offer(future.result())

    def _refuse(self, future: Future[Goal]) -> None:
        self._faults.report("bad_reference", f"Refused a reference. {future.exception()}")

    def discard(self) -> None:
        """End the goals that are still being read."""
        while self._reading:
            self._reading.popleft().add_done_callback(_drop)

    def _start(self, stamp: int, now: float) -> float | None:
        """The node's time for a stamp, or None for one that is 0 or on no clock that we know."""
        times = (stamp / 1e9, stamp / 1e9 + self.plant_offset) if stamp else ()
        return next((time for time in times if abs(time - now) < OTHER_CLOCK), None)

    def trajectory(self, message: JointTrajectory, now: float, tolerances: Tolerances | None = None) -> Goal:
        """With `tolerances`, the goal is supervised."""
        check_length(len(message.points))
        points = [
            Point(nanoseconds(point.time_from_start) / 1e9, point.positions, point.velocities)
            for point in message.points
        ]
        start = self._start(stamp_of(message), now)
        return joint_goal(self._references.layout, message.joint_names, points, start, now, tolerances)

    def path(self, message: Path, now: float, supervised: bool = False) -> Goal:
        """A supervised path is never timed, as in Nav2."""
        assert self._frames
        check_length(len(message.poses))
        poses = np.array([[signal.read(pose.pose) for signal in _POSE] for pose in message.poses]).reshape(-1, 3)
        stamps = np.array([stamp_of(pose) for pose in message.poses], dtype=np.int64)
        timetable = None
        # Planners stamp all poses alike, or each with the moment at which they computed it.
        if not supervised and len(stamps) > 1 and (stamps[-1] - stamps[0]) / (len(stamps) - 1) >= 1e6:
            timetable = Timetable((stamps - stamps[0]) / 1e9, self._start(int(stamps[0]), now))
        frame = message.header.frame_id or next((pose.header.frame_id for pose in message.poses), "")
        return path_goal(poses, self._frames.locator(frame, self._state_frame), timetable, supervised)

    def pose(self, message: PoseStamped, now: float) -> Goal:
        """A goal pose is a path of one pose."""
        return self.path(Path(header=message.header, poses=[message]), now)


def _drop(reading: Future[Goal]) -> None:
    if not reading.exception():
        reading.result().end(Ending.DROPPED, "Dropped the goal: control has ended.")
