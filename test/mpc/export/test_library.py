"""Exported code compiles cleanly, and gives Python's inputs."""

import dataclasses
import shutil

import numpy as np
import pytest
from exports import STRICT, Exported, needs_compiler, succeed
from kinds import NARX, dataset, identified

from kb_deepc import Controller, Dataset, SettingError, make_controller

HOSTILE = ["a*/b/*", "c??/", "d\\", 'e"\n#error x', "θ{{ 1/0 }}`|<&>${X}"]


@pytest.mark.slow
@needs_compiler
@pytest.mark.parametrize("kind", ["narx, planar", "narx, circle", "narx, quaternion", "kb-deepc"])
def test_it_gives_the_inputs_of_python(kind):
    data, controller = identified(kind)
    controller = controller.retuned(du_max=0.5)
    exported, (x, u) = Exported(controller), data.episodes[0]
    for k in range(12):
        applied = u[k - 1] if k else None
        exported.step(x[k], x[k + 3 : k + 6], applied)
        assert exported.u == pytest.approx(controller.step(x[k], x[k + 3 : k + 6], applied).u, abs=1e-9)


@pytest.mark.slow
@needs_compiler
def test_a_restart_keeps_the_correction_of_adapt_and_a_reset_does_not(tmp_path):
    settings = NARX | {"lifting": [], "adapt": True, "control_horizon": 2, "x_max": 0.6, "risk": 0.1, "u_max": 1}
    make_controller(dataset("servos"), horizon=5, **settings).save(tmp_path / "saved.npz")
    controller = Controller.load(tmp_path / "saved.npz")
    exported = Exported(controller, command_kind="other")

    def run_with_a_weaker_plant():
        x, inputs = np.zeros(2), []
        for k in range(60):
            exported.step(x, [0.4 * np.sin(k / 5), 0.2])
            inputs.append(controller.step(x, [0.4 * np.sin(k / 5), 0.2]).u)
            assert exported.u == pytest.approx(inputs[-1], abs=1e-9)
            x = x + 0.3 * (0.8 * exported.u - x)
        return np.array(inputs)

    first = run_with_a_weaker_plant()
    exported.restart(), controller.reset()
    assert np.abs(run_with_a_weaker_plant() - first).max() > 0.01
    exported.reset(), controller.forget()
    assert np.array_equal(run_with_a_weaker_plant(), first)


def test_exporting_does_not_disturb_a_running_controller_nor_depend_on_it(tmp_path):
    data, controller = identified("narx")
    exporting, other, states = controller.retuned(), controller.retuned(), data.episodes[0][0]
    exporting.to_c(tmp_path / "before")
    for k in range(6):
        assert np.array_equal(exporting.step(states[k]).u, other.step(states[k]).u)
        if k == 3:
            exporting.to_c(tmp_path / "during")
    assert (tmp_path / "during/controller.c").read_text() == (tmp_path / "before/controller.c").read_text()


@pytest.mark.parametrize(
    ("kind", "message"),
    [
        ("kb-deepc, ipopt", "solver: ipopt.*auto"),
        ("kl-mpc, paper", "paper.*causal"),
        ("l-mpc", "l-mpc.*another method"),
    ],
)
def test_what_needs_python_is_refused_by_name(kind, message, tmp_path):
    with pytest.raises(SettingError, match=message):
        identified(kind)[1].to_c(tmp_path)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *(({"name": name}, "does not suit C") for name in ("", "2d", "a-b", "_a", "a__b", "a_", "é", "a\n", 3)),
        ({"name": "class"}, "keyword"),
        ({"name": "Math"}, "system header"),
        ({"name": "pid"}, "pid_t"),
        ({"name": "run"}, "already uses run_step"),
        ({"precision": "float"}, "double or single"),
        ({"safe_input": 5}, "outside u_min"),
        ({"safe_input": "soft"}, "safe_input must be"),
        ({"safe_input": [0, 0, 0]}, "3 values for 2 inputs"),
        ({"command_kind": "positon"}, "Did you mean 'position'"),
        ({"guards": "no"}, "True or False"),
    ],
)
def test_a_bad_argument_is_refused_before_anything_is_written(options, message, tmp_path):
    with pytest.raises(SettingError, match=message):
        identified("narx, rate")[1].to_c(tmp_path, **options)
    assert not list(tmp_path.iterdir())


