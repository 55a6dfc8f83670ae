"""Compares the test space's norm Y with X, on the primal unknowns and on the multipliers."""

from contextlib import ExitStack

import numpy as np

from ....offline.run.run import Run
from ....support.arrays import Array
from ....support.errors import SCMError
from ....truth.algebra.collective import agree, watched
from ....truth.algebra.sparse import total
from ....truth.operator.operator import Operator
from ....truth.spectra.safe_side import Accuracy
from .partition import Partition
from .saddle_solver import SaddleSolver


def norm_ratios(run: Run, multipliers: Array) -> Array | None:
    """`BlockLedgers.norm_ratios`; `None` if Y couples the two sides, or either norm is singular.

    They are the extreme eigenvalues of Y's two blocks, and do not depend on μ. Like the check that
    a norm is definite, they are not counted among the run's eigenproblems. Collective.
    """
    op = run.op.of_test_norm()
    try:
        with watched(run.comm):
            ratios = _extremes(run, op, multipliers)
            agree(run.comm)  # If a solver has failed on one rank, all do without the ratios.
    except SCMError:
        return None
    finally:
        op.destroy()
    ratios = run.comm.bcast(ratios)
    return ratios if ratios is not None and (ratios > 0).all() else None


def _extremes(run: Run, op: Operator, multipliers: Array) -> Array | None:
    """Safe extreme eigenvalues of the two diagonal blocks of `op`, unless it couples them."""
    accuracy = Accuracy(run.margin)
    one = np.ones(1)
    extremes = []
    with ExitStack() as stack:
        workspace = stack.enter_context(run.workspace.alike(op))
        for others in (multipliers, ~multipliers):
            partition = Partition(op, others, np.ones(len(others)), workspace.noise)
            coupling = partition.block(one, partition.constraint).values
            if total(op.comm, np.count_nonzero(coupling)):
                return None
            solver = SaddleSolver(workspace, partition)
            stack.callback(solver.destroy)
            least = solver.coercivity(one, accuracy).safe
            extremes.append([least, -solver.coercivity(-one, accuracy).safe])
    return np.array(extremes)
