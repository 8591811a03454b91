"""The compiled predictor: its regressors, its roll-out and the roll-out's Jacobian.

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
from kb_deepc.prediction.program import Program, evaluate


class Layout(NamedTuple):
    """What w is made of. `factors` is the length of (1, z_i) in s_i: 1 for a linear predictor."""

    program: Program
    input_center: Array
    past: int
    horizon: int
    factors: int


@compiled
def context(layout: Layout, x: Array, u: Array) -> Array:
    """Return c from the first past+1 rows of the states `x` and the first `past` rows of the inputs `u`."""
    past, nz, nu = layout.past, len(layout.program.results), u.shape[1]
    c = np.empty(1 + nz + past * (nz + nu))
    c[0] = 1.0
    now = c[1 : 1 + nz]
    for k in range(past + 1):
        evaluate(layout.program, x[k], now)
        for j in range(nz):
            if k > 0:
                c[1 + k * nz + j] += now[j]
            if k < past:
                c[1 + (k + 1) * nz + j] = -now[j]
        for a in range(nu if k < past else 0):
            c[1 + (past + 1) * nz + k * nu + a] = u[k, a] - layout.input_center[a]
    return c


@compiled
def add_rows(total: Array, weights: Array, rows: Array, first: int, start: int) -> None:
    """total[start:] += weights @ rows[first:first + len(weights), start:]: where nearly all the time goes."""
    out, count = total[start:], len(weights)
    for k in range(0, count - 3, 4):  # four rows in one pass, to load and store `out` less often
        a, b, c, d = weights[k], weights[k + 1], weights[k + 2], weights[k + 3]
        p, q = rows[first + k][start:], rows[first + k + 1][start:]
        r, s = rows[first + k + 2][start:], rows[first + k + 3][start:]
        for j in range(len(out)):
            out[j] += a * p[j] + b * q[j] + c * r[j] + d * s[j]
    for k in range(count - count % 4, count):
        a, p = weights[k], rows[first + k][start:]
        for j in range(len(out)):
            out[j] += a * p[j]


@compiled
def roll(layout: Layout, gains: Array, c: Array, u: Array) -> Array:
    """Return (z_0, ..., z_N), flat, under the inputs `u` (N, nu). Each z has as many entries as `gains` predicts."""
    horizon, factors, nu = layout.horizon, layout.factors, u.shape[1]
    nz = gains.shape[1] // horizon
    z = np.zeros((horizon + 1) * nz)
    for k in range(nz):
        z[k] = c[1 + k]
    future = z[nz:]
    add_rows(future, c, gains, np.int64(0), np.int64(0))
    s = np.empty(nu * factors)
    for i in range(horizon):
        for a in range(nu):
            s[a * factors] = u[i, a] - layout.input_center[a]
            for k in range(factors - 1):
                s[a * factors + 1 + k] = s[a * factors] * z[i * nz + k]
        add_rows(future, s, gains, len(c) + i * len(s), i * nz)
    return z


@compiled
def sensitivity(layout: Layout, gains: Array, z: Array, u: Array) -> Array:
    """Return d(z_1, ..., z_N)/du at the roll-out `z`: one row for each entry of `u`."""
    horizon, factors, nu = layout.horizon, layout.factors, u.shape[1]
    nz = gains.shape[1] // horizon
    first = len(gains) - horizon * nu * factors
    slope = np.zeros((horizon * nu, horizon * nz))
    through_z = np.empty((factors - 1, horizon * nz))
    lifted = np.ones(factors)
    for i in range(horizon):
        at, start = first + i * nu * factors, i * nz
        for k in range(factors - 1):
            lifted[1 + k] = z[start + k]
        for a in range(nu):  # u_i acts on later states through s_i
            add_rows(slope[i * nu + a], lifted, gains, at + a * factors, start)
        if i == 0 or factors == 1:
            continue
        for k in range(nz):  # so does z_i, and with it every earlier input
            out = through_z[k][start:]
            for j in range(len(out)):
                out[j] = 0.0
            for a in range(nu):
                weight, row = u[i, a] - layout.input_center[a], gains[at + a * factors + 1 + k][start:]
                for j in range(len(out)):
                    out[j] += weight * row[j]
        for earlier in range(i * nu):
            add_rows(slope[earlier], slope[earlier][start - nz : start], through_z, np.int64(0), start)
    return slope


@compiled
def roll_all(layout: Layout, gains: Array, x: Array, u: Array) -> Array:
    """Return z_1..z_N, flat, for each history in `x` (B, past+1, nx) and inputs `u` (B, past+N, nu)."""
    out = np.empty((len(x), gains.shape[1]))
    for b in range(len(x)):
        z = roll(layout, gains, context(layout, x[b], u[b]), u[b][layout.past :])
        for j in range(out.shape[1]):
            out[b, j] = z[len(z) - out.shape[1] + j]
    return out
