"""MuJoCo models of three robots, without meshes or contacts.

The figures (geometry, masses, inertias and limits) are those of MuJoCo Menagerie:

- `trs_so_arm100` at 4f04d622, Apache-2.0.
- `universal_robots_ur5e` at 1b428b08, BSD-3-Clause, with the servo gains of its later versions.
- `skydio_x2` at 388eb4f8, Apache-2.0. The two front rotors spin the other way than there, where the mixer is singular.
"""

from typing import NamedTuple
from xml.etree import ElementTree

import numpy as np

X, Y, Z = (1, 0, 0), (0, 1, 0), (0, 0, 1)
ARMATURE = 0.1  # kg m^2: a geared motor's inertia, as its joint feels it


class Joint(NamedTuple):
    """A hinge at `position` on the link before it. `turn` is its frame there: Euler angles, or a quaternion."""

    position: tuple
    axis: tuple
    limits: tuple
    turn: tuple = (1, 0, 0, 0)


class Link(NamedTuple):
    """A rigid body: its centre of mass, its principal inertias, and their axes as a quaternion."""

    mass: float
    centre: tuple
    inertias: tuple
    axes: tuple = (1, 0, 0, 0)


_QUARTER = 1.57079
SO_ARM_JOINTS = (
    Joint((0, -0.0452, 0.0165), Y, (-1.92, 1.92), (0.707105, 0.707108, 0, 0)),
    Joint((0, 0.1025, 0.0306), X, (-3.32, 0.174), (_QUARTER, 0, 0)),
    Joint((0, 0.11257, 0.028), X, (-0.174, 3.14), (-_QUARTER, 0, 0)),
    Joint((0, 0.0052, 0.1349), X, (-1.66, 1.66), (-_QUARTER, 0, 0)),
    Joint((0, -0.0601, 0), Y, (-2.79, 2.79), (0, _QUARTER, 0)),
    Joint((-0.0202, -0.0244, 0), Z, (-0.174, 1.75), (1.34924e-11, -3.67321e-06, 1, -3.67321e-06)),
)
SO_ARM_LINKS = (
    Link(
        mass=0.119226,
        centre=(-9.07886e-05, 0.0590972, 0.031089),
        inertias=(5.94278e-05, 5.89975e-05, 3.13712e-05),
        axes=(0.363978, 0.441169, -0.623108, 0.533504),
    ),
    Link(
        mass=0.162409,
        centre=(-1.72052e-05, 0.0701802, 0.00310545),
        inertias=(0.000213312, 0.000167164, 7.01522e-05),
        axes=(0.50104, 0.498994, -0.493562, 0.50632),
    ),
    Link(
        mass=0.147968,
        centre=(-0.00339604, 0.00137796, 0.0768007),
        inertias=(0.000138803, 0.000107748, 4.84242e-05),
        axes=(0.701995, 0.0787996, 0.0645626, 0.704859),
    ),
    Link(
        mass=0.0661321,
        centre=(-0.00852653, -0.0352279, -2.34622e-05),
        inertias=(3.45403e-05, 2.39041e-05, 1.94704e-05),
        axes=(-0.0522806, 0.705235, 0.0549524, 0.704905),
    ),
    Link(
        mass=0.0929859,
        centre=(0.00552377, -0.0280167, 0.000483583),
        inertias=(5.03136e-05, 4.64098e-05, 2.72961e-05),
        axes=(0.41836, 0.620891, -0.350644, 0.562599),
    ),
    Link(
        mass=0.0202444,
        centre=(-0.00161745, -0.0303473, 0.000449646),
        inertias=(1.11265e-05, 8.99651e-06, 2.99548e-06),
        axes=(0.696562, 0.716737, -0.0239844, -0.0227026),
    ),
)
SO_ARM_SERVO = {"kp": 50, "dampratio": 1, "forcerange": (-3.5, 3.5), "inheritrange": 1}
SO_ARM_FRICTION = 0.1  # N m

_TWO_TURNS = (-6.28319, 6.28319)
UR5E_MOUNT = (1, 0, 0, 1)
UR5E_JOINTS = (
    Joint((0, 0, 0.163), Z, _TWO_TURNS),
    Joint((0, 0.138, 0), Y, _TWO_TURNS, (1, 0, 1, 0)),
    Joint((0, -0.131, 0.425), Y, (-3.1415, 3.1415)),
    Joint((0, 0, 0.392), Y, _TWO_TURNS, (1, 0, 1, 0)),
    Joint((0, 0.127, 0), Z, _TWO_TURNS),
    Joint((0, 0, 0.1), Y, _TWO_TURNS),
)
UR5E_LINKS = (
    Link(3.7, (0, 0, 0), (0.0102675, 0.0102675, 0.00666)),
    Link(8.393, (0, 0, 0.2125), (0.133886, 0.133886, 0.0151074)),
    Link(2.275, (0, 0, 0.196), (0.0311796, 0.0311796, 0.004095)),
    Link(1.219, (0, 0.127, 0), (0.0025599, 0.0025599, 0.0021942)),
    Link(1.219, (0, 0, 0.1), (0.0025599, 0.0025599, 0.0021942)),
    Link(0.1889, (0, 0.0771683, 0), (0.000132134, 9.90863e-05, 9.90863e-05), (1, 0, 0, 1)),
)
UR5E_LARGE_SERVO = {"kp": 2000, "kv": 400, "forcerange": (-150, 150)}
UR5E_SMALL_SERVO = {"kp": 500, "kv": 100, "forcerange": (-28, 28)}

