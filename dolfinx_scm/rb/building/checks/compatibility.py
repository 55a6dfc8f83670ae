"""Whether a load can be balanced by an operator that has a null space."""

import numpy as np

from ....parameters.points import format_points
from ....support.arrays import EPS, Array
from ....support.errors import InputError
from ....truth.algebra.sparse import total
from ....truth.operator.null_space import defects
from ....truth.operator.operator import Operator
from ....truth.workspace import Workspace

#: The share of what flows in and out that may be left over, as quadrature leaves it.
_LEFT_OVER = 1e-6


def check_compatible(
    op: Operator,
    workspace: Workspace,
    loads: Array,
    moduli: Array,
    points: Array,
    weights: Array,
    omitted: Array,
) -> None:
    """Raise unless the weighted loads vanish on each null vector. Collective.

    What is left on a null vector is compared with the moduli of the numbers that were added up.
    So a load that this vector does not see, such as gravity for a constant pressure, hides nothing.
    `omitted` bounds the norm of what the load's terms leave out at each point.
    """
    y = workspace.y
    sizes = op.term_sizes
    if not len(y.kernel):
        return
    left, gross = total(op.comm, [loads @ y.kernel.conj().T, moduli @ abs(y.kernel).T])
    # A vector that is only nearly null sees a little of every load.
    stray = defects(op.terms, workspace.x, y, sizes) / np.where(sizes > 0, sizes, 1.0)
    share = min(2 * stray.max() + 16 * EPS, _LEFT_OVER)
    norms = np.array([[y.norm(y.solve(load))] for load in loads])
    allowed = abs(weights) @ (_LEFT_OVER * gross.real + share * norms) + omitted[:, None]
    wrong = op.comm.bcast((abs(weights @ left) > allowed).any(axis=1))
    if wrong.any():
        raise InputError(
            "the load is not compatible with the null space at mu = "
            f"{format_points(points[wrong][0])}, so there is no solution. With its Dirichlet "
            "values it must vanish on every null vector: sources, forces and moments must "
            "balance, and so must inflow and outflow"
        )
