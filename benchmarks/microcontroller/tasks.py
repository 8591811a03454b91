"""The lab's cases that run on the microcontroller, each with its true plant linearised for the peers."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from kb_deepc.arrays import Array

from ..lab import CASES, balance, base, cartpole, quadrotor
from ..lab.linear import linearise
from .linear_mpc import Osqp, Problem, TinyMpc

ROUNDING = 1e-8  # smaller derivatives are errors of the differences, and would make every state seem controllable


def _balancer(x, u, periods=1):
    plant = balance.Balancer(x)
    for _ in range(periods):
        plant.apply(u)
    return plant.truth()


def _cartpole(x, u):
    return _balancer(x, u, round(cartpole.DT / balance.DT))  # both cases have dm_control's model


def _base(x, u):
    plant = base.Base(x)
    plant.apply(u)
    return plant.truth()


def _quadrotor(x, u):
    plant = quadrotor.Quadrotor()
    plant.data.qpos, plant.data.qvel = np.r_[x[:3], np.roll(Rotation.from_euler("xyz", x[3:6]).as_quat(), 1)], x[6:]
    plant.apply(plant.rest + u)
    return plant.truth()


class Task(NamedTuple):
    """`advance(x, u)` is the true plant about its goal. `caveat` says what linear MPC fails at, if anything.

    `goal`, `rest`, `noise`, `push` and `angle` are as in `Problem`.
    """

    advance: Callable[[Array, Array], Array]
    goal: Array
    rest: Array
    peers: tuple[TinyMpc, Osqp]
    noise: Array | None = None
    push: float = 0.0
    angle: int | None = None
    caveat: str = ""


# The peers' settings come from a grid over rho, the cap on iterations and the filter, run on the true plant: of those
# with about the best figure, the one with the quickest worst step. The bounds seldom bind in `balance` and `quadrotor`,
# so a small rho converges at once. A filter helps only in `balance`.
TASKS = {
    "balance": Task(
        _balancer, balance.GOAL, balance.Balancer.rest, (TinyMpc(1e-3, 2), Osqp(1e-5, 1)), balance.NOISE, push=1e-3
    ),
    "quadrotor": Task(_quadrotor, np.zeros(12), quadrotor.Quadrotor.rest, (TinyMpc(1e-3, 2), Osqp(1e-4, 1))),
    "cartpole": Task(
        _cartpole,
        np.zeros(4),
        cartpole.CartPole.rest,
        (TinyMpc(1e-3, 2), Osqp(1e-4, 10)),
        angle=1,
        caveat="does not swing up reliably",
    ),
    "base-parks": Task(
        _base, np.zeros(3), base.Base.rest, (TinyMpc(1.0, 2), Osqp(0.1, 1)), caveat="cannot correct a sideways error"
    ),
}


def linear_problem(name: str, lookahead: int) -> Problem:
    """Return the peers' problem, with the weights, bounds and delay of the case `name`."""
    case, task = CASES[name], TASKS[name]
    model = linearise(task.advance, len(task.goal), len(task.rest))
    a, b = (np.where(np.abs(matrix) < ROUNDING, 0, matrix) for matrix in model)
    q = np.array(case.settings["q"], float)
    if task.angle is not None:
        q = np.delete(q, task.angle)  # the cosine's weight: near the goal, the sine stands for the angle
    r, u_min, u_max = (np.full(len(task.rest), case.settings[key], float) for key in ("r", "u_min", "u_max"))
    bounds, filtering = (u_min - task.rest, u_max - task.rest), (task.noise, task.push, task.angle)
    return Problem(a, b, task.goal, task.rest, q, r, *bounds, lookahead, case.delay, *filtering)
