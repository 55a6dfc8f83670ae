"""Many rough eigenpairs at once, for an operator that is cheaper on a block of vectors.

A direct solver spends most of a solve on walking through its factors, and does so only once for a
block. SLEPc's Krylov methods ask for one vector at a time. Nothing here is trusted: the vectors
only propose a basis, and whatever is claimed about it is proved afterwards.
"""

from collections.abc import Callable

import numpy as np

from ...support.arrays import Array, adjoint, padded
from ..algebra.collective import agree
from ..algebra.phases import iterating
from ..algebra.sparse import SCALAR
from .inner_product import Random
from .krylov import Effort
from .orthogonal import Complement, OrthonormalBasis

#: A wider block makes each solve cheaper, but the Krylov space of a given size poorer.
_WIDTH = 4
#: An image with less than this share outside the basis adds nothing to it.
_NEW = 1e-7


@iterating()
def several_largest(
    apply: Callable[[Array], Array],
    space: Complement,
    effort: Effort,
    settled: Callable[[float, float, float], bool],
    random: Random,
) -> tuple[Array, Array]:
    """The largest Ritz values, falling, and their vectors, by block Lanczos. Collective.

    Args:
        apply: The operator, which is self-adjoint in the inner product of `space`.
        space: Where the vectors lie.
        effort: How many pairs are wanted, and the columns and restarts that they may take.
        settled: Ends the iteration, as for `largest`.
        random: The source of start vectors.
    """
    product = space.product
    num_excluded = len(space)
    count = effort.count
    basis = OrthonormalBasis(product, space.vectors)
    # Column j holds the coefficients of the image of vector j, for the vectors applied so far.
    projected = np.zeros((0, 0), SCALAR)
    num_applied = 0
    restarts = 0
    while True:
        agree(product.comm)
        if (
            basis.size == num_excluded + num_applied
        ):  # At the start, or if the space so far is invariant.
            basis.extend_all(product.random_vectors(random, _WIDTH), _NEW)
        block = basis.vectors[num_excluded + num_applied :]
        images = basis.extend_all(apply(block), _NEW)[:, num_excluded:].T
        projected = np.hstack([padded(projected, (len(images), num_applied)), images])
        num_applied += len(block)

        square = projected[:num_applied]
        values, coordinates = product.comm.bcast(np.linalg.eigh((square + adjoint(square)) / 2))
        values = values[::-1]
        coordinates = coordinates[:, ::-1]
        residuals = projected[num_applied:] @ coordinates
        residual = np.linalg.norm(residuals[:, :count], axis=0).max()
        is_full = num_applied >= effort.columns + _WIDTH
        has_converged = num_applied > count and settled(values[count - 1], residual, values[-1])
        is_exhausted = not len(block) or (is_full and restarts == effort.restarts)
        if product.comm.bcast(has_converged or is_exhausted):
            applied = basis.vectors[num_excluded : num_excluded + num_applied]
            return values[:count], coordinates[:, :count].T @ applied
        if is_full:  # Restart from the best Ritz vectors, and the block that is next in turn.
            kept = int(effort.kept * num_applied)
            rows = basis.vectors[num_excluded:]
            ritz_vectors = coordinates[:, :kept].T @ rows[:num_applied]
            rows = np.vstack([space.vectors, ritz_vectors, rows[num_applied:]])
            basis = OrthonormalBasis(product, rows)
            projected = np.vstack([np.diag(values[:kept]), residuals[:, :kept]])
            num_applied = kept
            restarts += 1
