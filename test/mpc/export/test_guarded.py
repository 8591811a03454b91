"""Each fault that exported code guards against, in closed loop on true plants."""

from functools import cache

import numpy as np
import pytest
from exports import Exported, needs_compiler
from robots import Arm, Base, _controller, recording, send

from kb_deepc import Dataset, make_controller

pytestmark = [needs_compiler, pytest.mark.slow]
FAULTS = {"REFUSED", "IMPLAUSIBLE_STATE", "FROZEN_STATE", "LOST_STATE", "OUTSIDE_LIMITS", "FAILED"}
NARX = {"method": "kb-chained", "lifting": [], "delay": 0, "limits": [], "relations": [], "lookahead": 20}


class Balancer:
    """A linearised cart-pole with noisy sensors, which falls without feedback: position, tilt and their rates."""

    dt, noise = 0.04, np.array([1e-3, 1e-3, 5e-3, 5e-3])

    def __init__(self):
        self.true, self._rng = np.zeros(4), np.random.default_rng(0)

    @property
    def state(self):
        return self.true + self.noise * self._rng.normal(size=4)

    def command(self, u):
        self._push = 5 * u[0]

    def step(self):
        for _ in range(4):
            self.true[2:] += self.dt / 4 * np.array([self._push, 10 * self.true[1] - self._push])
            self.true[:2] += self.dt / 4 * self.true[2:]


@cache
def balancing_controller():
    plant, dither = Balancer(), np.repeat(np.random.default_rng(1).uniform(-0.5, 0.5, (200, 1)), 4, axis=0)
    states, inputs = [plant.state], []
    for push in dither:
        inputs.append(push + states[-1] @ [0.4, 6, 0.6, 1.8])
        plant.command(inputs[-1])
        plant.step()
        states.append(plant.state)
    data = Dataset([(states, inputs)], plant.dt)
    return make_controller(data, **NARX, past=1, q=[5, 5, 1, 1], r=0.1, u_min=-1, u_max=1)


@cache
def exported(kind):
    return Exported(balancing_controller() if kind is Balancer else _controller(kind))


class Loop:
    def __init__(self, robot, controller=None):
        self.robot, self.controller = robot, (controller or exported(type(robot))).reset()

    def run(self, steps, reference, sensor=lambda x: x):
        """Return the faults in order, with None for a sound step. `states` and `inputs` then log these steps."""
        faults, states, inputs = [], [], []
        for _ in range(steps):
            status = self.controller.step(sensor(self.robot.state), reference)
            send(self.robot, self.controller.u.copy())
            self.robot.step()
            faults.append(status if status in FAULTS else None)
            states.append(np.array(getattr(self.robot, "true", self.robot.state)))
            inputs.append(self.controller.u.copy())
        self.states, self.inputs = np.array(states), np.array(inputs)
        return faults


def missing(x):
    return np.r_[np.nan, x[1:]]


GOALS = {Balancer: [0.5, 0, 0, 0], Base: [1, 0, 0], Arm: [1.1, -1.5]}
each_plant = pytest.mark.parametrize("kind", GOALS, ids=lambda kind: kind.__name__)


def arrives(loop):
    goal = GOALS[type(loop.robot)]
    loop.run(150, goal)
    return np.abs(loop.states[-1] - goal).max() < 0.05


@each_plant
@pytest.mark.parametrize(("sensor", "fault"), [(lambda x: x + 30, "IMPLAUSIBLE_STATE"), (missing, "REFUSED")])
def test_three_bad_samples_barely_change_the_motion(kind, sensor, fault):
    sound = Loop(kind())
    assert not any(sound.run(40, GOALS[kind]))
    loop = Loop(kind())
    loop.run(10, GOALS[kind])
    assert loop.run(3, GOALS[kind], sensor) == [fault] * 3
    assert not any(loop.run(27, GOALS[kind]))
    assert loop.states == pytest.approx(sound.states[13:], abs=0.06)


@pytest.mark.parametrize("kind", [Balancer, Base])
def test_a_real_jump_is_believed_at_its_fourth_sample(kind):
    loop = Loop(kind())
    loop.run(20, GOALS[kind])
    getattr(loop.robot, "true", loop.robot.state)[0] += 1.0
    assert loop.run(10, GOALS[kind]) == ["IMPLAUSIBLE_STATE"] * 3 + [None] * 7
    assert arrives(loop)


@each_plant
def test_a_lost_state_gets_the_safe_input_and_control_resumes_with_the_state(kind):
    loop = Loop(kind())
    loop.run(6, GOALS[kind])
    assert loop.run(8, GOALS[kind], missing) == ["REFUSED"] * 4 + ["LOST_STATE"] * 4
    safe = loop.states[3] if kind is Arm else 0
    assert np.abs(loop.inputs[4:] - safe).max() <= (0.02 if kind is Arm else 0)
    assert not np.ptp(loop.inputs[4:], axis=0).any()
    assert arrives(loop)