X2_ROTORS = np.array([(-0.14, -0.18, 0.05), (-0.14, 0.18, 0.05), (0.14, 0.18, 0.08), (0.14, -0.18, 0.08)])
X2_TWISTS = (-0.0201, 0.0201, -0.0201, 0.0201)  # N m of yaw for each newton of thrust
X2_MOST_THRUST = 13.0
X2_ROTOR = {"size": (0.13, 0.13, 0.01), "mass": 0.25}
X2_HULL = {"size": (0.16, 0.04, 0.02), "mass": 0.325, "pos": (0, 0, 0.02)}
AIR = {"density": 1.225, "viscosity": 1.8e-5}


class Simulation:
    """A MuJoCo `model` and its `data`, from the text of a description or from a file."""

    def __init__(self, description=None, path=None):
        import mujoco

        self._mujoco = mujoco
        self.model = mujoco.MjModel.from_xml_path(str(path)) if path else mujoco.MjModel.from_xml_string(description)
        self.data = mujoco.MjData(self.model)

    @property
    def state(self):
        """Positions, then velocities."""
        return np.r_[self.data.qpos, self.data.qvel]

    def advance(self, seconds):
        self._mujoco.mj_step(self.model, self.data, round(seconds / self.model.opt.timestep))

    def take_in_masses(self):
        """Work out again what MuJoCo derives from the model's masses."""
        self._mujoco.mj_setConst(self.model, self.data)

    def bias(self):
        """Return the joint forces that cancel gravity and the motion's own forces, in the present state."""
        self._mujoco.mj_forward(self.model, self.data)
        return self.data.qfrc_bias.copy()

    def inverse_dynamics(self, position, velocity, acceleration):
        """Return the joint forces that a motion needs. This overwrites the state."""
        self.data.qpos, self.data.qvel, self.data.qacc = position, velocity, acceleration
        self._mujoco.mj_inverse(self.model, self.data)
        return self.data.qfrc_inverse.copy()


def so_arm100():
    root, world, actuators = _document()
    _add_chain(world, SO_ARM_JOINTS, SO_ARM_LINKS, frictionloss=SO_ARM_FRICTION)
    for index in range(len(SO_ARM_JOINTS)):
        _add(actuators, "position", joint=f"joint{index}", **SO_ARM_SERVO)
    return _simulation(root)


def ur5e():
    root, world, actuators = _document(integrator="implicitfast")
    _add_chain(_add(world, "body", quat=UR5E_MOUNT), UR5E_JOINTS, UR5E_LINKS)
    for index, servo in enumerate([UR5E_LARGE_SERVO] * 3 + [UR5E_SMALL_SERVO] * 3):
        _add(actuators, "position", joint=f"joint{index}", **servo)
    return _simulation(root)


def skydio_x2():
    root, world, actuators = _document(timestep=0.01, **AIR)
    body = _add(world, "body")
    _add(body, "freejoint")
    for index, (position, twist) in enumerate(zip(X2_ROTORS, X2_TWISTS, strict=True)):
        _add(body, "geom", type="ellipsoid", pos=position, **X2_ROTOR)
        _add(body, "site", name=f"rotor{index}", pos=position)
        _add(actuators, "motor", site=f"rotor{index}", gear=(*Z, 0, 0, twist), ctrlrange=(0, X2_MOST_THRUST))
    _add(body, "geom", type="ellipsoid", **X2_HULL)
    return _simulation(root)


def _document(**options):
    root = ElementTree.Element("mujoco")
    _add(root, "compiler", angle="radian", autolimits="true")
    _add(root, "option", **options)
    return root, _add(root, "worldbody"), _add(root, "actuator")


def _add_chain(body, joints, links, **hinge):
    for index, (joint, link) in enumerate(zip(joints, links, strict=True)):
        frame = {"euler" if len(joint.turn) == 3 else "quat": joint.turn}
        body = _add(body, "body", pos=joint.position, **frame)
        _add(body, "joint", name=f"joint{index}", axis=joint.axis, range=joint.limits, armature=ARMATURE, **hinge)
        _add(body, "inertial", mass=link.mass, pos=link.centre, diaginertia=link.inertias, quat=link.axes)


def _add(parent, tag, **attributes):
    texts = {name: " ".join(map(str, np.atleast_1d(value).tolist())) for name, value in attributes.items()}
    return ElementTree.SubElement(parent, tag, texts)


def _simulation(root):
    return Simulation(ElementTree.tostring(root, encoding="unicode"))
