"""The lists of dependencies agree, and the routes of docs/how-to/install.md can work."""

import ast
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import pytest
from packaging.requirements import Requirement
from packaging.version import Version

from kb_deepc.cli.main import main
from kb_deepc.simulation.processes import local_environment

ROOT = Path(__file__).parents[1]
# Each is an apt package on Ubuntu 22.04 and on 24.04.
ROSDEP_KEYS = {
    "jinja2": "python3-jinja2",
    "matplotlib": "python3-matplotlib",
    "numpy": "python3-numpy",
    "pillow": "python3-pil",
    "python-dateutil": "python3-dateutil",
    "pyyaml": "python3-yaml",
    "scipy": "python3-scipy",
    "tqdm": "python3-tqdm",
}


def by_name(lines):
    requirements = [Requirement(text) for line in lines if (text := line.partition("#")[0].strip())]
    return {requirement.name: requirement.specifier for requirement in requirements}


def listed(path):
    return by_name((ROOT / path).read_text().splitlines())


def declared(*extras):
    tree = ast.parse((ROOT / "setup.py").read_text())
    arguments = {node.arg: node.value for node in ast.walk(tree) if isinstance(node, ast.keyword)}
    optional = zip(arguments["extras_require"].keys, arguments["extras_require"].values, strict=True)
    lists = [arguments["install_requires"], *(value for key, value in optional if key.value in extras)]
    return by_name(line for lines in lists for line in ast.literal_eval(lines))


def test_every_lower_bound_is_the_version_tested_for_ubuntu_22_04():
    pins = listed(".ci/ubuntu-22.04.txt")
    for name, specifiers in declared("formats", "mujoco", "test").items():
        bounds = [Version(specifier.version) for specifier in specifiers if specifier.operator == ">="]
        assert bounds == [Version(pin.version) for pin in pins[name]], name


def test_rosdep_and_pip_together_install_every_dependency():
    keys = {element.text for element in ElementTree.parse(ROOT / "package.xml").iter("exec_depend")}
    assert {key for key in keys if key.startswith("python3-") or key.endswith("-pip")} == {
        "python3-pip",
        *ROSDEP_KEYS.values(),
    }
    from_pip = listed("requirements.txt")
    assert from_pip == {name: bound for name, bound in declared().items() if name not in ROSDEP_KEYS}


def test_a_launch_file_needs_nothing_from_pip():
    """`ros2 launch` runs on the system's Python, also when the nodes run in a venv."""
    tree = ast.parse((ROOT / "kb_deepc/ros/launching.py").read_text())
    modules = [node.module for node in tree.body if isinstance(node, ast.ImportFrom) and "kb_deepc" in node.module]
    code = f"import sys, {', '.join(modules)}; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True, check=True)
    assert not set(loaded.stdout.split()) & set(listed("requirements.txt"))


def test_a_missing_library_gets_one_message(monkeypatch, capsys):
    monkeypatch.delitem(sys.modules, "kb_deepc.cli.simulate", raising=False)
    monkeypatch.setitem(sys.modules, "tqdm", None)
    assert main(["simulate", "vdp"]) == 2
    assert "library tqdm" in capsys.readouterr().err


@pytest.mark.parametrize(("distro", "localhost_only"), [("humble", "1"), ("jazzy", None)])
def test_the_demo_keeps_dds_local(monkeypatch, distro, localhost_only):
    monkeypatch.delenv("ROS_LOCALHOST_ONLY", raising=False)
    monkeypatch.setenv("ROS_DISTRO", distro)
    monkeypatch.setenv("ROS_AUTOMATIC_DISCOVERY_RANGE", "OFF")
    environment = local_environment()
    assert environment["ROS_AUTOMATIC_DISCOVERY_RANGE"] == "LOCALHOST"
    assert environment.get("ROS_LOCALHOST_ONLY") == localhost_only
