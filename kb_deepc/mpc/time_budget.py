"""Estimates of the solver's time, and the iteration limits that follow from `time_budget`.

Times come from operation counts and never from a clock, so that every machine makes the same choices.
"""

import math
from typing import NamedTuple

import numpy as np

from kb_deepc.errors import SettingError
from kb_deepc.runtime.model import Model
from kb_deepc.settings import Settings

MAX_INPUTS, _MAX_SEGMENT_INPUTS = 1200, 400  # decision variables: in all, and in one dense block
_MAX_VALUES, _MAX_NARX_HISTORY = 20_000, 600  # states and inputs: in a trajectory, and in a NARX model's history
_STEPS_PER_PERIOD = {"causal": 10, "paper": 2}  # the default budget is the sampling period divided by this
_WARM_SHARE = 10  # a warm step takes `max_iterations` divided by this. With less, transients lengthen the step
_MIN_RICCATI_UPDATES = 4  # of the terminal cost, in a step. Fewer follow a moving reference too slowly
# Seconds and factors, as measured on one core of a recent desktop.
_FLOP, _INSTRUCTION, _SEGMENT_OVERHEAD, _STEP_OVERHEAD = 2.5e-10, 5e-9, 1e-6, 1e-5  # the compiled solver
_QP_OVERHEAD, _QP_ENTRY, _QP_FLOP = 4e-4, 2.5e-9, 8e-11  # the paper's formulation, as dense QPs
_IPOPT_STEP, _GENERAL_STEP = 2e-2, 1e-3  # the shortest step with IPOPT, and with another general-purpose solver
_SWEEP_PASSES = 8  # over a segment's Hessian, beside those for its outputs and inputs
_BILINEAR_ITERATIONS = 3  # that a bilinear multi-step predictor usually takes
LIMITS_SLOWDOWN = 5  # of an iteration, when actuator limits are active all along the plan


def allowed_step_time(settings: Settings, dt: float) -> float:
    return dt / _STEPS_PER_PERIOD[settings.formulation] if settings.time_budget == "auto" else settings.time_budget


def segment_time(variables: int, outputs: int, inputs: int, instructions: int) -> float:
    """Estimate the seconds that an iteration spends on one segment of the Riccati recursion."""
    operations = variables**2 * (outputs + inputs / 2 + _SWEEP_PASSES)
    return _SEGMENT_OVERHEAD + _FLOP * operations + _INSTRUCTION * instructions


def model_time(model: Model) -> float:
    """Estimate the seconds that an iteration spends on one segment of `model`."""
    shape, limits = model.shape, model.limits
    sizes = shape.span * np.array([shape.ny, shape.nu, model.outputs.instructions])
    is_limited = np.isfinite([limits.lower, limits.upper, limits.rate, limits.reach]).any()
    return float(segment_time(len(model.indices), *sizes)) * (LIMITS_SLOWDOWN if is_limited else 1)


def multistep_time(rows: int, outputs: int, inputs: int, values: int, bilinear: bool, paper: bool) -> float:
    """Estimate a step's seconds for `rows` Hankel rows. The other counts are totals over the trajectory."""
    iterations = _BILINEAR_ITERATIONS if bilinear else 1
    if paper:  # its budget is nearer to the period, so allow for a transient, which takes twice the iterations
        seconds = _QP_OVERHEAD + _QP_ENTRY * (rows + outputs) ** 2 + _QP_FLOP * (inputs + outputs) ** 3
        return (2 * iterations if bilinear else iterations) * seconds
    operations = 2 * rows * outputs + inputs**2 * (values / 2 + inputs) + bilinear * inputs * outputs**2 / 6
    return _STEP_OVERHEAD + iterations * _FLOP * operations


def step_time_range(settings: Settings, iteration: float, dt: float, is_general: bool) -> tuple[float, float]:
    """Estimate the seconds of a step that converges in one `iteration`, and of the longest step allowed."""
    overhead = _IPOPT_STEP if settings.solver == "ipopt" else _GENERAL_STEP * is_general
    longest = settings.max_iterations * iteration
    if settings.method == "kb-chained":  # only this method fits its iterations to the budget
        longest = min(longest, allowed_step_time(settings, dt))
    return max(iteration, overhead), max(iteration, longest, overhead)


class IterationLimits(NamedTuple):
    """The most iterations in a step. The `warm` ones hold for a step that only continues the last plan."""

    plan: int
    warm_plan: int
    restarts: int  # of multistart
    warm_restarts: int
    terminal: int  # of the terminal cost's Riccati equation


def allocate_iterations(model: Model, settings: Settings, dt: float) -> IterationLimits:
    """Return the iterations that fit in `time_budget`. If that is `auto`, a NARX model's warm steps take few."""
    segments = allowed_step_time(settings, dt) / model_time(model)
    terminal = max(int(segments), _MIN_RICCATI_UPDATES) if settings.terminal == "lqr" else 0
    if model.is_multistep or model.linear:  # a multi-step predictor was already sized for the budget
        return IterationLimits(settings.max_iterations, settings.max_iterations, 0, 0, terminal)
    affordable = max(int(segments / model.shape.steps), 1)
    plan = min(settings.max_iterations, max(affordable // 2, 1))
    restarts = min(affordable - plan, 4 * settings.max_iterations)
    warm = math.ceil(settings.max_iterations / _WARM_SHARE) if settings.time_budget == "auto" else affordable
    return IterationLimits(plan, min(plan, warm), restarts, min(restarts, warm), terminal)


def check_size(past: int, steps: int, span: int, outputs: int, inputs: int) -> None:
    """Raise SettingError if the problem is too large. `span` is the steps in one segment."""
    sizes = (
        ("inputs in one segment", span * inputs, _MAX_SEGMENT_INPUTS),
        ("inputs", steps * inputs, MAX_INPUTS),
        ("values in its history", (past + 1) * (outputs + inputs), _MAX_NARX_HISTORY if span == 1 else _MAX_VALUES),
        ("values in all", (past + 1 + steps) * (outputs + inputs), _MAX_VALUES),
    )
    for what, size, limit in sizes:
        if size > limit:
            raise SettingError(
                f"With {steps} steps ahead and past {past} the problem has {size} {what}; the limit is {limit}. "
                "Shorten horizon, lookahead or past."
            )
