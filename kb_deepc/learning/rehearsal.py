"""Running a controller on stand-in plants before it meets the real one."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from kb_deepc.arrays import Array
from kb_deepc.control.carried import Carried
from kb_deepc.control.controller import Controller
from kb_deepc.control.problem import Problem
from kb_deepc.learning.chain import Chain
from kb_deepc.learning.finalist import Finalist
from kb_deepc.learning.stand_in import StandIn, Trial, draw_trials
from kb_deepc.prediction.coordinates import Coordinates
from kb_deepc.prediction.frame import wrap

_TRIALS = 6
_STEPS = 160
_WORST_RATIO = 30.0  # what a lost run counts as, against one that is not


class Run(NamedTuple):
    """States 1..n and the inputs that led to them. A run that was `lost` ends early."""

    states: Array
    inputs: Array
    lost: bool


def rehearse(controller: Controller, plant: StandIn, trial: Trial, seed: int) -> Run:
    """Close the loop for as long as the trial's reference lasts."""
    states, inputs = np.zeros(trial.reference.shape), np.zeros(trial.inputs.shape)
    moving = bool(np.ptp(trial.reference, axis=0).any())
    controller.reset()
    x: Array | None = plant.start(trial, seed)
    for k in range(len(states)):
        assert x is not None
        inputs[k] = controller.step(
            x, trial.reference[k:] if moving else trial.reference[0], None if k else trial.u[-1]
        ).u
        if (x := plant.step(inputs[k])) is None:
            return Run(states[:k], inputs[:k], True)
        states[k] = x
    return Run(states, inputs, False)


def errors(run: Run, trial: Trial, coordinates: Coordinates) -> Array:
    """Return the run's states less the reference, with angles and quaternions the short way round."""
    reference = trial.reference[: len(run.states)]
    error = run.states - reference
    for index in (index for index in coordinates.turning if index < coordinates.nx):
        error[:, index] = wrap(error[:, index])
    for group in map(list, coordinates.quaternions):
        side = np.sign((run.states[:, group] * reference[:, group]).sum(axis=1, keepdims=True))
        error[:, group] = run.states[:, group] - side * reference[:, group]
    return error


def relative_costs(
    chain: Chain, finalists: Sequence[Finalist], carried: Carried, tick: Callable[[], object]
) -> list[float]:
    """Return each finalist's cost over the first one's: the geometric mean over the same trials.

    The stand-ins are the chain, fitted to each half of the data.
    """
    data = chain.fitter.data
    problem = Problem(chain.settings, data.nx, data.nu, carried)
    trials = draw_trials(chain.predictor, data, chain.settings.horizon, _STEPS, _TRIALS, (problem.u_min, problem.u_max))
    plants = [StandIn(predictor, data) for predictor in chain.halves()]
    costs = np.zeros((len(finalists), len(trials)))
    for row, finalist in zip(costs, finalists, strict=True):
        controller = Controller(finalist.learnt, carried, finalist.settings)
        for index, trial in enumerate(trials):
            run = rehearse(controller, plants[index % len(plants)], trial, index)
            error, push = errors(run, trial, chain.predictor.coordinates), run.inputs - trial.inputs[: len(run.inputs)]
            cost = ((error @ problem.q[-1]) * error).sum() + ((push @ problem.r[-1]) * push).sum()
            row[index] = 1e300 if run.lost else cost + 1e-300
            tick()
    ratios = np.clip(np.log(costs) - np.log(costs[0]), -np.log(_WORST_RATIO), np.log(_WORST_RATIO))
    return [float(ratio) for ratio in np.exp(ratios.sum(axis=1) / max(len(trials), 1))]
