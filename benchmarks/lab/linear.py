"""Linear designs on a true model, for baselines."""

import numpy as np
from scipy.linalg import solve_discrete_are

NUDGE = 1e-5  # of central differences: between their rounding error and their truncation error


def linearise(advance, nx, nu):
    """Return A and B of `advance(x, u)`, the state one period later, about zero."""
    nudges = NUDGE * np.eye(nx + nu)
    columns = [advance(nudge[:nx], nudge[nx:]) - advance(-nudge[:nx], -nudge[nx:]) for nudge in nudges]
    return np.hsplit(np.transpose(columns) / (2 * NUDGE), [nx])


def delayed(a, b, delay):
    """Return A and B with the commands under way as further states, oldest first."""
    nx, nu = b.shape
    size = nx + delay * nu
    both = np.eye(size, size + nu, nu)
    both[:nx] = 0
    both[:nx, : nx + nu] = np.hstack([a, b])
    return np.hsplit(both, [size])


class Lqr:
    """The LQR law for diagonal weights, within `limit`, which allows for its own commands that are under way."""

    def __init__(self, a, b, q, r, delay, limit):
        nu = b.shape[1]
        a, b = delayed(a, b, delay)
        q, r = np.diag(np.r_[q, np.zeros(delay * nu)]), r * np.eye(nu)
        cost_to_go = solve_discrete_are(a, b, q, r)
        self._gain = np.linalg.solve(r + b.T @ cost_to_go @ b, b.T @ cost_to_go @ a)
        self._under_way, self._limit = np.zeros(delay * nu), limit

    def command(self, error, added=0.0):
        """Return the command for a state's `error`, with `added` on top, and take it as sent."""
        return self.send(added - self._gain @ np.r_[error, self._under_way])

    def send(self, u):
        """Return `u` within the limit, and take it as sent."""
        u = np.clip(np.atleast_1d(u), -self._limit, self._limit)
        self._under_way = np.r_[self._under_way, u][len(u) :]
        return u
