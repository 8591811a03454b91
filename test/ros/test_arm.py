"""Position-controlled arms on real topics."""

import signal

import numpy as np
import pytest
from robots import Arm
from ros.wired import PATIENT, TRAJECTORY_INPUTS, WiredArm, trajectory
from trajectory_msgs.msg import JointTrajectory

from kb_deepc import Dataset
from kb_deepc.simulation.scenario import config_folder

POSE = (-1.0, 0.5, 0.4)  # far from the recording


@pytest.mark.parametrize("inputs", [WiredArm.values["inputs"], TRAJECTORY_INPUTS], ids=["array", "trajectory"])
def test_it_moves_only_the_joint_that_it_is_asked_to(bench, inputs):
    arm, publisher = WiredArm(bench, POSE), bench.node.create_publisher(JointTrajectory, "reference", 1)
    controller = arm.control(inputs=inputs, du_max=0.05)
    bench.more(arm.commands, 10)
    arm.mute = True
    bench.fault("state_timeout")
    bench.status(lambda values: float(values["state_age"]) > 3.2)
    arm.assert_silent()  # by now it may have been switched off and moved
    arm.mute = False
    bench.status(lambda values: "state_timeout" not in values["faults"] and values["status"] == "optimal")
    assert np.abs(np.array(arm.trail) - POSE[:2]).max() < 0.025

    bench.until(publisher.get_subscription_count)
    publisher.publish(trajectory(1.0, elbow=0.8, gripper=0.0))
    bench.until(lambda: "Reached the goal" in controller.output)
    controller.process.send_signal(signal.SIGINT)
    assert bench.exit_code(controller) == 0
    arm.assert_silent()
    assert arm.robot.pose == pytest.approx([-1.0, 0.8, 0.4], abs=0.035)
    assert np.abs(np.array(arm.trail)[:, 0] + 1).max() < 0.035 and not arm.robot.refused
    assert "Passed over ['gripper']" in controller.output and "incomplete_state" not in controller.output


def test_the_template_collects_about_the_present_pose(bench):
    arm, path = WiredArm(bench, POSE), bench.folder / "arm.npz"
    changes = {"dataset": path, "dt": "auto", "samples": 60, "horizon": 2, "past": 0, "command_joints": Arm.joints}
    changes["state_timeout"] = PATIENT["state_timeout"]
    collector = bench.start("data_collector", "--params-file", config_folder() / "template_arm.yaml", **changes)
    assert bench.exit_code(collector) == 0, collector.output
    arm.assert_silent()
    assert np.abs(np.array(arm.trail) - POSE[:2]).max() < 0.13 and not arm.robot.refused
    assert arm.robot.pose[2] == pytest.approx(0.4) and np.ptp(Dataset.load(path).states, axis=0).min() > 0.08


def test_a_gap_in_the_command_array_is_refused_before_anything_is_sent(bench):
    arm = WiredArm(bench)
    inputs = [f"forward_position_controller/commands:data[{index}]" for index in (0, 2)]
    controller = arm.control(inputs=inputs, command_joints="")
    assert bench.exit_code(controller) == 2
    assert "No input names element 1" in controller.output and not arm.commands
