"""A two-link arm under gravity. MuJoCo simulates it; the equations serve the model-based baselines."""

from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from kb_deepc.arrays import Array
from kb_deepc.errors import KbDeepcError
from kb_deepc.plants.plant import Plant

# The figures of arm.xml.
_MASS, _INERTIA = (1.0, 0.6), (0.0075, 0.0045)
_LENGTH, _CENTER, _ARMATURE, _DAMPING, _GRAVITY = 0.3, 0.15, 0.05, 0.2, 9.81


def _equations(x: Any, u: Any) -> list[Any]:
    forearm = _INERTIA[1] + _MASS[1] * _CENTER**2
    upper = _INERTIA[0] + _MASS[0] * _CENTER**2 + _MASS[1] * _LENGTH**2
    coupling = _MASS[1] * _LENGTH * _CENTER
    m11 = upper + forearm + 2 * coupling * np.cos(x[1]) + _ARMATURE
    m12 = forearm + coupling * np.cos(x[1])
    m22 = forearm + _ARMATURE
    weight2 = _GRAVITY * _MASS[1] * _CENTER * np.sin(x[0] + x[1])
    weight1 = _GRAVITY * (_MASS[0] * _CENTER + _MASS[1] * _LENGTH) * np.sin(x[0]) + weight2
    torque1 = u[0] - _DAMPING * x[2] - weight1 + coupling * np.sin(x[1]) * x[3] * (2 * x[2] + x[3])
    torque2 = u[1] - _DAMPING * x[3] - weight2 - coupling * np.sin(x[1]) * x[2] ** 2
    determinant = m11 * m22 - m12**2
    return [x[2], x[3], (m22 * torque1 - m12 * torque2) / determinant, (m11 * torque2 - m12 * torque1) / determinant]


@cache
def _load() -> tuple[Any, Any, Any]:
    try:
        import mujoco
    except ImportError:
        raise KbDeepcError('The arm needs MuJoCo. In the checkout, run: pip install ".[mujoco]"') from None
    model = mujoco.MjModel.from_xml_path(str(Path(__file__).with_name("arm.xml")))
    return mujoco, model, mujoco.MjData(model)


def _simulate(x: Array, u: Array, dt: float) -> Array:
    mujoco, model, data = _load()
    count = max(1, round(dt / 0.005))
    model.opt.timestep = dt / count
    data.qpos, data.qvel, data.ctrl = x[:2], x[2:], u
    mujoco.mj_step(model, data, count)
    return np.concatenate([data.qpos, data.qvel])


ARM = Plant(
    "arm",
    _equations,
    ("shoulder", "elbow", "shoulder_velocity", "elbow_velocity"),
    ("shoulder", "elbow"),
    u_max=(6, 3),
    start=(0, 0, 0, 0),
    start_spread=(1.2, 1.2, 1, 1),
    engine=_simulate,
)
