"""The compiled predictor: its regressors, its roll-out and the roll-out's derivatives.

One column of the Hankel matrices, or one live problem, is the vector

    w = (c, s_0, ..., s_{N-1})
    c = (1, z_0, the last `past` changes of z, the last `past` inputs)
    s_i = u_i (x) (1, z_i)   for a bilinear predictor; s_i = u_i for a linear one

so s_i holds the paper's u_i and v_i. The predictor is (z_1, ..., z_N) = w @ gains. It is causal:
s_i has no gain on z_1..z_i, so one pass in time order yields each z_i before s_i needs it.
"""

from typing import NamedTuple

import numpy as np

from kb_deepc.arrays import Array
from kb_deepc.jit import compiled
from kb_deepc.prediction.products import add_rows, dot_rows
from kb_deepc.prediction.program import Program, evaluate


class Layout(NamedTuple):
    """What w is made of. `factors` is the length of (1, z_i) in s_i: 1 for a linear predictor."""

    program: Program
    input_center: Array
    past: int
    horizon: int
    factors: int


@compiled
def context(layout: Layout, history: Array) -> Array:
    """Return c from the first past+1 rows of `history`. Each starts with a state and ends with the input before it."""
    past, nz, nu = layout.past, len(layout.program.results), len(layout.input_center)
    c = np.empty(1 + nz + past * (nz + nu))
    c[0] = 1.0
    now = c[1 : 1 + nz]
    for k in range(past + 1):
        evaluate(layout.program, history[k], now)
        for j in range(nz):
            if k > 0:
                c[1 + k * nz + j] += now[j]
            if k < past:
                c[1 + (k + 1) * nz + j] = -now[j]
        for a in range(nu if k < past else 0):
            c[1 + (past + 1) * nz + k * nu + a] = history[k + 1, a - nu] - layout.input_center[a]
    return c


@compiled
def roll(layout: Layout, gains: Array, c: Array, u: Array) -> Array:
    """Return z_0..z_N (N+1, nz) under the inputs `u` (N, nu), where nz is what `gains` predicts of each."""
    horizon, factors, nu = layout.horizon, layout.factors, u.shape[1]
    nz = gains.shape[1] // horizon
    z = np.zeros((horizon + 1, nz))
    future, s = z.reshape(-1)[nz:], np.empty(nu * factors)
    for k in range(nz):
        z[0, k] = c[1 + k]
    add_rows(future, c, gains, np.int64(0), np.int64(0))
    for i in range(horizon):
        for a in range(nu):
            s[a * factors] = u[i, a] - layout.input_center[a]
            for k in range(factors - 1):
                s[a * factors + 1 + k] = s[a * factors] * z[i, k]
        add_rows(future, s, gains, len(c) + i * len(s), i * nz)
    return z


@compiled
def pull_back(layout: Layout, gains: Array, z: Array, u: Array, slope: Array) -> Array:
    """Return the gradient in `u`, flat, of a function whose gradient in z_1..z_N is `slope`, flat.

    This is the roll-out run backwards, and costs the same. It overwrites `slope`.
    """
    horizon, factors, nu, nz = layout.horizon, layout.factors, u.shape[1], z.shape[1]
    gradient, on_s = np.empty(horizon * nu), np.empty(nu * factors)
    for i in range(horizon - 1, -1, -1):
        dot_rows(on_s, slope, gains, len(gains) - (horizon - i) * len(on_s), i * nz)
        for a in range(nu):
            total = on_s[a * factors]
            for k in range(factors - 1):
                total += on_s[a * factors + 1 + k] * z[i, k]
                if i > 0:
                    slope[(i - 1) * nz + k] += on_s[a * factors + 1 + k] * (u[i, a] - layout.input_center[a])
            gradient[i * nu + a] = total
    return gradient


@compiled
def sensitivity(layout: Layout, gains: Array, z: Array, u: Array) -> Array:
    """Return d(z_1, ..., z_N)/du at the roll-out `z`: one row for each entry of `u`."""
    horizon, factors, nu, nz = layout.horizon, layout.factors, u.shape[1], z.shape[1]
    slope = np.zeros((horizon * nu, horizon * nz))
    through_z, lifted = np.empty((factors - 1, horizon * nz)), np.ones(factors)
    for i in range(horizon):
        at, start = len(gains) - (horizon - i) * nu * factors, i * nz
        for k in range(factors - 1):
            lifted[1 + k] = z[i, k]
        for a in range(nu):  # u_i acts on later states through s_i
            add_rows(slope[i * nu + a], lifted, gains, at + a * factors, start)
        if i == 0 or factors == 1:
            continue
        for a in range(nu):  # so does z_i, and with it every earlier input
            weight = u[i, a] - layout.input_center[a]
            for k in range(nz):
                out, row = np.uint64(k), np.uint64(at + a * factors + 1 + k)
                for j in range(np.uint64(start), np.uint64(horizon * nz)):
                    through_z[out, j] = weight * gains[row, j] + (through_z[out, j] if a else 0.0)
        for earlier in range(i * nu):
            add_rows(slope[earlier], slope[earlier, start - nz : start], through_z, np.int64(0), start)
    return slope


@compiled
def roll_all(layout: Layout, gains: Array, histories: Array, u: Array) -> Array:
    """Return z_1..z_N (B, N, nz) for each of `histories`, as `context` takes them, and inputs `u` (B, N, nu)."""
    out = np.empty((len(u), layout.horizon, gains.shape[1] // layout.horizon))
    for b in range(len(u)):
        z = roll(layout, gains, context(layout, histories[b]), u[b])
        for i in range(layout.horizon):
            for k in range(z.shape[1]):
                out[b, i, k] = z[i + 1, k]
    return out
