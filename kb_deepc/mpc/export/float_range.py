"""Refuses single precision for a controller whose numbers would overflow a float."""

import numpy as np

from kb_deepc.arrays import Array
from kb_deepc.errors import SettingError
from kb_deepc.runtime.tape import Tape
from kb_deepc.runtime.workspace import Workspace

_LARGEST = 1e30  # a float ends at 3e38. The rest is room for long sums, and for a plant far from its recording


def check_float_range(work: Workspace) -> None:
    """Raise SettingError if a number is too large at the edge of the data. Small units make large coefficients."""
    model, objective = work.ocp.model, work.ocp.objective
    edge = np.abs(model.center) + model.std
    variables = np.r_[edge[model.indices % model.shape.width], np.zeros(model.shape.ny), model.weights]
    sizes = {
        "variances of the signals": np.r_[model.std**2, model.std**-2],
        "weights of the cost": np.r_[objective.weights, objective.scale, 1 / objective.scale],
        "terms of the model": np.r_[_registers(model.outputs, variables), _registers(model.layout.tape, edge)],
        "sums of squares of `adapt`": np.r_[work.estimator.fit.penalty.ravel(), 1 / work.estimator.levels],
    }
    for what, values in sizes.items():
        if (largest := np.abs(values[np.isfinite(values)]).max(initial=0)) > _LARGEST:
            raise SettingError(
                f"The {what} need the number {largest:.0e}, which is too much for single precision. Give the "
                "recording and the weights in units that bring them nearer to 1, or export in double precision."
            )


def _registers(tape: Tape, variables: Array) -> Array:
    """Return every constant and intermediate result."""
    return tape._replace(results=np.arange(len(tape.constants)))(variables)
