"""Control quality on plants that are recorded as a real lab records them: python -m benchmarks.lab

The simulators need `pip install -r benchmarks/requirements.txt`. Lower figures are better. Each cell is the worst of
the seeds, and a run whose inputs chatter over 5 times as much as the baseline's counts as lost. Each trial has a
process of its own, and prints a line to stderr. The exit code is 1 if a case misses its target.
"""

import argparse
import math
import multiprocessing
import sys
import time
import traceback
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

from kb_deepc import KbDeepcError
from kb_deepc.cli.options import add_settings, given_settings
from kb_deepc.settings import Settings

from . import CASES, HELD_OUT
from .trial import Trial, attempt, warm_up

COLUMNS = ("Case", "Figure", "Baseline", "Ours", "Target", "Method, past, lookahead")
COLUMNS += ("Longest build (s)", "Peak (MB)", "p99 step / period")


def in_new_process(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(function, *arguments).result()


def trial(case, seed, clock):
    """Return the outcome, whatever happens: one broken case should not cost the rest of a long run."""
    try:
        outcome = in_new_process(attempt, case, seed, clock)
    except ModuleNotFoundError as error:
        outcome = Trial(failure="not run", message=_not_installed(error))
    except Exception:
        outcome = Trial(failure="crashed", message=traceback.format_exc())
    print(f"{case.name}, seed {seed}: {outcome}", file=sys.stderr, flush=True)
    return outcome


def baseline_cell(case):
    try:
        score = in_new_process(case.score_baseline)
    except ModuleNotFoundError as error:
        print(f"{case.name}, baseline: {_not_installed(error)}", file=sys.stderr, flush=True)
        return "not run"
    print(f"{case.name}, baseline: {score}", file=sys.stderr, flush=True)
    return _number(score.figure)


def _not_installed(error):
    return f"{error.name} is not installed. See benchmarks/requirements.txt."


def misses(case, trials):
    return any(one.figure > case.target for one in trials)


def row(case, baseline, trials):
    ours, costs = "", [""] * 4
    if trials:
        worst = max(trials, key=lambda one: one.figure)
        ours = (worst.failure or _number(worst.figure)) + " **(miss)**" * misses(case, trials)
    if built := [one for one in trials if one.score]:
        costs = [
            " / ".join(dict.fromkeys(one.chosen for one in built)),
            f"{max(one.build_seconds for one in built):.1f}",
            f"{max(one.peak_mb for one in built):.0f}",
            f"{max(one.step_share for one in built):.1%}",
        ]
    return _line([f"`{case.name}`", case.unit, baseline, ours, f"{case.target:g}", *costs])


def _number(value):
    return f"{float(f'{value:.3g}'):g}" if math.isfinite(value) else "lost"


def _line(cells):
    return f"| {' | '.join(cells)} |"


def select(prefixes, exact):
    """Return the cases that `prefixes` name. Raises ValueError for one that names none."""
    selected = {}
    for prefix in prefixes:
        group = HELD_OUT if prefix.startswith("held-out") else CASES  # so that none of those runs by accident
        names = [name for name in group if (name == prefix if exact else name.startswith(prefix))]
        if not names:
            raise ValueError(f"No case is named by '{prefix}'. The cases are: {', '.join(CASES | HELD_OUT)}.")
        selected |= {name: group[name] for name in names}
    return list((selected or CASES).values())


def main():
    parser = argparse.ArgumentParser(
        "python -m benchmarks.lab", description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("prefixes", nargs="*", metavar="CASE_PREFIX", help="default: all but those under held-out/")
    parser.add_argument("--exact", action="store_true", help="take each prefix as a whole name")
    parser.add_argument("--seeds", nargs="*", type=int, default=[0], help="of the recordings; none runs no controller")
    parser.add_argument("--jobs", type=int, default=1, help="trials at once; more than the idle cores spoil the times")
    parser.add_argument("--baselines", action="store_true", help="run the baselines too")
    parser.add_argument("--cpu-time", action="store_true", help="leave out waits for the processor, on a busy machine")
    add_settings(parser)
    args = parser.parse_args()
    if args.jobs < 1 or any(seed < 0 for seed in args.seeds):
        parser.error("--jobs must be at least 1, and --seeds at least 0.")
    try:
        settings = given_settings(args)
        Settings.parse(settings)
        cases = [case.with_settings(**settings) for case in select(args.prefixes, args.exact)]
    except (KbDeepcError, ValueError) as error:
        parser.error(str(error))
    if args.seeds:
        in_new_process(warm_up)  # so that no trial's peak is the compiler's
    clock = time.process_time if args.cpu_time else time.perf_counter

    pool, pending = ThreadPoolExecutor(args.jobs), []
    try:
        for case in cases:
            baseline = pool.submit(baseline_cell, case) if args.baselines else None
            pending.append((case, baseline, [pool.submit(trial, case, seed, clock) for seed in args.seeds]))
        results = [
            (case, baseline.result() if baseline else "", [one.result() for one in trials])
            for case, baseline, trials in pending
        ]
    finally:
        pool.shutdown(cancel_futures=True)
    print(_line(COLUMNS), _line(["---"] * len(COLUMNS)), *(row(*result) for result in results), sep="\n")
    missed = [case.name for case, _, trials in results if misses(case, trials)]
    if args.seeds:
        print(f"\nMissed: {', '.join(missed) or 'none'}.")
    return 1 if missed else 0


if __name__ == "__main__":
    sys.exit(main())
