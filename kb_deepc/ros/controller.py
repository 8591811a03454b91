"""The node `deepc_controller`: its lifecycle and its parameters."""

import ctypes
import gc
import json
import os
import traceback
from importlib import import_module

import numpy as np
from rclpy.callback_groups import ReentrantCallbackGroup
from rclpy.lifecycle import LifecycleNodeMixin, LifecycleState, TransitionCallbackReturn
from std_srvs.srv import Trigger

from kb_deepc.errors import KbDeepcError, SettingError
from kb_deepc.mpc.controller import TUNABLE, Controller
from kb_deepc.node.parameters.nodes import ControllerConfig, Values
from kb_deepc.node.parameters.saved_controller import load_controller, with_saved
from kb_deepc.node.steady_state.equilibrium import Equilibrium, find_equilibrium
from kb_deepc.node.steady_state.safety_warnings import start_up_warnings
from kb_deepc.node.supervision.model_monitor import safe_input_warning
from kb_deepc.node.supervision.supervisor import LIVE, SETPOINT
from kb_deepc.node.supervision.worker import Worker
from kb_deepc.ros.actions import GoalServer, PathServer, TrajectoryServer
from kb_deepc.ros.control_loop import ControlLoop, Workers
from kb_deepc.ros.diagnostics import Diagnostics
from kb_deepc.ros.goal_reader import GoalReader
from kb_deepc.ros.node import BaseNode, Options, flush
from kb_deepc.ros.services import refuse_bad_transitions, serve_on_worker
from kb_deepc.ros.stop_signal import StopSignal
from kb_deepc.ros.transforms import TransformLookup
from kb_deepc.simulation.lockstep import POLL_PERIOD

_SUCCESS = TransitionCallbackReturn.SUCCESS


