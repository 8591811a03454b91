"""The export of predictors as CasADi functions, for `Controller.to_casadi`. The results equal those of `predict`."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import TypeAlias

import casadi
import numpy as np

from kb_deepc.arrays import Array
from kb_deepc.expressions.algebra import variables
from kb_deepc.mpc.predictors.base import Predictor
from kb_deepc.mpc.predictors.implicit import ImplicitPredictor
from kb_deepc.mpc.predictors.linearised import LinearisedPredictor
from kb_deepc.mpc.predictors.multistep import MultistepPredictor
from kb_deepc.mpc.predictors.narx import NarxPredictor
from kb_deepc.runtime.actuator_limits import ActuatorLimits
from kb_deepc.runtime.tape import Tape, assemble

Symbolic: TypeAlias = casadi.SX | casadi.MX
Samples = list[Symbolic]  # a column vector for each sample, oldest first

MAX_SX_UNKNOWNS = 150  # in an implicit predictor's linear system: written out as SX, a larger one takes gigabytes
_OPERATIONS = {  # CasADi has the others under the same names, as functions of one operand
    "/": lambda a, b: a / b,
    "^": casadi.power,
    "atan2": casadi.atan2,
    "wrap": lambda a, _: _wrap(a),
    "abs": lambda a, _: casadi.fabs(a),
}


def horizon_function(predictor: Predictor, nx: int, horizon: int) -> casadi.Function:
    """Return (x (past+1, nx), u (past+horizon, nu)) -> states (horizon, nx)."""
    kind = casadi.SX
    if isinstance(predictor, ImplicitPredictor) and predictor.regressors.bilinear:
        kind = casadi.MX if predictor.gains.shape[1] > MAX_SX_UNKNOWNS else casadi.SX
    x, u = kind.sym("x", predictor.past + 1, nx), kind.sym("u", predictor.past + horizon, len(predictor.limits.rate))
    history, inputs = casadi.horzsplit(x.T), casadi.horzsplit(u.T)
    if isinstance(predictor, NarxPredictor):
        states = _narx(predictor, history, [inputs[0], *inputs], 0)
    else:
        states = _multistep(predictor, history, inputs)
    return casadi.Function("predict", [x, u], [casadi.horzcat(*states).T], ["x", "u"], ["states"])


def step_function(predictor: Predictor, nx: int) -> casadi.Function:
    """Return (z, u) -> the next z, where z holds the states and then the earlier inputs, each newest first."""
    past, nu = predictor.past, len(predictor.limits.rate)
    past_inputs = max(past, int(np.isfinite(predictor.limits.rate).any()))  # a rate limit needs the last input
    z, u = casadi.SX.sym("z", (past + 1) * nx + past_inputs * nu), casadi.SX.sym("u", nu)
    parts = casadi.vertsplit(z, np.cumsum([0, *[nx] * (past + 1), *[nu] * past_inputs]).tolist())
    states, inputs = parts[past::-1], [*parts[:past:-1], u]
    if isinstance(predictor, NarxPredictor):
        inputs = inputs[:1] * (past + 1 - past_inputs) + inputs
        (state,) = _narx(predictor, states, inputs, past + 1)
    else:
        (state,) = _multistep(predictor, states, inputs)
    after = casadi.vertcat(state, *states[:0:-1], *inputs[::-1][:past_inputs])
    return casadi.Function("step", [z, u], [after], ["z", "u"], ["z_next"])


def _evaluate(tape: Tape, *arguments: Symbolic) -> Symbolic:
    """Return the results of `tape`, whose variables are the `arguments`, stacked."""
    argument = casadi.vertcat(*arguments)
    point, registers = casadi.SX.sym("point", argument.numel()), list(map(casadi.SX, tape.constants.tolist()))
    registers[: tape.variables] = casadi.vertsplit(point)[: tape.variables]
    for name, result, first, pairs in tape.lines():
        a, b = registers[pairs[0][0]], registers[pairs[0][1]]
        if name == "sum":
            registers[result] = sum((registers[i] * registers[j] for i, j in pairs), registers[first])
        else:
            registers[result] = _OPERATIONS[name](a, b) if name in _OPERATIONS else getattr(casadi, name)(a)
    return casadi.Function("tape", [point], [casadi.vcat([registers[i] for i in tape.results.tolist()])])(argument)


def _wrap(angle: Symbolic) -> Symbolic:
    return angle - math.tau * casadi.floor((angle + math.pi) / math.tau)


def _unwrapped(samples: Samples, angles: Sequence[int]) -> Samples:
    """Return copies of `samples`, with no jumps of a full turn in the entries `angles`."""
    copies = [type(sample)(sample) for sample in samples]
    for before, sample in pairwise(copies):
        for j in angles:
            sample[j] = before[j] + _wrap(sample[j] - before[j])
    return copies


def _narx(narx: NarxPredictor, x: Samples, inputs: Samples, first: int) -> Samples:
    """Simulate from the states `x`. `inputs` (the one before each state) is limited in place, from index `first` on."""
    coordinates, nx, past, (_, indices, tape) = narx.coordinates, narx.coordinates.nx, narx.past, narx.one_step
    rows = [casadi.vertcat(row, *(casadi.atan2(row[sin], row[cos]) for cos, sin in coordinates.pairs)) for row in x]
    rows, inputs[:] = _unwrapped(rows, coordinates.all_angles), [casadi.SX(u) for u in inputs]
    for group in map(list, coordinates.quaternions):
        previous = casadi.DM(narx.center[group])
        for row in rows:
            previous = row[group] = row[group] * (1 - 2 * (casadi.sum1(row[group] * previous) < 0))
    zeros = casadi.SX.zeros(coordinates.size)  # for the disturbances, and for the row that is to be predicted
    for k in range(first, len(inputs)):
        _limit(narx.limits, rows, inputs, k)
        if k > past:
            window = zip([*rows[k - past - 1 :], zeros], inputs[k - past - 1 : k + 1], strict=True)
            trajectory = casadi.vertcat(*(part for row in window for part in row))
            rows.append(_evaluate(tape, trajectory[indices.tolist()], zeros))
    states, present = [row[:nx] for row in rows[past + 1 :]], rows[past]
    for state in states:
        for column in (column for column in coordinates.all_angles if column < nx):
            state[column] += x[-1][column] - present[column]
        for group in map(list, coordinates.quaternions):
            state[group] *= casadi.sign(casadi.sum1(x[-1][group] * present[group]))
    return states


def _limit(limits: ActuatorLimits, states: Samples, inputs: Samples, k: int) -> None:
    """Apply the actuators' limits to `inputs[k]`, as runtime/core/actuator_limits.h does."""
    for a, (rate, reach) in enumerate(zip(limits.rate.tolist(), limits.reach.tolist(), strict=True)):
        if k and rate < math.inf:
            inputs[k][a] = _clip(inputs[k][a], inputs[k - 1][a] - rate, inputs[k - 1][a] + rate)
        inputs[k][a] = _clip(inputs[k][a], float(limits.lower[a]), float(limits.upper[a]))
        if k > limits.delay and reach < math.inf:
            arriving, state = inputs[k - limits.delay], states[k - 1][int(limits.anchor[a])]
            arriving[a] = _clip(arriving[a], state - reach, state + reach)


