"""The controller: it keeps the history, and asks the planner for a plan at each step."""

import dataclasses
import math
from operator import lt, sub
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from kb_deepc.arrays import Array, real_array
from kb_deepc.control.carried import Carried
from kb_deepc.control.estimation import Disturbance, StateFilter
from kb_deepc.control.planner import Planner
from kb_deepc.control.problem import Problem
from kb_deepc.data.dataset import Dataset
from kb_deepc.errors import DataError, SettingError, brief
from kb_deepc.prediction import frame
from kb_deepc.prediction.selection import Selection, select
from kb_deepc.settings import Settings
from kb_deepc.threads import one_thread

TUNABLE = (
    *("q", "r", "q_terminal", "q_linear", "r_linear", "r_rate"),
    *("u_min", "u_max", "du_max", "x_min", "x_max", "constraint_b", "max_iterations"),
)


class Plan(NamedTuple):
    """The answer to one state.

    `u` (nu,) is the input to apply now: always finite and within its bounds. `inputs` (N, nu) are
    planned for steps 0..N-1, and `states` (N, nx) are predicted for steps 1..N. `solve_time` is in
    seconds. `status` is one of:

    - `optimal`: the solver converged.
    - `iteration_limit`: it improved the plan, but ran out of iterations.
    - `softened`: a state constraint cannot be met, and the plan breaks it as little as it can.
    - `held`: the rest of the last plan, within `control_horizon`.
    - `failed`: the solver broke down; `u` is the rest of the last plan.
    """

    u: Array
    status: str
    inputs: Array
    states: Array
    solve_time: float


class Controller:
    """Made by `make_controller`. Call `step` once in each period `dt`.

    `settings` are those in force, with every `auto` resolved: `settings.plain()` pins them.
    """

    def __init__(self, learnt: Selection, carried: Carried, settings: Settings) -> None:
        self.settings, self._learnt, self._carried = settings, learnt, carried
        self.dt, self.state_names, self.input_names = learnt.dt, learnt.state_names, learnt.input_names
        problem = Problem(settings, len(self.state_names), len(self.input_names), carried)
        self.u_min, self.u_max = problem.u_min, problem.u_max
        self.weighted_states = np.asarray(problem.weighted_states)
        self._shape = shape = problem.shape
        self._planner = Planner(problem, learnt, settings)
        self._disturbance = Disturbance(shape, learnt.guide, learnt.spread) if settings.offset_free else None
        self._filter = StateFilter(learnt.noise, learnt.filter_gain) if learnt.noise.any() else None
        self._table = shape.zeros()
        self._rest = np.clip(learnt.rest, self.u_min, self.u_max)
        self._jump = learnt.spread[: shape.nx].tolist()  # as a list, since NumPy is slow on so few numbers
        self._aimed: bytes | None = None  # the reference that the planner is aimed at
        self._aimed_afresh = False  # whether that aim owes nothing to earlier ones, and so may outlive a reset
        self.reset()
        self.step(learnt.center[: shape.nx])  # so that everything is loaded before the first command
        self.reset()

    @property
    def notes(self) -> list[str]:
        """What a user should know of the present state of affairs, such as a terminal cost that fell back."""
        return [note for note in (*self._learnt.notes, self._planner.note) if note]

    def reset(self) -> None:
        """Forget the history, the warm start and the estimated disturbance."""
        self._age = -1  # steps since the last solve; -1 before the first
        if not self._aimed_afresh:
            self._aimed = None
        if self._disturbance:
            self._disturbance.reset()

    def step(self, x: ArrayLike, reference: ArrayLike | None = None, applied: ArrayLike | None = None) -> Plan:
        """Return the plan for the measured state `x` (nx,).

        `reference` is (nx,), or (horizon, nx) for steps 1..horizon; the default is zero. `applied` is
        the input that was really held since the last step, if it was not that plan's `u`.
        Raises DataError for a wrong shape or a value that is not finite, and changes nothing then.
        """
        started = perf_counter()
        shape, table = self._shape, self._table
        x = _checked(x, "The state", (shape.nx,))
        if reference is not None:
            reference = _checked(reference, "The reference", (shape.nx,), (shape.horizon, shape.nx))
        overruled = False
        if applied is not None:
            applied = _checked(applied, "applied", (shape.nu,))
            overruled = applied.tolist() != table[shape.past + 1, shape.ny :].tolist()
        first = self._age < 0
        cold = self._advance(x, applied, self._age == 0 and not overruled)
        if 0 < self._age < self.settings.control_horizon and not overruled:
            status = "held"
        else:
            self._aim(reference, first)
            before = table.copy()
            status, self._age = self._planner.solve(table, cold), 0
            if status == "failed":
                table[:], self._age = before, self.settings.control_horizon
                inputs = table[shape.past + 1 :, shape.ny :]
                inputs[:] = self._planner.problem.admit(inputs, table[shape.past, shape.ny :])
        future = table[shape.past + 1 :].copy()
        return Plan(
            future[0, shape.ny :], status, future[:, shape.ny :], future[:, : shape.nx], perf_counter() - started
        )

    def _advance(self, x: Array, applied: Array | None, foreseen: bool) -> bool:
        """Move the table on by one step, and enter the new state. Returns whether the last plan is of no use.

        `foreseen` says that the table holds a one-step prediction of this state.
        """
        shape, table = self._shape, self._table
        if self._age < 0:
            table[:, : shape.nx] = x
            table[:, shape.ny :] = self._rest if applied is None else applied
        else:
            table[:-1] = table[1:]
        if applied is not None:
            table[shape.past, shape.ny :] = applied
        if self._learnt.predictor.planar:
            table[:, 2] = x[2] + frame.wrap(table[:, 2] - x[2])
        present = table[shape.past, : shape.nx]
        cold = self._age < 0 or not all(map(lt, map(abs, map(sub, x.tolist(), present.tolist())), self._jump))
        present[:] = self._filter.update(x, present if foreseen else None) if self._filter else x
        self._age += 1
        if self._disturbance:
            self._planner.offset = self._disturbance.update(x, table[shape.past, shape.ny :])
            self._aimed = None
        return cold

    def _aim(self, reference: Array | None, afresh: bool) -> None:
        shape, planar = self._shape, self._learnt.predictor.planar
        key = b"" if reference is None else reference.tobytes()
        if key == self._aimed and not planar:
            return
        wanted = np.zeros((shape.horizon, shape.nx)) + (0 if reference is None else reference)
        if planar:  # the nearest turn to each heading, so a wrap on either side is no jump
            turns = (frame.unwrap(wanted[:, 2], self._table[shape.past, 2:3]) - wanted[:, 2]) / (2 * np.pi)
            wanted[:, 2] += 2 * np.pi * np.round(turns)
            key = wanted.tobytes()
        if key != self._aimed:
            self._planner.aim(wanted, afresh)
            self._aimed, self._aimed_afresh = key, afresh

    @one_thread
    def predict(self, x: ArrayLike, u: ArrayLike) -> Array:
        """Return states 1..N (horizon, nx) from `x` (past+1, nx), oldest first, and `u` (past+horizon, nu)."""
        shape = self._shape
        x = _checked(x, "x", (shape.past + 1, shape.nx), *[(shape.nx,)] * (not shape.past))
        u = _checked(u, "u", (shape.past + shape.horizon, shape.nu), *[(shape.past + shape.horizon,)] * (shape.nu == 1))
        return self._learnt.predictor.predict(x.reshape(1, -1, shape.nx), u.reshape(1, -1, shape.nu))[0]

    def retuned(self, **changes: Any) -> "Controller":
        """Return a new controller with other weights or bounds and the same predictor. See also `resume`."""
        settings = Settings.parse(self.settings.plain() | changes)
        for name in changes:
            if name not in TUNABLE:
                raise SettingError(
                    f"{name} cannot change while running. Restart with it, or change: {', '.join(TUNABLE)}."
                )
        if "q_terminal" in changes:
            settings = dataclasses.replace(settings, terminal="none")
        return Controller(self._learnt, self._carried, settings)

    def resume(self, other: "Controller") -> None:
        """Take over the history of the controller that this one was `retuned` from."""
        self._table[:], self._disturbance = other._table, other._disturbance
        self._age = -1 if other._age < 0 else self.settings.control_horizon


