"""The one pairing that is worth a try, told from the diagonals of the blocks.

A coercive matrix has a positive diagonal. Of the pairings that give every field one, the try goes
to that with the largest product. Nothing here is proved, and nothing is factorised.
"""

from dataclasses import dataclass

import numpy as np
import scipy.optimize
import scipy.sparse

from ...support.arrays import Array
from ..algebra.sparse import total, totals_by
from ..operator.operator import Operator
from .paired import Numbering

#: Another field's rows must be this many times stronger than a field's own to displace them.
_LEAD = 1.01


@dataclass(frozen=True)
class Candidate:
    """A pairing, and the rows of θ at which it is to be judged.

    Attributes:
        tests: For each field, the field whose rows it takes.
        signs: For each field, the sign that those rows get.
        trials: The rows of θ, the least promising first.
        smallest: The size of the smallest field.
    """

    tests: Array
    signs: Array
    trials: list[int]
    smallest: int


def candidate(op: Operator, theta: Array) -> Candidate | None:
    """The pairing to try for all these θ; `None` if the operator is best as it is. Collective."""
    if op.num_fields == 1 and least_diagonal(op, -theta[0]) <= 0:
        return None
    numbering = Numbering(op)
    means, alike = _mean_diagonals(op, numbering)
    best = _best(means, alike, numbering.sizes, theta) if op.comm.rank == 0 else None
    return op.comm.bcast(best)


def least_diagonal(op: Operator, theta: Array) -> float:
    """The least Re A_ii / X_ii, which lies above α. Collective."""
    entries = np.zeros(len(op.diagonal))
    for weight, term in zip(theta, op.terms, strict=True):
        entries += (weight * term.mat.getDiagonal(term.target).array_r).real
    return float(min(op.comm.allgather((entries / op.diagonal).min(initial=np.inf))))


def _mean_diagonals(op: Operator, numbering: Numbering) -> tuple[Array, Array]:
    """The mean diagonal of each block, and flags for the pairs of fields that may swap.

    The means are at the scale of X, with axes for the trial field, the test field and the term.
    """
    count = op.num_fields
    pattern = op.pattern.rows
    sizes = numbering.sizes
    rows = np.repeat(numbering.local_numbers, np.diff(pattern.indptr))
    columns = pattern.indices
    tests = numbering.fields[rows]
    trials = numbering.fields[columns]
    scales = numbering.scales[rows] * numbering.scales[columns]

    on_diagonal = np.flatnonzero(numbering.places[rows] == numbering.places[columns])
    entries = (
        scales[on_diagonal] / sizes[trials[on_diagonal]],
        (count * trials[on_diagonal] + tests[on_diagonal], on_diagonal),
    )
    means = scipy.sparse.csr_matrix(entries, (count**2, len(rows))) @ op.values
    # This tells most norms apart, so that a swap which X rules out hides no other.
    marks = totals_by(op.comm, tests, abs(scales * op.gram_values) ** 2, count)
    alike = (sizes == sizes[:, None]) & np.isclose(marks, marks[:, None], rtol=1e-8, atol=0)
    return total(op.comm, means.toarray()).reshape(count, count, -1), alike


def _best(means: Array, alike: Array, sizes: Array, theta: Array) -> Candidate | None:
    """The pairing whose mean diagonals are positive, with the largest product, if it is new."""
    used = np.flatnonzero(sizes)
    signs = np.ones(alike.shape, int)
    costs = np.full(alike.shape, np.inf)
    for i, j in zip(*np.nonzero(alike), strict=True):
        values = (theta @ means[i, j]).real if sizes[i] else np.array([float(i == j)])
        signs[i, j] = -1 if values[0] < 0 else 1
        if (signs[i, j] * values > 0).all():
            cost_of_swap = np.log(_LEAD) if i != j else 0.0
            costs[i, j] = cost_of_swap - np.log(abs(values)).mean()
    try:
        fields, tests = scipy.optimize.linear_sum_assignment(costs)
    except ValueError:  # Some field has no such block, as the pressure of Stokes flow.
        return None
    signs = signs[fields, tests]
    if (tests == fields).all() and (signs > 0).all():
        return None
    # It is least likely to pay where one field is weakest beside the others.
    strengths = np.log(abs((theta @ means[used, tests[used]].T).real))
    relative = strengths - strengths.mean(axis=1, keepdims=True)
    weakest_first = np.argsort(relative.min(axis=0))
    trials = [*dict.fromkeys(relative.argmin(axis=0)[weakest_first].tolist())]
    return Candidate(tests, signs, trials, int(sizes[used].min()))
