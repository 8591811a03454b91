"""The lifting z = Psi(x): the state, followed by the chosen terms."""

import math
import re
from collections.abc import Sequence
from functools import reduce
from itertools import combinations_with_replacement

import numpy as np

from kb_deepc.arrays import Array
from kb_deepc.errors import SettingError, brief, suggest
from kb_deepc.prediction.expressions import Tree, mentions, number, parse
from kb_deepc.prediction.program import assemble

MAX_LIFTED = 300
MAX_DEGREE = 12


class Lifting:
    """Psi for `terms`, set up on `sample`, an (n, nx) array of recorded states.

    With `centered`, monomials are taken about the sample's mean and every coordinate has zero mean.
    Together with a constant that spans the same functions, but does not depend on units or offsets.

    `carried` are the functions of the state that costs and constraints need, by name. One that the
    other coordinates cannot express becomes a coordinate itself. `readout` maps (1, z) to the
    outputs: the state, then the carried functions.
    """

    def __init__(
        self,
        terms: Sequence[str],
        names: Sequence[str],
        sample: Array,
        *,
        centered: bool = False,
        carried: Sequence[tuple[str, Tree]] = (),
    ) -> None:
        nx = len(names)
        labelled = [(name, ("state", i)) for i, name in enumerate(names)]
        labelled += expand(terms, names, sample, sample.mean(axis=0) if centered else None)
        values = _values(labelled, sample)
        carried_values = _values(list(carried), sample)
        for item, column in zip(carried, carried_values.T, strict=True):
            if _express(values, column) is None:
                labelled.append(item)
                values = np.column_stack([values, column])
        self.size = len(labelled)
        self.shift = values.mean(axis=0) if centered else np.zeros(self.size)
        self.trees = [("-", t, number(s)) if s else t for (_, t), s in zip(labelled, self.shift, strict=True)]
        self.program = assemble(self.trees)
        self.readout = np.zeros((nx + len(carried), 1 + self.size))
        self.readout[:nx, 0], self.readout[:nx, 1 : 1 + nx] = self.shift[:nx], np.eye(nx)
        for row, column in zip(self.readout[nx:], carried_values.T, strict=True):
            row[:] = _express(values - self.shift, column, tolerance=math.inf)

    def __call__(self, states: Array) -> Array:
        """Lift `states` (..., nx) to (..., size)."""
        return self.program(states)


def expand(
    terms: Sequence[str], names: Sequence[str], sample: Array, center: Array | None = None
) -> list[tuple[str, Tree]]:
    """Return each coordinate that `terms` add after the state, once, with the term that it came from."""
    factors: list[Tree] = [("state", i) for i in range(len(names))]
    trees: dict[Tree, str] = {}
    if center is not None:
        factors = [("-", factor, number(value)) for factor, value in zip(factors, center, strict=True)]
    for term in terms:
        kind, colon, argument = (part.strip() for part in term.partition(":"))
        if term.lower() == "none":
            continue
        if not colon:
            added = [parse(term, names)]
        elif kind.lower() == "poly":
            added = [_multiply([factors[i] for i in indices]) for indices in _monomials(term, argument, len(names))]
        elif kind.lower() == "rbf":
            added = _gaussians(_count(term, argument, MAX_LIFTED), sample)
        else:
            raise SettingError(f"Unknown lifting term {brief(term)}. {suggest(kind, ['poly', 'rbf'])}")
        trees |= {tree: term for tree in added if tree[0] != "state"}
        _check_size(len(names) + len(trees), term)
    return [(term, tree) for tree, term in trees.items()]


def _check_size(size: int, term: str) -> None:
    if size > MAX_LIFTED:
        raise SettingError(
            f"With {brief(term)} the lifting has {size} coordinates; the limit is {MAX_LIFTED}. Use fewer terms."
        )


def _count(term: str, argument: str, limit: int) -> int:
    if not re.fullmatch("[0-9]{1,9}", argument) or not 1 <= int(argument) <= limit:
        raise SettingError(f"The lifting term {brief(term)} needs a whole number from 1 to the limit of {limit}.")
    return int(argument)


def _monomials(term: str, argument: str, nx: int) -> list[tuple[int, ...]]:
    """Return the monomials of `poly:D`, each as the indices of its factors."""
    degree = _count(term, argument, MAX_LIFTED)
    _check_size(math.comb(nx + degree, nx) - 1, term)
    degrees = range(2, _count(term, argument, MAX_DEGREE) + 1)
    return [m for degree in degrees for m in combinations_with_replacement(range(nx), degree)]


def _multiply(factors: list[Tree]) -> Tree:
    return reduce(lambda a, b: ("*", a, b), factors)


def _gaussians(count: int, sample: Array) -> list[Tree]:
    """Return Gaussians on standardised states, centred on recorded states that lie far apart."""
    scale = spread(sample)
    points = (sample - sample.mean(axis=0)) / scale
    chosen = [int(np.argmin((points**2).sum(axis=1)))]
    distance = ((points - points[chosen[0]]) ** 2).sum(axis=1)
    while len(chosen) < count:
        chosen.append(int(np.argsort(distance)[int(0.95 * (len(points) - 1))]))  # not the very farthest: an outlier
        distance = np.minimum(distance, ((points - points[chosen[-1]]) ** 2).sum(axis=1))
    width = max(3 * math.sqrt(distance.mean()), 1.0) * scale
    trees = []
    for center in sample[chosen]:
        exponent = number(0)
        for i, value in enumerate(center):
            offset = ("*", ("-", ("state", i), number(value)), number(1 / (math.sqrt(2) * width[i])))
            exponent = ("-", exponent, ("*", offset, offset))
        trees.append(("exp", exponent))
    return trees


def spread(values: Array) -> Array:
    """Return each column's standard deviation, or 1 for a column that is constant but for rounding."""
    deviation = values.std(axis=0)
    return np.where(deviation > 1e-12 * np.abs(values).max(axis=0), deviation, 1.0)


def _values(labelled: list[tuple[str, Tree]], sample: Array) -> Array:
    values = assemble([tree for _, tree in labelled])(sample)
    for (label, tree), column in zip(labelled, values.T, strict=True):
        bad = ~(np.abs(column) < 1e100)
        if bad.any():
            where = f" at the recorded state {sample[bad][0].tolist()}" if mentions(tree, "state") else ""
            raise SettingError(f"{brief(label)} is not finite{where}. Use a term that is defined on all the data.")
    return values


def _express(values: Array, column: Array, tolerance: float = 1e-9) -> Array | None:
    """Return the weights that make `column` from (1, values), or None if no weights do."""
    mean, scale = values.mean(axis=0), spread(values)
    standard, target = (values - mean) / scale, column - column.mean()
    weights = np.linalg.lstsq(standard, target, rcond=1e-11)[0]
    size = float(spread(column[:, None])[0])
    if (standard @ weights - target).std() > tolerance * size:
        return None
    weights = np.where(np.abs(weights) > 1e-10 * size, weights, 0) / scale
    return np.concatenate([[column.mean() - weights @ mean], weights])
