"""The two actions and tf2. Their packages are not on PyPI, so these run only where ROS 2 has them installed."""

import math
import signal

import numpy as np
import pytest
from action_msgs.msg import GoalStatus
from geometry_msgs.msg import PoseStamped, TransformStamped
from rclpy.action import ActionClient
from ros.wired import TRAJECTORY_INPUTS, WiredArm, WiredBase, path, pose, trajectory

from kb_deepc.ros.messages import as_duration, set_yaw

SUCCEEDED, ABORTED, CANCELED = GoalStatus.STATUS_SUCCEEDED, GoalStatus.STATUS_ABORTED, GoalStatus.STATUS_CANCELED


def installed(module):
    return pytest.importorskip(module, reason=f"{module.partition('.')[0]} is not installed, and is not on PyPI")


class Client:
    def __init__(self, bench, kind, name):
        self.bench, self.kind, self.feedback = bench, kind, []
        self.client = ActionClient(bench.node, kind, name)
        bench.until(self.client.server_is_ready)
        bench.status(lambda values: float(values.get("state_age", "nan")) < 0.5)

    def send(self, **fields):
        sent = self.client.send_goal_async(self.kind.Goal(**fields), lambda one: self.feedback.append(one.feedback))
        self.bench.until(sent.done)
        handle = sent.result()
        handle.future = handle.get_result_async() if handle.accepted else None
        return handle

    def result(self, handle):
        self.bench.until(handle.future.done)
        return handle.future.result().status, handle.future.result().result


def test_follow_joint_trajectory(bench):
    kind, tolerance = (
        installed("control_msgs.action").FollowJointTrajectory,
        installed("control_msgs.msg").JointTolerance,
    )
    arm = WiredArm(bench)
    controller = arm.control(inputs=TRAJECTORY_INPUTS)
    client = Client(bench, kind, "follow_joint_trajectory")

    def outcome(**fields):
        status, result = client.result(client.send(**fields))
        return status, result.error_code

    assert outcome(trajectory=trajectory(1.5, elbow=-1.2, finger=0.0)) == (SUCCEEDED, 0)
    assert arm.robot.pose == pytest.approx([1, -1.2, 0.7], abs=0.03)
    last = client.feedback[-1]
    assert last.joint_names == ["elbow"] and len(client.feedback) > 5
    assert last.error.positions[0] == pytest.approx(last.desired.positions[0] - last.actual.positions[0])
    assert outcome(trajectory=trajectory(1, elbwo=0.0)) == (ABORTED, kind.Result.INVALID_JOINTS)

    first, second = (client.send(trajectory=trajectory(20, elbow=end)) for end in (-2.5, 2.0))
    assert client.result(first)[0] == ABORTED
    bench.until(lambda: arm.robot.pose[1] > -1.0)
    second.cancel_goal_async()
    assert client.result(second)[0] == CANCELED
    assert np.ptp(np.array(bench.more(arm.trail, 30))[10:], axis=0).max() < 0.02

    arm.robot.step, away = lambda: None, trajectory(0.5, elbow=0.5)
    strict = [tolerance(name="elbow", position=0.2)]
    assert outcome(trajectory=away, path_tolerance=strict) == (ABORTED, kind.Result.PATH_TOLERANCE_VIOLATED)
    assert outcome(trajectory=away, goal_time_tolerance=as_duration(0.3)) == (
        ABORTED,
        kind.Result.GOAL_TOLERANCE_VIOLATED,
    )

    running = client.send(trajectory=away)
    arm.mute = True
    assert "state was lost" in client.result(running)[1].error_string
    assert not client.send(trajectory=away).accepted
    arm.mute = False
    bench.status(lambda values: values["status"] == "optimal")
    running = client.send(trajectory=trajectory(20, elbow=0.5))
    bench.more(client.feedback, 2)
    controller.process.send_signal(signal.SIGINT)
    assert client.result(running)[0] == ABORTED
    assert bench.exit_code(controller) == 0 and "Traceback" not in controller.output


def test_follow_path_and_goals_in_other_frames(bench):
    kind, tf2_ros = installed("nav2_msgs.action").FollowPath, installed("tf2_ros")
    base, broadcaster = WiredBase(bench), tf2_ros.TransformBroadcaster(bench.node)

    def broadcast():
        for parent, child, (x, y, yaw) in (
            ("map", "odom", (5, 5, math.pi / 2)),
            ("odom", "base_link", base.robot.state),
        ):
            transform = TransformStamped(child_frame_id=child)
            transform.header.stamp, transform.header.frame_id = bench.stamp(), parent
            transform.transform.translation.x, transform.transform.translation.y = float(x), float(y)
            set_yaw(transform.transform.rotation, yaw)
            broadcaster.sendTransform(transform)

    bench.node.create_timer(0.1, broadcast)
    goals, controller = bench.node.create_publisher(PoseStamped, "goal_pose", 1), base.control()
    client = Client(bench, kind, "follow_path")
    assert client.result(client.send(path=path((5, 5, 1.57), (5, 5.4, 1.57), frame="map")))[0] == SUCCEEDED
    assert base.distance_to(0.4, 0) < 0.06
    figures = [getattr(one, "tracking_feedback", one) for one in client.feedback]
    assert figures[0].distance_to_goal > 0.3 > figures[-1].distance_to_goal and max(one.speed for one in figures) > 0.1

    goals.publish(pose(0.3, 0, 0, "base_link"))  # which must not move along with the robot
    bench.until(lambda: controller.output.count("Reached the goal") == 2)
    assert base.distance_to(0.7, 0) < 0.1

    for refused, code in ((path((1, 0, 0), frame="moon"), "TF_ERROR"), (path(), "INVALID_PATH")):
        status, result = client.result(client.send(path=refused))
        assert (status, getattr(result, "error_code", 0)) == (ABORTED, getattr(result, code, 0))

    running = client.send(path=path((0, 0, 0), (9, 0, 0)))
    bench.until(lambda: base.robot.speed[0] > 0.1)
    running.cancel_goal_async()
    assert client.result(running)[0] == CANCELED
    base.assert_silent()
    assert base.commands[-1].twist.linear.x == 0
