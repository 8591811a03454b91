"""Exported code in single precision, in closed loop beside Python's controller, near zero and far from it."""

from collections import Counter
from functools import cache

import numpy as np
import pytest
from exports import needs_compiler

from benchmarks.lab import CASES, base
from benchmarks.lab.loop import hold, run
from benchmarks.lab.small import PUCK, SLIDE, TANKS, Running
from benchmarks.microcontroller.emulator import Firmware, missing_tools
from benchmarks.microcontroller.host import Exported
from benchmarks.microcontroller.precision import FAULTS, UTM
from kb_deepc import Dataset, SettingError, make_controller
from kb_deepc.mpc.export import memory

pytestmark = needs_compiler
FAST = {"method": "kb-chained", "past": 2, "lookahead": 16}  # to save the time of a search
SMALL = FAST | {"q": [10, 1], "r": 0.1, "u_min": -1, "u_max": 1}


def exported(controller, precision="single"):
    return Exported(controller, precision, "-O0")


def drive(controller, equations, goal, steps, offset=0.0, input_offset=0.0, sense=lambda y, k: y):
    """Return the true states. The controller sees each state and input with its offset added."""
    policy = hold(controller, np.add(goal, offset))
    return run(Running(equations), lambda y, k: policy(sense(y + offset, k), k) - input_offset, steps).states


def assert_drives_alike(controller, code, *arguments, tolerance=1e-4, **options):
    expected, states = (drive(one, *arguments, **options) for one in (controller, code))
    np.testing.assert_allclose(states, expected, atol=tolerance)
    assert not FAULTS & code.statuses.keys()
    return states


@cache
def _slide():
    controller = make_controller(SLIDE.record(), **SMALL)
    return controller, exported(controller)


def slide():
    """Return a controller and its code, which is compiled only once."""
    controller, code = _slide()
    code.floats, code.statuses = False, Counter()
    return controller, code


def test_it_drives_as_python_does_when_it_is_given_floats():
    controller, code = slide()
    code.floats = True
    assert assert_drives_alike(controller, code, SLIDE, [3.0, 0], 200)[-1, 0] == pytest.approx(3, abs=0.02)


def test_the_origin_follows_a_plant_that_travels_far_from_utm_coordinates():
    states = assert_drives_alike(*slide(), SLIDE, [100.0, 0], 2500, offset=[UTM[1], 0], tolerance=0.01)
    assert states[-1, 0] == pytest.approx(100, abs=0.02)


def test_a_trip_of_the_measurement_to_zero_does_not_round_the_history():
    code, offset = slide()[1], [UTM[1] + 0.2, 0]
    clean = drive(code, SLIDE, [1.0, 0], 60, offset)
    glitched = drive(code, SLIDE, [1.0, 0], 60, offset, sense=lambda y, k: y * (k not in (20, 21)))
    assert code.statuses["IMPLAUSIBLE_STATE"] == 2
    np.testing.assert_allclose(glitched, clean, atol=0.005)

    code.statuses.clear()  # a jump that lasts is accepted as soon as any other
    locked = drive(code, SLIDE, [0.0, 0], 60, offset, sense=lambda y, k: y - np.multiply(offset, k < 1))
    assert code.statuses["IMPLAUSIBLE_STATE"] == 3
    assert locked[-1, 0] == pytest.approx(0, abs=0.05)


def test_a_fence_and_an_obstacle_at_utm_coordinates_hold_for_a_plant_recorded_near_zero():
    obstacle = f"sqrt((x1 - {UTM[0] + 1})^2 + (x2 - {UTM[1] + 0.1})^2) >= 0.3"
    limits = {"x_max": [UTM[0] + 2, np.inf, np.inf, np.inf], "constraints": [obstacle]}
    controller = make_controller(PUCK.record(), **SMALL | limits | {"q": [10, 10, 1, 1]})
    offset = [*UTM, 0, 0]
    states = assert_drives_alike(controller, exported(controller), PUCK, [3.0, 0, 0, 0], 150, offset, tolerance=0.01)
    assert np.hypot(*(states[:, :2] - [1, 0.1]).T).min() == pytest.approx(0.3, abs=0.02)
    assert states[:, 0].max() == pytest.approx(2, abs=0.02)


