import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kb_deepc import DataError
from kb_deepc.config.parameters import ControllerParameters
from kb_deepc.data.signals import Signal, short_names
from kb_deepc.references.references import Point, References


def references(*fields, frame="world", **parameters):
    signals = [Signal.parse(f"topic:{field}") for field in fields]
    return References(short_names(signals), signals, frame, ControllerParameters(**parameters))


def arm(**parameters):
    return references("position[a]", "position[b]", "velocity[a]", "velocity[b]", **parameters)


def robot(**parameters):
    return references("position.x", "position.y", "yaw", frame="planar", **parameters)


def test_one_point_is_a_setpoint_and_states_that_it_leaves_out_keep_theirs():
    setpoint = arm(setpoint=[1, 2, 0, 0]).trajectory(["b"], [Point(50.0, [0.5])])
    assert setpoint.at(np.array([0.0, 99.0])).tolist() == [[1, 0.5, 0, 0]] * 2


@pytest.mark.parametrize(("velocities", "expected"), [((), [0.5, 1]), ([4, 3], [3, 4])])
def test_a_trajectory_is_previewed_by_joint_name_and_ends_at_rest(velocities, expected):
    known = arm()
    known.current = known.trajectory(["b", "a"], [Point(10, [0, 0], velocities), Point(12, [2, 1], velocities)])
    preview = known.preview(11.0, np.zeros(4), 0.75, 2)
    np.testing.assert_allclose(preview, [[0.5, 1, *expected], [0.875, 1.75, *expected], [1, 2, 0, 0]])


@pytest.mark.parametrize(
    ("names", "points", "message"),
    [
        (["a"], [], "no points"),
        (["c"], [Point(0, [1])], "no state"),
        (["a", "a"], [Point(0, [1, 1])], "twice"),
        ([], [Point(0, [1])], "needs 4 positions"),
        (["a"], [Point(0, [math.nan])], "NaN"),
        (["a"], [Point(0, [1e300])], "beyond the limit"),
        (["a"], [Point(1, [0]), Point(1, [1])], "must rise"),
    ],
)
def test_a_bad_trajectory_is_refused(names, points, message):
    with pytest.raises(DataError, match=message):
        arm().trajectory(names, points)


@given(st.floats(-500, 500), st.floats(-20, 20), st.floats(0, 100))
def test_a_planar_wave_leaves_from_the_first_pose_and_points_where_it_goes(x, yaw, time):
    known, pose = robot(wave_amplitude=[1.5, 0.6, 0], wave_period=[20, 10, 20]), np.array([x, 3, yaw])
    np.testing.assert_allclose(known.preview(7.0, pose, 0.02, 1)[0], pose, atol=1e-9)
    now, then = known.preview(7 + time, pose, 1e-4, 1)
    direction = (then - now)[:2] / np.linalg.norm((then - now)[:2])
    np.testing.assert_allclose(direction, [math.cos(now[2]), math.sin(now[2])], atol=1e-3)
    assert abs(now[2] - yaw) <= math.pi


def test_a_path_without_times_is_followed_from_the_nearest_point_at_path_speed():
    known = robot(path_speed=0.5)
    known.preview(0, np.array([0.1, 1, 0]), 1, 1)
    path = known.path(np.array([[0, y, 0] for y in (0, 0.5, 1, 1, 1.5, 2)], dtype=float), None, 10.0)
    np.testing.assert_allclose(path.at(np.array([10, 11, 99])), [[0, y, math.pi / 2] for y in (1, 1.5, 2)])


def test_a_robot_without_a_reference_holds_the_pose_at_which_control_began():
    known, first, moved = robot(), np.array([5.0, 6, 1]), np.array([9.0, 9, 0])
    assert [known.preview(0, pose, 1, 1)[1].tolist() for pose in (first, moved)] == [first.tolist()] * 2
    known.restart()
    assert known.preview(0, moved, 1, 1)[1].tolist() == moved.tolist()


def test_a_closed_path_is_not_over_at_its_start():
    known, angles = robot(), np.linspace(0, math.tau, 100)
    known.preview(0, np.array([1, -0.04, 0]), 1, 1)
    assert known.path(np.column_stack([np.cos(angles), np.sin(angles), 0 * angles]), None, 0.0).times[-1] > 30


def test_a_timed_path_turns_the_short_way_through_a_yaw_wrap():
    path = robot().path(np.array([[0, 0, 3.0], [-1, 0, -3.0]]), np.array([0.0, 2.0]), 0.0)
    np.testing.assert_allclose(path.at(np.ones(1)), [[-0.5, 0, math.pi]])
