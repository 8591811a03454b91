"""A DC motor with Coulomb friction and an off-centre load, by its voltage, at 100 Hz. Its encoder wraps.

It is recorded for a minute of a sweep under a PD law with dither, and follows a path of several turns each way.
"""

from itertools import product

import numpy as np

from kb_deepc import Dataset

from ..case import Case, Score, best
from ..loop import follow, run
from ..signals import Sines, dither, jitter, rms, wrap
from .rig import Rig, quantised

NAMES, LIMIT = ["angle", "rate"], 12.0
SETTINGS = {"q": [1e4, 1], "r": 1.0, "u_min": -LIMIT, "u_max": LIMIT, "angles": ["angle"]}

# Each torque is given as the voltage that balances it.
INERTIA, VISCOUS, COULOMB, UNBALANCE = 0.08, 0.35, 1.2, 0.8
CREEP = 0.1  # rad/s, over which the friction changes its sign
TICK = 2 * np.pi / 8192

RECORDED_STEPS, SWEEP_SIZE, SWEEP_BAND, DITHER, RECORDING_TUNING = 6000, 4.0, (0.03, 0.4), 2.0, (20, 1)
STEPS, SETTLING_STEPS, LOST_RATE = 1200, 100, 30.0
PATH_SIZES, PATH_RATES = np.array([4.0, 0.6]), np.array([0.7, 3.1])
KPS, KDS = (25, 50, 100), (1, 1.5, 2, 3)  # the baseline's tunings, up to the gain that the weights ask for


class Turntable(Rig):
    dt, noise, rest = 0.01, np.array([0, 0.05]), np.zeros(1)

    def slope(self, state, u):
        angle, rate = state
        return rate, (u[0] - friction(rate) - UNBALANCE * np.sin(angle)) / INERTIA

    def measure(self):
        angle, rate = super().measure()
        return np.array([wrap(quantised(angle, TICK)), rate])


def friction(rate):
    return VISCOUS * rate + COULOMB * np.tanh(rate / CREEP)


def path(steps):
    """Return the angle, its rate and its acceleration. It starts at rest."""
    phases = PATH_RATES * Turntable.dt * np.asarray(steps)[..., None]
    parts = 1 - np.cos(phases), PATH_RATES * np.sin(phases), PATH_RATES**2 * np.cos(phases)
    return np.array(parts) @ PATH_SIZES


def reference(steps):
    angle, rate, _ = path(steps)
    return np.column_stack([wrap(angle), rate])


def pd(y, angle, rate, kp, kd):
    return kp * wrap(angle - y[0]) + kd * (rate - y[1])


class Turning(Case):
    """The angle's RMS error. The baseline is a PD law with the true inertia and friction, but not the unbalance."""

    unit = "mrad"

    def record(self, seed=0):
        rng, t = np.random.default_rng(seed), Turntable.dt * np.arange(RECORDED_STEPS)
        sweep = Sines(rng, 1, SWEEP_BAND)
        angles, rates = SWEEP_SIZE * sweep(t)[:, 0], SWEEP_SIZE * sweep.velocity(t)[:, 0]
        noise = DITHER * dither(rng, RECORDED_STEPS, 1, hold=3)

        def policy(y, k):
            return np.clip(pd(y, angles[k], rates[k], *RECORDING_TUNING) + noise[k], -LIMIT, LIMIT)

        result = run(Turntable((angles[0], 0), seed), policy, RECORDED_STEPS, self.delay)
        return Dataset([result.episode], Turntable.dt, NAMES)

    def score(self, controller):
        return self._score(follow(controller, reference))

    def score_baseline(self):
        return best(self._score(self._tracker(*tuning)) for tuning in product(KPS, KDS))

    def _tracker(self, kp, kd):
        def policy(y, k):
            _, rate, acceleration = path(k + self.delay + 0.5)
            return np.clip(pd(y, *path(k)[:2], kp, kd) + INERTIA * acceleration + friction(rate), -LIMIT, LIMIT)

        return policy

    def _score(self, policy):
        result = run(Turntable((0, 0)), policy, STEPS, self.delay, lambda x: abs(x[1]) > LOST_RATE)
        if result.lost:
            return Score(np.inf)
        error = wrap(result.states[:, 0] - path(np.arange(STEPS + 1))[0])
        return Score(1e3 * rms(error[SETTLING_STEPS:]), jitter(result.inputs))


CASES = (Turning("held-out/turntable", 6.79, SETTINGS, delay=1),)