@pytest.mark.parametrize("settings", [{"adapt": True}, {"method": "kb-deepc", "lifting": (), "offset_free": True}])
def test_a_fixed_origin_keeps_the_digits_of_states_and_inputs_recorded_far_from_zero(settings):
    ((x, u),), level, flow = TANKS.record().episodes, 1e6, 3e4
    limits = {"u_min": flow - 1, "u_max": flow + 1, "x_max": [level + 1.3, np.inf]}
    controller = make_controller(Dataset([(x + level, u + flow)], TANKS.dt), **SMALL | limits | settings)
    code = exported(controller)
    states = assert_drives_alike(controller, code, TANKS, [1.5, 1.5], 100, level, flow, tolerance=1e-3)
    assert states[-1, 0] == pytest.approx(1.3, abs=0.03)
    code.floats = True  # which resolve 0.06 here
    assert drive(code, TANKS, [1.125, 1.125], 100, level, flow)[-1] == pytest.approx([1.125, 1.125], abs=0.07)


def test_a_base_parks_at_utm_coordinates_and_its_rest_is_no_frozen_sensor():
    case = CASES["base-parks"]
    code = exported(make_controller(case.record(), **case.settings | FAST | {"max_iterations": 3}))
    for offset in (0, UTM):
        code.offset[:2] = offset
        states = run(base.Base(base.STARTS[0]), hold(code, np.zeros(3)), base.STEPS, case.delay).states
        assert np.abs(states[-1]).max() < 1e-3
    assert not FAULTS & code.statuses.keys()


def test_the_active_set_gives_up_room_to_fit_a_small_board_and_says_when_it_is_full(monkeypatch):
    controller, code = slide()
    monkeypatch.setattr(memory, "SMALL_RAM", code.ram + 5 * 1024)
    small = exported(controller)
    assert small.ram < code.ram
    for one in (code, small):
        assert drive(one, SLIDE, [3.0, 0], 200)[-1, 0] == pytest.approx(3, abs=0.02)
    assert (small.statuses["ACTIVE_SET_LIMIT"] > 0, code.statuses["ACTIVE_SET_LIMIT"]) == (True, 0)


def test_work_arrays_that_share_memory_do_not_disturb_each_other():
    controller = make_controller(TANKS.record(), **SMALL | {"x_max": [1.3, np.inf], "du_max": 0.2, "adapt": True})
    assert_drives_alike(controller, exported(controller, "double"), TANKS, [2.0, 2.0], 60, tolerance=1e-12)


def test_numbers_beyond_a_floats_range_are_refused(tmp_path):
    ((x, u),) = SLIDE.record().episodes
    controller = make_controller(Dataset([(1e18 * x, u)], SLIDE.dt), **SMALL)
    with pytest.raises(SettingError, match="too much for single precision"):
        controller.to_c(tmp_path, precision="single")
    assert not any(tmp_path.iterdir())


@pytest.mark.slow
@pytest.mark.skipif(bool(missing_tools()), reason=f"not installed: {', '.join(missing_tools())}")
def test_it_runs_on_an_emulated_cortex_m4f_with_no_double_arithmetic(tmp_path):
    controller = slide()[0]
    controller.to_c(tmp_path, "slide", "single")
    with Firmware(tmp_path, "slide", ["-O0", "-Wdouble-promotion", "-Werror"]) as firmware:
        states = drive(firmware, SLIDE, [1.0, 0], 40)
        assert not [name for name in firmware.symbols if name.startswith("__aeabi_d")]
    np.testing.assert_allclose(states, drive(controller, SLIDE, [1.0, 0], 40), atol=1e-4)
