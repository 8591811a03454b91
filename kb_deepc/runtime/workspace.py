"""All the data of one controller (core/workspace.h). mpc/setup/ builds it."""

from typing import NamedTuple

from kb_deepc.arrays import Array
from kb_deepc.runtime.adaptation import Estimator
from kb_deepc.runtime.estimation import DisturbanceObserver, StateFilter, SteadyInput
from kb_deepc.runtime.governor import Governor, TargetProblem
from kb_deepc.runtime.multistart import Multistart
from kb_deepc.runtime.ocp import Iterate, Ocp
from kb_deepc.runtime.target import Target
from kb_deepc.runtime.terminal_cost import TerminalCost


class Workspace(NamedTuple):
    """The caller fills `measured`, `reference` and `applied`, runs the step, and reads `result`."""

    state: Array
    measured: Array
    reference: Array
    applied: Array
    result: Array
    rest: Array
    row: Array
    ocp: Ocp
    iterate: Iterate
    multistart: Multistart
    admissible: TargetProblem
    governor: Governor
    target: Target
    terminal: TerminalCost
    state_filter: StateFilter
    disturbance: DisturbanceObserver
    steady_input: SteadyInput
    estimator: Estimator
    control_horizon: int
    iterations: int
    warm_iterations: int
