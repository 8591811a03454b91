"""Run generated C on an emulated Cortex-M4F: ours in single precision, beside TinyMPC's and OSQP's.

It needs benchmarks/requirements.txt, QEMU and Arm's GCC. TinyMPC asks for an old SciPy, which it does not need, so:

    apt install qemu-system-arm gcc-arm-none-eabi libnewlib-arm-none-eabi libstdc++-arm-none-eabi-newlib
    pip install --no-deps tinympc==0.0.8

The firmware is the controller in the lab's own closed loop, on the true plant. Every step counts, the cold ones too.
The counts of instructions are exact. QEMU does not model cycles, so the rate assumes 1.5 cycles an instruction at
168 MHz. Flash and RAM are the whole firmware's, with the peaks of its stack and heap.
All sides are compiled with -O2 and fused multiply-adds.

Ours is identified from the case's recording. The peers get the true plant linearised at the goal, its true delay, our
lookahead, weights and bounds, a Riccati terminal cost, single precision, warm starts, and a Kalman filter where that
helps. Their rho and their cap on iterations were tuned on the true plant, at the default lookahead. A linear model
does not hold for the swing-up, and no input moves the linearised base sideways, so those rows show only what the
solvers cost. `balance` and `quadrotor` compare like with like.
"""

import tempfile
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from kb_deepc import make_controller

from ..lab import CASES
from ..lab.case import Case, Score
from ..report import Table, number, remark
from .emulator import Firmware, Memory, Step, require_tools
from .linear_mpc import NAME
from .tasks import TASKS, linear_problem

CLOCK, CYCLES_PER_INSTRUCTION = 168e6, 1.5
SIDES = ("ours", "tinympc", "osqp")
FIGURES = Table(
    "Case | Controller | Figure | Instructions a step (thousands): median / p99 / worst | "
    "Their rates at 168 MHz (Hz) | "
    "Flash (kB) | RAM (kB)",
    "microcontroller",
)


class Recorded:
    """Firmware as a controller of the lab, which keeps its `steps`."""

    def __init__(self, firmware: Firmware) -> None:
        self._firmware, self.preview, self.reset = firmware, firmware.preview, firmware.reset
        self.steps: list[Step] = []

    def step(self, x, reference) -> Step:
        self.steps.append(self._firmware.step(x, reference))
        return self.steps[-1]


class Outcome(NamedTuple):
    score: Score
    steps: list[Step]
    memory: Memory

    def cells(self) -> tuple[str, ...]:
        counts = np.percentile([step.instructions for step in self.steps], [50, 99, 100])
        rates = " / ".join(number(CLOCK / CYCLES_PER_INSTRUCTION / count) for count in counts)
        sizes = (number(size / 1e3) for size in (self.memory.flash, self.memory.ram))
        return " / ".join(number(count / 1e3) for count in counts), rates, *sizes

    def __str__(self) -> str:
        unsolved = sum(step.status != 0 for step in self.steps)
        sizes = ", ".join(f"{name} {size}" for name, size in self.memory._asdict().items())
        return f"{self.score}; {unsolved} of {len(self.steps)} steps not optimal; bytes of {sizes}"


def measure(case: Case, name: str, export: Callable[[Path], Sequence[str]]) -> Outcome:
    """Score the controller `name`. `export(folder)` writes it, and returns the compiler's flags for it."""
    with tempfile.TemporaryDirectory() as folder, Firmware(folder, name, export(Path(folder))) as firmware:
        controller = Recorded(firmware)
        return Outcome(case.score(controller), controller.steps, firmware.memory())


def compare(case: Case, args, report) -> Iterator[tuple[str, ...]]:
    """Yield the case's rows."""
    task, data = TASKS[case.name], case.record()
    controller = make_controller(data, **case.settings | args.settings)
    title = f"`{case.name}`, {1 / data.dt:g} Hz ({case.unit})"

    def export(folder):
        controller.to_c(folder, name="ours", precision="single")
        return []

    if "ours" in args.sides:
        remark(f"{case.name}, ours in Python: {case.score(controller)}.")
        outcome = measure(case, "ours", export)
        remark(f"{case.name}, ours ({controller.settings.method}, lookahead {controller.preview}): {outcome}.")
        figure = case.judge(outcome.score)
        yield title, "Ours", report.cell(number(figure), figure <= case.target), *outcome.cells()
        title = ""

    problem = linear_problem(case.name, controller.preview)
    for peer in (peer for peer in task.peers if peer.title.lower() in args.sides):
        try:
            outcome = measure(case, NAME, partial(peer.export, problem))
        except ModuleNotFoundError as error:
            report.skip(f"{peer.title} on {case.name}", error)
            continue
        remark(f"{case.name}, {peer}: {outcome}.")
        figure = case.judge(outcome.score)
        caveat = f" ({task.caveat})" if task.caveat and figure > case.target else ""
        yield title, peer.title, number(figure) + caveat, *outcome.cells()
        title = ""


def add_arguments(parser):
    parser.add_cases(TASKS)
    parser.add_argument("--sides", nargs="+", choices=SIDES, default=list(SIDES), help="the controllers to run")
    parser.add_settings(("method", "lifting", "horizon", "lookahead", "past", "max_iterations", "time_budget"))


def run(args, report):
    require_tools()
    with threadpool_limits(1):
        rows = [row for name in args.cases for row in compare(CASES[name], args, report)]
    report.table(FIGURES, rows)
