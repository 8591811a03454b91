"""Identification of a NARX model: the delay, limits, relations and terms that are found in a recording."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from kb_deepc import DataError, Dataset, SettingError, make_controller
from kb_deepc.frames import wrap
from kb_deepc.identification.lag_analysis import input_delays


def random_steps(steps, inputs=1, hold=3, seed=0):
    return np.repeat(np.random.default_rng(seed).uniform(-1, 1, (steps // hold, inputs)), hold, axis=0)


def simulate(advance, start, u):
    x = [np.array(start, dtype=float)]
    for command in u:
        x.append(np.array(advance(x[-1], command)))
    return np.array(x)


def noisy(x, noise):
    return x + noise * np.random.default_rng(1).normal(size=x.shape)


def narx_mpc(x, u, dt=0.05, names=(None, None), **given):
    return make_controller(Dataset([(x, u)], dt, *names), method="kb-chained", **{"lookahead": 12} | given)


def pendulum(x, u):
    rate = 0.98 * x[1] + 0.05 * (3 * u[0] - 2 * np.sin(x[0]))
    return x[0] + 0.05 * rate, rate


@pytest.fixture(scope="module")
def swings():
    u = random_steps(1500, hold=10)
    x = noisy(simulate(pendulum, [0, 0], u), 1e-3)
    assert np.ptp(x[:, 0]) > 2 * np.pi
    return x, u


@pytest.mark.parametrize("delay", [0, 1, 4])
def test_the_delay_is_found_under_feedback(delay):
    dither, x, u = random_steps(1200), [0.0], [0.0] * delay
    for excitation, noise in zip(dither[:, 0], noisy(np.zeros(1200), 0.002), strict=True):
        u.append(excitation - 0.8 * (x[-1] + noise))
        x.append(1.01 * x[-1] + 0.1 * u[-1 - delay])
    controller = narx_mpc(np.array(x) + np.r_[noisy(np.zeros(1200), 0.002), 0], np.array(u[delay:]))
    assert controller.settings.delay == delay <= controller.settings.past
    assert controller.describe()[1].startswith(f"Delay: {delay} period" if delay else "Delay: none")


def test_each_input_gets_its_own_delay_and_one_without_effect_gets_none():
    u = random_steps(1500, 3)
    x = simulate(lambda x, u: 0.9 * x + 0.1 * u, [0, 0], np.c_[np.roll(u[:, 0], 2), np.roll(u[:, 1], 30)])
    assert input_delays(Dataset([(noisy(x, 1e-3), u)], 0.05), planar=False) == [2, 30, None]


def test_a_delay_beyond_every_episode_is_refused(swings):
    with pytest.raises(DataError, match="longer than the delay"):
        narx_mpc(swings[0][:101], swings[1][:100], delay=100)


def test_a_rate_limit_and_a_saturation_are_found_and_respected():
    u, acting = random_steps(1500, 2), [np.zeros(2)]
    for command in u:
        acting.append([acting[-1][0] + np.clip(command[0] - acting[-1][0], -0.15, 0.15), min(command[1], 0.4)])
    x = noisy(simulate(lambda x, a: 0.9 * x + 0.3 * np.array(a), [0, 0], acting[1:]), 1e-3)
    controller = narx_mpc(x, u, u_min=-1, u_max=1)
    forms, sizes = zip(*(limit.split(" <= ") for limit in controller.settings.limits), strict=True)
    assert forms == ("abs(u1 - u1[-1])", "u2")
    assert [float(size) for size in sizes] == pytest.approx([0.15, 0.4], rel=0.02)
    inputs = controller.step([0, 0], [2, 2], applied=[0, 0]).inputs
    assert [np.diff(inputs[:, 0], prepend=0).max(), inputs[:, 1].max()] == pytest.approx([0.15, 0.4], rel=0.02)
    assert controller.predict([0, 0], np.ones((12, 2)))[-1, 1] == pytest.approx(1.2 * (1 - 0.9**12), rel=0.03)


def test_a_servos_speed_limit_is_found():
    u = np.cumsum(0.05 * random_steps(1500), axis=0)
    x = noisy(simulate(lambda x, u: x + 0.4 * np.clip(u - x, -0.08, 0.08), [0], u), 1e-4)
    ((form, size),) = (limit.split(" <= ") for limit in narx_mpc(x, u).settings.limits)
    assert (form, float(size)) == ("abs(u1 - x1)", pytest.approx(0.08, rel=0.02))


def test_an_ideal_actuator_has_no_limits_and_a_pendulum_gets_its_sine(swings):
    chosen = narx_mpc(*swings).settings
    assert (chosen.limits, chosen.delay, chosen.relations, chosen.free_states) == ((), 0, (), ())
    assert chosen.lifting[0] == "sin(x1)"


def test_a_wrapped_angle_is_found_and_its_error_taken_the_short_way(swings):
    x, u = swings
    controller = narx_mpc(np.column_stack([wrap(x[:, 0]), x[:, 1]]), u, u_min=-1, u_max=1)
    assert controller.settings.angles == ("x1",)
    state, turned = np.array([2.9, 0.0]), []
    for _ in range(120):
        state = np.array(pendulum(state, controller.step([wrap(state[0]), state[1]], [-2.9, 0]).u))
        turned.append(state[0])
    assert min(turned) > 2.85
    assert turned[-1] == pytest.approx(2 * np.pi - 2.9, abs=0.01)


@pytest.mark.parametrize("method", ["kl-deepc", "kb-chained"])
def test_named_angles_are_the_same_after_any_turns(method):
    u = random_steps(600)
    data = Dataset([(simulate(lambda x, u: 0.9 * x + 0.1 * u, [0], u), u)], 0.05, ["yaw"])
    controller = make_controller(data, method=method, angles="yaw", past=1, lookahead=12)
    near = [controller.step([yaw], [0.2]) for yaw in (0.1, 0.12)][-1]
    controller.reset()
    far = [controller.step([yaw], [0.2 - 2 * np.pi]) for yaw in (0.1 + 2 * np.pi, 0.12 + 4 * np.pi)][-1]
    np.testing.assert_allclose(far.inputs, near.inputs, atol=1e-6)
    np.testing.assert_allclose(far.states, near.states + 4 * np.pi, atol=1e-6)


def test_a_cosine_and_sine_stay_on_their_circle(swings):
    x, u = swings
    seen = np.column_stack([np.cos(x[:, 0]), x[:, 1], np.sin(x[:, 0])])
    controller = narx_mpc(seen, u, names=(["c", "w", "s"], None), horizon=100, lookahead=100, past=0)
    assert controller.settings.relations == ("c^2 + s^2 = 1",)
    predicted = controller.predict(seen[700], u[700:800])
    np.testing.assert_allclose(np.hypot(predicted[:, 0], predicted[:, 2]), 1, atol=1e-12)
    np.testing.assert_allclose(predicted[:30], seen[701:731], atol=0.05)


def test_a_quaternion_is_steered_whatever_its_sign():
    def turn(q, u):
        return (Rotation.from_quat(q) * Rotation.from_rotvec(0.1 * u)).as_quat()

    u, signs = random_steps(1500, 3, 5), np.random.default_rng(2).choice([-1, 1], (1501, 1))
    controller = narx_mpc(noisy(simulate(turn, [0, 0, 0, 1], u), 1e-4) * signs, u, u_min=-1, u_max=1)
    assert controller.settings.relations == ("x1^2 + x2^2 + x3^2 + x4^2 = 1",)
    q, goal, travelled = np.array([0, 0, 0, 1.0]), Rotation.from_rotvec([0.5, -0.4, 0.3]), 0
    for sign in signs[:40]:
        plan = controller.step(sign * q, -goal.as_quat())
        assert plan.states[0] @ (sign * q) > 0.9
        q, travelled = turn(q, plan.u), travelled + 0.1 * np.linalg.norm(plan.u)
    assert (goal.inv() * Rotation.from_quat(q)).magnitude() < 0.01
    assert travelled < 1


def test_a_function_of_other_states_is_found_and_can_be_tracked():
    u = random_steps(900)
    angle = simulate(lambda x, u: 0.98 * x + 0.2 * u, [0], u)
    x = np.hstack([noisy(angle, 1e-3), 0.5 * np.sin(noisy(angle, 1e-3))])
    controller, state = narx_mpc(x, u, q=[0, 1], r=1e-3, u_min=-1, u_max=1), np.zeros(1)
    assert controller.settings.relations == ("x2 = 0.5*sin(x1)",)
    for _ in range(60):
        state = 0.98 * state + 0.2 * controller.step([state[0], 0.5 * np.sin(state[0])], [0, 0.4]).u
    assert state[0] == pytest.approx(np.arcsin(0.8), abs=0.005)


def test_a_position_that_does_not_matter_is_controlled_far_from_the_recording():
    u = random_steps(900)
    x = noisy(simulate(lambda x, u: (x[0] + 0.05 * x[1], 0.9 * x[1] + 0.2 * u[0]), [0, 0], u), 1e-3)
    controller = make_controller(Dataset([(x, u)], 0.05), u_min=-1, u_max=1)
    assert (controller.settings.method, controller.settings.free_states) == ("kb-chained", ("x1",))
    near = controller.step([0, 0.2], [0.1, 0]).inputs
    controller.reset()
    np.testing.assert_allclose(controller.step([5000, 0.2], [5000.1, 0]).inputs, near, atol=1e-6)


@pytest.mark.parametrize("names", [(None, None), (["/odom:a b", "x1"], ["x1"]), (["u1", "angle1"], ["lambda"])])
def test_the_choice_is_deterministic_and_its_settings_reproduce_it_whatever_the_signals_are_called(swings, names):
    x, u = swings
    data = Dataset([(x[:600], u[:599])], 0.05, *names)
    first, second = (make_controller(data, method="kb-chained", lookahead=12) for _ in range(2))
    rebuilt = make_controller(data, **first.settings.plain())
    assert first.settings.plain() == second.settings.plain() == rebuilt.settings.plain()
    assert first.settings.lifting and first.describe() == rebuilt.describe()
    np.testing.assert_array_equal(first.step([0.3, 0.1]).inputs, rebuilt.step([0.3, 0.1]).inputs)


def test_none_stands_for_an_empty_list(swings):
    names = ("lifting", "angles", "limits", "relations", "free_states")
    spelt, empty = (narx_mpc(*swings, past=0, **dict.fromkeys(names, value)) for value in (["none"], []))
    assert spelt.describe() == empty.describe()


def test_a_few_commands_by_keyboard_select_no_terms():
    u = random_steps(1200, hold=40)
    assert narx_mpc(noisy(simulate(pendulum, [0, 0], u), 1e-3), u).settings.lifting == ()


def test_a_short_history_is_a_plant_at_rest():
    u = 3 + random_steps(600)
    x = simulate(lambda x, u: 0.8 * x + 0.1 * u, [1.5], np.r_[[[3], [3]], u[:-2]])
    controller = narx_mpc(x, u)
    assert controller.settings.past == 2
    np.testing.assert_allclose(controller.predict([1.7], np.full(12, 3.4)), 1.7, atol=1e-3)
    whole = controller.predict(x[95:101], u[95:112])
    np.testing.assert_allclose(whole, x[101:113], atol=1e-3)
    np.testing.assert_array_equal(whole, controller.predict(x[98:101], u[98:112]))


@pytest.mark.parametrize("column", [0.0, 7.0])
def test_a_state_that_never_moves_does_no_harm(column):
    u = random_steps(300)
    x = simulate(lambda x, u: 0.9 * x + 0.1 * u, [0], u)
    plan = make_controller(Dataset([(np.c_[x, 0 * x + column], u)], 0.1)).step([0, column], [0.3, column])
    assert (plan.status, plan.states[-1].tolist()) == ("optimal", pytest.approx([0.3, column], abs=0.02))


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"angles": "x3"}, "angles names 'x3', which is not a state"),
        ({"free_states": "y"}, "free_states names 'y'"),
        ({"limits": "u1 + x1 <= 1"}, "is not understood"),
        ({"limits": ["u1 <= -1", "u1 >= 1"]}, "cross"),
        ({"relations": "x1 + x2 = 1"}, "is not understood"),
        ({"relations": ["x1 = x2", "x2 = x1"]}, "itself a function"),
        ({"relations": "x1^2 + x2^2 = 1", "angles": "x1"}, "bound already"),
        ({"lifting": "u1[-3]*x1", "past": 2}, "further back than past"),
        ({"delay": 3, "past": 2}, "must cover the delay"),
        ({"lookahead": 5}, "must not be shorter than horizon"),
        ({"method": "kb-deepc", "limits": "u1 <= 1"}, "kb-chained only"),
        ({"method": "kb-deepc", "lifting": "x1[-1]"}, "Only kb-chained"),
        ({"method": "kb-chained", "formulation": "paper"}, "takes neither"),
        ({"formulation": "paper", "lookahead": 20}, "as far as horizon"),
        ({"method": "kb-chained", "past": 200}, "values in its history; the limit is 600"),
    ],
)
def test_a_bad_setting_is_named(swings, given, words):
    with pytest.raises(SettingError, match=words):
        make_controller(Dataset([(swings[0][:301], swings[1][:300])], 0.05), **given)
