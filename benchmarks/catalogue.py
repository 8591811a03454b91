"""The list of benchmarks. It imports none of them, so it works without their optional dependencies."""

from typing import NamedTuple

PIP, ROS, ACADOS = "benchmarks/requirements.txt", "ROS 2", "acados in its own venv (see its --help)"
EMULATOR = f"{PIP}, QEMU, Arm's GCC and TinyMPC (see its --help)"


class Benchmark(NamedTuple):
    """`minutes` is the rough duration of the full run on two idle cores."""

    module: str
    minutes: int
    purpose: str
    needs: str = "only kb_deepc"


BENCHMARKS = {
    "lab": Benchmark("lab.evaluation", 25, "Control from one noisy recording, beside hand-written baselines", PIP),
    "held_out": Benchmark("lab.evaluation", 2, "The same on plants that nothing was tuned on"),
    "far_goals": Benchmark("lab.evaluation", 10, "Goals far outside the recording, or beyond a constraint", PIP),
    "optimality": Benchmark("optimality", 25, "Closed-loop cost over the true model's optimum"),
    "constraint_margins": Benchmark("constraint_margins", 4, "Violations of a state bound under noise"),
    "prediction": Benchmark("recordings", 1, "Prediction error on recordings of real machines", "KB_DEEPC_TEST_DATA"),
    "check_verdict": Benchmark("check_verdict", 90, "The verdict of `check` against the true closed loop", PIP),
    "adaptation": Benchmark("adaptation", 40, "`adapt` on plants that change, and on plants that do not", PIP),
    "practice": Benchmark("practice", 30, "Episodic learning of swing-ups: return against seconds of data", PIP),
    "sensor_faults": Benchmark("sensor_faults", 3, "Response to frozen sensors and to false samples", PIP),
    "fault_detection": Benchmark("fault_detection", 4, "Detections and false alarms of the loop's monitors", PIP),
    "beside_acados": Benchmark("beside_acados", 3, "Step time beside acados' real-time iteration", ACADOS),
    "beside_solvers": Benchmark("beside_solvers", 5, "Step time beside Fatrop, do-mpc and DeePC libraries", PIP),
    "microcontroller": Benchmark(
        "microcontroller.comparison", 4, "Generated C on an emulated Cortex-M4F, beside TinyMPC and OSQP", EMULATOR
    ),
    "exported": Benchmark(
        "microcontroller.precision", 8, "The lab under exported C, in both precisions", f"{PIP} and cc"
    ),
    "scaling": Benchmark("scaling", 4, "Step time and memory against the size of the problem"),
    "importing": Benchmark("importing", 2, "Time and memory for large recordings", "1 GB of temporary disk"),
    "latency": Benchmark("ros.latency", 11, "Deadlines, latency and memory of the node at 50 Hz", ROS),
    "path_latency": Benchmark("ros.latency", 11, "The same while long paths arrive", f"{ROS} with nav2_msgs"),
    "startup": Benchmark("ros.startup", 4, "Time from the node's start to its first command", f"{ROS} and {PIP}"),
    "relearning": Benchmark("ros.relearning", 1, "Bumpless transfer to a newly identified controller", ROS),
    "packet_loss": Benchmark("ros.packet_loss", 1, "Control over a lossy link", f"{ROS}, root, iproute2 and nftables"),
    "first_flight": Benchmark("ros.first_flight", 2, "A quadrotor from its log to a goal", f"{ROS} and {PIP}"),
}


def listing() -> str:
    lines = [
        f"{name:19}{one.minutes:3} min  {one.purpose}\n{'':28}Needs {one.needs}." for name, one in BENCHMARKS.items()
    ]
    usage = "usage: python -m benchmarks NAME [--help] [options] [--write]\n"
    return "\n".join([usage, *lines, "\nThe exit code is 1 if a target is missed, and 2 if the benchmark cannot run."])
