"""Simulated plants."""

from kb_deepc.errors import SettingError, brief, suggest
from kb_deepc.plants.arm import ARM, SERVO_ARM
from kb_deepc.plants.cartpole import CARTPOLE
from kb_deepc.plants.paper import EXACT_KBR, INEXACT_KBR, VDP
from kb_deepc.plants.plant import Plant, Simulator
from kb_deepc.plants.unicycle import UNICYCLE

PLANTS = {plant.name: plant for plant in (VDP, EXACT_KBR, INEXACT_KBR, UNICYCLE, ARM, SERVO_ARM, CARTPOLE)}

__all__ = ["PLANTS", "Plant", "Simulator", "get_plant"]


def get_plant(name: str) -> Plant:
    """Return the plant called `name`. Raises SettingError if there is none."""
    if name not in PLANTS:
        raise SettingError(f"Unknown plant {brief(name)}. {suggest(name, PLANTS)}")
    return PLANTS[name]
