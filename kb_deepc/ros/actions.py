"""The actions `follow_joint_trajectory` and `follow_path`. Their message packages are optional."""

import importlib
import importlib.util
from abc import ABC, abstractmethod
from collections.abc import Callable
from concurrent.futures import Future
from typing import TYPE_CHECKING, ClassVar

import rclpy.task
from rclpy.action import ActionServer, CancelResponse, GoalResponse
from rclpy.action.server import ServerGoalHandle
from rclpy.callback_groups import ReentrantCallbackGroup
from trajectory_msgs.msg import JointTrajectoryPoint

from kb_deepc.errors import DataError
from kb_deepc.references.goal import Ending, Goal
from kb_deepc.references.path import Path
from kb_deepc.references.results import Result, result_of
from kb_deepc.references.tolerances import Tolerance, Tolerances
from kb_deepc.references.trajectory import Trajectory
from kb_deepc.ros.goal_reader import GoalReader
from kb_deepc.ros.messages import as_duration, nanoseconds
from kb_deepc.ros.node import BaseNode

if TYPE_CHECKING:
    from control_msgs.action import FollowJointTrajectory
    from nav2_msgs.action import FollowPath


class Action(ABC):
    """Serves one action for as long as the node lives, so that a result outlives the controller that gave it.

    `reader` returns where goals go, or None if none can begin now.
    """

    name: ClassVar[str]
    package: ClassVar[str]
    type_name: ClassVar[str]

    @classmethod
    def is_installed(cls) -> bool:
        """Whether its message package can be found."""
        return importlib.util.find_spec(cls.package) is not None

    def __init__(self, node: BaseNode, reader: Callable[[], GoalReader | None]) -> None:
        self._node, self._reader = node, reader
        self._type = getattr(importlib.import_module(f"{self.package}.action"), self.type_name)
        self._running: list[tuple[ServerGoalHandle, Future[Goal], rclpy.task.Future]] = []
        self._server = ActionServer(
            node,
            self._type,
            self.name,
            execute_callback=self._execute,
            callback_group=ReentrantCallbackGroup(),
            goal_callback=self._admit,
            cancel_callback=self._cancel,
        )

    def _admit(self, request: object) -> GoalResponse:
        if self._reader():
            return GoalResponse.ACCEPT
        self._node.get_logger().warning(f"Rejected a goal of {self.name}: the controller is inactive, or has no state.")
        return GoalResponse.REJECT

    async def _execute(self, handle: ServerGoalHandle) -> object:
        reader, now = self._reader(), self._node.now()
        result = Result(Ending.DROPPED, "INVALID_GOAL", "UNKNOWN", "Control ended before the goal began.")
        if reader:
            ended: rclpy.task.Future = rclpy.task.Future(executor=self._node.executor)
            self._running.append((handle, reader.submit(lambda: self._read(reader, handle.request, now)), ended))
            result = await ended or result
        if handle.is_cancel_requested:
            handle.canceled()
        elif result.ending is Ending.REACHED:
            handle.succeed()
        else:
            handle.abort()
        return self._result(result)

    def _cancel(self, handle: ServerGoalHandle) -> CancelResponse:
        return CancelResponse.ACCEPT

    @property
    def is_busy(self) -> bool:
        """Whether a goal waits for its result."""
        return bool(self._running)

    def update(self) -> None:
        """Pass on cancellations, and send feedback and results."""
        for entry in list(self._running):
            handle, reading, ended = entry
            goal = reading.result() if reading.done() and not reading.exception() else None
            if goal and handle.is_cancel_requested:
                goal.end(Ending.CANCELLED, "Stopped: the goal was cancelled.")
            if result := result_of(reading):
                self._running.remove(entry)
                ended.set_result(result)
            elif goal and (feedback := self._feedback(goal)):
                handle.publish_feedback(feedback)  # type: ignore[arg-type]  # rclpy names the wrapped type

    @abstractmethod
    def _read(self, reader: GoalReader, request: object, now: float) -> Goal: ...

    @abstractmethod
    def _feedback(self, goal: Goal) -> object: ...

    @abstractmethod
    def _result(self, result: Result) -> object: ...


class TrajectoryAction(Action):
    """What MoveIt sends to joint_trajectory_controller."""

    name, package, type_name = "follow_joint_trajectory", "control_msgs", "FollowJointTrajectory"

    def _read(self, reader: GoalReader, request: "FollowJointTrajectory.Goal", now: float) -> Goal:
        if request.multi_dof_trajectory.points:
            raise DataError(
                "multi_dof_trajectory is not followed. Send joints in trajectory, or a base's on follow_path."
            )
        path, goal = (
            [Tolerance(joint.name, joint.position, joint.velocity) for joint in part]
            for part in (request.path_tolerance, request.goal_tolerance)
        )
        return reader.trajectory(
            request.trajectory, now, Tolerances(path, goal, nanoseconds(request.goal_time_tolerance) / 1e9)
        )

    def _feedback(self, goal: Goal) -> object:
        if not isinstance(goal, Trajectory) or goal.progress is None:
            return None
        desired, actual, elapsed = goal.progress
        feedback = self._type.Feedback(joint_names=goal.names)
        feedback.header.stamp = self._node.get_clock().now().to_msg()
        feedback.desired, feedback.actual, feedback.error = (
            JointTrajectoryPoint(
                positions=rows[0].tolist(), velocities=rows[1].tolist(), time_from_start=as_duration(elapsed)
            )
            for rows in (desired, actual, desired - actual)
        )
        return feedback

    def _result(self, result: Result) -> object:
        code = getattr(self._type.Result, result.trajectory_code)
        return self._type.Result(error_code=code, error_string=result.sentence)


class PathAction(Action):
    """What Nav2's behaviour trees send to its controller server. The messages differ between releases."""

    name, package, type_name = "follow_path", "nav2_msgs", "FollowPath"

    def _read(self, reader: GoalReader, request: "FollowPath.Goal", now: float) -> Goal:
        return reader.path(request.path, now, supervised=True)

    def _feedback(self, goal: Goal) -> object:
        if not isinstance(goal, Path) or goal.target is None:
            return None
        feedback = self._type.Feedback()
        figures = getattr(feedback, "tracking_feedback", feedback)  # after Kilted
        figures.distance_to_goal, figures.speed = float(goal.remaining), float(goal.speed)
        return feedback

    def _result(self, result: Result) -> object:
        message = self._type.Result()
        if hasattr(message, "error_code"):  # after Humble
            message.error_code = getattr(message, result.path_code, 0)
        if hasattr(message, "error_msg") and result.ending is not Ending.REACHED:
            message.error_msg = result.sentence
        return message
