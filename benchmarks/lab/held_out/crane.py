"""A gantry crane by its trolley's speed, at 10 Hz. The trolley's position and the rope's angle are measured.

The load's position is worked out from those. The crane is recorded for 3 minutes of jogging about one bay, and then
carries its load between places that lie outside that bay.
"""

from itertools import product

import numpy as np

from kb_deepc import Dataset

from ..case import Case, Score, best
from ..linear import Kalman, Lqr
from ..loop import run, step_through
from ..signals import dither, jitter
from .rig import GRAVITY, Rig, cost

NAMES, LIMIT = ["trolley", "sway", "load"], 0.8
SETTINGS = {"q": [0, 30, 1], "r": 0.3, "u_min": -LIMIT, "u_max": LIMIT}

ROPE, DAMPING = 2.5, 0.02  # m and 1/s
DRIVE_LAG, MOST_ACCELERATION = 0.2, 1.0
SENSORS = np.eye(4)[:2]
OUTPUTS = np.vstack([SENSORS, [1, ROPE, 0, 0]])  # for small angles

RECORDED_STEPS, JOG, JOG_STEPS, CENTRING, CALMING = 1800, 0.7, 7, 0.2, 2.0
START, LOST_SWAY = (4, 0.05, 0, 0), 1.0
SETPOINTS = np.repeat([[6, 0, 6], [5.5, 0, 5.5], [3, 0, 3]], 120, axis=0).astype(float)
CAUTIONS, PUSHES = (0.25, 0.5, 1, 2, 4), (0.03, 0.1, 0.3)  # the baseline's tunings


def with_load(trolley, sway):
    return np.array([trolley, sway, trolley + ROPE * np.sin(sway)])


class Crane(Rig):
    dt, noise, rest = 0.1, np.array([0.002, 0.002]), np.zeros(1)

    def slope(self, state, u):
        _, sway, speed, swinging = state
        acceleration = np.clip((u[0] - speed) / DRIVE_LAG, -MOST_ACCELERATION, MOST_ACCELERATION)
        pull = GRAVITY * np.sin(sway) + acceleration * np.cos(sway)
        return speed, swinging, acceleration, -pull / ROPE - DAMPING * swinging

    def truth(self):
        return with_load(*self.state[:2])

    def measure(self):
        return with_load(*self.state[:2] + self.noise * self._rng.normal(size=2))


class Carrying(Case):
    """The cost of three moves. The baseline is the true model's LQG, with its input weight scaled by a caution."""

    unit = "cost"

    def record(self, seed=0):
        jogs = JOG * dither(np.random.default_rng(seed), RECORDED_STEPS, 1, hold=JOG_STEPS)

        def operator(y, k):
            trolley, sway, _ = y
            return np.clip(jogs[k] - CENTRING * trolley + CALMING * sway, -LIMIT, LIMIT)

        return Dataset([run(Crane(np.zeros(4), seed), operator, RECORDED_STEPS, self.delay).episode], Crane.dt, NAMES)

    def score(self, controller):
        return self._score(step_through(controller, SETPOINTS))

    def score_baseline(self):
        return best(self._score(self._lqg(*tuning)) for tuning in product(CAUTIONS, PUSHES))

    def _lqg(self, caution, push):
        a, b = Crane.linearised(np.zeros(4))
        law = Lqr(a, b, OUTPUTS.T @ np.diag(SETTINGS["q"]) @ OUTPUTS, caution * SETTINGS["r"], self.delay, LIMIT)
        observer = Kalman(a, b, SENSORS, Crane.noise, push)
        return lambda y, k: law.command(observer.update(y[:2], law.arriving) - [SETPOINTS[k, 0], 0, 0, 0])

    def _score(self, policy):
        result = run(Crane(START), policy, len(SETPOINTS), self.delay, lambda x: abs(x[1]) > LOST_SWAY)
        if result.lost:
            return Score(np.inf)
        return Score(cost(result.states[1:] - SETPOINTS, result.inputs, SETTINGS, Crane.dt), jitter(result.inputs))


CASES = (Carrying("held-out/crane", 23.6, SETTINGS, delay=2),)
