"""Closed-loop performance on the lab's plants, each identified from one realistic recording.

Lower figures are better. Each cell is the worst of the seeds. A run fails if it diverges, or if its inputs chatter
over 5 times as much as the baseline's. Each run has a process of its own, and prints a line to stderr.
"""

import time
import traceback
from concurrent.futures import ThreadPoolExecutor

from ..measuring import in_new_process
from ..report import Table, number, remark, span
from . import CASES, FAR_GOALS, HELD_OUT, NOMINAL
from .trial import Trial, attempt

GROUPS = {"lab": CASES, "held_out": HELD_OUT, "far_goals": FAR_GOALS}
LAB = Table(
    "Case | Figure | Baseline | Ours | Target | Method | `past` | `lookahead` | Build (s) | Peak (MB) | "
    "p99 step / period",
    "lab",
)
UNSEEN = Table("Case | Figure | Ours | Target | Method | Build (s) | p99 step / period", "held_out")
FAR = Table("Case | Goal | Baseline (s) | Ours (s) | Target (s)", "far_goals")


def add_arguments(parser):
    group = parser.get_default("benchmark")
    parser.add_cases(GROUPS[group])
    parser.add_integer("--seeds", [0, 1, 2], "none runs only the baselines", least=0, nargs="*")
    parser.add_switch("--baselines", True)
    parser.add_integer("--jobs", 1, "runs at once; more than the idle cores distort times")
    parser.add_cpu_time(default=True)
    parser.add_settings()
    if group == "lab":
        parser.set_defaults(cases=list(NOMINAL))
    elif group == "held_out":
        parser.set_defaults(seeds=[0], baselines=False, cpu_time=False)


def _trial(case, seed, clock, report):
    """Return the outcome even after an exception: one broken case should not cost the rest of a long run."""
    try:
        outcome = in_new_process(attempt, case, seed, clock)
    except ModuleNotFoundError as error:
        report.skip(case.name, error)
        return Trial(failure="not run")
    except Exception:
        outcome = Trial(failure="crashed", message=traceback.format_exc())
    remark(f"{case.name}, seed {seed}: {outcome}")
    return outcome


def _baseline(case, report):
    try:
        score = in_new_process(case.score_baseline)
    except ModuleNotFoundError as error:
        report.skip(case.name, error)
        return "not run"
    remark(f"{case.name}, baseline: {score}")
    return number(score.figure)


def _row(table, case, baseline, trials, report):
    cells = {"Case": f"`{case.name.removeprefix('held-out/')}`", "Goal": getattr(case, "description", "")}
    cells |= {"Figure": case.unit, "Baseline": baseline, "Target": f"{case.target:g}"}
    if trials:
        worst = max(trials, key=lambda one: one.figure)
        met = report.expect(worst.figure <= case.target)
        cells["Ours"] = (worst.failure or number(worst.figure)) + ("" if met else " **(miss)**")
    if built := [one for one in trials if one.score]:
        cells |= {
            "Method": ", ".join(dict.fromkeys(f"`{one.chosen.method}`" for one in built)),
            "`past`": span([one.chosen.past for one in built]),
            "`lookahead`": span([one.chosen.lookahead for one in built]),
            "Build": f"{max(one.build_seconds for one in built):.1f}",
            "Peak": f"{max(one.peak_mb for one in built):.0f}",
            "p99 step / period": f"{max(one.step_share for one in built):.1%}",
        }
    return [cells.get(heading.partition(" (")[0], "") for heading in table.headings.split(" | ")]  # without its unit


def run(args, report):
    table = next(table for table in (LAB, UNSEEN, FAR) if table.block == args.benchmark)
    clock = time.process_time if args.cpu_time else time.perf_counter
    pool, pending = ThreadPoolExecutor(args.jobs), []
    try:
        for name in args.cases:
            case = GROUPS[args.benchmark][name].with_settings(**args.settings)
            baseline = pool.submit(_baseline, case, report) if args.baselines else None
            pending.append((case, baseline, [pool.submit(_trial, case, seed, clock, report) for seed in args.seeds]))
        rows = [
            _row(table, case, baseline.result() if baseline else "", [one.result() for one in trials], report)
            for case, baseline, trials in pending
        ]
    finally:
        pool.shutdown(cancel_futures=True)
    report.table(table, rows)
