"""Other message types, and references from topics."""

import json
import math

import numpy as np
import pytest
from geometry_msgs.msg import PoseStamped, Twist, TwistStamped
from nav_msgs.msg import Odometry, Path
from rclpy.qos import DurabilityPolicy, QoSProfile, qos_profile_sensor_data
from ros.bench import DT, OwnPlant, advance, controller_parameters
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import Imu, JointState
from std_msgs.msg import Float64MultiArray
from trajectory_msgs.msg import JointTrajectory, JointTrajectoryPoint

from kb_deepc import KbDeepcError
from kb_deepc.importers.signals import Signal
from kb_deepc.ros.messages import MessageWriter, as_duration, as_time, message_type, nanoseconds
from kb_deepc.simulation import single_process
from kb_deepc.simulation.scenario import Scenario, find_config


@pytest.mark.parametrize(
    ("kind", "fields"),
    [
        (Twist, ["linear.x", "angular.z"]),
        (Twist, ["twist.linear.x", "twist.angular.z"]),
        (TwistStamped, ["linear.x", "twist.angular.z"]),
        (Float64MultiArray, ["data[1]", "data[0]"]),
        (JointTrajectory, ["points[0].positions[b]", "points[0].positions[a]"]),
        (JointState, ["effort[elbow]", "velocity[wrist]"]),
        (Odometry, ["pose.pose.position.x", "yaw"]),
    ],
)
def test_what_is_written_into_a_message_reads_back(kind, fields):
    signals = [Signal.parse(f"topic:{field}") for field in fields]
    message = MessageWriter(kind, signals, "base").filled([0.25, -3.0], 5)
    assert [signal.read(message) for signal in signals] == pytest.approx([0.25, -3.0])


@pytest.mark.parametrize(
    ("kind", "field", "message"),
    [
        ("Twist", "linaer.x", "Did you mean 'linear.x'"),
        ("geometry_msgs/Twsit", "linear.x", "Did you mean 'Twist'"),
        ("no_such_msgs/msg/Twist", "linear.x", "not installed"),
        ("std_msgs/msg/Int32", "data", "cannot be written"),
        ("Float64MultiArray", "data[elbow]", "names no elements"),
        ("Float64MultiArray", "data[99999999]", "out of range"),
        ("Float64MultiArray", "data[1]", "No input names element 0"),
        ("sensor_msgs/Imu", "orientation_covariance[0]", "No input names element 1"),
        ("trajectory_msgs/JointTrajectory", "positions[elbow]", r"Write topic:points\[0\].positions"),
        ("trajectory_msgs/JointTrajectory", "points[0].positions[0]", "needs its joints' names"),
    ],
)
def test_a_command_that_cannot_be_written_is_refused(kind, field, message):
    with pytest.raises(KbDeepcError, match=message):
        MessageWriter(message_type(kind), [Signal.parse(f"topic:{field}")], "")


def test_a_gap_in_an_array_gets_command_fill():
    form = MessageWriter(Float64MultiArray, [Signal.parse(f"topic:data[{index}]") for index in (2, 0)], "", fill=0.5)
    assert form.filled([0.25, -3.0], 5).data.tolist() == [-3, 0.5, 0.25]


def test_two_fast_topics_of_discovered_types_are_answered_at_the_datasets_period(bench):
    states = ["pose:position.x", "imu:angular_velocity.z"]
    bench.start("deepc_controller", **controller_parameters(bench.folder, states=states, inputs="cmd_vel:linear.x"))
    assert "/imu has no publisher" in bench.fault("silent_topic")["message"]
    commands, x, ticks = bench.listen(TwistStamped, "cmd_vel"), np.zeros(2), []
    poses = bench.node.create_publisher(PoseStamped, "pose", 10)
    rates = bench.node.create_publisher(Imu, "imu", qos_profile_sensor_data)

    def tick():
        ticks.append(10**9 + len(ticks) * 12_500_000)  # four in a period, on a clock of the plant's own
        x[:] += (advance(x, commands[-1].twist.linear.x if commands else 0) - x) / 4
        pose, imu = PoseStamped(), Imu()
        pose.pose.position.x, imu.angular_velocity.z = x
        for publisher, message in ((rates, imu), (poses, pose)):
            message.header.stamp.sec, message.header.stamp.nanosec = divmod(ticks[-1], 10**9)
            publisher.publish(message)

    bench.node.create_timer(DT / 4, tick)
    bench.until(lambda: np.abs(x - 0.5).max() < 0.01)
    stamps = [nanoseconds(command.header.stamp) for command in bench.more(commands, 15)]
    assert np.median(np.diff(stamps)) == 50_000_000


