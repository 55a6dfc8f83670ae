"""Finds the lowest modes of an eigenproblem, and takes those that stand clear out of it.

Nothing here is proved. A poor choice of V gives a low floor on its complement, never a wrong one.
"""

from dataclasses import dataclass

import numpy as np

from ...support.arrays import Array
from ..solvers.block_lanczos import several_largest
from ..solvers.inner_product import Random
from ..solvers.krylov import Effort, largest
from ..solvers.options import Options
from ..solvers.orthogonal import Complement
from ..spectra.eigenproblems import Eigenproblem
from ..spectra.pencil import Pencil
from . import thresholds as limit


@dataclass
class Deflation:
    """A request to solve away from V, and to enlarge V.

    Attributes:
        domain: The complement of V. The solve replaces it with the one that its value holds on.
        room: How many vectors V may gain.
        negative: How many negative eigenvalues to expect.
        lead: V gains nothing unless the lowest mode is below this share of the block's last.
    """

    domain: Complement
    room: int
    negative: int = 0
    lead: float = limit.CLEAR


def deflate(
    pencil: Pencil, request: Deflation, counting: bool, options: Options, random: Random
) -> Array | None:
    """Restrict the pencil's problem, and return a guess of its lowest eigenvector. Collective."""
    problem = pencil.problem
    before = request.domain
    problem.restrict(before)
    count = limit.BLOCK + request.negative
    level = None
    guess = None
    lowest = -np.inf
    taken = np.empty(0)
    found = before.vectors[:0]
    for number in range(limit.MAX_PASSES):
        # The Krylov method needs twice the block's size.
        room = request.room - len(taken)
        rest = problem.matrix.size - problem.x.num_dummies - len(problem.domain.excluded)
        count = min(count, room, rest // 3 - 1)
        if count < 1:
            break
        values, vectors = _lowest(problem, count + 1, level, options, random)
        guess = vectors[0]
        lowest = values[0]
        if level is None and values[-1] > 0:
            level = limit.CLEAR * values[-1]
            if not len(taken) and lowest >= request.lead * values[-1]:
                break
        # While all are negative, they are taken as long as they are rising.
        highest = level or (np.inf if values[-1] > limit.CLEAR * lowest else -np.inf)
        clear = values[:-1] < highest
        if not clear.any():
            break
        if number == limit.PASSES_BEFORE_COUNT and counting:
            left = pencil.count_below(level or 0.0)
            if left is None or left > min(room, 4 * limit.BLOCK):
                break
        problem.restrict(problem.domain.without(problem.excluder(vectors[:-1][clear])))
        taken = np.append(taken, values[:-1][clear])
        guess = None
        count = limit.BLOCK if level is None else min(limit.BLOCK, 2 + int(clear.sum()) // 2)
        found = np.vstack([found, vectors[:-1][clear]])

    # Modes that are no lower than what remains would only take room.
    useful = (taken < limit.USELESS * lowest) & (lowest > 0)
    if guess is not None and lowest < (level or np.inf) and not useful.all():
        problem.restrict(before.without(problem.excluder(found[useful])))
        guess = None
    request.domain = problem.domain
    return guess


def _lowest(
    problem: Eigenproblem, count: int, level: float | None, options: Options, random: Random
) -> tuple[Array, Array]:
    """Rough eigenvalues, rising, and their vectors."""
    stage = problem.first()
    iterates = problem.iterates
    x = problem.iterates.product

    def settled(nu: float, residual: float, _: float) -> bool:
        value = stage.eigenvalue(nu)
        return value - stage.eigenvalue(nu + residual) <= limit.MODE_RTOL * max(
            abs(value), level or 0.0
        )

    effort = Effort(limit.MODE_RTOL / 8, 2 * count + 6, limit.MODE_RESTARTS, count=count)
    if stage.prefers_blocks:
        found, vectors = several_largest(stage.apply, iterates, effort, settled, random)
        return np.array([*map(stage.eigenvalue, found)]), vectors
    ritz = largest(
        lambda w: iterates.project(stage.apply(w)),
        x.matrix,
        iterates.project(x.random_vector(random)),
        effort,
        options,
        settled,
        stage.is_inverse,
        iterates.excluded,
    )
    values = [*map(stage.eigenvalue, ritz.values if len(ritz.values) else [ritz.value])]
    return x.comm.bcast(np.array(values)), ritz.block