def _clip(value: Symbolic, low: Symbolic | float, high: Symbolic | float) -> Symbolic:
    for bound, nearest in ((low, casadi.fmax), (high, casadi.fmin)):
        if not (isinstance(bound, float) and math.isinf(bound)):
            value = nearest(value, bound)
    return value


def _multistep(predictor: Predictor, x: Samples, inputs: Samples) -> Samples:
    assert isinstance(predictor, MultistepPredictor)
    nx, past, history = predictor.nx, predictor.past, _unwrapped(x, predictor.all_angles)
    sample, present = variables(nx), variables(nx, nx)
    to_local, to_world = assemble(predictor.to_local(sample, present)), assemble(predictor.to_world(sample, present))
    local = [_evaluate(to_local, state, history[-1]) for state in history]
    if isinstance(predictor, LinearisedPredictor):
        states = _linearised(predictor, local[0], inputs)
    else:
        lifted = _lifted_future(predictor, local, inputs)[: len(inputs) - past]
        states = [_times(predictor.readout[:nx], casadi.vertcat(1, z)) for z in lifted]
    return [_evaluate(to_world, state, x[-1]) for state in states]


def _times(matrix: Array, vector: Symbolic) -> Symbolic:
    return casadi.densify(casadi.mtimes(casadi.sparsify(casadi.DM(matrix)), vector))


def _lifted_future(predictor: MultistepPredictor, x: Samples, inputs: Samples) -> Samples:
    """Return z after each future input. An implicit predictor is not causal, and returns its whole horizon."""
    regressors, past, nx, nu = predictor.regressors, predictor.past, predictor.nx, predictor.nu
    nz, implicit = regressors.predicted, isinstance(predictor, ImplicitPredictor)
    x_trees = [variables(nx, k * nx) for k in range(past + 1)]
    u_trees = [variables(nu, len(x) * nx + k * nu) for k in range(past + 1)]
    context = regressors.expressions(x_trees, u_trees)[: regressors.context_size]
    c = _evaluate(assemble(context), *x, *inputs[: past + 1])
    planned = [u - casadi.DM(regressors.input_center) for u in inputs[past:]]
    gains = predictor.gains if implicit else predictor.gains[:, : nz * len(planned)]
    step_gains, future = gains[regressors.index.steps], _times(gains[: len(context)].T, c)
    for i, u in enumerate(planned):
        future += _times(step_gains[i, :, 0].T, u)
    feedback = []  # the effect on z of each z_i that is still unknown
    for i, u in enumerate(planned if regressors.bilinear else ()):
        if implicit and i:
            feedback.append(sum(u[a] * casadi.DM(step_gains[i, a, 1:].T) for a in range(nu)))
        else:
            z = future[(i - 1) * nz : i * nz] if i else c[regressors.index.z.tolist()]
            future += _times(step_gains[i, :, 1:].reshape(nu * nz, -1).T, casadi.kron(u, z))
    if feedback:  # z_N acts on nothing, so it follows from the others
        matrix, unknowns = casadi.horzcat(*feedback), nz * len(feedback)
        future += casadi.mtimes(matrix, casadi.solve(casadi.DM.eye(unknowns) - matrix[:unknowns, :], future[:unknowns]))
    return list(casadi.vertsplit(future, nz))


def _linearised(predictor: LinearisedPredictor, x: Symbolic, inputs: Samples) -> Samples:
    point = casadi.SX.sym("point", predictor.nx + predictor.nu)
    after = predictor.plant.integrate(point[: predictor.nx], point[predictor.nx :], predictor.dt, casadi.vcat)
    start, states = casadi.vertcat(x, inputs[0]), [x]
    value, jacobian = casadi.Function("expansion", [point], [after, casadi.jacobian(after, point)])(start)
    for u in inputs:
        states.append(value + casadi.mtimes(jacobian, casadi.vertcat(states[-1], u) - start))
    return states[1:]
