"""`kb-deepc export`, from a saved controller and from a parameter file."""

import os
from pathlib import Path
from xml.etree import ElementTree

import pytest
import yaml
from exports import succeed
from robots import ARM, Arm, _controller, recording

from kb_deepc.cli.main import main

HAS_ROS2_CONTROL = any(
    Path(prefix, "share/controller_interface").is_dir() for prefix in os.environ.get("AMENT_PREFIX_PATH", "").split(":")
)


@pytest.fixture(autouse=True)
def saved_arm(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    _controller(Arm).save("arm.npz")


def configure(**values):
    values = ARM | {"controller": "arm.npz", "command_joints": Arm.joints} | values
    Path("robot.yaml").write_text(yaml.safe_dump({"/**": {"ros__parameters": values}}))
    return "robot.yaml"


def test_a_saved_controller_is_exported_as_by_to_c(capsys):
    assert main(["export", "arm.npz", "--name", "arm", "--precision", "single", "--safe-input", "1", "-1e-1"]) == 0
    assert "second: position command for elbow, kept near its reference; safe input: -0.1" in capsys.readouterr().out
    _controller(Arm).to_c("direct", "arm", "single", safe_input=[1, -0.1])
    assert Path("arm/arm.c").read_text() == Path("direct/arm.c").read_text()


def test_a_parameter_file_sets_the_guards_and_retunes(capsys):
    config = configure(command_kind="other", safe_input=[0.5, 0.25], rest_state=["here", "-1.5"], r=3)
    assert main(["export", config, "-o", "out"]) == 0
    printed = capsys.readouterr().out
    assert "Retuned" in printed and "first: no position command; safe input: 0.5" in printed
    assert "| `elbow` | -1.5 |" in Path("out/README.md").read_text()


@pytest.mark.slow
def test_a_parameter_file_with_a_dataset_is_identified_first():
    recording(Arm).save("data.npz")
    assert main(["export", configure(controller="", dataset="data.npz", past=1, delay=0, limits="none")]) == 0
    assert "position command for shoulder" in Path("controller/controller.h").read_text()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["none.npz"], "none.npz"),
        (["arm.npz", "--name", "my-arm"], "my_robot"),
        (["arm.npz", "-o", "arm.npz"], "folder"),
    ],
)
def test_bad_input_gets_one_message(words, message, capsys):
    assert main(["export", *words]) == 2
    assert message in capsys.readouterr().err


def interfaces(package):
    parameters = yaml.safe_load(Path(package, "config/controllers.yaml").read_text())[package]["ros__parameters"]
    return parameters["state_interfaces"], parameters["command_interfaces"]


def test_the_ros2_control_package_is_consistent_and_names_the_configured_interfaces():
    odd = 'el"bow: #\\'
    config = configure(states=[ARM["states"][0], f"joint_states:position[{odd}]"], command_joints=["shoulder", odd])
    assert main(["export", config, "--name", "arm", "--ros2-control"]) == 0
    assert interfaces("arm_controller") == (["shoulder/position", f"{odd}/position"],) * 2
    folder = Path("arm_controller")
    manager = yaml.safe_load((folder / "config/controllers.yaml").read_text())["controller_manager"]["ros__parameters"]
    plugin = ElementTree.parse(folder / "plugin.xml").find("class")
    assert manager == {"update_rate": 20, "arm_controller": {"type": plugin.get("name")}}
    assert f"PLUGINLIB_EXPORT_CLASS({plugin.get('type')}," in (folder / "src/arm_controller.cpp").read_text()
    assert ElementTree.parse(folder / "package.xml").findtext("name") == "arm_controller"
    assert "library/arm.c" in (folder / "CMakeLists.txt").read_text() and (folder / "library/arm.c").is_file()


def test_unknown_interfaces_are_left_for_the_user(capsys):
    assert main(["export", "arm.npz", "--ros2-control"]) == 0
    assert interfaces("controller_plugin") == (["", ""],) * 2
    assert "Fill in the empty interface names" in capsys.readouterr().out


@pytest.mark.slow
@pytest.mark.skipif(not HAS_ROS2_CONTROL, reason="ros2_control is not installed")
def test_the_ros2_control_package_builds():
    assert main(["export", configure(), "--name", "arm", "--ros2-control"]) == 0
    succeed("cmake", "-S", "arm_controller", "-B", "build", "-DCMAKE_BUILD_TYPE=None")
    succeed("cmake", "--build", "build")
    assert list(Path("build").glob("libarm_controller.*"))
