"""One case on one recording: the score, and what the controller cost in time and memory."""

import math
import resource
import sys
import time
from dataclasses import dataclass

import numpy as np
from threadpoolctl import threadpool_limits

from kb_deepc import KbDeepcError, make_controller
from kb_deepc.settings import Settings

from .case import Case, Score

MAXRSS_PER_MB = 1e6 if sys.platform == "darwin" else 1e6 / 1024


@dataclass(frozen=True)
class Trial:
    """The outcome of one run. If its `figure` is infinite, `failure` says why in a word, and `message` may say more.

    `peak_mb` is the whole process's peak by the end of the build, with Python and the simulator.
    `step_share` is the 99th percentile of a step's time, over the period.
    """

    figure: float = math.inf
    failure: str = ""
    message: str = ""
    score: Score | None = None
    chosen: Settings | None = None
    build_seconds: float = math.nan
    peak_mb: float = math.nan
    step_share: float = math.nan

    def __str__(self) -> str:
        chosen = self.chosen and f"{self.chosen.method}, past {self.chosen.past}, lookahead {self.chosen.lookahead}"
        return "; ".join(str(part) for part in (self.failure, self.message, self.score, chosen) if part)


class Timed:
    """A controller that records the `seconds` of each of its steps."""

    def __init__(self, controller, clock=time.perf_counter):
        self._controller, self._clock, self.seconds = controller, clock, []

    def __getattr__(self, name):
        return getattr(self._controller, name)

    def step(self, x, reference):
        started = self._clock()
        plan = self._controller.step(x, reference)
        self.seconds.append(self._clock() - started)
        return plan


def attempt(case: Case, seed: int, clock=time.perf_counter) -> Trial:
    """Record, build and score. For `peak_mb` to be this trial's own, call it in a new process."""
    with threadpool_limits(1):
        try:
            data = case.record(seed)
            started = clock()
            controller = Timed(make_controller(data, **case.settings), clock)
            build_seconds = clock() - started
        except KbDeepcError as error:
            return Trial(failure="refused", message=str(error))
        peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / MAXRSS_PER_MB
        score = case.score(controller)
    return Trial(
        figure=case.judge(score),
        failure="diverged" if not math.isfinite(score.figure) else "chatters" if case.chatters(score) else "",
        score=score,
        chosen=controller.settings,
        build_seconds=build_seconds,
        peak_mb=peak_mb,
        step_share=np.percentile(controller.seconds, 99) / data.dt,
    )
