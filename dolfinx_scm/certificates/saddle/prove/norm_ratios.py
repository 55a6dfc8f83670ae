"""Compares the test space's norm Y with X, on the primal unknowns and on the multipliers."""

from contextlib import ExitStack

import numpy as np

from ....offline.run.run import Run
from ....support.arrays import Array
from ....support.errors import SCMError
from ....truth.algebra.sparse import total
from ....truth.spectra.safe_side import Accuracy
from .partition import Partition
from .saddle_solver import SaddleSolver


def norm_ratios(run: Run, multipliers: Array) -> Array | None:
    """`BlockLedgers.norm_ratios`; `None` if Y couples the two sides, or either norm is singular.

    They are the extreme eigenvalues of Y's two blocks, and do not depend on μ. Like the check that
    a norm is definite, they are not counted among the run's eigenproblems. Collective.
    """
    accuracy = Accuracy(run.margin)
    one = np.ones(1)
    ratios = []
    with ExitStack() as stack:
        op = run.op.of_test_norm()
        stack.callback(op.destroy)
        try:
            workspace = stack.enter_context(run.workspace.alike(op))
            for others in (multipliers, ~multipliers):
                partition = Partition(op, others, np.ones(len(others)), workspace.noise)
                if total(
                    op.comm, np.count_nonzero(partition.block(one, partition.constraint).values)
                ):
                    return None
                solver = SaddleSolver(workspace, partition)
                stack.callback(solver.destroy)
                least = solver.coercivity(one, accuracy).safe
                ratios.append([least, -solver.coercivity(-one, accuracy).safe])
        except SCMError:
            return None
    result: Array = run.comm.bcast(np.array(ratios))
    return result if (result > 0).all() else None
