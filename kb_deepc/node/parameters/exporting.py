"""What an export takes from the controller node's parameters: the plant's safety, and the interfaces' names."""

from dataclasses import replace

import numpy as np

from kb_deepc.importers.quantities import Quantity, joint_of, quantity
from kb_deepc.importers.signals import Signal
from kb_deepc.mpc.controller import Controller
from kb_deepc.mpc.export.blueprint import PlantSafety
from kb_deepc.mpc.safety import Servos
from kb_deepc.node.parameters.command_kind import resolve_command_kind
from kb_deepc.node.parameters.nodes import ControllerConfig
from kb_deepc.node.references.layout import StateLayout

_INTERFACES = {Quantity.POSITION: "position", Quantity.RATE: "velocity", Quantity.EFFORT: "effort"}


def configured_safety(controller: Controller, config: ControllerConfig) -> PlantSafety:
    """Resolve `command_kind`, `safe_input`, `rest_state` and `goal_tolerance` as the node does. Raises SettingError."""
    recording, names = controller.origin.recording, (controller.state_names, controller.input_names)
    servos = resolve_command_kind(replace(config, settings=controller.settings), names, recording)
    signals, angles = config.topics.state_signals(names[0]), controller.metric.angles.tolist()
    layout = StateLayout(recording, signals, controller.settings.frame, servos, angles, config.own.rest_state)
    return PlantSafety(
        servos=servos,
        safe=config.safety.safe(controller.u_min, controller.u_max, servos.inputs),
        resting=layout.resting(np.full(layout.nx, np.nan)),
        tolerance=layout.options(config.own, controller.weighted_states, controller.origin.step_error).fault_tolerance,
        rates=layout.rates,
    )


def interface_names(controller: Controller, config: ControllerConfig, servos: Servos) -> tuple[list[str], list[str]]:
    """Return the interface of each state and of each input, as `elbow/position`, or an empty text if unknown."""
    topics, states, commands = config.topics, [""] * len(controller.state_names), [""] * len(controller.input_names)
    if topics.states:
        states = [_interface(joint_of(signal), signal) for signal in topics.state_signals(controller.state_names)]
    if topics.inputs:
        commands = [_interface(topics.joint_of(one), one) for one in topics.input_signals(controller.input_names)]
    for command, state in zip(servos.inputs, servos.states, strict=True):
        commands[command] = states[state] or commands[command]
    return states, commands


def _interface(joint: str, signal: Signal) -> str:
    """The field names the quantity, or else the topic does, as in `forward_velocity_controller/commands`."""
    named = quantity(replace(signal, name=""))
    return f"{joint}/{_INTERFACES[named]}" if joint and named else ""
