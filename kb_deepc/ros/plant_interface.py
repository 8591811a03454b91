"""The ROS interface to a plant, for the collector and the controller: states in, commands out, and a watchdog."""

import random
import time
from collections.abc import Callable, Sequence

import numpy as np

from kb_deepc.arrays import Array
from kb_deepc.importers.signals import Signal, angle_indices
from kb_deepc.mpc.safety import Servos
from kb_deepc.node.parameters.groups import TIMEOUT_PERIODS, Safety, Topics
from kb_deepc.node.supervision.faults import Faults
from kb_deepc.node.supervision.sampling import Sample, Sampler
from kb_deepc.node.supervision.uncontrolled_joints import UncontrolledJoints
from kb_deepc.node.supervision.watchdog import Watchdog
from kb_deepc.ros.messages import JOINT_STATE
from kb_deepc.ros.node import BaseNode
from kb_deepc.ros.publishing import SignalPublisher
from kb_deepc.ros.subscribing import SignalSubscriber, resolved
from kb_deepc.simulation.lockstep import LossDetector

STARTUP_GRACE = 2.0  # wall seconds before a missing clock or subscriber is a fault
YIELD_WINDOW = 5.0  # wall seconds after its first command in which a node gives way to another commander
COMPETING_WITHIN = 0.5  # wall seconds after its last command for which another node counts as commanding
DRAIN_TIME = 0.1  # wall seconds for dropping the states that queued up during the start
MAX_HOLD_TIME = 2.0  # seconds after a state timeout for which servos get a hold command. Later it may be outdated
ASSUMED_PERIOD = 0.1  # seconds: stands in for the period until that has been measured


def watchdog_period(dt: float | None) -> float:
    """Return how often to check the watchdog: once a period, but within 20 to 200 Hz to bound its delay and load."""
    return 0.01 if dt is None else min(max(dt, 0.005), 0.05)


