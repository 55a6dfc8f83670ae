"""Many rough eigenpairs at once, for an operator that is cheaper on a block of vectors.

A direct solver spends most of a solve on walking through its factors, and does so only once for a
block. SLEPc's Krylov methods ask for one vector at a time. Nothing here is trusted: the vectors
only propose a subspace, and whatever is claimed about it is proved afterwards.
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
    x = space.product
    fixed = len(space)
    count = effort.count
    basis = OrthonormalBasis(x, space.vectors)
    # Column j holds the coefficients of the image of vector j, for the first `done` vectors.
    small = np.zeros((0, 0), SCALAR)
    done = 0
    restarts = 0
    while True:
        agree(x.comm)
        if basis.size == fixed + done:  # At the start, or if the space so far is invariant.
            basis.extend_all(x.random_vectors(random, _WIDTH), _NEW)
        block = basis.vectors[fixed + done :]
        images = basis.extend_all(apply(block), _NEW)[:, fixed:].T
        small = np.hstack([padded(small, (len(images), done)), images])
        done += len(block)

        values, turn = x.comm.bcast(np.linalg.eigh((small[:done] + adjoint(small[:done])) / 2))
        values = values[::-1]
        turn = turn[:, ::-1]
        residuals = small[done:] @ turn
        residual = np.linalg.norm(residuals[:, :count], axis=0).max()
        is_full = done >= effort.columns + _WIDTH
        has_converged = done > count and settled(values[count - 1], residual, values[-1])
        if x.comm.bcast(
            has_converged or not len(block) or (is_full and restarts == effort.restarts)
        ):
            return values[:count], turn[:, :count].T @ basis.vectors[fixed : fixed + done]
        if is_full:
            kept = int(effort.kept * done)
            rows = basis.vectors[fixed:]
            rows = np.vstack([space.vectors, turn[:, :kept].T @ rows[:done], rows[done:]])
            basis = OrthonormalBasis(x, rows)
            small = np.vstack([np.diag(values[:kept]), residuals[:, :kept]])
            done = kept
            restarts = restarts + 1
