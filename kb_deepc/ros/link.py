"""The link to a plant that the collector and the controller share: states in, commands out, and a watchdog."""

import random
import time
from collections.abc import Callable, Sequence

from kb_deepc.arrays import Array
from kb_deepc.config.parameters import Safety, Topics
from kb_deepc.data.signals import Signal, angle_indices
from kb_deepc.ros.messages import JOINT_STATE
from kb_deepc.ros.node import BaseNode
from kb_deepc.ros.ports import Inlet, Outlet, resolved
from kb_deepc.supervision.faults import Faults
from kb_deepc.supervision.sampling import Sample, Sampler
from kb_deepc.supervision.watchdog import Watchdog

PATIENCE = 2.0  # wall seconds before a missing clock or subscriber is a fault
NEWCOMER = 5.0  # wall seconds
DRAINING = 0.1  # wall seconds for dropping the states that queued up during the start
RESEND_AFTER = 0.15  # wall seconds, less than a lockstep simulator waits before it repeats a state


class Link:
    """Once open, calls `on_sample` in each period. Only then may anything be sent.

    `outlet` is None for a node that only listens.
    """

    def __init__(
        self,
        node: BaseNode,
        topics: Topics,
        names: tuple[list[str], list[str]],
        faults: Faults,
        on_sample: Callable[[Sample], None],
        commands: bool = True,
    ) -> None:
        self._node, self._faults, self._on_sample = node, faults, on_sample
        state_type = topics.state_type or (() if topics.states else (JOINT_STATE,))
        self.command_type = topics.command_type or (() if topics.inputs else (JOINT_STATE,))
        self.inputs = topics.input_signals(names[1])
        self.outlet = Outlet(node, self.inputs, self.command_type, topics.command_frame) if commands else None
        self._inlets = [Inlet(node, topics.state_signals(names[0]), state_type, self._receive)]
        self.inlet, self._applied = self._inlets[0], list[Signal]()
        self.sampler: Sampler | None = None
        self._watchdog = Watchdog()
        self._quiet = random.uniform(1, 2)  # so that two nodes that wait do not start together
        self._born = self._deaf_until = time.monotonic()
        self._clock = 0.0, self._born  # the node's time, and when it last moved
        self._answer: tuple[Array, int, float] | None = None

    @property
    def signal_names(self) -> tuple[list[str], list[str]]:
        """The states and the inputs, each as an absolute `TOPIC:FIELD`."""
        return list(map(str, self.inlet.signals)), list(map(str, resolved(self._node, self.inputs)))

    def hear_applied(self, signals: Sequence[Signal]) -> None:
        """Also read the input that the plant reports. Call it before `open`."""
        self._applied = resolved(self._node, signals)
        heard = {signal.topic for signal in self.inlet.signals}
        if extra := [new for new, full in zip(signals, self._applied, strict=True) if full.topic not in heard]:
            self._inlets.append(Inlet(self._node, extra, (), self._receive))

    def may_open(self, dt: float, needs_subscriber: bool = False) -> bool:
        """Whether the time is known, commands can be sent, and nobody else sends any. Reports why not."""
        if self._node.simulated and not self._node.now():
            return False
        if self.outlet is None:
            return True
        if not self.outlet.connect() or (needs_subscriber and self.outlet.unheard()):
            if time.monotonic() - self._born > PATIENCE:
                self._faults.report("no_subscriber", self.outlet.unheard())
            return False
        if self.outlet.quiet_for() > self._quiet * max(1.0, 3 * dt):
            return True
        if self.outlet.contested:
            self._faults.report(
                "other_commander",
                f"Another node is commanding {self.outlet.signals[0].topic}. Waiting until it has stopped. "
                "To share a plant, put a multiplexer in front of it.",
            )
        return False

    def meet_rivals(self, may_yield: bool) -> None:
        """Report another commander of an open link. A link that has just opened gives way: it was discovered late."""
        if self.outlet is None or self.sampler is None or self.outlet.quiet_for() > 0.5 or not self.outlet.contested:
            return
        topic = self.outlet.signals[0].topic
        self._faults.report("other_commander", f"Another node is commanding {topic} too. Stop one of them.")
        if may_yield and time.monotonic() - self._deaf_until < NEWCOMER:
            self.sampler = self._answer = None

    def open(self, dt: float | None, safety: Safety, frame: str) -> None:
        """Begin to take states."""
        signals = self.inlet.signals
        self.sampler = Sampler(signals, dt, safety, self._faults, angle_indices(signals, frame), self._applied)
        self._watchdog, self._deaf_until = Watchdog(), time.monotonic() + DRAINING

    def _receive(self, topic: str, message: object, stamp: int) -> None:
        if self.sampler is None or time.monotonic() < self._deaf_until:
            return
        if self._node.simulated and self._answer and stamp == self._answer[1]:
            # A lockstep plant repeats a state until it has the answer.
            if time.monotonic() - self._answer[2] > RESEND_AFTER and topic == self.inlet.signals[0].topic:
                self.send(*self._answer[:2])
            return
        now = self._node.now()
        self._watchdog.arm(now)
        if sample := self.sampler.offer(topic, message, stamp, now):
            self._watchdog.feed(now)
            self._on_sample(sample)

    def send(self, u: Array, stamp: int = 0) -> None:
        """Publish a command with the `stamp` of the state that it answers, or else with the present time."""
        if self.outlet is not None and self.sampler is not None:
            self.outlet.send(u, stamp or self._node.get_clock().now().nanoseconds)
            self._answer = (u, stamp, time.monotonic()) if stamp else None

    def timed_out(self, dt: float) -> bool:
        """Whether the safe input is due for want of a state. If so, reports that."""
        if self.sampler is None:
            return False
        timeout = self.sampler.safety.timeout(dt)
        if not self._watchdog.due(self._node.now(), timeout, dt):
            return False
        topics = ", ".join(stream.topic for stream in self.sampler.streams)
        sending = "sending safe_input" if self.outlet else "waiting"
        self._faults.report("state_timeout", f"No usable state from {topics} for {timeout:g} s: {sending}.")
        return True

    def look_around(self, dt: float) -> None:
        """Connect to topics that have appeared, and report those that are silent. Call it a few times a second."""
        for inlet in self._inlets:
            inlet.connect()
        if silence := " ".join(filter(None, (inlet.silence(max(1.0, 5 * dt)) for inlet in self._inlets))):
            self._faults.report("silent_topic", silence)
        if (now := self._node.now()) != self._clock[0]:
            self._clock = now, time.monotonic()
        elif time.monotonic() - self._clock[1] > PATIENCE and (self.sampler or not now):
            self._faults.report("no_clock", "use_sim_time is set, and /clock stands still. Run the simulation.")

    def shut(self, last: Array) -> None:
        """Send `last`, if the link is open, and nothing after it."""
        if self.outlet is not None and self.sampler is not None:
            self.send(last)
            self.outlet.flush()
        self.sampler = self._answer = None

    def close(self) -> None:
        """Leave the topics."""
        for port in (*self._inlets, self.outlet):
            if port is not None:
                port.close()
