"""What to send to the plant: the controller's answer, the rest of its last plan, or the safe input."""

import math
import time
from concurrent.futures import Future, wait
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from kb_deepc.arrays import Array
from kb_deepc.config.nodes import (
    ControllerConfig,
)
from kb_deepc.control.controller import TUNABLE, Controller, Plan
from kb_deepc.references.references import References
from kb_deepc.supervision.faults import Faults
from kb_deepc.supervision.monitor import Monitor
from kb_deepc.supervision.sampling import Sample
from kb_deepc.supervision.worker import Worker

MOST_BRIDGED = 4  # periods: after a longer gap the controller starts afresh
SIMULATED_SOLVE_TIMEOUT = 10.0
SETPOINT = ("setpoint", "wave_amplitude", "wave_period")
# The parameters that can change while the node runs.
LIVE = (*TUNABLE, "safe_input", "state_timeout", "solve_timeout", "fallback_time", *SETPOINT)


@dataclass(frozen=True)
class Command:
    """An input, (nu,), that is finite and within its bounds. `status` is a plan's, `fallback` or `safe`."""

    u: Array
    status: str
    state: Array | None = None
    reference: Array | None = None
    plan: Plan | None = None
    solve_time: float = math.nan


class Tuning(NamedTuple):
    """All that can change while the node runs. It is replaced whole, so another thread can prepare it."""

    controller: Controller
    safe: Array
    state_timeout: float
    solve_timeout: float
    fallback_time: float

    @classmethod
    def of(cls, controller: Controller, config: ControllerConfig, simulated: bool) -> "Tuning":
        """Resolve each `auto`. Raises SettingError if the parameters do not suit the controller."""
        parameters, safety = config.own, config.safety
        timeout, solve, fallback = safety.timeout(controller.dt), parameters.solve_timeout, parameters.fallback_time
        if solve == "auto":
            solve = SIMULATED_SOLVE_TIMEOUT if simulated else 0.8 * controller.dt
        safe = safety.safe(controller.u_min, controller.u_max)
        return cls(controller, safe, timeout, solve, timeout if fallback == "auto" else fallback)


class Supervisor:
    """Answers each sample in time, whatever the controller does. Solves run on `worker`."""

    def __init__(
        self, tuning: Tuning, references: References, monitor: Monitor, faults: Faults, worker: Worker
    ) -> None:
        self.tuning, self.references, self.monitor = tuning, references, monitor
        self._faults, self._worker = faults, worker
        self._controller = tuning.controller  # the one that holds the history
        self._solving: Future[Plan] | None = None
        self._solve_time = 0.0
        self.steps = self.overruns = 0
        self.restart()

    def restart(self) -> None:
        """Forget the history and the last plan."""
        self._plan: Plan | None = None
        self._plan_age = 0  # periods
        self._solved: Array | None = None  # the last state that the controller saw, unless it must start afresh
        self._unseen = 0  # periods since then
        self._held = self.tuning.safe
        self._followed = False  # whether `_held` is what the controller asked for

    def answer(self, sample: Sample) -> Command:
        """Return the command for `sample`, within `solve_timeout`."""
        tuning, controller = self.tuning, self.tuning.controller
        if not 1 <= sample.steps <= MOST_BRIDGED:
            self._plan = self._solved = None
        self.steps += 1
        self._plan_age += sample.steps
        self._unseen += sample.steps
        self.monitor.check(sample.state, self._plan.states[0] if self._plan and self._plan_age == 1 else None)
        preview = self.references.preview(sample.time, sample.state, controller.dt, controller.settings.horizon)
        started = time.perf_counter()
        plan = self._solve_in_time(tuning, sample.state, preview[1:])
        spent = time.perf_counter() - started
        if plan is not None:
            self._plan, self._plan_age = plan, 0
            u, status, spent = plan.u, plan.status, plan.solve_time
        elif self._plan and self._plan_age < min(len(self._plan.inputs), tuning.fallback_time / controller.dt + 1e-6):
            u, status = self._plan.inputs[self._plan_age], "fallback"
        else:
            self._faults.report("fallback_expired", "No recent plan is left to fall back on: sending safe_input.")
            u, status = tuning.safe, "safe"
        self._held, self._followed = np.clip(u, controller.u_min, controller.u_max), plan is not None
        return Command(self._held, status, sample.state, preview[0], plan, spent)

    def stop(self) -> Command:
        """Return the safe command. Control starts afresh at the next sample."""
        self.restart()
        return Command(self._held, "safe")

    def _solve_in_time(self, tuning: Tuning, state: Array, reference: Array) -> Plan | None:
        """Return a usable plan, or report why there is none."""
        if self._solving is None or self._solving.done():
            earlier = self._solved if self._unseen <= MOST_BRIDGED else None
            missed = self._unseen - 1 if self._unseen * self._solve_time < tuning.solve_timeout / 2 else 0
            held = None if self._followed and self._unseen == 1 else self._held
            job = partial(self._solve, tuning.controller, earlier, missed, state, reference, held)
            self._solving, self._solved, self._unseen = self._worker.submit(job), state, 0
            wait([self._solving], tuning.solve_timeout)
            if self._solving.done():
                return self._usable(self._solving)
        self.overruns += 1
        self._faults.report(
            "late_solve",
            f"A solve was late, taking over {1e3 * tuning.solve_timeout:.3g} ms. If that goes on, shorten the "
            "horizon or the lifting, use the default solver, or raise solve_timeout.",
        )
        return None

    def _usable(self, solving: Future[Plan]) -> Plan | None:
        if (error := solving.exception()) is not None:
            self._faults.report("internal_error", f"The solve raised an exception, {error!r}: sending safe_input.")
            self._plan = self._solved = None
            return None
        plan = solving.result()
        if plan.status == "failed" or not (np.isfinite(plan.u).all() and np.isfinite(plan.inputs).all()):
            self._faults.report("failed_solve", "A solve failed. Check that the state and the reference are sane.")
            return None
        if plan.status == "softened":
            self._faults.report("softened", "The state constraints cannot be met, and were softened.")
        return plan

    def _solve(
        self,
        controller: Controller,
        earlier: Array | None,
        missed: int,
        state: Array,
        reference: Array,
        held: Array | None,
    ) -> Plan:
        """On the worker: step through the `missed` states since `earlier`, which keeps the history evenly spaced."""
        if controller is not self._controller:
            controller.resume(self._controller)
            self._controller = controller
        if earlier is None:
            controller.reset()
        else:
            for step in range(1, missed + 1):
                controller.step(earlier + (state - earlier) * step / (missed + 1), reference, held)
        plan = controller.step(state, reference, held)
        self._solve_time = plan.solve_time
        return plan
