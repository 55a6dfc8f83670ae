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
from . import thresholds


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
    lead: float = thresholds.CLEAR


def deflate(
    pencil: Pencil, request: Deflation, counting: bool, options: Options, random: Random
) -> Array | None:
    """Restrict the pencil's problem, and return a guess of its lowest eigenvector. Collective."""
    problem = pencil.problem
    first_domain = request.domain
    problem.restrict(first_domain)
    count = thresholds.BLOCK + request.negative
    level = None  # Modes below this stand clear of the rest of the spectrum.
    guess = None
    lowest = -np.inf
    taken_values = np.empty(0)
    taken_vectors = first_domain.vectors[:0]
    for passes in range(thresholds.MAX_PASSES):
        # The Krylov method needs twice the block's size.
        room = request.room - len(taken_values)
        dimension = problem.matrix.size - problem.x.num_dummies - len(problem.domain.excluded)
        count = min(count, room, dimension // 3 - 1)
        if count < 1:
            break
        values, vectors = _lowest(problem, count + 1, level, options, random)
        guess = vectors[0]
        lowest = values[0]
        if level is None and values[-1] > 0:
            level = thresholds.CLEAR * values[-1]
            if not len(taken_values) and lowest >= request.lead * values[-1]:
                break
        # While all are negative, they are taken as long as they are rising.
        highest = level or (np.inf if values[-1] > thresholds.CLEAR * lowest else -np.inf)
        is_clear = values[:-1] < highest
        if not is_clear.any():
            break
        if passes == thresholds.PASSES_BEFORE_COUNT and counting:
            num_left = pencil.count_below(level or 0.0)
            if num_left is None or num_left > min(room, 4 * thresholds.BLOCK):
                break
        problem.restrict(problem.domain.without(problem.excluder(vectors[:-1][is_clear])))
        taken_values = np.append(taken_values, values[:-1][is_clear])
        guess = None
        count = (
            thresholds.BLOCK
            if level is None
            else min(thresholds.BLOCK, 2 + int(is_clear.sum()) // 2)
        )
        taken_vectors = np.vstack([taken_vectors, vectors[:-1][is_clear]])

    # Modes that are no lower than what remains would only take room.
    is_useful = (taken_values < thresholds.USELESS * lowest) & (lowest > 0)
    if guess is not None and lowest < (level or np.inf) and not is_useful.all():
        problem.restrict(first_domain.without(problem.excluder(taken_vectors[is_useful])))
        guess = None
    request.domain = problem.domain
    return guess


def _lowest(
    problem: Eigenproblem, count: int, level: float | None, options: Options, random: Random
) -> tuple[Array, Array]:
    """Rough values of the `count` lowest eigenvalues, rising, and their vectors."""
    stage = problem.first()
    iterates = problem.iterates
    product = problem.iterates.product

    def settled(nu: float, residual: float, _: float) -> bool:
        value = stage.eigenvalue(nu)
        error = value - stage.eigenvalue(nu + residual)
        return error <= thresholds.MODE_RTOL * max(abs(value), level or 0.0)

    effort = Effort(thresholds.MODE_RTOL / 8, 2 * count + 6, thresholds.MODE_RESTARTS, count=count)
    if stage.prefers_blocks:
        ritz_values, vectors = several_largest(stage.apply, iterates, effort, settled, random)
        return np.array([*map(stage.eigenvalue, ritz_values)]), vectors
    ritz = largest(
        lambda w: iterates.project(stage.apply(w)),
        product.matrix,
        iterates.project(product.random_vector(random)),
        effort,
        options,
        settled,
        stage.is_inverse,
        iterates.excluded,
    )
    values = [*map(stage.eigenvalue, ritz.values if len(ritz.values) else [ritz.value])]
    return product.comm.bcast(np.array(values)), ritz.block