def test_timeouts_follow_simulated_time(bench):
    commands, clock = bench.listen(JointState, "command"), Clock(clock=as_time(100 * 10**9))
    states, clocks = (bench.node.create_publisher(*topic, 10) for topic in ((JointState, "state"), (Clock, "/clock")))
    state = JointState(name=["level", "flow"], position=[0.0, 0.0])
    state.header.stamp = clock.clock
    bench.node.create_timer(0.1, lambda: clocks.publish(clock))
    repeating = bench.node.create_timer(0.1, lambda: states.publish(state))
    bench.start("deepc_controller", **controller_parameters(bench.folder, use_sim_time=True))
    bench.more(commands, 1)
    repeating.cancel()
    bench.fault("no_clock")  # by now, four times state_timeout has passed on the wall clock
    assert all(command.effort[0] > 0 for command in commands)
    clock.clock = as_time(101 * 10**9)
    bench.until(lambda: commands[-1].effort[0] == -0.25)
    assert commands[-1].header.stamp == clock.clock


def test_setpoints_and_trajectories_are_followed_and_a_load_leaves_no_offset(bench):
    plant = OwnPlant(bench)
    latched = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
    publisher = bench.node.create_publisher(JointTrajectory, "reference", latched)
    publisher.publish(
        JointTrajectory(joint_names=["flow", "level"], points=[JointTrajectoryPoint(positions=[-0.3] * 2)])
    )
    bench.start("deepc_controller", **controller_parameters(bench.folder, offset_free=True))
    plant.load = 0.2
    plant.settle(-0.3)

    ramp = [JointTrajectoryPoint(positions=[x, x], time_from_start=as_duration(t)) for t, x in ((0, -0.3), (3, 0.3))]
    publisher.publish(JointTrajectory(joint_names=["level", "flow"], points=ramp))
    bench.status(lambda values: -0.29 < json.loads(values["reference"])[0] < 0.29)
    plant.settle(0.3)


def test_a_planar_robot_follows_a_path_and_shows_its_prediction(bench):
    config = find_config("unicycle")
    single_process.collect(Scenario.simulated(config, bench.folder, {})).save(bench.folder / "data.npz")
    odometry, predicted = bench.listen(Odometry, "odom"), bench.listen(Path, "predicted_path")
    publisher = bench.node.create_publisher(Path, "path", 1)
    bench.start("plant_simulator", "--params-file", config, start=[500, -300, math.pi])
    pinned = {"method": "kb-deepc", "lifting": "none", "wave_amplitude": 0, "path_speed": 0.5}
    bench.start("deepc_controller", "--params-file", config, dataset=bench.folder / "data.npz", **pinned)
    bench.until(lambda: odometry and predicted and publisher.get_subscription_count())
    assert (predicted[0].header.frame_id, len(predicted[0].poses)) == ("odom", 20)
    assert predicted[0].poses[-1].pose.position.x == pytest.approx(500, abs=1e-3)  # it stays until told where to go

    path = Path()
    for angle in np.linspace(0, 1, 50):
        path.poses.append(PoseStamped())
        path.poses[-1].pose.position.x, path.poses[-1].pose.position.y = (
            499 + (1 - math.sin(angle)),
            -301 + math.cos(angle),
        )
    path.header.frame_id = "map"
    timer = bench.node.create_timer(0.2, lambda: publisher.publish(path))
    assert "'map'" in bench.fault("bad_reference")["message"]
    path.header.frame_id = "odom"  # sent again and again, as a planner does
    goal = path.poses[-1].pose.position
    bench.until(lambda: math.hypot((at := odometry[-1].pose.pose.position).x - goal.x, at.y - goal.y) < 0.02)
    timer.cancel()
