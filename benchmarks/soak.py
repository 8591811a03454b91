"""Run deepc_controller at 50 Hz beside a bare echo node: deadlines, latency and memory.

    python benchmarks/soak.py [--duration 600] [controller settings]

This process is the plant. It gives both nodes the same states, half a period apart, and times each
from its publication to the arrival of its command. The reference keeps moving, the run log is on,
and a weight is changed every 10 s.
"""

import argparse
import gc
import os
import re
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import rclpy
from rcl_interfaces.srv import SetParameters
from rclpy.executors import SingleThreadedExecutor
from rclpy.parameter import Parameter
from rclpy.qos import qos_profile_sensor_data
from sensor_msgs.msg import JointState

from kb_deepc.cli.options import add_settings, given_settings
from kb_deepc.plants import Simulator, get_plant
from kb_deepc.ros.messages import stamp_of
from kb_deepc.simulation import single_process
from kb_deepc.simulation.processes import Child, local_environment
from kb_deepc.simulation.scenario import CONTROLLER, Scenario, find_config, node_command

DT = 0.02
WARM_UP = 100  # answered states that are not counted


def echo():
    node = rclpy.create_node("echo", namespace="echo")
    publisher = node.create_publisher(JointState, "command", 1)
    node.create_subscription(JointState, "state", publisher.publish, qos_profile_sensor_data)
    rclpy.spin(node)


class Peer:
    """A node under test, and the latency of each state that it was given."""

    def __init__(self, node, namespace, child):
        self.child, self.u, self.answered = child, np.zeros(1), 0
        self.sent, self.latencies, self.megabytes = {}, [], []
        self.publisher = node.create_publisher(JointState, f"{namespace}/state", 10)
        node.create_subscription(JointState, f"{namespace}/command", self.on_command, 10)

    def give(self, message, counted):
        if counted:
            self.sent[stamp_of(message)] = time.perf_counter()
        self.publisher.publish(message)

    def on_command(self, message):
        if (sent := self.sent.pop(stamp_of(message), None)) is not None:
            self.latencies.append(time.perf_counter() - sent)
        self.u, self.answered = np.array(message.effort), self.answered + 1

    def memory(self, field="VmRSS"):
        return int(re.search(rf"{field}:\s*(\d+)", Path(f"/proc/{self.child.process.pid}/status").read_text())[1]) / 1e3


def drive(node, controller, bare, steps):
    executor, plant = SingleThreadedExecutor(), Simulator(get_plant("vdp"))
    executor.add_node(node)
    tuner = node.create_client(SetParameters, f"soak/{CONTROLLER}/set_parameters")
    retunings, step, due = [], 0, time.monotonic()
    gc.freeze()
    while step < steps:
        if controller.child.process.poll() is not None:
            sys.exit("The controller has ended.")
        counted = min(controller.answered, bare.answered) > WARM_UP
        if controller.answered:
            plant.apply(controller.u)
        for peer in (controller, bare):
            message = JointState(name=["x1", "x2"], position=plant.state.tolist())
            message.header.stamp = node.get_clock().now().to_msg()
            peer.give(message, counted)
            if counted and step % 50 == 0:
                peer.megabytes.append(peer.memory())
            if counted and peer is bare and step % 500 == 250:
                weight = Parameter("r", value=0.01 * (1 + len(retunings) % 2)).to_parameter_msg()
                retunings.append(tuner.call_async(SetParameters.Request(parameters=[weight])))
            due = max(due + DT / 2, time.monotonic() + DT / 4)
            while (left := due - time.monotonic()) > 0:
                executor.spin_once(timeout_sec=left)
        step += counted
    return sum(future.done() and future.result().results[0].successful for future in retunings), len(retunings)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--duration", type=float, default=600, help="seconds")
    parser.add_argument("--echo", action="store_true", help=argparse.SUPPRESS)
    add_settings(parser)
    args = parser.parse_args()
    if not args.echo:
        os.environ.update(local_environment(1 + os.getpid() % 100))
    rclpy.init(args=[])
    if args.echo:
        return echo()

    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        overrides = {"wave_amplitude": [0.3, 0], "wave_period": 4, **given_settings(args)}
        scenario = Scenario.simulated(find_config("vdp"), folder, overrides, namespace="soak")
        single_process.collect(scenario).save(folder / "dataset.npz")
        command = [*node_command(CONTROLLER), "-r", "__ns:=/soak", *scenario.arguments(CONTROLLER)]
        node, peers = rclpy.create_node("plant"), {}
        for name, words in (("soak", command), ("echo", [sys.executable, __file__, "--echo"])):
            child = Child(words, dict(os.environ), lambda line: re.search("Using|_solve|^deepc", line) and print(line))
            stack.callback(child.stop)
            peers[name] = Peer(node, name, child)
        steps = round(args.duration / DT)
        taken, asked = drive(node, *peers.values(), steps)

        print(f"\n{steps} states at 50 Hz; {taken} of {asked} changes of a weight were taken.")
        print(f"{'':18}{'in period':>10}{'median ms':>11}{'p99 ms':>8}{'max ms':>8}")
        for label, peer in zip((CONTROLLER, "bare echo node"), peers.values(), strict=True):
            in_period = 100 * np.sum(np.array(peer.latencies) < DT) / steps
            median, high, longest = 1e3 * np.percentile(peer.latencies, [50, 99, 100])
            print(f"{label:18}{in_period:9.3f}%{median:11.2f}{high:8.2f}{longest:8.2f}")
        ratio = np.median(peers["soak"].latencies) / np.median(peers["echo"].latencies)
        print(f"Median latency over the echo node's: {ratio:.2f}")
        sizes, peak = peers["soak"].megabytes, peers["soak"].memory("VmHWM")
        first, middle, last = sizes[0], sizes[len(sizes) // 2], sizes[-1]
        print(f"Controller's memory in MB: first {first:.1f}, halfway {middle:.1f}, last {last:.1f}, peak {peak:.1f}")


if __name__ == "__main__":
    main()
