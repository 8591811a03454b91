"""A small satellite by three torques, at 4 Hz. Its star tracker keeps the quaternion's w positive, so the sign flips.

It is recorded for 10 minutes of slews under a PD law with dither, and then makes three large slews.
"""

from itertools import product

import numpy as np
from scipy.spatial.transform import Rotation

from kb_deepc import Dataset

from ..case import Case, Score, best
from ..loop import hold, run
from ..signals import dither, jitter
from .rig import Rig, cost

NAMES, LIMIT = ["qx", "qy", "qz", "qw", "wx", "wy", "wz"], 0.1
SETTINGS = {"q": [4, 4, 4, 4, 2, 2, 2], "r": 10.0, "u_min": -LIMIT, "u_max": LIMIT}

INERTIA = np.array([[1.2, 0.05, -0.1], [0.05, 1.7, 0.08], [-0.1, 0.08, 0.8]])
INVERSE_INERTIA = np.linalg.inv(INERTIA)

RECORDED_STEPS, SLEW_STEPS, DITHER, RECORDING_TUNING = 2400, 60, 0.04, (0.2, 0.7)
STEPS = 120
SLEWS = (  # from and to, as rotation vectors
    ((0, 0, 0), (1.0, -1.0, 0.5)),
    ((0, 1.6, 1.6), (0, -1.5, -1.7)),  # the short way leads through a flip
    ((1.5, 0, 0.5), (np.pi, 0, 0)),  # at this goal, noise flips the sign at random
)
STIFFNESSES, DAMPINGS = (0.1, 0.15, 0.2, 0.3, 0.45), (0.4, 0.55, 0.7, 0.9, 1.2)  # the baseline's tunings


class Satellite(Rig):
    dt, noise, rest = 0.25, np.repeat([0.001, 0.001], 3), np.zeros(3)
    substeps = 1

    def slope(self, state, u):
        vector, scalar, rates = state[:3], state[3], state[4:]
        spin_up = INVERSE_INERTIA @ (u - np.cross(rates, INERTIA @ rates))
        return np.r_[(scalar * rates + np.cross(vector, rates)) / 2, -vector @ rates / 2, spin_up]

    def measure(self):
        blur, drift = np.split(self.noise * self._rng.normal(size=6), 2)
        quaternion = (Rotation.from_quat(self.state[:4]) * Rotation.from_rotvec(blur)).as_quat()
        return np.r_[np.copysign(1, quaternion[3]) * quaternion, self.state[4:] + drift]


def at_rest(rotation_vector):
    return np.r_[Rotation.from_rotvec(rotation_vector).as_quat(), np.zeros(3)]


def pd(y, goal, stiffness, damping):
    """Return the torque of a PD law on the shortest rotation, which also cancels the gyroscopic torque."""
    error = (Rotation.from_quat(goal[:4]).inv() * Rotation.from_quat(y[:4])).as_rotvec()
    rates = y[4:]
    torque = np.cross(rates, INERTIA @ rates) - INERTIA @ (stiffness * error + damping * rates)
    return np.clip(torque, -LIMIT, LIMIT)


class Slewing(Case):
    """The mean cost of 30 s, with the quaternion's sign taken as the nearer one. The baseline has the true inertia."""

    unit = "cost"

    def record(self, seed=0):
        rng = np.random.default_rng(seed)
        goals = np.repeat(rng.normal(size=(RECORDED_STEPS // SLEW_STEPS, 4)), SLEW_STEPS, axis=0)
        noise = DITHER * dither(rng, RECORDED_STEPS, 3, hold=3)

        def policy(y, k):
            return np.clip(pd(y, goals[k], *RECORDING_TUNING) + noise[k], -LIMIT, LIMIT)

        result = run(Satellite(at_rest(np.zeros(3)), seed), policy, RECORDED_STEPS, self.delay)
        return Dataset([result.episode], Satellite.dt, NAMES)

    def score(self, controller):
        return self._score(lambda goal: hold(controller, goal))

    def score_baseline(self):
        def tuned(*tuning):
            return self._score(lambda goal: lambda y, k: pd(y, goal, *tuning))

        return best(tuned(*tuning) for tuning in product(STIFFNESSES, DAMPINGS))

    def _score(self, policy_for):
        costs, jitters = [], []
        for slew in SLEWS:
            start, goal = map(at_rest, slew)
            result = run(Satellite(start), policy_for(goal), STEPS, self.delay)
            states = result.states[1:]
            nearer = np.copysign(1, states @ goal)[:, None] * goal
            costs.append(cost(states - nearer, result.inputs, SETTINGS, Satellite.dt))
            jitters.append(jitter(result.inputs))
        return Score(np.mean(costs), np.mean(jitters))


CASES = (Slewing("held-out/satellite", 11.0, SETTINGS, delay=1),)
