"""The files of a ros2_control package: a controller plugin, and in a folder of its own the exported library."""

from collections.abc import Sequence

from kb_deepc.mpc.export.library import CLibrary
from kb_deepc.mpc.export.rendering import render

_RATE_TOLERANCE = 1e-3  # lets 30 Hz fit a period of 0.03333 s
_MAX_RATE = 10_000  # Hz


def package_name(name: str) -> str:
    return f"{name.lower()}_{'plugin' if name.lower().endswith('controller') else 'controller'}"


def package_files(library: CLibrary, dt: float, states: Sequence[str], commands: Sequence[str]) -> dict[str, str]:
    """Return each file's text by its path. `states` and `commands` name the interfaces, or are empty where unknown."""
    package = package_name(library.name)
    templates = {
        "package.xml": "ros2_package.xml",
        "plugin.xml": "ros2_plugin.xml",
        "CMakeLists.txt": "ros2_CMakeLists.txt",
        "README.md": "ros2_README.md",
        "config/controllers.yaml": "ros2_controllers.yaml",
        f"src/{package}.cpp": "ros2_controller.cpp",
    }
    values = {"package": package, "rate": _update_rate(dt), "rate_tolerance": _RATE_TOLERANCE}
    values |= {"state_interfaces": states, "command_interfaces": commands}
    return render(templates, library.values | values) | {
        f"library/{path}": text for path, text in library.files().items()
    }


def _update_rate(dt: float) -> int:
    """Return the lowest rate in whole Hz, as the manager needs, at which the period is a whole number of cycles."""
    for rate in range(1, _MAX_RATE):
        if abs(rate * dt - round(rate * dt)) <= _RATE_TOLERANCE * rate * dt:
            return rate
    return round(1 / dt)
