"""Run every case study on every data seed."""

import multiprocessing
import signal
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from kb_deepc.arrays import Array
from kb_deepc.paper.cases import ABLATIONS, CASES, OPTIMUM, Case, CaseResult, run_case, settling_step
from kb_deepc.paper.prediction import Forecasts, errors, forecasts

Key = tuple[Case, str, str]  # a case, a method, and an ablation or ""


@dataclass(frozen=True)
class Results:
    """The results of all experiments, with an entry for each seed. The true-model optimum has only one."""

    seeds: Sequence[int]
    runs: dict[Key, list[CaseResult]]
    forecasts: list[Forecasts]

    def costs(self, case: Case, method: str, ablation: str = "") -> Array:
        """Return the closed-loop costs, without the term for the start state."""
        return np.array([result.run.cost() for result in self.runs[case, method, ablation]])

    def settling_steps(self, case: Case, method: str) -> Array:
        return np.array([settling_step(result.run) for result in self.runs[case, method, ""]])

    def forecast_errors(self, inputs: str, model: str, steps: int) -> Array:
        """Return the error of Example 1 for each seed: the median over its trajectories."""
        return np.array([np.median(errors(predicted, inputs, model, steps)) for predicted in self.forecasts])


def run_all(seeds: Sequence[int], jobs: int) -> Results:
    """Run everything in `jobs` processes, with a progress bar. The results do not depend on `jobs`."""
    tasks: list[tuple[Key, int]] = [((case, OPTIMUM, ""), 0) for case in CASES]
    for seed in seeds:
        for case in CASES:
            tasks += [((case, method, ""), seed) for method in (*case.methods, *case.extras)]
            tasks += [((case, method, ablation), seed) for method in case.ablated for ablation in ABLATIONS]
    runs = defaultdict(list)
    with threadpool_limits(1), tqdm(desc="Reproducing", total=len(tasks), unit="run", smoothing=0) as progress:
        for result, (key, _) in zip(_run_each(tasks, jobs), tasks, strict=True):
            runs[key].append(result)
            progress.update()
        return Results(seeds, dict(runs), [forecasts(seed) for seed in seeds])


def _run_each(tasks: list[tuple[Key, int]], jobs: int) -> Iterator[CaseResult]:
    if jobs == 1:
        yield from map(_run, tasks)
        return
    # The workers ignore Ctrl-C: this process receives it, and ends them.
    with multiprocessing.get_context("spawn").Pool(jobs, signal.signal, (signal.SIGINT, signal.SIG_IGN)) as pool:
        yield from pool.imap(_run, tasks)


def _run(task: tuple[Key, int]) -> CaseResult:
    with threadpool_limits(1):
        return run_case(*task[0], task[1])
