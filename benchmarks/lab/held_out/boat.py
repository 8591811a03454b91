"""A catamaran by its two thrusters, at 5 Hz. It slips sideways, which is not measured, and its compass wraps.

It is recorded for 5 minutes of free sailing, and follows a point that moves along a winding course.
"""

from itertools import product

import numpy as np

from kb_deepc import Dataset

from ..case import Case, Score, best
from ..loop import follow, run
from ..signals import Sines, dither, jitter, rms, wrap
from .rig import Rig

NAMES, ASTERN, AHEAD = ["x", "y", "yaw", "surge", "yaw_rate"], -20.0, 40.0  # newtons
SETTINGS = {"frame": "planar", "q": [25, 25, 1, 1, 1], "r": 0.002, "u_min": ASTERN, "u_max": AHEAD}

# Each triple is for surge, sway and yaw. The masses count the water that moves with the hull.
MASSES = np.array([35.0, 50, 9])
LINEAR_DRAG, SQUARE_DRAG = np.array([10.0, 60, 14]), np.array([15.0, 60, 8])
HALF_BEAM, THRUSTER_LAG, CRUISE = 0.35, 0.3, 1.0
CRUISING_THRUST = (LINEAR_DRAG[0] + SQUARE_DRAG[0] * CRUISE) * CRUISE / 2

RECORDED_STEPS, WISH_BAND, WISH_SIZE, DITHER = 1500, (0.01, 0.1), np.array([0.25, 0.2]), 8.0
STEPS, SETTLING_STEPS, START_ASIDE = 400, 75, 1.0
SURGE_GAIN, CATCH_UP, LEAD = 1.5, 0.5, 2  # 1/s, 1/s, and steps
SIGHTS, HEADING_GAINS, RATE_GAINS = (1, 1.5, 2, 2.5), (0.7, 1.2, 1.7), (2, 3, 4, 5)  # the baseline's tunings


def drag(velocity):
    return (LINEAR_DRAG + SQUARE_DRAG * np.abs(velocity)) * velocity


class Boat(Rig):
    dt, noise, rest = 0.2, np.array([0.02, 0.02, 0.01, 0.02, 0.01]), np.full(2, CRUISING_THRUST)

    def __init__(self, aside=0.0, seed=1):
        super().__init__([0, aside, 0, CRUISE, 0, 0, *self.rest], seed)

    def slope(self, state, u):
        yaw, velocity, thrusts = state[2], state[3:6], state[6:]
        (surge, sway, yaw_rate), (port, starboard) = velocity, thrusts
        surging, swaying, _ = MASSES * velocity
        coriolis = np.array([swaying * yaw_rate, -surging * yaw_rate, surging * sway - swaying * surge])
        force = coriolis - drag(velocity) + [port + starboard, 0, HALF_BEAM * (starboard - port)]
        over_ground = (surge + 1j * sway) * np.exp(1j * yaw)
        return over_ground.real, over_ground.imag, yaw_rate, *force / MASSES, *(u - thrusts) / THRUSTER_LAG

    def truth(self):
        return self.state[[0, 1, 2, 3, 5]]

    def measure(self):
        y = super().measure()
        y[2] = wrap(y[2])
        return y


def course(steps):
    """Return the states of the moving point at `steps`. It heads where it goes."""
    t = Boat.dt * np.arange(np.max(steps) + 1)
    speed = CRUISE + 0.2 * np.sin(0.15 * t)
    yaw, yaw_rate = 0.06 * t + 0.7 * (1 - np.cos(0.25 * t)), 0.06 + 0.175 * np.sin(0.25 * t)
    moves = Boat.dt * speed * np.exp(1j * yaw)
    position = np.cumsum(moves) - moves / 2 - moves[0] / 2
    return np.column_stack([position.real, position.imag, wrap(yaw), speed, yaw_rate])[steps]


def autopilot(y, surge, yaw_rate, rate_gain):
    """Return the thrusts for a wanted surge and yaw rate: their true drag, and a gain on each."""
    wanted = np.array([surge, 0, yaw_rate])
    push, _, torque = drag(wanted) + MASSES * [SURGE_GAIN, 0, rate_gain] * (wanted - [y[3], 0, y[4]])
    return (push + np.array([-1, 1]) * torque / HALF_BEAM) / 2


def line_of_sight(sight, heading_gain, rate_gain):
    """Return the policy that heads for the course `sight` metres on, and allows for the true slip in a turn."""
    points = course(np.arange(STEPS + LEAD))

    def policy(y, k):
        goal_x, goal_y, heading = points[k, :3]
        speed, yaw_rate = points[k + LEAD, 3:]
        error = (y[0] - goal_x + 1j * (y[1] - goal_y)) * np.exp(-1j * heading)
        slip = MASSES[0] * yaw_rate / LINEAR_DRAG[1]
        aim = heading + slip - np.arctan(error.imag / sight)
        turning = yaw_rate + heading_gain * wrap(aim - y[2])
        return np.clip(autopilot(y, speed - CATCH_UP * error.real, turning, rate_gain), ASTERN, AHEAD)

    return policy


class Sailing(Case):
    """Start 1 m beside the moving point. The figure is the RMS distance from it, from 15 s on."""

    unit = "cm"

    def record(self, seed=0):
        rng = np.random.default_rng(seed)
        wish = WISH_SIZE * Sines(rng, 2, WISH_BAND)(Boat.dt * np.arange(RECORDED_STEPS)) + [CRUISE, 0]
        noise = DITHER * dither(rng, RECORDED_STEPS, 2, hold=3)

        def skipper(y, k):
            return np.clip(autopilot(y, *wish[k], rate_gain=1.5) + noise[k], ASTERN, AHEAD)

        return Dataset([run(Boat(seed=seed), skipper, RECORDED_STEPS, self.delay).episode], Boat.dt, NAMES)

    def score(self, controller):
        return self._score(follow(controller, course))

    def score_baseline(self):
        return best(self._score(line_of_sight(*tuning)) for tuning in product(SIGHTS, HEADING_GAINS, RATE_GAINS))

    def _score(self, policy):
        result = run(Boat(START_ASIDE), policy, STEPS, self.delay)
        distance = np.hypot(*(result.states - course(np.arange(STEPS + 1)))[:, :2].T)
        return Score(100 * rms(distance[SETTLING_STEPS:]), jitter(result.inputs))


CASES = (Sailing("held-out/boat", 3.32, SETTINGS, delay=1),)
