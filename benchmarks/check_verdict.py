"""The verdict of `kb-deepc check` against the true closed loop.

Each variant of a lab case is checked as the command does it, with its page. The controller that was checked then runs
the case's task on the true plant. The targets: no bad controller gets a `yes`, 80% of those that meet their own target
do, and no check takes a minute of the processor's time. The order is shuffled, so a run cut short is a fair sample.
"""

import random
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from kb_deepc.reports.check_page import check_page
from kb_deepc.settings import Settings
from kb_deepc.simulation.assessment import assess
from kb_deepc.validation.acceptance import verdict

from .lab.variants import VARIANTS
from .measuring import in_new_process
from .report import Table

BAD_RATIO, LEAST_SHARE, MOST_SECONDS = 3.0, 0.8, 60.0
GOOD, BETWEEN, BAD, NOT_BUILT = KINDS = "Meets its target", "Lies between", "Bad", "No controller can be built"
ANSWERS = "yes", "marginal", "no"
RUNS = Table("Variant | The true loop | Figure over target | Verdict | Settled | Check (s) | Reason")
COUNTS = Table("The true loop | `yes` | `marginal` | `no`", "check_verdict")
TIMES = Table("Variants checked | Median (s) | Longest (s) | Over a minute", "check_verdict time")


class Result(NamedTuple):
    name: str
    kind: str
    figure: str
    answer: str
    runs: str
    seconds: float
    reason: str


def check_and_run(variant, seed, baseline):
    data, started = variant.record(seed), time.process_time()
    with np.errstate(all="ignore"):
        found = assess(data, Settings.parse(variant.settings), setpoint=variant.setpoint, node=variant.config)
        check_page(found, variant.name)
    seconds = time.process_time() - started
    (answer, reason), kind, figure = verdict(found), NOT_BUILT, ""
    if found.controller:
        score, case = variant.score(found.controller), variant.case
        vars(case)["baseline"] = baseline  # spares working it out in every process
        bad = not score.figure <= BAD_RATIO * max(case.target, baseline.figure)
        kind = BAD if bad else GOOD if case.judge(score) <= case.target else BETWEEN
        figure = f"{score.figure / case.target:.2g}" + ", chatters" * bool(case.chatters(score))
    runs = found.monte_carlo.counted if found.monte_carlo else []
    tally = f"{sum(one.settled for one in runs)} of {len(runs)}" if runs else ""
    return Result(variant.name, kind, figure.replace("inf", "diverged"), answer, tally, seconds, reason)


def add_arguments(parser):
    parser.add_cases(VARIANTS)
    parser.add_integer("--seed", 3, "of the recordings; nothing was tuned on the default", least=0)
    parser.add_integer("--jobs", 1)


def run(args, report):
    variants, baselines, results = [VARIANTS[name] for name in args.cases], {}, []
    random.Random(0).shuffle(variants)

    def row(variant):
        if variant.case.name not in baselines:
            baselines[variant.case.name] = in_new_process(variant.case.score_baseline)
        result = in_new_process(check_and_run, variant, args.seed, baselines[variant.case.name])
        results.append(result)
        return result._replace(seconds=round(result.seconds))

    with ThreadPoolExecutor(args.jobs) as pool:
        report.table(RUNS, pool.map(row, variants))
    counts, seconds = Counter((one.kind, one.answer) for one in results), [one.seconds for one in results]
    slow = sum(one > MOST_SECONDS for one in seconds)
    report.table(COUNTS, ([kind, *(counts[kind, answer] for answer in ANSWERS)] for kind in KINDS))
    report.table(TIMES, [(len(results), f"{np.median(seconds):.0f}", f"{max(seconds):.0f}", slow)])
    report.expect(counts[GOOD, "yes"] >= LEAST_SHARE * sum(counts[GOOD, answer] for answer in ANSWERS))
    report.expect(counts[BAD, "yes"] == 0 and slow == 0)
