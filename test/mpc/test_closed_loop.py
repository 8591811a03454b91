"""Regulation and tracking, measured on the true plant."""

from functools import cache

import numpy as np
import pytest

from kb_deepc import Dataset, make_controller
from kb_deepc.frames import wrap
from kb_deepc.paper.optimum import optimum
from kb_deepc.plants import PLANTS, Plant, Simulator
from kb_deepc.simulation.closed_loop import close_loop, record

pytestmark = pytest.mark.slow
PAPER = ["vdp", "exact_kbr", "inexact_kbr"]


def bounds(plant):
    return {"u_min": -np.array(plant.u_max), "u_max": plant.u_max}


@cache
def least_cost(name):
    return optimum(PLANTS[name], PLANTS[name].start, 400).cost()


@pytest.mark.parametrize(("noise", "limit"), [(0, 1.02), (0.03, 1.10)])
@pytest.mark.parametrize("name", PAPER)
def test_defaults_are_near_optimal(recorded, name, noise, limit):
    plant = PLANTS[name]
    controller = make_controller(recorded(name, noise=noise), **bounds(plant))
    run = close_loop(Simulator(plant, noise=noise), controller, 400)
    assert 1 - 1e-6 <= run.cost() / least_cost(name) < limit
    assert controller.settings.denoise == (noise > 0)


@pytest.mark.parametrize(("start", "printed"), [([-0.5, -0.7], 58.51), ([-0.8, 0.4], 47.73)])
def test_the_papers_settings_beat_its_printed_costs(recorded, start, printed):
    settings = {"method": "kl-deepc", "formulation": "paper", "lifting": ["poly:4"], "u_min": -1, "u_max": 1}
    controller = make_controller(recorded("vdp"), **settings)
    assert close_loop(Simulator(PLANTS["vdp"], start), controller, 1000).cost() < printed


@pytest.mark.parametrize("method", ["l-mpc", "kl-mpc", "kb-mpc", "kl-io-deepc"])
def test_each_baseline_regulates(recorded, method):
    controller = make_controller(recorded("inexact_kbr"), method=method, plant="inexact_kbr", u_min=-2, u_max=2)
    assert close_loop(Simulator(PLANTS["inexact_kbr"]), controller, 400).cost() < 1.15 * least_cost("inexact_kbr")


@pytest.mark.parametrize(("name", "setpoint"), [("vdp", [0.5, 0]), ("exact_kbr", [1, 0.5]), ("inexact_kbr", [-1, 1])])
def test_a_setpoint_that_needs_an_input_is_reached(recorded, name, setpoint):
    plant = PLANTS[name]
    run = close_loop(Simulator(plant, [0, 0]), make_controller(recorded(name), **bounds(plant)), 400, setpoint)
    np.testing.assert_allclose(run.states[-1], setpoint, atol=5e-3)
    assert np.abs(run.inputs[-1]).max() > 0.25


@pytest.mark.parametrize(("name", "load"), [("vdp", 0.3), ("inexact_kbr", [0.4, -0.3])])
def test_offset_free_cancels_a_load_that_the_data_never_showed(recorded, name, load):
    plant, errors = PLANTS[name], []
    for offset_free in (False, True):
        controller = make_controller(recorded(name), lifting=["poly:3"], offset_free=offset_free, **bounds(plant))
        run = close_loop(Simulator(plant, [0, 0], disturbance=load), controller, 500, [0.4, 0])
        errors.append(np.abs(run.states[-1] - [0.4, 0]).max())
    assert errors[0] > 0.02
    assert errors[1] < 1e-4


def test_a_state_with_no_weight_needs_no_reference():
    def tanks(x, u):
        return [2 * (u[0] - x[0]), 4 * x[0] - 2 * x[1]]

    plant = Plant("tanks", tanks, ("upper", "lower"), ("pump",), (2,), (0, 0), (1, 1))
    run = close_loop(Simulator(plant), make_controller(record(plant), q=[0, 1], **bounds(plant)), 300, [0, 1])
    np.testing.assert_allclose(run.states[-1], [0.5, 1], atol=1e-4)


