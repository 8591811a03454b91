"""A steel ball under an electromagnet, by the coil's current, at 200 Hz. Only the gap is measured, in mm.

It is recorded for 30 s under the baseline with dither, and moves the ball between setpoints.
"""

from itertools import product

import numpy as np

from kb_deepc import Dataset

from ..case import Case, Score, best
from ..linear import Kalman, Lqr
from ..loop import run, step_through
from ..signals import dither, jitter
from .rig import GRAVITY, Rig, cost

NAMES, MOST_CURRENT = ["gap"], 2.0
SETTINGS = {"q": 1.0, "r": 30.0, "u_min": 0.0, "u_max": MOST_CURRENT}

GAP, CURRENT, COIL_LAG = 15.0, 1.0, 0.004  # this current holds the ball at this gap
CORE = 5.0  # mm: the pull falls with the square of the gap plus this
HOVERING = np.array([GAP, 0, CURRENT])
SENSOR = np.eye(3)[:1]
STUCK, DROPPED = 3.0, 30.0

RECORDED_STEPS, WANDER, WANDER_STEPS, DITHER = 6000, 4.0, 100, 0.04
SETPOINTS = np.repeat([[17.0], [14], [12], [15], [18]], 120, axis=0)
CAUTIONS, PUSHES = (0.5, 1, 2, 4), (0.003, 0.01, 0.03, 0.1)  # the baseline's tunings


def holding_current(gap):
    return CURRENT * (gap + CORE) / (GAP + CORE)


class Levitator(Rig):
    dt, noise, rest = 0.005, np.array([0.01]), np.array([CURRENT])

    def slope(self, state, u):
        gap, falling, current = state
        return falling, 1e3 * GRAVITY * (1 - (current / holding_current(gap)) ** 2), (u[0] - current) / COIL_LAG

    def truth(self):
        return SENSOR @ self.state


class Hovering(Case):
    """The cost of five steps, beyond the holding current. The baseline is the true LQG about the middle gap."""

    unit = "cost"

    def record(self, seed=0):
        rng = np.random.default_rng(seed)
        setpoints = GAP + WANDER * dither(rng, RECORDED_STEPS, 1, hold=WANDER_STEPS)
        noise = DITHER * dither(rng, RECORDED_STEPS, 1, hold=2)
        policy = self._lqg(setpoints, noise, caution=4, push=0.03)
        result = run(Levitator(HOVERING, seed), policy, RECORDED_STEPS, self.delay)
        return Dataset([result.episode], Levitator.dt, NAMES)

    def score(self, controller):
        return self._score(step_through(controller, SETPOINTS))

    def score_baseline(self):
        quiet = np.zeros(len(SETPOINTS))
        return best(self._score(self._lqg(SETPOINTS, quiet, *tuning)) for tuning in product(CAUTIONS, PUSHES))

    def _lqg(self, setpoints, noise, caution, push):
        a, b = Levitator.linearised(HOVERING)
        law = Lqr(a, b, SETTINGS["q"] * SENSOR[0], caution * SETTINGS["r"], self.delay, MOST_CURRENT - CURRENT)
        observer = Kalman(a, b, SENSOR, Levitator.noise, push)

        def policy(y, k):
            gap = setpoints[k, 0]
            goal = np.array([gap, 0, holding_current(gap)]) - HOVERING
            error = observer.update(y - GAP, law.arriving) - goal
            return CURRENT + law.command(error, noise[k], steady=goal[2])

        return policy

    def _score(self, policy):
        result = run(Levitator(HOVERING), policy, len(SETPOINTS), self.delay, lambda x: not STUCK < x[0] < DROPPED)
        if result.lost:
            return Score(np.inf)
        errors, effort = result.states[1:] - SETPOINTS, result.inputs - holding_current(SETPOINTS)
        return Score(cost(errors, effort, SETTINGS, Levitator.dt), jitter(result.inputs))


CASES = (Hovering("held-out/levitator", 1.35, SETTINGS, delay=1),)
