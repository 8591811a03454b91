"""A test's own ROS node, and the processes that it starts."""

import itertools
import os
import time

import numpy as np
import rclpy
from diagnostic_msgs.msg import DiagnosticArray
from lifecycle_msgs.msg import Transition
from lifecycle_msgs.srv import ChangeState
from rcl_interfaces.srv import SetParameters
from rclpy.executors import SingleThreadedExecutor
from rclpy.parameter import Parameter
from sensor_msgs.msg import JointState

from kb_deepc import Dataset
from kb_deepc.simulation.processes import Child, local_environment
from kb_deepc.simulation.scenario import node_command

PATIENCE = float(os.environ.get("KB_DEEPC_TEST_PATIENCE", "240"))  # seconds: only a failing test waits this long
DT = 0.05
_DOMAINS = itertools.count(7 * os.getpid())


class Process(Child):
    def __init__(self, command, environment):
        self.lines = []
        super().__init__(command, environment, self.lines.append)

    @property
    def output(self):
        return "\n".join(self.lines)

    def ended(self):
        return self.process.poll() is not None


class Bench:
    def __init__(self, folder):
        self.folder, self.processes, self.clients = folder, [], {}
        domain = 1 + next(_DOMAINS) % 100
        self.environment = {**local_environment(domain), "ROS_HOME": str(folder / "ros")}
        self.context = rclpy.Context()
        self.context.init(args=[], domain_id=domain)
        self.node = rclpy.create_node("bench", context=self.context)
        self.executor = SingleThreadedExecutor(context=self.context)
        self.executor.add_node(self.node)
        self.reports = self.listen(DiagnosticArray, "/diagnostics")

    def __enter__(self):
        return self

    def __exit__(self, *error):
        for process in self.processes:
            process.stop(9)
        self.executor.shutdown()
        self.node.destroy_node()
        self.context.shutdown()

    def run(self, command):
        self.processes.append(Process([str(word) for word in command], self.environment))
        return self.processes[-1]

    def start(self, node, *arguments, command=None, **parameters):
        options = [word for name, value in parameters.items() for word in ("-p", f"{name}:={value}")]
        return self.run([*(command or node_command(node)), *arguments, *options])

    def until(self, condition):
        deadline = time.monotonic() + PATIENCE
        while not (result := condition()):
            assert time.monotonic() < deadline, "\n".join(process.output[-3000:] for process in self.processes)
            self.executor.spin_once(timeout_sec=0.02)
        return result

    def exit_code(self, process):
        self.until(process.ended)
        return process.stop()

    def listen(self, kind, topic):
        messages = []
        self.node.create_subscription(kind, topic, messages.append, 1000)
        return messages

    def more(self, messages, count):
        """Wait for `count` further messages, and return them."""
        first = len(messages)
        self.until(lambda: len(messages) >= first + count)
        return messages[first:]

    def status(self, condition, name="deepc_controller"):
        """Wait for a new diagnostic that meets `condition`, and return its values with `message` and `level`."""
        self.reports.clear()

        def found():
            while self.reports:
                status = self.reports.pop(0).status[0]
                values = {"message": status.message, "level": status.level, **{v.key: v.value for v in status.values}}
                if status.name.endswith(name) and condition(values):
                    return values

        return self.until(found)

    def fault(self, code, name="deepc_controller"):
        return self.status(lambda values: code in values["faults"].split(","), name)

    def call(self, kind, name, **fields):
        """DDS may lose the answers to a new client, so an empty request is repeated until one arrives."""
        if name not in self.clients:
            self.clients[name] = client = self.node.create_client(kind, name)
            self.until(client.service_is_ready)
            probes = [client.call_async(kind.Request())]
            timer = self.node.create_timer(1.0, lambda: probes.append(client.call_async(kind.Request())))
            self.until(lambda: any(probe.done() for probe in probes))
            timer.cancel()
        future = self.clients[name].call_async(kind.Request(**fields))
        self.until(future.done)
        return future.result()

    def set(self, name, value, node="deepc_controller"):
        parameters = [Parameter(name, value=value).to_parameter_msg()]
        return self.call(SetParameters, f"{node}/set_parameters", parameters=parameters).results[0]

    def change(self, transition):
        request = Transition(id=getattr(Transition, f"TRANSITION_{transition}"))
        return self.call(ChangeState, "deepc_controller/change_state", transition=request).success

    def stamp(self, offset=0.0):
        return rclpy.time.Time(nanoseconds=self.node.get_clock().now().nanoseconds + int(offset * 1e9)).to_msg()


def advance(x, u):
    """A user's plant that the package does not know: two lags in a row."""
    return np.array([0.8 * x[0] + 0.2 * x[1], 0.7 * x[1] + 0.3 * u])


def save_dataset(path, dt=DT):
    rng, episodes = np.random.default_rng(0), []
    for _ in range(10):
        x, u = [rng.uniform(-1, 1, 2)], rng.uniform(-1, 1, 40)
        for value in u:
            x.append(advance(x[-1], value))
        episodes.append((x, u))
    Dataset(episodes, dt, ["level", "flow"], ["valve"]).save(path)
    return path


def controller_parameters(folder, **more):
    """Timeouts are long, so that a busy machine causes no faults of its own."""
    pinned = {"method": "kl-deepc", "lifting": "none", "horizon": 8, "u_min": -1, "u_max": "1e0", "r": "1e-3"}
    timeouts = {"state_timeout": 0.5, "solve_timeout": 0.4}
    return {
        "dataset": save_dataset(folder / "own.npz"),
        **pinned,
        **timeouts,
        "safe_input": -0.25,
        "setpoint": 0.5,
        **more,
    }


class OwnPlant:
    """That plant on the default topics, with its joints in another order. `spoil` may change or drop a message."""

    def __init__(self, bench, qos=10):
        self.bench, self.x, self.u, self.load = bench, np.zeros(2), 0.0, 0.0
        self.spoil, self.commands, self.stamps = (lambda message: message), [], []
        self.publisher = bench.node.create_publisher(JointState, "state", qos)
        bench.node.create_subscription(JointState, "command", self._on_command, 1000)
        bench.node.create_timer(DT, self.tick)

    def _on_command(self, message):
        self.commands.append(message)
        self.u = message.effort[0]

    @property
    def inputs(self):
        return [message.effort[0] for message in self.commands]

    def tick(self):
        self.x = advance(self.x, self.u + self.load)
        message = JointState(name=["flow", "level"], position=self.x[::-1].tolist())
        message.header.stamp = self.bench.stamp()
        self.stamps.append(message.header.stamp)
        if (message := self.spoil(message)) is not None:
            self.publisher.publish(message)

    def settle(self, level=0.5, tolerance=2e-3):
        self.bench.more(self.commands, 1)
        self.bench.until(lambda: np.abs(self.x - level).max() < tolerance)
