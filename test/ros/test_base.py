"""A wheeled base on real topics."""

import math
import sys

import pytest
from geometry_msgs.msg import PoseStamped, TwistStamped
from nav_msgs.msg import Path
from rclpy.qos import DurabilityPolicy, QoSProfile
from ros.wired import WiredBase, path, pose

LISTENER = """
import rclpy
from geometry_msgs.msg import {0}
rclpy.init()
node = rclpy.create_node("listener_of_{0}")
node.create_subscription({0}, "cmd_vel", lambda message: print("heard", flush=True), 1)
rclpy.spin(node)
"""


def test_a_silent_base_goes_where_it_is_sent_and_is_otherwise_left_alone(bench):
    base = WiredBase(bench)
    latched = bench.node.create_publisher(
        Path, "path", QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
    )
    paths, goals = (bench.node.create_publisher(*topic, 1) for topic in ((Path, "path"), (PoseStamped, "goal_pose")))
    latched.publish(path((0, 0, 0), (0.2, 0, 0)))
    controller = base.control()
    bench.until(lambda: "Reached the goal" in controller.output)
    base.assert_silent()
    assert base.distance_to(0.2, 0) < 0.06 and base.commands[-1].twist == TwistStamped().twist
    assert "No messages will be received" not in controller.output
    assert controller.output.count("Off, for want of a package") <= 1

    joystick, stick = bench.node.create_publisher(TwistStamped, "cmd_vel", 1), TwistStamped()
    stick.twist.linear.x = 0.2
    timer = bench.node.create_timer(0.1, lambda: joystick.publish(stick))
    bench.until(lambda: base.robot.state[0] > 0.5)
    timer.cancel()
    bench.node.destroy_publisher(joystick)
    base.assert_silent()
    assert "other_commander" not in controller.output

    goals.publish(pose(*base.robot.state[:2], 0.6))
    bench.until(lambda: controller.output.count("Reached the goal") == 2)
    assert base.robot.state[2] == pytest.approx(0.6, abs=0.15)

    far = path(base.robot.state, (9 * math.cos(0.6), 9 * math.sin(0.6), 0.6))
    for stop in (lambda: paths.publish(path()), lambda: bench.change("DEACTIVATE") and bench.change("ACTIVATE")):
        paths.publish(far)
        bench.until(lambda: base.robot.speed[0] > 0.1)
        assert bench.set("path_speed", 0.16).successful
        stop()
        bench.status(lambda values: values["status"] == "idle")
        base.assert_silent()
        assert base.commands[-1].twist == TwistStamped().twist


def test_a_listener_of_another_type_is_a_fault_unless_the_base_can_be_told_from_it(bench):
    listeners = [bench.run([sys.executable, "-c", LISTENER.format("Twist")])]
    base = WiredBase(bench, subscribe=False)
    base.control(idle="hold")
    bench.until(lambda: "heard" in listeners[0].output)
    listeners.append(bench.run([sys.executable, "-c", LISTENER.format("TwistStamped")]))
    assert "TwistStamped gets nothing" in bench.fault("wrong_type")["message"]
    base.subscribe()  # from the node that publishes the odometry
    bench.more(base.commands, 3)
    bench.status(lambda values: "wrong_type" not in values["faults"])
