"""Each node's parameters as one typed whole."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar, TypeVar

import numpy as np

from kb_deepc.config.parameters import CollectorParameters, ControllerParameters, Safety, SimulatorParameters, Topics
from kb_deepc.declaration import Declared
from kb_deepc.errors import SettingError, brief, suggest
from kb_deepc.settings import Settings

Values = dict[str, object]  # parameters by name, as they were given
Config = TypeVar("Config", bound="NodeConfig")

UNSET = ("null", "None")  # how ros2 param dump writes a parameter that is not set, and how param load sends that

# The settings that decide what counts as exciting data, and the bounds that hold while it is collected.
COLLECTOR_SETTINGS = (
    *("method", "formulation", "lifting", "horizon", "past", "frame"),
    *("u_min", "u_max", "du_max", "x_min", "x_max"),
)


@dataclass(frozen=True)
class NodeConfig:
    """The groups of parameters that the executable `node` takes. Each field is a `Declared` group."""

    node: ClassVar[str]
    own: Declared
    topics: Topics

    @classmethod
    def _groups(cls) -> dict[str, type[Declared]]:
        return {field.name: field.type for field in dataclasses.fields(cls) if isinstance(field.type, type)}

    @classmethod
    def declared(cls) -> dict[str, dataclasses.Field[object]]:
        """Return the declaration of each parameter."""
        return {field.name: field for group in cls._groups().values() for field in dataclasses.fields(group)}

    @classmethod
    def parse(cls: type[Config], values: Mapping[str, object]) -> Config:
        """Check `values` and fill in the defaults. Raises SettingError."""
        known = cls.declared()
        for name in values:
            if name not in known:
                owners = [node for node, other in CONFIGS.items() if name in other.declared()]
                hint = f"It belongs to {' and '.join(owners)}." if owners else suggest(name, known)
                raise SettingError(f"Unknown parameter {brief(name)} for {cls.node}. {hint}")
        groups = {
            part: group.parse({name: values[name] for name in group.names() if name in values})
            for part, group in cls._groups().items()
        }
        return cls(**groups)  # type: ignore[arg-type]  # each group was made by its own field's type

    @classmethod
    def changes(cls, values: Values, new: Values) -> Values:
        """Return those of `new` that mean something else than `values` do. Raises SettingError.

        `setpoint` always counts, since setting it also takes the plant back from a published reference.
        """
        new = {name: None if isinstance(value, str) and value in UNSET else value for name, value in new.items()}
        before, after = cls.parse(values).values(), cls.parse(values | new).values()
        return {
            name: value
            for name, value in new.items()
            if not np.array_equal(np.asarray(before[name]), np.asarray(after[name]))
            or (name == "setpoint" and value is not None)
        }

    def values(self) -> Values:
        """Return the checked value of each parameter."""
        groups, known = [getattr(self, part) for part in self._groups()], self.declared()
        return {name: getattr(group, name) for group in groups for name in group.names() if name in known}


@dataclass(frozen=True)
class SimulatorConfig(NodeConfig):
    """The parameters of `plant_simulator`."""

    node = "plant_simulator"
    own: SimulatorParameters


@dataclass(frozen=True)
class CollectorConfig(NodeConfig):
    """The parameters of `data_collector`."""

    node = "data_collector"
    own: CollectorParameters
    safety: Safety
    settings: Settings

    @classmethod
    def declared(cls) -> dict[str, dataclasses.Field[object]]:
        """Of the controller's settings, it takes only `COLLECTOR_SETTINGS`."""
        unused = set(Settings.names()) - set(COLLECTOR_SETTINGS)
        return {name: field for name, field in super().declared().items() if name not in unused}


@dataclass(frozen=True)
class ControllerConfig(NodeConfig):
    """The parameters of `deepc_controller`."""

    node = "deepc_controller"
    own: ControllerParameters
    safety: Safety
    settings: Settings


CONFIGS: dict[str, type[NodeConfig]] = {
    config.node: config for config in (SimulatorConfig, CollectorConfig, ControllerConfig)
}
