"""The margins that are read from an impulse response are those at which the loop's poles leave the circle."""

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from scipy.linalg import solve_discrete_are

from kb_deepc.judging.stability import MOST_GAIN, margins


def radius(a, b, k, gain=1.0, delay=0):
    nx, nu = b.shape
    size = nx + delay * nu
    loop = np.zeros((size, size))
    loop[:nx, :nx] = a
    if delay:
        loop[:nx, -nu:], loop[nx : nx + nu, :nx], loop[nx + nu :, nx:-nu] = gain * b, -k, np.eye((delay - 1) * nu)
    else:
        loop -= gain * b @ k
    return np.abs(np.linalg.eigvals(loop)).max()


@given(st.integers(0, 2**32 - 1), st.integers(1, 2))
def test_they_are_where_a_random_lqr_loop_turns_unstable(seed, nu):
    rng = np.random.default_rng(seed)
    a, b = np.eye(3) + 0.1 * rng.normal(size=(3, 3)), 0.1 * rng.normal(size=(3, nu))
    p = solve_discrete_are(a, b, np.eye(3), np.eye(nu))
    k = np.linalg.solve(np.eye(nu) + b.T @ p @ b, b.T @ p @ a)
    assume(radius(a, b, k) < 0.96)
    response = [np.zeros((nu, nu)), *(-k @ np.linalg.matrix_power(a - b @ k, n) @ b for n in range(255))]
    decay, (least, most), delay = margins(np.array(response))
    assert decay == pytest.approx(radius(a, b, k), abs=0.12)
    for gain in np.geomspace(max(1.03 * least, 0.02), 0.97 * most, 20):
        assert radius(a, b, k, gain) < 1
    assert least < 0.02 or radius(a, b, k, 0.97 * least) > 1
    assert most > 0.99 * MOST_GAIN or radius(a, b, k, 1.03 * most) > 1
    assume(delay < 40)
    assert radius(a, b, k, delay=int(0.98 * delay)) < 1 < radius(a, b, k, delay=int(1.02 * delay) + 1)


def test_a_response_that_does_not_fade_gives_none():
    assert margins(np.cos(0.3 * np.arange(256))[:, None, None]) == (None, None, None)