@pytest.mark.parametrize(("kind", "far", "most_travel"), [(Base, [3, 0, 0], 0.2), (Arm, [1.4, -1.2], 0.02)])
def test_a_frozen_sensor_stops_the_robot_until_it_reads_again(kind, far, most_travel):
    loop = Loop(kind())
    loop.run(10, GOALS[kind])
    stuck = loop.robot.state.copy()
    assert loop.run(60, far, lambda x: stuck)[-45:] == ["FROZEN_STATE"] * 45
    assert np.abs(loop.states[-1] - stuck).max() < most_travel
    assert np.ptp(loop.states[-20:], axis=0).max() < 1e-3
    assert arrives(loop)


def test_a_balancer_stays_up_on_its_other_sensors_and_gets_the_safe_input_with_none():
    loop = Loop(Balancer())
    loop.run(100, GOALS[Balancer])
    stuck = loop.robot.state
    assert loop.run(100, [3, 0, 0, 0], lambda x: np.r_[stuck[0], x[1:]])[5:] == ["FROZEN_STATE"] * 95
    assert np.abs(loop.states[:, 1]).max() < 0.2 and np.abs(loop.states[:, 0] - 0.5).max() < 0.5
    assert arrives(loop)
    stuck = loop.robot.state
    assert loop.run(60, GOALS[Balancer], lambda x: stuck)[5:] == ["FROZEN_STATE"] * 55
    assert loop.inputs[10:40].all() and not loop.inputs[50:].any()


def test_a_restart_frees_a_base_that_was_only_blocked():
    loop = Loop(Base())
    loop.robot.locked = True
    assert loop.run(30, GOALS[Base])[-1] == "FROZEN_STATE"
    loop.robot.locked = False
    assert set(loop.run(10, GOALS[Base])) == {"FROZEN_STATE"}
    loop.controller.restart()
    assert arrives(loop)


@each_plant
@pytest.mark.parametrize("reference", [None, np.nan])
def test_without_a_usable_reference_the_plant_comes_to_rest_where_it_is(kind, reference):
    loop = Loop(kind())
    loop.run(8, GOALS[kind])
    here = loop.states[-1]
    faults = loop.run(120, reference and np.full(len(here), reference))
    assert set(faults) == {reference and "REFUSED"}
    assert loop.states[-1, 0] == pytest.approx(here[0], abs=0.04)
    assert np.ptp(loop.states[-20:, 0]) < 0.02


def test_the_last_plan_bridges_five_failed_solves_and_then_the_safe_input_is_sent():
    loop = Loop(Balancer())
    loop.run(10, GOALS[Balancer])
    assert loop.run(7, np.full(4, 1e308)) == ["FAILED"] * 7
    assert loop.inputs[:5].all() and not loop.inputs[5:].any()
    assert arrives(loop)


def test_an_absurd_first_state_gets_the_safe_input():
    controller = exported(Balancer).reset()
    assert controller.step(np.full(4, 1e300), GOALS[Balancer]) == "FAILED"
    assert controller.u[0] == 0


@pytest.mark.parametrize("settings", [{"du_max": 0.05}, {"method": "kl-deepc", "lifting": "none", "past": 2}])
def test_the_first_steps_do_not_jerk_an_arm(settings):
    is_narx = "method" not in settings
    controller = _controller(Arm).retuned(**settings) if is_narx else make_controller(recording(Arm), **settings)
    pose = np.add(Arm.home, [0.6, -0.6, 0] if is_narx else [0.1, -0.1, 0])
    loop = Loop(Arm(pose), Exported(controller))
    assert not any(loop.run(20, pose[:2]))
    assert np.abs(loop.inputs - pose[:2]).max() < 0.02


def test_an_arm_gets_no_command_until_its_pose_is_known_and_within_bounds():
    controller = exported(Arm).reset()
    controller.stop()
    assert controller.step([np.nan, 0], GOALS[Arm]) == "LOST_STATE"
    assert controller.step([3.5, 0], GOALS[Arm]) == "OUTSIDE_LIMITS"
    assert np.isnan(controller.u).all()
    controller.restart()
    controller.step(Arm.home[:2], [2, 0])
    controller.stop()
    assert controller.u == pytest.approx(Arm.home[:2], abs=0.03)


def test_a_bad_plan_cannot_throw_an_arm():
    """The model is used far from its recording, where its equilibrium is wrong."""
    controller = make_controller(recording(Arm), **NARX, past=0, free_states=[], u_min=-3, u_max=3, r=1e-6)
    pose, worst = np.array([-1.5, 1.0, 0.7]), {}
    for guards in (True, False):
        loop = Loop(Arm(pose), Exported(controller, guards=guards))
        loop.run(40, pose[:2])
        worst[guards] = np.abs(loop.states - pose[:2]).max()
    assert worst[True] < 0.05 and worst[False] > 0.2