def make_controller(data: Dataset, **settings: Any) -> Controller:
    """Learn a controller from `data`. The keywords are the fields of `kb_deepc.settings.Settings`.

    Raises SettingError for a bad setting, and DataError if the data is too short or not exciting.
    """
    if not isinstance(data, Dataset):
        raise DataError(f"data must be a Dataset, not {brief(data)}. Use Dataset([(x, u)], dt) or Dataset.load(path).")
    parsed = Settings.parse(settings)
    carried = Carried(data, parsed)
    Problem(parsed, data.nx, data.nu, carried)  # refuses bad weights and bounds before the slow part
    learnt = select(data, parsed, carried.functions)
    return Controller(learnt, carried, learnt.settings)


def warm_up() -> None:
    """Compile the kernel, or load it from the disk cache, ahead of the first controller."""
    u = np.random.default_rng(0).normal(size=20)
    make_controller(Dataset([(np.cumsum(np.r_[0, u]), u)], dt=1.0), horizon=2, lifting=[])


def _checked(value: Any, what: str, *shapes: tuple[int, ...]) -> Array:
    usual = type(value) is np.ndarray and value.dtype == float and value.shape == shapes[0] and value.ndim == 1
    if usual and math.isfinite(sum(value.tolist())):  # ten times quicker than the full check
        return value
    array = real_array(value, what)
    if array.shape in shapes:
        return array
    if array.shape == () and len(shapes[0]) == 1 and (shapes[0] == (1,) or len(shapes) > 1):
        return np.full(shapes[0], array)
    raise DataError(f"{what} has shape {array.shape}. Give it the shape {' or '.join(map(str, shapes))}.")
