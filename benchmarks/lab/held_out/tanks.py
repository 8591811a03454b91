"""Two coupled tanks, filled through a slow motorised valve, every 2 s. The levels are measured, but not the valve.

They are recorded for an hour of random openings, and the second tank's level follows steps.
"""

from itertools import product

import numpy as np

from kb_deepc import Dataset

from ..case import Case, Score, best
from ..loop import replay, run, step_through
from ..signals import dither, jitter, rms
from .rig import Rig

NAMES, OPEN = ["first", "second"], 100.0  # levels are in cm, and the valve in percent
SETTINGS = {"q": [0, 1], "r": 0.001, "u_min": 0.0, "u_max": OPEN}

FULL_FLOW, CURVE = 1.0, 1.5  # cm/s into the first tank; the flow goes with this power of the opening
COUPLING, DRAIN = 0.15, 0.09  # Torricelli's law, in cm/s for each root of a cm
VALVE_LAG, VALVE_SPEED = 1.0, 2.5  # s, and percent a second
START = (20.99, 15.43, 50)

RECORDED_STEPS, HOLDS, SWINGS = 1800, (45, 7), (30, 20)  # slow and quick swings about half open
SETPOINTS = np.repeat([[0, 22.0], [0, 12], [0, 15], [0, 26]], 120, axis=0)
GAINS, RESET_TIMES, FIRST_GAINS = (4, 7, 12, 20), (100, 200, 400, 1600), (0, 4, 8, 14)  # the baseline's tunings


class Tanks(Rig):
    dt, noise, rest = 2.0, np.array([0.05, 0.05]), np.array([OPEN / 2])

    def slope(self, state, u):
        first, second, valve = state
        inflow = FULL_FLOW * (max(valve, 0) / OPEN) ** CURVE
        across = COUPLING * np.sign(first - second) * np.sqrt(abs(first - second))
        outflow = DRAIN * np.sqrt(max(second, 0))
        return inflow - across, across - outflow, np.clip((u[0] - valve) / VALVE_LAG, -VALVE_SPEED, VALVE_SPEED)

    def truth(self):
        return self.state[:2].copy()


class Pi:
    """The true steady opening, a PI law on the second level that stops at a bound, and a gain on the first level."""

    def __init__(self, gain, reset_time, first_gain):
        self._gain, self._reset_time, self._first_gain, self._integral = gain, reset_time, first_gain, 0.0

    def __call__(self, y, k):
        (first, second), level = y, SETPOINTS[k, 1]
        flow = DRAIN * np.sqrt(level)
        opening = OPEN * (flow / FULL_FLOW) ** (1 / CURVE)
        opening += self._gain * (level - second + self._integral / self._reset_time)
        opening += self._first_gain * (level + (flow / COUPLING) ** 2 - first)
        if 0 < opening < OPEN:
            self._integral += Tanks.dt * (level - second)
        return np.clip(opening, 0, OPEN)


class Filling(Case):
    """The second level's RMS error, over four steps of which nothing is known ahead."""

    unit = "cm"

    def record(self, seed=0):
        rng = np.random.default_rng(seed)
        swings = [size * dither(rng, RECORDED_STEPS, 1, hold) for size, hold in zip(SWINGS, HOLDS, strict=True)]
        result = run(Tanks(START, seed), replay(OPEN / 2 + sum(swings)), RECORDED_STEPS, self.delay)
        return Dataset([result.episode], Tanks.dt, NAMES)

    def score(self, controller):
        return self._score(step_through(controller, SETPOINTS))

    def score_baseline(self):
        return best(self._score(Pi(*tuning)) for tuning in product(GAINS, RESET_TIMES, FIRST_GAINS))

    def _score(self, policy):
        result = run(Tanks(START), policy, len(SETPOINTS), self.delay)
        return Score(rms((result.states[1:] - SETPOINTS)[:, 1]), jitter(result.inputs))


CASES = (Filling("held-out/tanks", 3.63, SETTINGS, delay=2),)