def renamed(states, inputs):
    data = Dataset(dataset("servos").episodes, 0.05, states, inputs)
    return make_controller(data, horizon=5, u_min=-1, u_max=1, **NARX, lifting=[], relations=[])


@pytest.mark.parametrize(
    ("states", "inputs", "options", "held"),
    [
        (["a", "b"], ["c", "d"], {}, 2),
        (["a", "b"], ["c", "d"], {"command_kind": "other"}, 0),
        (["a", "b"], ["c", "d"], {"safe_input": [0.1, 0.2]}, 0),
        (["a", "b"], ["c", "d_torque"], {}, 1),
        (["a", "b_speed"], ["c", "d"], {}, 0),
        (["a_position", "b_speed"], ["c", "d"], {}, 1),
        (["a", "b_speed"], ["c", "d"], {"command_kind": "position"}, 2),
    ],
)
def test_the_names_and_the_recording_tell_which_inputs_are_held(states, inputs, options, held, tmp_path):
    renamed(states, inputs).to_c(tmp_path, **options)
    assert (tmp_path / "README.md").read_text().count("safe input: hold") == held


@pytest.mark.slow
@needs_compiler
def test_two_controllers_link_into_one_program_and_their_names_stay_text(tmp_path):
    controller = renamed(HOSTILE[:2], HOSTILE[2:4])
    controller.to_c(tmp_path / "lib", "one")
    controller._model = dataclasses.replace(controller._model, input_names=HOSTILE[3:])
    controller.to_c(tmp_path / "lib", "Two", "single")
    (tmp_path / "main.c").write_text("""
        #include <stdio.h>
        #include "lib/one.h"
        #include "lib/Two.h"
        static one_t a; static Two_t b;
        int main(void) {
            const double x[] = {0, 0}, r[] = {0.1, 0.1};
            double u[2], v[2];
            one_reset(&a); Two_reset(&b);
            one_step(&a, x, r, 1, NULL, u); Two_step_double(&b, x, r, 1, NULL, v);
            printf("%s%s%s%s%s", one_state_names[0], one_state_names[1], one_input_names[0], one_input_names[1],
                   Two_input_names[1]);
            return !(u[0] > 0.05 && u[0] - v[0] < 1e-3 && v[0] - u[0] < 1e-3);
        }
    """)
    sources = [*(tmp_path / "lib").glob("*.c"), tmp_path / "main.c"]
    succeed("cc", "-std=c99", *STRICT, *sources, "-lm", "-o", tmp_path / "main")
    assert succeed(tmp_path / "main") == "".join(HOSTILE)
    readme = (tmp_path / "lib/README.md").read_text(encoding="utf-8")
    assert "`θ<U+007B><U+007B> 1/0 <U+007D><U+007D><U+0060><U+007C>" in readme


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("c++"), reason="there is no C++ compiler")
def test_the_self_test_passes_as_cpp_and_fails_for_another_controller(tmp_path):
    controller = identified("narx, planar")[1]
    controller.to_c(tmp_path / "a", precision="single")
    controller.retuned(r=10).to_c(tmp_path / "b", precision="single")
    succeed("c++", "-x", "c++", *STRICT, "-c", tmp_path / "a/controller.c", "-o", tmp_path / "a.o")
    for name in "ab":
        test = tmp_path / name / "extras/controller_self_test.c"
        succeed("c++", *STRICT, tmp_path / "a.o", "-x", "c++", test, "-o", tmp_path / name / "test")
    assert succeed(tmp_path / "a/test").startswith("Passed")
    with pytest.raises(AssertionError, match="FAILED"):
        succeed(tmp_path / "b/test")


@pytest.mark.slow
@needs_compiler
@pytest.mark.skipif(not shutil.which("cmake"), reason="CMake is not installed")
def test_cmake_builds_the_example_and_the_self_test_is_clean_under_the_sanitizers(tmp_path):
    identified("narx")[1].to_c(tmp_path, "drone")
    flags = " ".join([*STRICT, "-fsanitize=address,undefined", "-fno-sanitize-recover=all"])
    succeed("cmake", "-S", tmp_path, "-B", tmp_path / "build", "-DCMAKE_BUILD_TYPE=None", f"-DCMAKE_C_FLAGS={flags}")
    assert "100% tests passed" in succeed("cmake", "--build", tmp_path / "build", "--target", "all", "test")
    assert "u1 = " in succeed(tmp_path / "build/drone_example")
