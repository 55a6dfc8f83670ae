"""Linear dependence among coefficients: found modulo a prime, then confirmed exactly."""

from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from .coefficient import Coefficient

_PRIME = 2**31 - 1


def independent(coefficients: Sequence[Coefficient]) -> list[dict[int, Fraction]]:
    """Express each coefficient in the earliest ones that are linearly independent.

    Returns the weights by position; an independent coefficient has itself as its only entry.
    """
    count = len(coefficients)
    values = [[coefficient.value(k) for k in range(count + 2)] for coefficient in coefficients]
    residues = [list(map(_residue, row)) for row in values]
    # The columns on the right record which rows have been combined.
    rows = np.hstack([np.array(residues, np.int64), np.eye(count, dtype=np.int64)])
    expansions = []
    for position, row in enumerate(rows):
        weights = None
        pivots = np.flatnonzero(row[: count + 2])
        if len(pivots):
            unit = row * pow(int(row[pivots[0]]), -1, _PRIME) % _PRIME
            later = rows[position + 1 :]
            later[:] = (later - later[:, pivots[:1]] * unit) % _PRIME
        else:
            sources = np.flatnonzero(row[count + 2 :])[:-1].tolist()
            weights = _exact_weights(values[position], {i: values[i] for i in sources})
        expansions.append(weights or {position: Fraction(1)})
    return expansions


def _residue(number: Fraction) -> int:
    """A fraction modulo the prime, by Fermat's little theorem."""
    return number.numerator * pow(number.denominator, _PRIME - 2, _PRIME) % _PRIME


def _exact_weights(
    target: list[Fraction], sources: dict[int, list[Fraction]]
) -> dict[int, Fraction] | None:
    """The combination of `sources` that gives `target`, if Gauss and Jordan find one."""
    size = len(sources)
    equations = [list(row) for row in zip(*sources.values(), target, strict=True)][: size + 2]
    for column in range(size):
        pivot = next((i for i in range(column, size + 2) if equations[i][column]), None)
        if pivot is None:
            return None
        equations[pivot], equations[column] = equations[column], equations[pivot]
        unit = [entry / equations[column][column] for entry in equations[column]]
        equations = [
            [a - row[column] * b for a, b in zip(row, unit, strict=True)] for row in equations
        ]
        equations[column] = unit
    if any(row[-1] for row in equations[size:]):
        return None
    return {source: row[-1] for source, row in zip(sources, equations, strict=False)}
