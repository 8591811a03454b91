"""The public interface: bad input, recovery, and changes while running."""

import subprocess
import sys

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from kb_deepc import DataError, Dataset, SettingError, make_controller
from kb_deepc.runtime import ocp

SMALL = {"lifting": ["poly:2"], "method": "kb-deepc", "u_min": -1, "u_max": 1}
PATHS = {
    "compiled": {},
    "constrained": {"x_max": 3, "du_max": 0.5},
    "paper": {"formulation": "paper", "horizon": 4},
    "offset-free": {"offset_free": True, "horizon": 2, "past": 1},
    "tangents": {"method": "kl-deepc", "constraints": "x1^2 + x2^2 <= 4", "cost": "x1^4"},
    "osqp": {"method": "kl-deepc", "solver": "osqp", "horizon": 4},
    "NARX": {"method": "kb-chained", "past": 0, "lookahead": 16, "x_max": 3},
    "l-mpc": {"method": "l-mpc", "plant": "vdp"},
}


@pytest.fixture(scope="module", params=PATHS)
def controller(request, recorded):
    return make_controller(recorded("vdp"), **SMALL | PATHS[request.param])


def test_importing_the_package_does_not_import_ros():
    code = "import sys; from kb_deepc import *; assert not {'rclpy', 'casadi'} & set(sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


@pytest.mark.filterwarnings("error")
@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=4, max_size=4))
def test_any_finite_state_gets_a_bounded_input_and_leaves_no_lasting_effect(controller, values):
    controller.reset()
    expected = [controller.step([0.3, 0.3]) for _ in range(5)][-1]
    plan = controller.step(values[:2], values[2:])
    assert np.isfinite(plan.inputs).all() and np.abs(plan.inputs).max() <= 1
    steps = 40 if controller.settings.offset_free else 6  # a small glitch enters the disturbance, and then decays
    after = [controller.step([0.3, 0.3]) for _ in range(steps)][-1]
    assert after.status == expected.status == "optimal"
    assert after.u == pytest.approx(expected.u, abs=1e-3)


def test_a_failed_solve_gives_the_rest_of_the_last_plan(recorded):
    controller = make_controller(recorded("vdp"), **SMALL)
    last, plan = controller.step([0.05, 0.02]), controller.step([1e200, 0])
    assert plan.status == "failed"
    np.testing.assert_array_equal(plan.inputs[:-1], last.inputs[1:])


def test_reset_forgets_everything(controller):
    runs = []
    for _ in range(2):
        controller.reset()
        runs.append([controller.step(x, [0.1, 0]).inputs for x in np.linspace([0.1, 0.2], [0.2, 0.1], 8)])
        controller.step([-0.7, 0.5], [0.6, 0])
        controller.step([-0.7, 0.5], [0.11, 0])
    np.testing.assert_allclose(*runs, atol=1e-9)


def test_a_plan_is_not_changed_by_later_steps(controller):
    plan = controller.step([0.1, 0.0])
    kept = plan.u.copy(), plan.states.copy()
    controller.step([-0.5, 0.2])
    np.testing.assert_array_equal(plan.u, kept[0])
    np.testing.assert_array_equal(plan.states, kept[1])


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (([np.nan, 0],), "NaN"),
        ((np.array([0, np.inf]),), "infinite"),
        (([1, 2, 3],), r"shape \(3,\).*\(2,\)"),
        (("ab",), "real numbers"),
        (([0, 0], np.zeros((5, 3))), r"reference has shape \(5, 3\)"),
        (([0, 0], np.full((3, 2), np.inf)), "reference has a NaN or infinite"),
        (([0, 0], [0, np.nan]), "reference has a NaN"),
    ],
)
def test_a_bad_state_or_reference_is_refused(recorded, arguments, words):
    with pytest.raises(DataError, match=words):
        make_controller(recorded("vdp"), **SMALL).step(*arguments)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"horizn": 5}, "Did you mean 'horizon'"),
        ({"method": "kb_deepc"}, "Did you mean 'kb-deepc'"),
        ({"u_min": 1, "u_max": -1}, "bounds cross"),
        ({"x_min": [0, 2], "x_max": 1}, "component 2"),
        ({"u_max": [1, 2]}, "2 values for 1 inputs"),
        ({"q": [1, 2, 3]}, "q has shape"),
        ({"q": [[1, 2], [2, 1]]}, "semidefinite"),
        ({"r": -1}, "r must not be negative"),
        ({"r": np.nan}, "r must be"),
        ({"control_horizon": 13}, "must not exceed"),
        ({"lifting": ["cos(x3)"]}, "'x3' is not a signal"),
        ({"lifting": ["log(x1)"]}, "not finite at the recorded state"),
        ({"lifting": ["poly:40"]}, "860 coordinates; the limit is 300"),
        ({"lifting": ["rbf:250"], "method": "kb-deepc"}, r"\d+ rows; the limit is 4000"),
        ({"horizon": 10_000}, "from 1 to 200"),
        ({"frame": "planar"}, "x, y and yaw"),
        ({"method": "kb-deepc", "solver": "osqp"}, "not convex"),
        ({"method": "l-mpc"}, "needs the equations"),
        ({"constraints": "x1 * u1 <= 1"}, "linear in the inputs"),
        ({"constraints": "x1 == 1"}, "exactly one <= or >="),
        ({"constraint_e": [1, 0]}, "need constraint_b"),
        ({"constraint_e": [1, 0, 0], "constraint_b": 1}, "E needs 2"),
    ],
)
def test_a_bad_setting_is_named(recorded, settings, words):
    with pytest.raises(SettingError, match=words):
        make_controller(recorded("vdp"), **settings)


