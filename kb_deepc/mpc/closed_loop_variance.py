"""The stationary covariance S of the closed loop under noise, which sizes a steady state's constraint margins.

    S = A S A' + W

A is the linearised predictor under the terminal cost's LQR gain, and W the covariance of the one-step errors. This
discrete Lyapunov equation is solved by doubling.
"""

import numpy as np

from kb_deepc.arrays import Array
from kb_deepc.mpc.identified_model import IdentifiedModel
from kb_deepc.runtime.ocp import Ocp
from kb_deepc.runtime.terminal_cost import TerminalCost

_DOUBLINGS = 8  # the sum covers 2^8 steps, so that it stays finite for a state that nothing stabilises


@np.errstate(all="ignore")
def closed_loop_std(ocp: Ocp, terminal: TerminalCost, identified: IdentifiedModel) -> Array:
    """Return the standard deviation (nx,) of each plan's first state, or zeros if there is no terminal cost."""
    shape, indices, inputs = ocp.model.shape, ocp.model.indices, ocp.riccati.inputs
    factor, window = np.triu(terminal.factor, 1), indices[inputs:].astype(int)
    np.fill_diagonal(factor, 1 / np.diag(terminal.factor))  # factors keep their diagonal inverted
    if not terminal.updates or not np.isfinite(factor).all():
        return np.zeros(shape.nx)
    variables = np.vstack([-np.linalg.solve(factor[:, :inputs], factor[:, inputs:]), np.eye(len(window))])
    (jacobian,) = ocp.riccati.pattern.dense(terminal.jacobian[None])
    entries, sources = np.vstack([variables, jacobian @ variables]), ocp.riccati.slots[window + shape.width]
    variance = identified.covariance[:, 0, 0] + (identified.noise * identified.filter_gain) ** 2
    noise_map = np.eye(len(entries), shape.nx, -len(indices))[sources] * np.sqrt(variance)
    transition, covariance = entries[sources], noise_map @ noise_map.T
    for _ in range(_DOUBLINGS):
        covariance, transition = covariance + transition @ covariance @ transition.T, transition @ transition
    states = entries[len(indices) : len(indices) + shape.nx]
    return np.asarray(np.sqrt(np.nan_to_num(np.abs(np.diag(states @ covariance @ states.T)))))