class PlantInterface:
    """The plant's topics. After `open`, it calls `on_sample` once per period. Before `open`, nothing can be sent.

    With `commands` false, the node only listens, and `publisher` is None.
    """

    def __init__(
        self,
        node: BaseNode,
        topics: Topics,
        names: tuple[list[str], list[str]],
        servos: Servos,
        faults: Faults,
        on_sample: Callable[[Sample], None],
        commands: bool = True,
    ) -> None:
        self._node, self._faults, self._on_sample = node, faults, on_sample
        state_type = topics.state_type or (() if topics.states else (JOINT_STATE,))
        self.command_type = topics.command_type or (() if topics.inputs else (JOINT_STATE,))
        self.inputs = topics.input_signals(names[1])
        states = resolved(node, topics.state_signals(names[0]))
        self.publisher: SignalPublisher | None = None
        positions = [states[index] for index in servos.states]
        self._held = UncontrolledJoints(topics if commands else Topics(), self.inputs, positions)
        if commands:
            self.publisher = SignalPublisher(
                node,
                [*self.inputs, *self._held.commands],
                self.command_type,
                topics.command_frame,
                fill=topics.command_fill,
                state_topic=states[0].topic,
            )
        self._subscribers = [SignalSubscriber(node, topics.state_signals(names[0]), state_type, self._receive)]
        self.subscriber, self._applied = self._subscribers[0], list[Signal]()
        self._only_servos = len(servos.inputs) == len(self.inputs)
        self._sending_since: float | None = None
        self.sampler: Sampler | None = None
        self._watchdog = Watchdog()
        self._quiet_needed = random.uniform(1, 2)  # so that two nodes that wait do not start together
        self._created = self._drain_until = time.monotonic()
        self._clock = 0.0, self._created  # the node's time, and the wall time at which it last changed
        self._answer: tuple[Array, int, LossDetector] | None = None  # the last command, and its state's stamp

    @property
    def signal_names(self) -> tuple[list[str], list[str]]:
        """The states and the inputs, each as an absolute `TOPIC:FIELD`."""
        return list(map(str, self.subscriber.signals)), list(map(str, resolved(self._node, self.inputs)))

    def subscribe_applied(self, signals: Sequence[Signal]) -> None:
        """Also read the input that the plant reports. Call it before `open`."""
        self._applied = resolved(self._node, signals)
        subscribed = {signal.topic for signal in self.subscriber.signals}
        if extra := [new for new, full in zip(signals, self._applied, strict=True) if full.topic not in subscribed]:
            self._subscribers.append(SignalSubscriber(self._node, extra, (), self._receive))

    def may_open(self, dt: float, needs_subscriber: bool = False, needs_quiet: bool = True) -> bool:
        """Whether control can start: the clock runs, commands can be sent, and no other node is sending any."""
        if self._node.simulated and not self._node.now():
            return False
        if self.publisher is None:
            return True
        if not self.publisher.connect() or (needs_subscriber and self.publisher.missing_subscribers()):
            if time.monotonic() - self._created > STARTUP_GRACE:
                self._faults.report("no_subscriber", self.publisher.missing_subscribers())
            return False
        if not needs_quiet or self.publisher.quiet_for() > self._quiet_needed * max(1.0, 3 * dt):
            return True
        if self.publisher.has_competitor:
            self._faults.report(
                "other_commander",
                f"Another node is commanding {self.publisher.signals[0].topic}. Waiting until it has stopped. "
                "To share a plant, put a multiplexer in front of it.",
            )
        return False

    def check_other_commanders(self, may_yield: bool) -> bool:
        """Report a competing node. With `may_yield`, stop if we have only just begun. Returns whether we stopped."""
        if self.publisher is None or self.sampler is None or self.publisher.quiet_for() > COMPETING_WITHIN:
            return False
        if not self.publisher.has_competitor or self._sending_since is None:
            return False
        topic = self.publisher.signals[0].topic
        self._faults.report("other_commander", f"Another node is commanding {topic} too. Stop one of them.")
        if may_yield and time.monotonic() - self._sending_since < YIELD_WINDOW:
            self.sampler = self._answer = None
        return self.sampler is None

    def go_idle(self) -> None:
        """Note that nothing is being sent, so that others may command the plant."""
        self._held.release()
        self._sending_since = None

    def open(self, dt: float | None, safety: Safety, frame: str) -> None:
        """Begin to sample the states."""
        signals = self.subscriber.signals
        self.sampler = Sampler(signals, dt, safety, self._faults, angle_indices(signals, frame), self._applied)
        self._watchdog, self._drain_until = Watchdog(), time.monotonic() + DRAIN_TIME
        self.go_idle()

    def _receive(self, topic: str, message: object, stamp: int) -> None:
        if self.sampler is None or time.monotonic() < self._drain_until:
            return
        if self._node.simulated and self._answer and stamp == self._answer[1]:
            if topic == self.subscriber.signals[0].topic and self._answer[2].is_lost():  # lockstep: resend if lost
                self.send(*self._answer[:2])
            return
        now = self._node.now()
        self._watchdog.arm(now)
        self._held.offer(topic, message)
        sample = self.sampler.offer(topic, message, stamp, now)
        if sample and not self._held.missing():
            self._watchdog.feed(now)
            self._on_sample(sample)

    def send(self, u: Array | None, stamp: int = 0) -> bool:
        """Publish `u` with the `stamp` of the state it was computed for, or the present time. Returns whether sent."""
        if u is None or self.publisher is None or self.sampler is None or np.isnan(self._held.values).any():
            return False
        period = self.sampler.dt or ASSUMED_PERIOD
        overdue = self._watchdog.state_age(self._node.now()) - self.sampler.safety.timeout(self.sampler.dt or 0.0)
        if self._only_servos and overdue > MAX_HOLD_TIME:
            return False
        if overdue <= 0:
            self._held.hold()
        self.publisher.send(np.append(u, self._held.values), stamp or self._node.get_clock().now().nanoseconds, period)
        self._answer = (u, stamp, LossDetector()) if stamp else None
        self._sending_since = self._sending_since or time.monotonic()
        return True

    def timed_out(self, dt: float, response: str = "sending safe_input") -> bool:
        """Whether the safe input is due because states have stopped. If so, report a fault that quotes `response`."""
        if self.sampler is None:
            return False
        timeout = self.sampler.safety.timeout(dt)
        if not self._watchdog.due(self._node.now(), timeout, dt):
            return False
        topics = ", ".join(stream.topic for stream in self.sampler.streams)
        if np.isnan(self._held.values).any():
            self._faults.report("incomplete_state", self._held.missing())
        self._held.release()
        response = "waiting" if self.publisher is None else response
        self._faults.report("state_timeout", f"No usable state from {topics} for {timeout:g} s: {response}.")
        return True

    def poll(self, dt: float) -> None:
        """Connect to topics that have appeared, and report those that are silent. Call it every `POLL_PERIOD`."""
        if self._answer:
            self._answer[2].poll()
        for subscriber in self._subscribers:
            subscriber.connect()
        if self.publisher is not None and self.publisher.connect() and (text := self.publisher.type_mismatches()):
            self._faults.report("wrong_type", text)
        limit = max(1.0, TIMEOUT_PERIODS * dt)  # seconds without a message, before a topic is reported as silent
        if silence := " ".join(filter(None, (subscriber.silence(limit) for subscriber in self._subscribers))):
            self._faults.report("silent_topic", silence)
        if (now := self._node.now()) != self._clock[0]:
            self._clock = now, time.monotonic()
        elif time.monotonic() - self._clock[1] > STARTUP_GRACE and (self.sampler or not now):
            self._faults.report("no_clock", "use_sim_time is set, and /clock stands still. Run the simulation.")

    def send_last(self, last: Array | None) -> bool:
        """Send `last` as the final command, and block all others until the next `open`. Returns whether it was sent."""
        sent = self.send(last)
        if sent and self.publisher is not None:
            self.publisher.flush()
        self.sampler = self._answer = None
        return sent

    def close(self) -> None:
        for side in (*self._subscribers, self.publisher):
            if side is not None:
                side.close()
