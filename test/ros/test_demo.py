"""`kb-deepc demo` and `ros2 launch`, as a user runs them."""

import os
import shutil
import signal
import sys
from pathlib import Path

import numpy as np
import pytest
from sensor_msgs.msg import JointState

from kb_deepc import Dataset
from kb_deepc.simulation.scenario import find_config

KB_DEEPC = [sys.executable, "-m", "kb_deepc.cli.main"]
PREFIXES = os.environ.get("AMENT_PREFIX_PATH", "").split(os.pathsep)
INDEXED = any(Path(prefix, "share/ament_index/resource_index/packages/kb_deepc").exists() for prefix in PREFIXES)
needs_ros2 = pytest.mark.skipif(
    not (shutil.which("ros2") and INDEXED), reason="ros2 is not on PATH, or no sourced workspace has kb_deepc"
)


def processes_naming(folder):
    found = []
    for entry in Path("/proc").glob("[0-9]*/cmdline"):
        try:
            found += [entry] * (os.fsencode(folder) in entry.read_bytes())
        except OSError:
            continue
    return found


@pytest.fixture
def short_config(tmp_path):
    (tmp_path / "short.yaml").write_text(find_config("vdp").read_text().replace("samples: 1200", "samples: 150"))
    return tmp_path / "short.yaml"


def test_the_demo_collects_controls_reports_and_leaves_nothing_behind(bench, short_config):
    options = ["--duration", 1, "--method", "kl-deepc", "--lifting", "none", "-o", bench.folder]
    demo = bench.run([*KB_DEEPC, "demo", short_config, *options])
    assert bench.exit_code(demo) == 0, demo.output
    assert all(word in demo.output for word in ("Collecting", "Cost:", "Rate:", "Solve time:"))
    assert (bench.folder / "run.png").read_bytes().startswith(b"\x89PNG")
    assert not processes_naming(bench.folder)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_a_demo_that_is_stopped_keeps_its_data_and_leaves_nothing_behind(bench, short_config, number):
    short_config.write_text(short_config.read_text().replace("samples: 150", "samples: 100000"))
    demo = bench.run([*KB_DEEPC, "demo", short_config, "-o", bench.folder])
    bench.status(lambda values: int(values.get("samples", 0)) > 5, "data_collector")
    assert demo.stop(number, 60) == (130 if number == signal.SIGINT else -signal.SIGKILL)
    bench.until(lambda: not processes_naming(bench.folder))
    assert Dataset.load(bench.folder / "dataset.npz").samples > 5
    assert "Traceback" not in demo.output


@needs_ros2
@pytest.mark.parametrize("name", ["vdp", "exact_kbr", "inexact_kbr"])
def test_a_launch_file_collects_hands_over_and_controls(bench, name):
    states = bench.listen(JointState, "/lab/state")
    arguments = [
        "namespace:=lab",
        "lockstep:=true",
        "start:=[0.5, -0.5]",
        "method:=kb-deepc",
        f"output:={bench.folder}",
    ]
    launch = bench.run(["ros2", "launch", "kb_deepc", f"{name}.launch.py", *arguments])
    try:
        assert bench.status(lambda values: int(values.get("steps", 0)) > 10)["method"] == "kb-deepc"
        bench.until(lambda: launch.ended() or (states and np.linalg.norm(states[-1].position) < 0.02))
        assert not launch.ended(), launch.output
    finally:
        os.killpg(launch.process.pid, signal.SIGINT)
    bench.exit_code(launch)
    assert not processes_naming(bench.folder)
