"""A desktop Furuta pendulum by its motor's voltage, at 50 Hz. The pendulum's angle is zero on top, and wraps.

It is recorded for 2 minutes of swings of all sizes, with spells of balancing. It must swing up.
"""

from itertools import product

import numpy as np

from kb_deepc import Dataset

from ..case import Case, Score, best
from ..linear import Lqr
from ..loop import hold, run
from ..signals import dither, jitter, wrap
from .rig import GRAVITY, Rig, cost, quantised

NAMES, LIMIT = ["arm", "pendulum", "arm_rate", "pendulum_rate"], 5.0
SETTINGS = {"q": [2, 5, 0.02, 0.02], "r": 0.3, "u_min": -LIMIT, "u_max": LIMIT, "angles": ["pendulum"]}

ARM, ARM_INERTIA, ARM_DAMPING = 0.12, 1.2e-3, 1e-3  # the inertia counts the pendulum's mass at the arm's end
MASS, CENTRE, INERTIA, DAMPING = 0.03, 0.12, 5.8e-4, 3e-5  # the pendulum's, about its pivot
TORQUE_PER_VOLT, TICK = 0.025, 2 * np.pi / 4096
WEIGHT = MASS * GRAVITY * CENTRE

# The hand-written law. Energies are in units of the pendulum's at rest on top.
TOP, CATCH_ANGLE, NUDGE = 1.0, 0.35, 0.1
PUMP_GAINS, MOST_PUMPS, CENTRING_RATES = (20, 40, 80), (40, 60, 90), (3, 4, 5, 6.5)  # the baseline's tunings
RECORDING_TUNING = (40, 60, 4)

RECORDED_STEPS, SPELL_STEPS, DITHER = 6000, 200, 0.5
ENERGIES = (-0.5, 0.3, 0.8, TOP, TOP, 1.3)  # each spell aims at one
STEPS, UPRIGHT_STEPS, UPRIGHT_ANGLE = 400, 50, 0.2
STARTS = ((0, np.pi, 0, 0), (0.5, 2.8, 0, 0), (-0.3, -2.5, 0, 1))


class Furuta(Rig):
    dt, noise, rest = 0.02, np.array([0, 0, 0.05, 0.05]), np.zeros(1)

    def slope(self, state, u):
        _, angle, arm_rate, rate = state
        sine, cosine, coupling = np.sin(angle), np.cos(angle), MASS * ARM * CENTRE
        arm_inertia, shared = ARM_INERTIA + INERTIA * sine**2, coupling * cosine
        whirl = INERTIA * sine * cosine * arm_rate
        on_arm = TORQUE_PER_VOLT * u[0] - ARM_DAMPING * arm_rate - 2 * whirl * rate + coupling * sine * rate**2
        on_pendulum = WEIGHT * sine - DAMPING * rate + whirl * arm_rate
        determinant = arm_inertia * INERTIA - shared**2
        return (
            arm_rate,
            rate,
            (INERTIA * on_arm - shared * on_pendulum) / determinant,
            (arm_inertia * on_pendulum - shared * on_arm) / determinant,
        )

    def truth(self):
        arm, angle, *rates = self.state
        return np.array([arm, wrap(angle), *rates])

    def measure(self):
        y = super().measure()
        return np.r_[quantised(y[:2], TICK), y[2:]]


class PumpAndCatch:
    """Pump to an energy by the arm's acceleration. If that is the top's, catch the pendulum there with an LQR.

    Both use the true model, and allow for one period of delay.
    """

    def __init__(self, gain, most_pump, centring):
        self._lqr = Lqr(*Furuta.linearised(np.zeros(4)), SETTINGS["q"], SETTINGS["r"], delay=1, limit=LIMIT)
        self._gain, self._most_pump, self._centring = gain, most_pump, centring
        self._twin, self._sent = Furuta(np.zeros(4)), Furuta.rest

    def __call__(self, y, k, energy=TOP, added=0.0):
        if energy == TOP and abs(y[1]) < CATCH_ANGLE:
            self._sent = self._lqr.command(y, added)
        else:
            self._sent = self._lqr.send(self._pump(y, energy) + added)
        return self._sent

    def _pump(self, y, energy):
        self._twin.state = y
        self._twin.apply(self._sent)
        arm, angle, arm_rate, rate = self._twin.state
        excess = INERTIA * rate**2 / (2 * WEIGHT) + np.cos(angle) - energy
        pump = np.clip(self._gain * excess * (rate + NUDGE) * np.cos(angle), -self._most_pump, self._most_pump)
        acceleration = pump - self._centring**2 * arm - self._centring * arm_rate
        coasting, at_one_volt = (self._twin.slope(self._twin.state, [volts])[2] for volts in (0, 1))
        return (acceleration - coasting) / (at_one_volt - coasting)


class SwingUp(Case):
    """The mean cost of 8 s, from three starts. A pendulum that does not end upright is lost."""

    unit = "cost"

    def record(self, seed=0):
        rng, law = np.random.default_rng(seed), PumpAndCatch(*RECORDING_TUNING)
        energies = np.repeat(rng.choice(ENERGIES, RECORDED_STEPS // SPELL_STEPS), SPELL_STEPS)
        noise = DITHER * dither(rng, RECORDED_STEPS, 1, hold=2)
        result = run(Furuta(STARTS[0], seed), lambda y, k: law(y, k, energies[k], noise[k]), RECORDED_STEPS, self.delay)
        return Dataset([result.episode], Furuta.dt, NAMES)

    def score(self, controller):
        return self._score(hold(controller, np.zeros(4)) for _ in STARTS)

    def score_baseline(self):
        tunings = product(PUMP_GAINS, MOST_PUMPS, CENTRING_RATES)
        return best(self._score(PumpAndCatch(*tuning) for _ in STARTS) for tuning in tunings)

    def _score(self, policies):
        costs, jitters = [], []
        for start, policy in zip(STARTS, policies, strict=True):
            result = run(Furuta(start), policy, STEPS, self.delay)
            if not np.abs(result.states[-UPRIGHT_STEPS:, 1]).max() < UPRIGHT_ANGLE:
                return Score(np.inf)
            costs.append(cost(result.states[1:], result.inputs, SETTINGS, Furuta.dt))
            jitters.append(jitter(result.inputs))
        return Score(np.mean(costs), np.mean(jitters))


CASES = (SwingUp("held-out/furuta", 41.3, SETTINGS, delay=1),)
