"""A ball on a beam that a hobby servo tilts, at 25 Hz. The ball's position and the beam's angle are measured.

It is recorded for 2 minutes under the baseline with dither, and moves the ball between setpoints.
"""

from itertools import product

import numpy as np

from kb_deepc import Dataset

from ..case import Case, Score, best
from ..linear import Kalman, Lqr
from ..loop import run, step_through
from ..signals import dither, jitter
from .rig import GRAVITY, Rig, cost

NAMES, LIMIT = ["ball", "beam"], 0.25
SETTINGS = {"q": [100, 0], "r": 10.0, "u_min": -LIMIT, "u_max": LIMIT}
SENSORS = np.eye(3)[:2]

ROLLING, DRAG = 5 / 7, 0.1  # of a solid ball; 1/s
SERVO_LAG, SERVO_SPEED = 0.08, 1.0  # s and rad/s
BEAM_END = 0.5

RECORDED_STEPS, WANDER, WANDER_STEPS, DITHER = 3000, 0.3, 75, 0.08
SETPOINTS = np.repeat([[0.25, 0], [-0.25, 0], [-0.15, 0], [0.1, 0]], 125, axis=0)
CAUTIONS, PUSHES = (0.5, 1, 2, 4), (0.003, 0.01, 0.03)  # the baseline's tunings


class BallAndBeam(Rig):
    dt, noise, rest = 0.04, np.array([0.001, 0.002]), np.zeros(1)

    def slope(self, state, u):
        ball, beam, speed = state
        tilting = np.clip((u[0] - beam) / SERVO_LAG, -SERVO_SPEED, SERVO_SPEED)
        return speed, tilting, ROLLING * (ball * tilting**2 - GRAVITY * np.sin(beam)) - DRAG * speed

    def truth(self):
        return SENSORS @ self.state


class Rolling(Case):
    """The cost of four moves. The baseline is the true model's LQG, with its input weight scaled by a caution."""

    unit = "cost"

    def record(self, seed=0):
        rng = np.random.default_rng(seed)
        setpoints = WANDER * dither(rng, RECORDED_STEPS, 1, hold=WANDER_STEPS)
        noise = DITHER * dither(rng, RECORDED_STEPS, 1, hold=3)
        policy = self._lqg(setpoints, noise, caution=2, push=0.01)
        result = run(BallAndBeam(np.zeros(3), seed), policy, RECORDED_STEPS, self.delay)
        return Dataset([result.episode], BallAndBeam.dt, NAMES)

    def score(self, controller):
        return self._score(step_through(controller, SETPOINTS))

    def score_baseline(self):
        quiet = np.zeros(len(SETPOINTS))
        return best(self._score(self._lqg(SETPOINTS, quiet, *tuning)) for tuning in product(CAUTIONS, PUSHES))

    def _lqg(self, setpoints, noise, caution, push):
        a, b = BallAndBeam.linearised(np.zeros(3))
        law = Lqr(a, b, SETTINGS["q"] @ SENSORS, caution * SETTINGS["r"], self.delay, LIMIT)
        observer = Kalman(a, b, SENSORS, BallAndBeam.noise, push)
        return lambda y, k: law.command(observer.update(y, law.arriving) - [setpoints[k, 0], 0, 0], noise[k])

    def _score(self, policy):
        result = run(BallAndBeam(np.zeros(3)), policy, len(SETPOINTS), self.delay, lambda x: abs(x[0]) > BEAM_END)
        if result.lost:
            return Score(np.inf)
        errors = result.states[1:] - SETPOINTS
        return Score(cost(errors, result.inputs, SETTINGS, BallAndBeam.dt), jitter(result.inputs))


CASES = (Rolling("held-out/ball-and-beam", 24.4, SETTINGS, delay=1),)