class DeepcController(LifecycleNodeMixin, BaseNode):
    """A lifecycle node. `configure` loads or identifies the controller, and `activate` lets it command the plant."""

    def __init__(self, options: Options, stop: StopSignal) -> None:
        BaseNode.__init__(self, "deepc_controller", stop)
        LifecycleNodeMixin.__init__(self)
        own = self.take_parameters(options, ControllerConfig).own
        self._diagnostics = Diagnostics(self)
        self._loop: ControlLoop | None = None
        self._saved: Controller | None = None  # the controller that was loaded from a file, before any retuning
        self._publish_settings()
        self._frames: TransformLookup | None = None
        self._actions: dict[str, GoalServer] = {}
        self._workers = Workers(Worker(), Worker(), Worker())
        self._starting, self._waited = own.autostart, False
        self._failure: Exception | None = None
        self._fatal = False  # whether a failure to configure ends the node. It does during `autostart`
        for service in self.services:
            if service.srv_name.endswith(("/set_parameters", "/set_parameters_atomically")):
                serve_on_worker(self, service, self._workers.requests)
            elif service.srv_name.endswith("/change_state"):
                refuse_bad_transitions(service)
        relearn = self.create_service(Trigger, "relearn", self._on_relearn, callback_group=ReentrantCallbackGroup())
        serve_on_worker(self, relearn, self._workers.relearning)
        self.every(POLL_PERIOD, self._poll)

    def _on_relearn(self, request: Trigger.Request, response: Trigger.Response) -> Trigger.Response:
        """Serve `relearn`, on a worker. A second request waits for the first."""
        loop = self._loop
        refusal = False, "There is no controller to improve. Configure the node first."
        response.success, response.message = loop.relearning.relearner.attempt() if loop else refusal
        self.log_info(response.message)
        return response

    def _poll(self) -> None:
        if self._starting:
            self._start()  # control begins at the next poll, after the states that queued up meanwhile are dropped
        elif self._loop:
            self._loop.poll()
            self._loop.report()
        if self._loop is None:
            if self._published_for != self.values.get("controller"):
                self._publish_settings()
            self._diagnostics.publish({"status": "unconfigured"})
        for action in self._actions.values():
            action.update()

    def _start(self) -> None:
        own = ControllerConfig.parse(self.values).own
        dataset = "" if own.controller else own.dataset
        if own.wait_for_dataset and dataset and not os.path.exists(os.path.expanduser(dataset)):
            if not self._waited:
                self._waited = True
                self.get_logger().info(f"Waiting for the dataset {dataset}.")
                with self.stop.at_once():
                    import_module("kb_deepc.identification.building")  # now, while there is time
            return
        self._fatal = True
        if self.trigger_configure() != _SUCCESS:
            raise self._failure or KbDeepcError("Could not configure.")
        self._fatal = False
        self.trigger_activate()

    def on_configure(self, state: LifecycleState) -> TransitionCallbackReturn:
        """Load or identify the controller, and log its settings."""
        config = ControllerConfig.parse(self.values)
        self._starting = False
        log, saved, equilibrium = self.get_logger(), None, None
        try:
            with self.stop.at_once():
                if config.own.controller:
                    saved, controller, note, warnings = load_controller(self.values)
                    log.info(note)
                    for warning in warnings:
                        log.warning(warning)
                else:
                    controller, equilibrium = self._identify(config)
            if controller.settings.frame == "planar":
                self._frames = self._frames or TransformLookup(self)
            self._loop = ControlLoop(self, controller, config, self._diagnostics, self._workers, self._frames)
        except Exception as error:  # rclpy would swallow it
            self._failure = error
            if not self._fatal:
                log.error(str(error) if isinstance(error, KbDeepcError) else traceback.format_exc())
            return TransitionCallbackReturn.FAILURE
        self._saved = saved
        self._publish_settings()
        self._warn(self._loop, config, equilibrium)
        self._describe(self._loop)
        self._serve_actions(self._loop)
        gc.collect()
        gc.freeze()
        if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):  # glibc keeps what the identification has freed
            trim(0)
        return _SUCCESS

    def _identify(self, config: ControllerConfig) -> tuple[Controller, Equilibrium | None]:
        # Imported here, so that a saved controller starts without the readers of recordings and identification.
        from kb_deepc.identification.building import make_controller
        from kb_deepc.node.parameters.dataset_source import load_dataset
        from kb_deepc.node.parameters.servo_data import settings_for

        data = load_dataset(config, self.log_info)
        self.log_info(f"Learning from {data}.")
        settings, note = settings_for(config, data)
        if note:
            self.log_info(note)
        return make_controller(data, **settings.plain()), find_equilibrium(data)

    def in_force(self, values: Values) -> Values:
        """Return `values`, completed with the settings of the saved controller if one is loaded."""
        return with_saved(values, self._saved) if self._saved else values

    def _publish_settings(self) -> None:
        """Publish the settings as parameters. Those of a saved controller stay unset until it is loaded.

        Otherwise `ros2 param dump` would write defaults that contradict the controller's file.
        """
        values, self._published_for = self.in_force(self.values), self.values.get("controller")
        settings, unknown = ControllerConfig.parse(values).settings, self._published_for and not self._saved
        self.publish_parameters(
            {
                name: None if unknown and values.get(name) is None else getattr(settings, name)
                for name in settings.names()
            }
        )

    def _warn(self, loop: ControlLoop, config: ControllerConfig, equilibrium: Equilibrium | None) -> None:
        """Log the safety warnings. Call it before `_describe`, whose equations can fill a screen."""
        controller, safe = loop.supervisor.tuning.controller, loop.supervisor.tuning.safe
        layout, recording = loop.supervisor.references.layout, controller.origin.recording
        warnings = []
        if not layout.servos and (equilibrium or not layout.planar):  # servos hold still; a base stops at u = 0
            warnings += start_up_warnings(config, equilibrium, recording, safe, layout.default_is_zero)
        if not np.isfinite(controller.u_max - controller.u_min).all():
            warnings.append("An input is unbounded. On hardware, set u_min and u_max.")
        for warning in filter(None, [*warnings, safe_input_warning(recording, safe)]):
            self.get_logger().warning(warning)

    def _describe(self, loop: ControlLoop) -> None:
        tuning = loop.supervisor.tuning
        controller, chosen = tuning.controller, tuning.controller.settings
        for line in controller.describe():
            self.log_info(line)
        safe = "hold" if np.isnan(tuning.safe).any() else tuning.safe.tolist()
        in_force = chosen.plain() | {"safe_input": safe, "state_timeout": tuning.state_timeout}
        self.log_info(f"Settings in force: {json.dumps(in_force)}")
        for note in (*controller.notes, *loop.supervisor.servos.notes):
            self.log_info(note)

    def _serve_actions(self, loop: ControlLoop) -> None:
        layout, unavailable = loop.supervisor.references.layout, []
        kinds: list[type[GoalServer]] = [TrajectoryServer] if layout.has_joints or not layout.planar else []
        if layout.planar:
            kinds.append(PathServer)
        for kind in kinds:
            if not kind.is_installed():
                unavailable.append(f"{kind.name} (needs {kind.package})")
            elif kind.name not in self._actions:
                self._actions[kind.name] = kind(self, self._goal_reader)
        if layout.planar and self._frames and not self._frames.is_on:
            unavailable.append("goals and paths in other frames (needs tf2_ros)")
        if unavailable:
            self.log_info(f"Turned off, as a package is missing: {', '.join(unavailable)}.")

    def _goal_reader(self) -> GoalReader | None:
        return self._loop.reader if self._loop and self._loop.takes_goals else None

    def on_activate(self, state: LifecycleState) -> TransitionCallbackReturn:
        assert self._loop
        self._loop.activate()
        return _SUCCESS

    def on_deactivate(self, state: LifecycleState) -> TransitionCallbackReturn:
        assert self._loop
        self._loop.deactivate("deactivated", "Deactivated.")
        return _SUCCESS

    def on_cleanup(self, state: LifecycleState) -> TransitionCallbackReturn:
        """Discard the controller. After this, every parameter can be changed."""
        loop, self._loop, self._saved = self._loop, None, None
        if loop:
            loop.close()
        self._publish_settings()
        gc.unfreeze()
        return _SUCCESS

    def on_shutdown(self, state: LifecycleState) -> TransitionCallbackReturn:
        """Send the safe input, and drop the controller for good."""
        self._starting = False
        return self.on_cleanup(state)

    on_error = on_cleanup

    def change(self, changes: Values) -> None:
        """Apply changed parameters. This runs on a worker, while the old tuning keeps control of the plant."""
        config = ControllerConfig.parse(self.values | changes)
        if self._loop is None or not changes:
            return
        for name in changes:
            if name not in LIVE:
                raise SettingError(
                    f"{name} cannot change while the controller is configured. Deactivate and clean up first. "
                    f"These can: {', '.join(LIVE)}."
                )
        controller = before = self._loop.supervisor.tuning.controller
        if tuned := {name: value for name, value in changes.items() if name in TUNABLE}:
            controller = controller.retuned(**tuned)
        self._loop.retune(controller, config, new_setpoint=any(name in SETPOINT for name in changes))
        if before.verdict and not controller.verdict:
            self.get_logger().warning(f"Retuned {', '.join(tuned)}: the saved controller's verdict no longer applies.")

    def destroy_node(self) -> None:
        """Also free the lifecycle state machine. rclpy leaks it, which leaves the dead node in the ROS graph."""
        self._state_machine.destroy_when_not_in_use()
        super().destroy_node()

    def finish(self, error: Exception | None) -> None:
        """Send the safe input as the last command, and report why the node is stopping."""
        if self._loop is None:
            return
        if error is None:
            self._loop.deactivate("stopped", "Stopped by SIGINT or SIGTERM.")
        else:
            self._loop.deactivate("stopped" if isinstance(error, KbDeepcError) else "internal_error", f"{error!r}.")
        self._loop.relearning.relearner.close()
        flush(self._diagnostics.publisher)
        if error is None and any(action.running for action in self._actions.values()):
            self.drain()
