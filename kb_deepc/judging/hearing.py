"""Running a controller through the programme on each stand-in, beside a controller that knows that stand-in."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from kb_deepc.arrays import Array
from kb_deepc.control.carried import Carried
from kb_deepc.control.controller import Controller
from kb_deepc.control.problem import Problem
from kb_deepc.data.dataset import Dataset
from kb_deepc.judging.cast import Part, cast
from kb_deepc.judging.programme import Programme
from kb_deepc.judging.witness import expert
from kb_deepc.learning.chain import Chain
from kb_deepc.learning.rehearsal import Run, Yardstick, rehearse
from kb_deepc.learning.stand_in import StandIn
from kb_deepc.learning.trials import Trial
from kb_deepc.prediction.lifting import spread
from kb_deepc.prediction.windows import Windows

_TAIL = 60


class Conduct(NamedTuple):
    error: float
    cost: float
    chatter: float


class Outcome(NamedTuple):
    part: Part
    index: int
    trial: Trial
    run: Run
    ours: Conduct
    own: Conduct
    pilot: Conduct
    calm: Conduct


def hear(controller, data, chain, others, setpoint, tick):
    import time
    t0 = time.process_time()
    carried = Carried(data, controller.asked)
    problem = Problem(controller.settings, data.nx, data.nu, carried)
    size = spread(Windows(chain.fitter.data, chain.settings.horizon, 0, chain.predictor.coordinates.planar).sample())
    pilot = expert(chain, carried, controller.preview)
    yardstick = Yardstick(chain.predictor.coordinates, problem.q[-1], pilot._learnt.ranges.spread[: data.nx])
    trials = Programme(chain, pilot, yardstick).trials(setpoint, (problem.x_min, problem.x_max))
    parts = cast(chain, others)
    main = StandIn(chain.predictor, chain.fitter.data)
    usize = spread(data.inputs)

    def conduct(run, trial):
        if run.lost:
            return Conduct(np.inf, np.inf, np.inf)
        n = len(run.states)
        tail = slice(n // 4, n - 12) if trial.moving else slice(-_TAIL, None)
        off = yardstick.distances(run.states, trial.reference)
        return Conduct(np.sqrt(np.mean(off[tail] ** 2)), np.sqrt(np.mean(off**2)), np.sqrt(np.mean((np.diff(run.inputs[tail], axis=0) / usize) ** 2)))

    t1 = time.process_time()
    pil = [conduct(rehearse(pilot, main, t, i), t) for i, t in enumerate(trials)]
    calm = [conduct(rehearse(pilot, main.calm(), t, i), t) for i, t in enumerate(trials)]
    out, ours_t = [], 0
    for j, part in enumerate(parts):
        own = pilot if part.chain is chain else expert(part.chain, carried, controller.preview)
        for i, t in enumerate(trials):
            a = time.process_time()
            run = rehearse(controller, part.plant, t, i)
            ours_t += time.process_time() - a
            ours = conduct(run, t)
            lazy = ours.error <= 1.3 * pil[i].error and ours.chatter <= 2 * pil[i].chatter
            out.append(Outcome(part, i, t, run, ours, pil[i] if lazy else conduct(rehearse(own, part.plant, t, i), t), pil[i], calm[i]))
    return out, (t1 - t0, ours_t, time.process_time() - t1 - ours_t)
