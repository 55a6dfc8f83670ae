"""Null vectors that the user declares: checked, and pinned so that A can be factorised."""

from collections.abc import Sequence

import numpy as np

from ...support.arrays import Array
from ...support.errors import InputError
from ..algebra.sparse import Matrix, own_rows, total
from ..solvers.inner_product import InnerProduct
from .norm import Norm

#: The most that a product may leave of the sum of its terms' moduli; single precision passes.
#: What it does leave enters the allowance for rounding.
_RESIDUAL = 1e-6
#: The most that is left of the terms in the norms, in which a smooth vector cannot hide.
_DEFECT = 1e-3


def check_kernel(terms: Sequence[Matrix], x: Norm, y: Norm) -> None:
    """Raise unless every term and its adjoint annihilate the norms' kernels. Collective."""
    comm = x.matrix.comm
    scales = x.diagonal**-0.5
    if len(x.kernel) >= x.matrix.size - total(comm, len(x.dummies)):
        raise InputError("nullspace= has as many vectors as there are free dofs")
    sizes = total(comm, (abs(x.kernel / scales) ** 2).sum(axis=1))
    if not sizes.all():
        raise InputError(f"vector {sizes.argmin()} of nullspace= is zero on the free dofs")
    for q, term in enumerate(terms):
        moduli = Matrix(comm, abs(own_rows(term.mat)))
        sides = [
            (term @ x.kernel, moduli @ abs(x.kernel)),
            (term.adjoint(y.kernel), moduli.adjoint(abs(y.kernel))),
        ]
        moduli.destroy()
        for is_adjoint, pair in zip((False, True), sides, strict=True):
            residuals, references = total(comm, (abs(np.array(pair) * scales) ** 2).sum(axis=2))
            is_wrong = residuals > _RESIDUAL**2 * references
            if is_wrong.any():
                raise _not_null(int(is_wrong.argmax()), q, is_adjoint)


def defects(terms: Sequence[Matrix], x: InnerProduct, y: InnerProduct, sizes: Array) -> Array:
    """How far each term is from one that annihilates the kernels exactly. Collective."""
    distances = np.zeros(len(terms))
    if not len(x.kernel):
        return distances
    for q, term in enumerate(terms):
        sides = [(False, term @ x.kernel, y), (True, term.adjoint(y.kernel), x)]
        for is_adjoint, images, norm in sides:
            if not len(images):  # A tall operator has its null space on one side.
                continue
            representatives = norm.solver.solve_all(images)
            squares = abs(total(x.comm, (images.conj() * representatives).sum(axis=1)))
            if squares.max() > (_DEFECT * sizes[q]) ** 2 + (1e-7 * sizes[q] * x.condition) ** 2:
                raise _not_null(int(squares.argmax()), q, is_adjoint)
            distances[q] += np.sqrt(squares.sum())
    return distances


def pins(x: InnerProduct) -> Array:
    """Flags for one unknown for each null vector, so that no null vector is zero on all of them."""
    rest = x.kernel / x.scales
    flags = np.zeros(len(x.scales), bool)
    # Gram–Schmidt on the columns, which pivots on the longest that any rank has.
    for _ in range(len(rest)):
        sizes = np.linalg.norm(rest, axis=0)
        offer = (sizes.max(), rest[:, sizes.argmax()]) if len(sizes) else (0.0, None)
        lengths, columns = zip(*x.comm.allgather(offer), strict=True)
        rank = max(range(len(lengths)), key=lengths.__getitem__)
        if rank == x.comm.rank:
            flags[sizes.argmax()] = True
        direction = columns[rank] / lengths[rank]
        rest = rest - np.outer(direction, direction.conj() @ rest)
    return flags


def _not_null(vector: int, term: int, is_adjoint: bool) -> InputError:
    what = f"the adjoint of term {term}" if is_adjoint else f"term {term}"
    return InputError(
        f"vector {vector} of nullspace= is not a null vector of {what}. Each must be one of every "
        "term and, if they are square, of its adjoint, and so be zero where a Dirichlet condition "
        "holds"
    )
