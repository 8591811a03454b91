"""Seconds from the start of the controller's process to its first command, from a saved controller and from a dataset.

The plant is a node that publishes a resting state every period, and is up before the controller starts. The arm is
the lab's ur5e-servo. The target is 3 s for every start from a saved controller.
"""

import statistics
import time

import rclpy
from sensor_msgs.msg import JointState

from kb_deepc import KbDeepcError, make_controller
from kb_deepc.plants import PLANTS
from kb_deepc.simulation.closed_loop import record
from kb_deepc.simulation.scenario import CONTROLLER, node_command

from ..lab import CASES
from ..report import Table, number
from .bench import Bench

TARGET, PATIENCE = 3.0, 120.0  # seconds
STARTS = Table(f"Plant | File (kB) | Median (s) | Longest (s) | Over {TARGET:g} s | From the dataset (s)", "startup")


def plants():
    yield "Van der Pol", record(PLANTS["vdp"]), {"u_min": -1, "u_max": 1}
    yield "An arm with 12 states", CASES["ur5e-servo"].record(), CASES["ur5e-servo"].settings


class RestingPlant:
    """Publishes the first state of `data` every period, and notes when commands arrive."""

    def __init__(self, bench, data):
        self.bench, self.node, self.arrivals = bench, bench.create_node("plant"), []
        publisher = self.node.create_publisher(JointState, "state", 10)
        state = JointState(name=data.state_names, position=data.states[0].tolist())
        self.node.create_timer(data.dt, lambda: publisher.publish(state))
        self.node.create_subscription(JointState, "command", lambda _: self.arrivals.append(time.monotonic()), 10)

    def first_command(self, parameters):
        """Start the controller node with `parameters`, and return the seconds until its first command."""
        options, lines = [word for name, value in parameters.items() for word in ("-p", f"{name}:={value}")], []
        self.arrivals.clear()
        started = time.monotonic()
        child = self.bench.start([*node_command(CONTROLLER), *options], lines.append)
        while not self.arrivals:
            if child.process.poll() is not None or time.monotonic() - started > PATIENCE:
                raise KbDeepcError("\n".join(["No command came.", *lines]))
            rclpy.spin_once(self.node, timeout_sec=0.1)
        child.stop()
        drained = time.monotonic() + 0.5  # its last commands must not count for the next run
        while time.monotonic() < drained:
            rclpy.spin_once(self.node, timeout_sec=0.1)
        return self.arrivals[0] - started


def add_arguments(parser):
    parser.add_integer("--runs", 30)
    parser.add_switch("--from-dataset", True, "once for each")


def run(args, report):
    def row(name, data, settings):
        with Bench() as bench:
            saved, dataset = bench.folder / "controller.npz", bench.folder / "dataset.npz"
            controller = make_controller(data, **settings)
            controller.save(saved)
            data.save(dataset)
            plant, kilobytes, unsaved = RestingPlant(bench, data), round(saved.stat().st_size / 1e3), "not run"
            seconds = [plant.first_command({"controller": saved}) for _ in range(args.runs)]
            if args.from_dataset:
                unsaved = number(plant.first_command({"dataset": dataset, **controller.asked.plain()}), 2)
        report.expect(max(seconds) <= TARGET)
        late = f"{sum(one > TARGET for one in seconds)} of {len(seconds)}"
        return name, kilobytes, f"{statistics.median(seconds):.1f}", f"{max(seconds):.1f}", late, unsaved

    report.table(STARTS, (row(*plant) for plant in plants()))
