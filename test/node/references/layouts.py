"""Reference generators for plants that are only a list of message fields."""

import numpy as np

from kb_deepc import Dataset
from kb_deepc.importers.signals import Signal, short_names
from kb_deepc.mpc.data_summary import DataSummary
from kb_deepc.mpc.safety import Servos
from kb_deepc.node.parameters.groups import ControllerParameters
from kb_deepc.node.references.generator import ReferenceGenerator
from kb_deepc.node.references.layout import StateLayout
from kb_deepc.node.references.trajectory import joint_goal


def references(*fields, frame="world", dt=1.0, span=(-1, 1), servos=(), **parameters):
    signals = [Signal.parse(f"topic:{field}") for field in fields]
    data = Dataset([(np.outer(span, np.ones(len(fields))), [0])], dt, short_names(signals))
    layout = StateLayout(
        DataSummary.of(data), signals, frame, Servos(list(servos), list(servos), np.zeros(len(servos)), [])
    )
    return ReferenceGenerator(layout, layout.options(ControllerParameters(**parameters), np.full(len(fields), True)))


def arm(**options):
    return references("position[a]", "position[b]", "velocity[a]", "velocity[b]", **options)


def robot(**options):
    return references("position.x", "position.y", "yaw", frame="planar", **options)


def send(generator, names, points, **options):
    generator.offer(goal := joint_goal(generator.layout, names, points, **options))
    return goal
