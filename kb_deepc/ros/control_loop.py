"""A configured controller with its topics. The node `deepc_controller` makes one at each `configure`."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from kb_deepc.config.nodes import (
    ControllerConfig,
)
from kb_deepc.control.controller import Controller
from kb_deepc.data.dataset import Dataset
from kb_deepc.references.references import References
from kb_deepc.ros.diagnostics import Diagnostics
from kb_deepc.ros.link import Link
from kb_deepc.ros.node import BaseNode
from kb_deepc.ros.tracking import PredictionTopics, ReferenceTopics
from kb_deepc.supervision.monitor import Monitor
from kb_deepc.supervision.run_log import RunLogWriter
from kb_deepc.supervision.sampling import Sample
from kb_deepc.supervision.stream import OTHER_CLOCK
from kb_deepc.supervision.supervisor import Command, Supervisor, Tuning
from kb_deepc.supervision.worker import Worker


class ControlLoop:
    """Answers states while `active`. Raises KbDeepcError."""

    def __init__(
        self,
        node: BaseNode,
        data: Dataset,
        controller: Controller,
        config: ControllerConfig,
        diagnostics: Diagnostics,
        workers: tuple[Worker, Worker],
    ) -> None:
        own, topics, self._safety = config.own, config.topics, config.safety
        self._node, self._diagnostics, faults = node, diagnostics, diagnostics.faults
        self._dt, self._frame = data.dt, controller.settings.frame
        self._names = data.state_names, data.input_names
        self._signals = topics.state_signals(data.state_names)
        references = References(data.state_names, self._signals, self._frame, own)
        tuning = Tuning.of(controller, config, node.simulated)
        self.supervisor = Supervisor(tuning, references, Monitor(data, controller, faults), faults, workers[0])
        self._log = RunLogWriter(own.run_log, controller) if own.run_log else None
        self._link = Link(node, topics, self._names, faults, self._on_sample)
        self._signal_names = self._link.signal_names
        self._references = ReferenceTopics(
            node, references, self._link.inlet, self._frame == "planar", faults, workers[1]
        )
        self._predictions = PredictionTopics(node, controller)
        self._timer = node.every(min(max(data.dt, 0.005), 0.05), self._watch)
        self.active = False
        self._last: Command | None = None
        self._state_time, self._longest_solve = math.nan, 0.0

    def retune(self, controller: Controller, config: ControllerConfig, new_setpoint: bool) -> None:
        """Go on with another controller and other parameters. May run on any thread. Raises SettingError."""
        own, safety = config.own, config.safety
        tuning = Tuning.of(controller, config, self._node.simulated)
        if new_setpoint:
            references = References(self._names[0], self._signals, self._frame, own)
            self.supervisor.references = self._references.references = references
        self.supervisor.tuning, self._safety = tuning, safety
        if sampler := self._link.sampler:
            sampler.safety = safety

    def _on_sample(self, sample: Sample) -> None:
        self._references.update()
        command = self.supervisor.answer(sample)
        self._link.send(command.u, sample.stamp)
        self._note(command, self._node.now() - sample.time)
        if command.plan is not None:
            stamp = sample.stamp or round(sample.time * 1e9)
            self._predictions.publish(command.plan.states, stamp, self._link.inlet.frame)
        self._state_time, self._longest_solve = sample.time, max(self._longest_solve, command.solve_time)
        if sample.stamp and abs(offset := sample.time - sample.stamp / 1e9) > OTHER_CLOCK:
            self._references.plant_offset = offset

    def _watch(self) -> None:
        if self._link.timed_out(self._dt):
            command = self.supervisor.stop()
            self._link.send(command.u)
            self._note(command)

    def _note(self, command: Command, latency: float = math.nan) -> None:
        self._last = command
        self._write(lambda log: log.command(self._node.now(), command, self.supervisor.tuning.controller, latency))

    def _write(self, entry: Callable[[RunLogWriter], None]) -> None:
        try:
            if self._log:
                entry(self._log)
        except OSError as error:
            self._log = None
            self._diagnostics.faults.report("log_failed", f"The run log ends here: {error.strerror}.")

    def look_around(self) -> None:
        """Connect what has appeared, and begin to command once that is possible. Call it ten times a second."""
        self._link.look_around(self._dt)
        self._link.meet_rivals(may_yield=True)
        self._references.connect()
        self._references.update()
        if self.active and self._link.sampler is None and self._link.may_open(self._dt):
            self.supervisor.restart()
            self.supervisor.references.restart()
            self._node.get_logger().info(f"Controlling {', '.join(self._signal_names[1])} at {1 / self._dt:.4g} Hz.")
            self._link.open(self._dt, self._safety, self._frame)

    def report(self) -> None:
        """Log new faults, and publish the diagnostics."""
        for code, sentence in self._diagnostics.log_new():
            self._write(partial(RunLogWriter.fault, time=self._node.now(), code=code, sentence=sentence))
        supervisor, controller = self.supervisor, self.supervisor.tuning.controller
        last = self._last or Command(np.full(len(self._names[1]), np.nan), "waiting")
        unknown = np.full(len(self._names[0]), np.nan)
        self._diagnostics.publish(
            {
                "status": last.status if self.active else "inactive",
                "solve_time": last.solve_time,
                "solve_time_max": self._longest_solve,
                "state_age": self._node.now() - self._state_time,
                "overruns": supervisor.overruns,
                "steps": supervisor.steps,
                "prediction_error": supervisor.monitor.error,
                "method": controller.settings.method,
                "dt": self._dt,
                "state_names": self._names[0],
                "input_names": self._names[1],
                "state_signals": self._signal_names[0],
                "input_signals": self._signal_names[1],
                "state": unknown if last.state is None else last.state,
                "reference": unknown if last.reference is None else last.reference,
                "command": last.u,
                "u_min": controller.u_min,
                "u_max": controller.u_max,
            }
        )
        self._longest_solve = 0.0

    def deactivate(self, code: str, cause: str) -> None:
        """If it has been commanding, send the safe input and report why. Then send nothing."""
        commanding, command = self._link.sampler is not None, self.supervisor.stop()
        self._link.shut(command.u)
        if commanding:
            self._note(command)
            self._diagnostics.faults.report(code, f"{cause} Sent safe_input as the last command.")
        self.active, self._last = False, None
        self.report()

    def close(self) -> None:
        """Deactivate, and leave all topics."""
        self.deactivate("deactivated", "Shut down.")
        self._node.destroy_timer(self._timer)
        for part in (self._link, self._references, self._predictions, self._log):
            if part is not None:
                part.close()