@pytest.mark.parametrize("formulation", ["causal", "paper"])
@pytest.mark.parametrize(
    ("inputs", "words"),
    [
        (np.random.default_rng(0).normal(size=5), r"Too little data.*at least \d+ more samples"),
        (np.random.default_rng(0).normal(size=20), r"Too little data.*at least \d+ more samples"),
        (np.full(500, 0.3), "u1 is constant"),
        (np.sin(0.3 * np.arange(500)), "not persistently exciting"),
    ],
)
def test_poor_data_is_refused(inputs, words, formulation):
    with pytest.raises(DataError, match=words):
        make_controller(Dataset([(np.cumsum(np.r_[0, inputs]), inputs)], 0.1), formulation=formulation)


def test_inputs_that_follow_each_other_get_a_note():
    u = np.random.default_rng(0).normal(size=300)
    controller = make_controller(Dataset([(np.cumsum(np.r_[0, u]), np.c_[u, 1 - u])], 0.1), horizon=4)
    assert "only for inputs like the recorded ones" in controller.notes[0]


@pytest.mark.parametrize("noise", [0, 0.01])
@pytest.mark.slow
def test_the_reported_settings_reproduce_the_choice(recorded, noise):
    chosen = make_controller(recorded("exact_kbr", noise=noise), u_min=-2, u_max=2)
    repeated = make_controller(recorded("exact_kbr", noise=noise), **chosen.settings.plain())
    assert (chosen.settings.method, chosen.settings.lifting) == ("kb-deepc", ("poly:2",))
    np.testing.assert_array_equal(chosen.step([0.1, 0.1]).inputs, repeated.step([0.1, 0.1]).inputs)


def test_retuning_matches_a_fresh_controller_and_keeps_the_history(recorded):
    old = make_controller(recorded("exact_kbr"), **SMALL | {"du_max": 0.1})
    applied = [old.step([0.5, 0.5]).u for _ in range(3)][-1]
    new = old.retuned(r=0.1, u_min=-0.8)
    new.resume(old)
    fresh = make_controller(recorded("exact_kbr"), **SMALL | {"du_max": 0.1, "r": 0.1, "u_min": -0.8})
    plan = new.step([0.5, 0.5])
    assert plan.u == pytest.approx([-0.4, -0.4])
    np.testing.assert_allclose(plan.inputs, fresh.step([0.5, 0.5], applied=applied).inputs, atol=1e-3)
    for changes, words in (({"horizon": 5}, "cannot change while running"), ({"u_min": 2}, "bounds cross")):
        with pytest.raises(SettingError, match=words):
            old.retuned(**changes)


def test_new_bounds_outrank_the_rate_bound(recorded):
    controller = make_controller(recorded("vdp"), **SMALL | {"du_max": 0.1, "u_max": 0.2})
    plan = controller.step([-0.2, -0.5], applied=[0.9])
    assert (plan.status, plan.u[0]) == ("optimal", pytest.approx(0.2))


FIXED = {"method": "kb-chained", "lifting": ["x1^2*x2"], "past": 0, "delay": 0, "limits": [], "relations": []}
TUNINGS = st.fixed_dictionaries(
    {},
    optional={
        "q": st.sampled_from([2.0, [1, 0], np.linspace(1, 2, 8).reshape(4, 2)]),
        "q_terminal": st.sampled_from([None, 500, [500, 0]]),
        "r_rate": st.sampled_from([0.0, np.full((4, 1), 0.1)]),
        "x_max": st.sampled_from([np.inf, [0.2, np.inf]]),
        "envelope": st.sampled_from(["auto", "none"]),
    },
)


@settings(deadline=None, derandomize=True, max_examples=12)
@given(st.sampled_from(["auto", "lqr"]), TUNINGS, TUNINGS)
@example("auto", {}, {"q_terminal": 500})
@example("auto", {}, {"q_terminal": None})
@example("auto", {"q_terminal": 500}, {"q_terminal": None})
@example("lqr", {}, {"q_terminal": 500})
def test_a_retuned_controller_is_the_one_that_a_fresh_build_gives(recorded, terminal, first, changes):
    fixed = FIXED | {"horizon": 4, "free_states": [], "terminal": terminal, "u_max": 1}
    fixed["time_budget"] = 4e-5  # leaves no longer lookahead to be compared in simulation
    old, fresh = (make_controller(recorded("vdp", 10, 30), **fixed | one) for one in (first, first | changes))
    new = old.retuned(**changes)
    assert (new.settings.plain(), new.asked.plain()) == (fresh.settings.plain(), fresh.asked.plain())
    np.testing.assert_array_equal(*(one.step([0.1, 0.1], [0.5, 0]).inputs for one in (new, fresh)))
    old.step([0.1, 0.1], [0.5, 0])
    new.resume(old)
    assert new.step([0.1, 0.1], [0.5, 0]).status != "failed"


def test_a_plan_with_more_active_bounds_than_there_is_room_for_is_not_called_optimal(recorded, monkeypatch):
    options = {"method": "kl-deepc", "lifting": [], "past": 0, "u_min": -0.01, "u_max": 0.01, "envelope": "none"}
    roomy = make_controller(recorded("vdp"), **options)
    monkeypatch.setattr(ocp, "MAX_ACTIVE", 3)
    assert [one.step([0.8, 0.8]).status for one in (roomy, roomy.retuned())] == ["optimal", "iteration_limit"]
