"""The lab's cases with exported code in the loop, compiled for this machine.

In double precision the code runs beside Python on the same states, and their inputs are compared. In single precision
it controls the true plant. It does so again with a vehicle's positions moved to UTM coordinates, if the model has
found positions that the dynamics do not depend on. A false alarm of the guards on the state fails a run.
"""

import math

import numpy as np
from threadpoolctl import threadpool_limits

from kb_deepc import make_controller

from ..lab import CASES
from ..report import Table, number, remark
from .host import Exported

UTM = (500_000.0, 5_400_000.0)  # metres east and north
VEHICLES = ("base", "quadrotor", "car", "balance")  # how the names of their cases begin
FAULTS = {"FAILED", "REFUSED", "IMPLAUSIBLE_STATE", "FROZEN_STATE", "LOST_STATE", "OUTSIDE_LIMITS"}
FIGURES = Table("Case | Python | Double: input difference | Single | Single at UTM | Target | RAM (kB)", "exported")


class Compared:
    """Python's controller, with the `exported` one beside it. `difference` is the largest between their inputs."""

    def __init__(self, controller, exported: Exported) -> None:
        self._controller, self._exported, self.preview, self.difference = controller, exported, controller.preview, 0.0

    def reset(self) -> None:
        self._controller.forget()  # as the reset of exported code does
        self._exported.reset()

    def step(self, x, reference):
        plan = self._controller.step(x, reference)
        self.difference = np.abs(plan.u - self._exported.step(x, reference).u).max(initial=self.difference)
        return plan


def positions(controller) -> np.ndarray:
    """Return up to two states that the dynamics do not depend on, other than angles."""
    model = controller._work.ocp.model
    return np.setdiff1d(np.flatnonzero(model.free), model.angles)[: len(UTM)]


def _figure(case, exported: Exported, report) -> str:
    exported.statuses.clear()
    score = case.score(exported)
    remark(f"{case.name}, single at {exported.offset.max():g}: {score}; {dict(exported.statuses)}.")
    figure = math.inf if FAULTS & exported.statuses.keys() else case.judge(score)
    return report.cell(number(figure), figure <= case.target)


def _row(case, report) -> tuple[str, ...]:
    controller = make_controller(case.record(), **case.settings)
    compared, single = Compared(controller, Exported(controller, "double")), Exported(controller, "single")
    python, near, far = case.judge(case.score(compared)), _figure(case, single, report), ""
    if case.name.startswith(VEHICLES) and len(moved := positions(controller)):
        single.offset[moved] = UTM[: len(moved)]
        far = _figure(case, single, report)
    difference = report.cell(number(compared.difference, 2), compared.difference <= 1e-9)
    return f"`{case.name}`", number(python), difference, near, far, f"{case.target:g}", f"{single.ram / 1e3:.0f}"


def _rows(names, report):
    for name in names:
        try:
            yield _row(CASES[name], report)
        except ModuleNotFoundError as error:
            report.skip(name, error)


def add_arguments(parser):
    parser.add_cases(CASES)


def run(args, report):
    with threadpool_limits(1):
        report.table(FIGURES, _rows(args.cases, report))