def test_past_samples_replace_an_unmeasured_state(recorded):
    data = recorded("vdp")
    positions = Dataset([(x[:, :1], u) for x, u in data.episodes], data.dt)
    controller, simulator = make_controller(positions, past=2, u_min=-1, u_max=1), Simulator(PLANTS["vdp"], [0.3, 0])
    for _ in range(300):
        simulator.apply(controller.step(simulator.state[:1]).u)
    assert np.linalg.norm(simulator.state) < 0.02


def test_exact_past_samples_do_not_lead_to_fragile_gains(recorded):
    controller = make_controller(recorded("vdp"), method="kl-io-deepc", u_min=-1, u_max=1)
    assert close_loop(Simulator(PLANTS["vdp"]), controller, 400).cost() < 1.1 * least_cost("vdp")


def test_a_noisy_planar_robot_still_steers_sideways(recorded):
    plant, line = PLANTS["unicycle"], np.arange(420)[:, None] * [0.01, 0, 0]
    controller = make_controller(recorded("unicycle", noise=0.002), frame="planar", past=5, **bounds(plant))
    run = close_loop(Simulator(plant, [0, 0.3, 0], noise=0.002), controller, 400, lambda k: line[k + 1 : k + 13])
    assert abs(run.states[-1, 1]) < 0.02


@pytest.mark.parametrize("origin", [(0, 0), (500, -300)])
def test_a_planar_robot_tracks_anywhere_and_through_yaw_wraps(recorded, origin):
    plant = PLANTS["unicycle"]
    controller = make_controller(recorded("unicycle"), frame="planar", **bounds(plant))
    turn = 2.5 + 0.02 * np.arange(420)
    path = np.c_[origin[0] + 0.5 * np.sin(turn), origin[1] - 0.5 * np.cos(turn), wrap(turn)]
    simulator, errors = Simulator(plant, path[0]), []
    for k in range(400):
        x = [*simulator.state[:2], wrap(simulator.state[2])]
        simulator.apply(controller.step(x, path[k + 1 : k + 13]).u)
        errors.append(np.linalg.norm(simulator.state[:2] - path[k + 1, :2]))
    assert max(errors) < 3e-3


def test_a_robot_at_rest_says_that_it_has_no_riccati_solution(recorded):
    controller = make_controller(recorded("unicycle"), frame="planar", **bounds(PLANTS["unicycle"]))
    run = close_loop(Simulator(PLANTS["unicycle"], [-0.5, 0, 0]), controller, 200)
    assert "No Riccati solution" in " ".join(controller.notes)
    assert np.linalg.norm(run.states[-1]) < 0.01


@pytest.mark.parametrize("noise", [0, 0.01])
@pytest.mark.parametrize("extra", [{}, {"lifting": ["rbf:10"], "method": "kb-deepc"}], ids=["auto", "rbf"])
def test_units_and_offsets_do_not_change_the_result(recorded, extra, noise):
    data, gain, shift = recorded("inexact_kbr", noise=noise), np.array([1e3, 1e-3]), np.array([300.0, -5.0])
    moved = data.with_episodes((x * gain + shift, 50 * u + 1500) for x, u in data.episodes)
    plain = make_controller(data, u_min=-2, u_max=2, **extra)
    other = make_controller(moved, q=gain**-2, r=0.01 / 50**2, u_min=1400, u_max=1600, **extra)
    x = np.array([0.2, -0.1])
    inputs = (other.step(x * gain + shift, shift).inputs - 1500) / 50
    np.testing.assert_allclose(inputs, plain.step(x).inputs, atol=1e-4)


@pytest.mark.parametrize("origin", [(0, 0), (2000, -1000), (500_000, 5_400_000)])
def test_an_obstacle_is_avoided_however_far_it_lies_from_the_recording(recorded, origin):
    plant, (east, north) = PLANTS["unicycle"], origin
    obstacle = f"({plant.state_names[0]} - {east + 1})^2 + ({plant.state_names[1]} - {north + 0.1})^2 >= 0.3^2"
    controller = make_controller(recorded("unicycle"), frame="planar", constraints=obstacle, **bounds(plant))
    path = np.c_[east + 0.01 * np.arange(300), np.full(300, north), np.zeros(300)]
    simulator, distances = Simulator(plant, path[0]), []
    for k in range(220):
        simulator.apply(controller.step(simulator.state, path[k + 1 :]).u)
        distances.append(np.hypot(*simulator.state[:2] - [east + 1, north + 0.1]))
    assert 0.29 < min(distances) < 0.35
