"""Runs the controller's step on a worker thread with a deadline, and keeps the last plan as a fallback."""

from concurrent.futures import Future, wait
from functools import partial
from typing import NamedTuple

import numpy as np

from kb_deepc.arrays import Array
from kb_deepc.mpc.controller import Controller, Plan
from kb_deepc.node.supervision.faults import Faults
from kb_deepc.node.supervision.handover import Handover
from kb_deepc.node.supervision.sensor_validation import SensorMonitor, StateEstimate
from kb_deepc.node.supervision.worker import Worker

MAX_GAP = 4  # periods between states that interpolation may bridge. After a longer gap the controller is reset


class SolveRequest(NamedTuple):
    controller: Controller
    estimate: StateEstimate
    reference: Array
    previous_input: Array
    as_planned: bool  # whether `previous_input` is exactly what the controller planned
    contested: bool  # whether the plant may have acted on another node's input
    transition: int  # the state's index in the transition buffer


class DeadlineSolver:
    """Runs one solve at a time, and counts `overruns`. `plan` is the last usable plan, `plan_age` periods old."""

    def __init__(self, controller: Controller, faults: Faults, worker: Worker) -> None:
        self._faults, self._worker = faults, worker
        self._controller = controller  # the controller that stepped last, and so holds the past states and inputs
        self._running: Future[Plan] | None = None
        self.handover: Handover | None = None
        self._expected_input: Array | None = None  # the previous plan's input for this period
        self._solve_time, self.overruns = 0.0, 0
        self.restart()

    def restart(self) -> None:
        self.discard_plan()
        self.plan_age = self._periods_since_solve = 0

    def discard_plan(self) -> None:
        """Forget the last plan, and reset the controller before its next step."""
        self.plan: Plan | None = None
        self._last_state: Array | None = None

    def predicted_state(self, periods: int) -> Array | None:
        """Return the plan's prediction for `periods` after the last sample, if it has one."""
        step = self.plan_age + periods
        if self.plan and 1 <= periods <= MAX_GAP and step <= len(self.plan.states):
            return self.plan.states[step - 1]
        return None

    def solve(self, request: SolveRequest, periods: int, timeout: float, sensors: SensorMonitor) -> Plan | None:
        """Return a plan within `timeout` seconds, or report why there is none. `periods` passed since the last call."""
        old = self.plan
        self._expected_input = old.inputs[min(self.plan_age + 1, len(old.inputs) - 1)] if old else None
        self.plan_age += periods
        self._periods_since_solve += periods
        if self._running is None or self._running.done():
            gap, state = self._periods_since_solve, request.estimate.state
            last_state = self._last_state if gap <= MAX_GAP else None
            missed = gap - 1 if gap * self._solve_time < timeout / 2 else 0  # bridged only if time allows
            if last_state is None and not request.estimate.history:
                sensors.assume_rest(state, request.previous_input)
            self._running = self._worker.submit(partial(self._step_controller, request, last_state, gap, missed))
            self._last_state, self._periods_since_solve = state, 0
            wait([self._running], timeout)
            if self._running.done():
                return self._accept(self._running)
        self.overruns += 1
        self._faults.report(
            "late_solve",
            f"A solve was late, taking over {1e3 * timeout:.3g} ms. If that goes on, shorten the "
            "horizon or the lifting, use the default solver, or raise solve_timeout.",
        )
        return None

    def first_input(self, plan: Plan, previous: Array) -> Array:
        """Return the first input of a new plan. During a handover it is blended with the old controller's."""
        handover = self.handover
        if handover is None or handover.controller.fingerprint != self._controller.fingerprint or handover.is_over:
            return plan.u
        du_max = self._controller.settings.du_max
        return np.clip(handover.blend(plan.u, self._expected_input), previous - du_max, previous + du_max)

    def fallback_input(self, max_age: float) -> Array | None:
        """Return the last plan's input for this period, unless it has run out or is older than `max_age` periods."""
        if self.plan and self.plan_age < min(len(self.plan.inputs), max_age + 1e-6):
            return self.plan.inputs[self.plan_age]
        return None

    def _accept(self, finished: Future[Plan]) -> Plan | None:
        if (error := finished.exception()) is not None:
            self._faults.report("internal_error", f"The solve raised an exception, {error!r}: sending safe_input.")
            self.discard_plan()
            return None
        plan = finished.result()
        if plan.status == "failed" or not (np.isfinite(plan.u).all() and np.isfinite(plan.inputs).all()):
            self._faults.report("failed_solve", "A solve failed. Check that the state and the reference are plausible.")
            return None
        if plan.status == "softened":
            self._faults.report("softened", "The state constraints cannot be met, and were softened.")
        self.plan, self.plan_age = plan, 0
        return plan

    def _step_controller(self, request: SolveRequest, last_state: Array | None, gap: int, missed: int) -> Plan:
        """On the worker: fill in the controller's past, interpolating `missed` states since `last_state`, and step."""
        controller, estimate, reference = request.controller, request.estimate, request.reference
        applied = None if request.as_planned and gap == 1 else request.previous_input
        if self.handover and controller.fingerprint != self._controller.fingerprint:
            self._controller, missed, applied = self.handover.controller, 0, request.previous_input
            self.handover.replay(request.transition, reference)
        if controller is not self._controller:
            controller.resume(self._controller)
            self._controller = controller
        if last_state is None:
            controller.reset()
            for state, u in estimate.history or []:
                controller.mistrust()
                controller.step(state, reference, u)
                applied = request.previous_input
        else:
            for step in range(1, missed + 1):
                controller.mistrust()
                controller.step(last_state + (estimate.state - last_state) * step / (missed + 1), reference, applied)
        if gap != 1 or request.contested or not estimate.measured:
            controller.mistrust()
        plan = controller.step(estimate.state, reference, applied)
        self._solve_time = plan.solve_time
        return plan
