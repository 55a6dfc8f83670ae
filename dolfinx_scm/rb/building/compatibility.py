"""Whether a load can be balanced by an operator that has a null space."""

import numpy as np

from ...parameters.points import format_points
from ...support.arrays import EPS, Array
from ...support.errors import InputError
from ...truth.algebra.sparse import total
from ...truth.operator.null_space import defects
from ...truth.workspace import Workspace
from .full_problem import FullProblem

#: The share of what flows in and out that may be left over, as quadrature leaves it.
_LEFT_OVER = 1e-6


def check_compatible(
    problem: FullProblem, workspace: Workspace, points: Array, weights: Array
) -> None:
    """Raise unless the loads, with their weights at each point, vanish on each null vector.

    What is left on a null vector is compared with the moduli of the numbers that were added up.
    So a load that this vector does not see, such as gravity for a constant pressure, hides nothing.
    The call is collective.
    """
    op = problem.op
    test_norm = workspace.y
    kernel = test_norm.kernel
    if not len(kernel):
        return
    products = [problem.loads @ kernel.conj().T, problem.load_moduli @ abs(kernel).T]
    net, gross = total(op.comm, products)

    # A vector that is only nearly null sees a little of every load.
    sizes = op.term_sizes
    stray = defects(op.terms, workspace.x, test_norm, sizes) / np.where(sizes > 0, sizes, 1.0)
    stray_share = min(2 * stray.max() + 16 * EPS, _LEFT_OVER)
    load_norms = np.array([[test_norm.norm(test_norm.solve(load))] for load in problem.loads])
    # The terms of an interpolated load may be as far from balance as they are from its form.
    deltas = problem.remainder_sizes(points)
    omitted = np.where(deltas.is_finite, deltas.of_load, np.inf)
    allowed = abs(weights) @ (_LEFT_OVER * gross.real + stray_share * load_norms) + omitted[:, None]

    is_unbalanced = op.comm.bcast((abs(weights @ net) > allowed).any(axis=1))
    if is_unbalanced.any():
        raise InputError(
            "the load is not compatible with the null space at mu = "
            f"{format_points(points[is_unbalanced][0])}, so there is no solution. With its "
            "Dirichlet values it must vanish on every null vector: sources, forces and moments "
            "must balance, and so must inflow and outflow"
        )
