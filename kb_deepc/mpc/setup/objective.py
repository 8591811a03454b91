"""Builds the cost of a plan from the user's weights and costs, in the sparse form of runtime/core/objective.h."""

from collections.abc import Sequence

import numpy as np

from kb_deepc.arrays import Array
from kb_deepc.expressions.algebra import Gradients, add, combine, multiply
from kb_deepc.expressions.parser import Tree, number
from kb_deepc.mpc.identified_model import IdentifiedModel
from kb_deepc.mpc.nonlinear_outputs import AffineForm
from kb_deepc.mpc.problem import Problem
from kb_deepc.runtime.binding import INDEX
from kb_deepc.runtime.model import Model
from kb_deepc.runtime.riccati import Objective
from kb_deepc.runtime.tape import assemble
from kb_deepc.settings import Settings


def build_objective(problem: Problem, model: Model, identified: IdentifiedModel, settings: Settings) -> Objective:
    """Return the cost of `problem`, with the terminal weight P still zero."""
    shape, outputs = model.shape, problem.outputs
    linear, segments, caution = np.zeros(shape.size), [], _caution_weights(problem, identified, settings)
    for first in range(0, shape.steps, shape.span):
        blocks = []
        for k in range(first, first + shape.span):
            given, x, u = min(k, len(problem.q) - 1), shape.states(k + 1), shape.inputs(k)
            recent = np.array([shape.inputs(k - lag) for lag in range(caution.shape[1])]).T
            blocks += [
                _entries(x, problem.q[given] + problem.q_terminal * (k == shape.steps - 1)),
                _entries(u, problem.r[given]),
                _entries(np.r_[shape.inputs(k - 1), u], np.kron([[1, -1], [-1, 1]], problem.r_rate[given])),
                *(_entries(indices, weights) for indices, weights in zip(recent, caution, strict=True)),
            ]
            linear[x] += problem.q_linear[given]
            linear[u] += problem.r_linear[given]
            for form in outputs.cost + outputs.terminal_cost * (k == shape.steps - 1):
                indices, weights = form.entries(shape, k + 1, k)
                linear[indices] += weights
        segments.append(np.vstack(blocks))
    entries = np.vstack(segments)
    pairs, weights = entries[:, :2].astype(INDEX), entries[:, 2].copy()
    std = np.resize(model.std, shape.size)
    diagonal = pairs[:, 0] == pairs[:, 1]
    scale = float(weights[diagonal] @ std[pairs[diagonal, 0]] ** 2 + np.abs(linear) @ std)
    last_window = (model.indices[shape.span * shape.nu :] + shape.steps * shape.width).astype(INDEX)
    functions = [tree if identified.evaluated[i] else number(0) for i, (_, tree) in enumerate(outputs.functions)]
    curvatures = [
        (i, j, first, expression)
        for forms, first in ((outputs.cost, 1), (outputs.terminal_cost, shape.steps))
        for i, j, expression in _convex_hessian(forms, functions, model.std[: shape.nx])
    ]
    offsets, bands = _upper_diagonals(pairs, weights, shape.size)
    return Objective(
        pairs=pairs,
        weights=weights,
        starts=np.cumsum([0, *map(len, segments)]),
        offsets=offsets,
        bands=bands,
        linear=linear,
        last_window=last_window,
        terminal=np.zeros(len(last_window) * (len(last_window) + 1) // 2),
        curvature=assemble([entry[3] for entry in curvatures]),
        curved=np.array([entry[:3] for entry in curvatures], dtype=np.int64).reshape(-1, 3),
        scale=scale or 1.0,
        window=np.zeros(len(last_window)),
        on_window=np.zeros(len(last_window)),
    )


def _upper_diagonals(pairs: Array, weights: Array, size: int) -> tuple[Array, Array]:
    """Return the offsets of the diagonals of a symmetric matrix that hold entries, from 0 up, and those diagonals."""
    upper = pairs[:, 1] >= pairs[:, 0]
    offsets, which = np.unique(pairs[upper, 1] - pairs[upper, 0], return_inverse=True)
    bands = np.zeros((len(offsets), size))
    np.add.at(bands, (which, pairs[upper, 0]), weights[upper])
    return offsets, bands


def _caution_weights(problem: Problem, identified: IdentifiedModel, settings: Settings) -> Array:
    """Return weights (nu, n, n) on each input's last n values, which penalise its second (or first) difference.

    They are scaled so that an input as rough as the recorded one costs `caution` times the one-step prediction error.
    """
    pattern = np.array([1, -2, 1] if settings.lags else [1, -1])
    error = np.diag(problem.q[-1]) @ identified.covariance[:, 0, 0]
    roughness = identified.roughness[len(pattern) - 2]
    weights = float(settings.caution) * error / len(roughness) / np.where(roughness > 0, roughness, np.inf)
    return weights[:, None, None] * np.outer(pattern, pattern)


def _entries(indices: Array, weights: Array) -> Array:
    i, j = np.nonzero(weights)
    return np.column_stack([indices[i], indices[j], weights[i, j]])


def _convex_hessian(forms: Sequence[AffineForm], functions: Sequence[Tree], std: Array) -> list[tuple[int, int, Tree]]:
    """Return entries (i, j, expression) of half the forms' Hessian, made diagonally dominant to ensure descent."""
    nx, gradients = len(std), Gradients(len(std))
    weights = [sum(form.outputs.get(nx + i, 0.0) for form in forms) / 2 for i in range(len(functions))]
    curvatures = []
    for i, gradient in gradients(combine(weights, functions)).items():
        row = dict(gradients(gradient))
        diagonal = ("abs", row.pop(i, number(0)))
        others = add(*(multiply(number(std[j] / std[i]), ("abs", expression)) for j, expression in row.items()))
        larger = multiply(number(0.5), add(diagonal, others, ("abs", ("-", diagonal, others))))
        curvatures += [(i, i, larger), *((i, j, expression) for j, expression in row.items())]
    return curvatures
