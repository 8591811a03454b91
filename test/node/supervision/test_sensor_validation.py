"""Frozen sensors, outliers and runaways, in closed loop."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from robots import Arm, Base, Rig
from slides import DT, SENSORS, Bench, controller

from kb_deepc.node.references.goal import Ending
from kb_deepc.node.references.trajectory import Point, Tolerances, joint_goal
from kb_deepc.node.supervision.faults import Faults
from kb_deepc.node.supervision.sampling import Sample
from kb_deepc.node.supervision.sensor_validation import CONFIRMING_SAMPLES, SensorMonitor

SENSOR_FAULTS = {"frozen_state", "implausible_state", "lost_control"}
MULTI_STEP = {"method": "kl-deepc", "lifting": "none", "past": 0}
NARX = {"method": "kb-chained", "lifting": "none", "past": 2, "delay": 0, "limits": "none", "relations": "none"}
OFFSET_FREE = NARX | {"offset_free": True}


@pytest.mark.parametrize("after", [0.0, 0.4])
@pytest.mark.parametrize("options", [MULTI_STEP, OFFSET_FREE], ids=["multi-step", "offset-free"])
@pytest.mark.parametrize("sensor", SENSORS)
@pytest.mark.slow
def test_a_frozen_sensor_stops_the_slide_and_control_resumes_with_it(sensor, options, after):
    bench = Bench(sensor, options)
    bench.run(1)
    goal = bench.send(1.0)
    bench.run(after)
    bench.freeze()
    assert np.abs(bench.run(4)).max() < 1.2
    assert "frozen_state" in bench.faults.active() and goal.ending is None
    assert "safe" in {command.status for command in bench.commands}
    bench.repair_sensor()
    assert bench.run(6)[-1] == pytest.approx(1, abs=0.03)
    assert goal.ending is Ending.REACHED and bench.raised & SENSOR_FAULTS == {"frozen_state"}


@pytest.mark.parametrize("signal", [0, 1])
def test_with_one_signal_frozen_the_other_still_holds_the_slide_against_a_load(signal):
    bench = Bench("noisy", NARX | {"past": 0})
    bench.run(1)
    bench.freeze([signal])
    bench.run(0.5)
    bench.slide.load = 0.05
    assert np.abs(bench.run(3)).max() < 0.25  # left to itself, it goes 0.5
    assert ["position", "speed"][signal] in bench.faults.active()["frozen_state"]
    assert bench.commands[-1].status != "safe"


@pytest.mark.parametrize("options", [MULTI_STEP, OFFSET_FREE], ids=["multi-step", "offset-free"])
@pytest.mark.parametrize("sensor", ["exact", "coarse"])
@pytest.mark.parametrize("change", [{}, {"load": 0.2}, {"friction": 0.1}], ids=str)
@pytest.mark.slow
def test_a_slide_at_rest_on_an_encoder_is_healthy(sensor, options, change):
    bench = Bench(sensor, options)
    bench.run(0.5)
    vars(bench.slide).update(change)
    for position in (0.5, 0.5137):
        bench.send(position)
        bench.run(4)
    assert not bench.raised & SENSOR_FAULTS


def test_frozen_odometry_stops_a_base_and_a_planner_cannot_push_it_on():
    rig = Rig(Base(), idle="silent")
    frozen = rig.robot.state.copy()

    def run(seconds, resend):
        for k in range(round(seconds / Base.dt)):
            if k % 10 == 0 and (resend or k == 0):
                goal = joint_goal(rig.layout, [], [Point(0.0, [0.3, 0, 0])], tolerances=Tolerances())
                goals.append(goal), rig.references.offer(goal)
            rig.advance(rig.supervisor.step(Sample(frozen, rig.time, rig.time)))
        return rig.robot.state[0]

    goals = []
    first = run(10, resend=True)
    assert 0.02 < first < 0.4
    assert run(30, resend=True) == pytest.approx(first, abs=0.15) and rig.robot.state[0] < 0.4
    assert Ending.REACHED not in {goal.ending for goal in goals}
    first = rig.robot.state[0]
    for _ in range(30):
        rig.advance(rig.supervisor.step(Sample(frozen, rig.time, rig.time)))
    assert run(5, resend=False) > first + 0.02  # a goal that comes after a pause tries again


@pytest.mark.parametrize("size", [0.5, -1e6, 1e308])
@pytest.mark.parametrize("signal", [0, 1])
def test_a_spike_is_bridged_and_reaches_neither_the_offset_nor_the_data(signal, size):
    bench, plain = Bench("noisy", OFFSET_FREE), Bench("noisy", OFFSET_FREE)
    bench.run(1)
    bench.sense = lambda measured: measured + size * np.eye(2)[signal]
    bench.run(DT)
    bench.repair_sensor()
    assert np.abs(bench.run(1) - plain.run(2 + DT)[-50:]).max() < 2e-3
    assert bench.raised & SENSOR_FAULTS == {"implausible_state"}
    transitions = bench.supervisor.transitions
    assert max(np.abs(x).max() for x, _ in transitions.episodes(0, transitions.count)) < 0.1
    assert len(transitions.episodes(0, transitions.count)) == 2


@pytest.mark.parametrize("jump", [[1.0, 0], [0, 2.0]], ids=["relocalised", "pushed"])
@pytest.mark.parametrize("sensor", ["exact", "noisy"])
def test_a_real_jump_is_taken_once_it_persists(sensor, jump):
    bench = Bench(sensor, OFFSET_FREE)
    bench.run(1)
    bench.slide.state += jump
    bench.run(CONFIRMING_SAMPLES * DT)
    assert [abs(command.u[0]) > 0.3 for command in bench.commands[-CONFIRMING_SAMPLES:]] == [False] * (
        CONFIRMING_SAMPLES - 1
    ) + [True]
    assert bench.run(4)[-1] == pytest.approx(0, abs=0.01)
    assert bench.raised & SENSOR_FAULTS == {"implausible_state"}


def test_outliers_that_go_on_end_in_the_safe_input():
    bench, rng = Bench("noisy", NARX, safe_input=0.01), np.random.default_rng(0)
    bench.run(1)
    bench.sense = lambda measured: rng.uniform(10, 1000, 2)
    assert np.abs(bench.run(1)).max() < 0.05
    assert [command.status for command in bench.commands[-40:]] == ["safe"] * 40


@pytest.mark.parametrize("zeros", [1, 40])
@pytest.mark.parametrize("dropout", [0, 0.5])
def test_zeros_do_not_throw_an_arm_and_it_takes_the_next_goal(dropout, zeros):
    rig = Rig(Arm())
    start = rig.run(1)[-1]
    rig.lose_states(dropout)
    for k in range(zeros):
        steps = 1 + round(dropout / Arm.dt) * (k == 0)
        rig.advance(rig.supervisor.step(Sample(np.zeros(2), rig.time, rig.time, steps=steps)))
    rig.run(1)
    assert np.abs(np.array(rig.states[20:]) - start).max() < 0.01
    goal = joint_goal(rig.layout, [], [Point(0.5, (start + 0.05).tolist())])
    rig.follow(goal, 3)
    assert goal.ending is Ending.REACHED


@pytest.mark.parametrize("options", [MULTI_STEP, OFFSET_FREE], ids=["multi-step", "offset-free"])
def test_a_motor_of_the_wrong_sign_is_switched_off_until_a_new_goal(options):
    bench = Bench("noisy", options)
    bench.slide.gain = -1
    goal = bench.send(0.2)
    bench.run(1.5)
    assert goal.ending is Ending.DROPPED and "position runs away" in bench.faults.active()["lost_control"]
    bench.run(4)
    assert {command.status for command in bench.commands[-200:]} == {"safe"}
    bench.slide.gain = 1
    bench.send(0.0)
    assert bench.run(6)[-1] == pytest.approx(0, abs=0.02) and "lost_control" not in bench.faults.active()


@settings(deadline=None, derandomize=True, max_examples=40)
@given(st.lists(st.tuples(st.floats(-1, 1), st.floats(-1, 1)), min_size=2, max_size=30))
def test_the_gate_passes_any_motion_as_slow_as_the_recorded(shares):
    identified = controller("noisy", **NARX)
    sensors, most = SensorMonitor(identified, Faults()), identified.origin.most_change
    states = np.cumsum(0.999 * np.array(shares) * most, axis=0)
    assert all(sensors.check(state, 1, None, None, False) for state in states)
    assert not sensors.check(states[-1] + 4 * most, 1, None, None, False)
