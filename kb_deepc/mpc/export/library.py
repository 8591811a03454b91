"""The files of an exported controller: a C library, with its example, self-test and README."""

import re

import numpy as np

from kb_deepc import __version__
from kb_deepc.errors import SettingError, brief
from kb_deepc.mpc.export.blueprint import Blueprint, PlantSafety
from kb_deepc.mpc.export.footprint import Footprint
from kb_deepc.mpc.export.guarded import check_exportable, guarded_controller
from kb_deepc.mpc.export.names import check_collisions, check_name
from kb_deepc.mpc.export.rendering import render
from kb_deepc.mpc.export.self_test import record_steps
from kb_deepc.mpc.export.static_data import StaticData
from kb_deepc.runtime.declarations import FOLDER
from kb_deepc.runtime.guards import GuardedController

PRECISIONS = ("double", "single")


class CLibrary:
    """One export. `values` are what the templates know of it. Raises SettingError."""

    def __init__(self, blueprint: Blueprint, safety: PlantSafety, name: str, precision: str, guards: bool) -> None:
        check_name(name)
        if precision not in PRECISIONS:
            raise SettingError(f"precision must be double or single, not {brief(precision)}.")
        if not isinstance(guards, bool | np.bool_):
            raise SettingError(f"guards must be True or False, not {brief(guards)}.")
        check_exportable(blueprint.settings)
        single, identified = precision == "single", blueprint.identified
        controller = guarded_controller(blueprint, safety, guards)
        data = StaticData(controller, single)
        self.name, self.footprint = name, Footprint.of(data, single)
        self.inputs = list(
            zip(identified.input_names, _describe_inputs(controller, identified.state_names), strict=True)
        )
        self.values: dict[str, object] = {
            "name": name,
            "NAME": name.upper(),
            "version": __version__,
            "precision": precision,
            "single": single,
            "guards": guards,
            "method": blueprint.settings.method,
            "fingerprint": blueprint.origin.recording.fingerprint,
            "dt": float(identified.dt),
            "shape": controller.work.ocp.model.shape,
            "state_names": identified.state_names,
            "input_names": identified.input_names,
            "inputs": self.inputs,
            "resting": ["its present value" if np.isnan(value) else f"{value:g}" for value in safety.resting],
            "stops_by_itself": controller.stops_by_itself,
            "statuses": re.findall(r"(?m)^ +([A-Z_]+),? +// (.*)", (FOLDER / "core/status.h").read_text()),
            "data": data,
            "footprint": self.footprint,
            "recorded": record_steps(controller, blueprint, safety, single),
        }

    def files(self) -> dict[str, str]:
        """Return the text of each file, by its path in the folder."""
        name = self.name
        templates = {
            f"{name}.h": "controller.h",
            f"{name}.c": "controller.c",
            f"extras/{name}_example.c": "example.c",
            f"extras/{name}_self_test.c": "self_test.c",
            f"examples/{name}_loop/{name}_loop.ino": "sketch.ino",
            "library.properties": "library.properties",
            "CMakeLists.txt": "CMakeLists.txt",
            "README.md": "README.md",
        }
        files = render(templates, self.values)
        runtime = {f"runtime/{path.name}": path.read_text() for path in sorted((FOLDER / "core").glob("*.h"))}
        unnamed = render({"": "controller.c"}, self.values | {"name": "_", "NAME": "_"})[""]
        check_collisions(name, files[f"{name}.h"], [*runtime.values(), re.sub(".*_names.*", "", unnamed)])
        return files | runtime


def _describe_inputs(controller: GuardedController, state_names: list[str]) -> list[str]:
    """Say of each input whether it is a position command, and what its safe input is."""
    followers = dict(zip(controller.servos.inputs.tolist(), controller.servos.states.tolist(), strict=True))
    descriptions = []
    for a, safe in enumerate(controller.safe):
        kind = f"position command for {state_names[followers[a]]}" if a in followers else "no position command"
        limit = ", kept near its reference" if a in controller.limiter.inputs else ""
        descriptions.append(f"{kind}{limit}; safe input: {'hold' if np.isnan(safe) else format(safe, 'g')}")
    return descriptions
