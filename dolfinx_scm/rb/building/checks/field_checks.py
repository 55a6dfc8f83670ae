"""Which bounds on the error of a single field an operator allows."""

import numpy as np

from ....certificates.saddle.prove.partition import Partition
from ....online.result import Result
from ....support.arrays import Array
from ....truth.algebra.sparse import Matrix, total
from ....truth.operator.operator import Operator
from ...fields import gains
from ...stability import Stability


def coupled_fields(op: Operator) -> Array:
    """Flags for the fields that X couples with another. Collective."""
    moduli = Matrix(op.comm, abs(op.x.rows))
    masks = op.fields == np.arange(op.num_fields)[:, None]
    leaks = np.count_nonzero((moduli @ ~masks) * masks, axis=1)
    moduli.destroy()
    return np.asarray(total(op.comm, leaks) > 0)


def knows_gains(op: Operator, stability: Stability, points: Array) -> bool:
    """Whether the bounds have gains for the fields, as this operator numbers them. Collective.

    Bounds also serve the same matrices with other `fields=`, but their gains do not.
    """
    if op.has_two_norms or gains(stability, points, op.num_fields) is None:
        return False
    assert isinstance(stability, Result)
    saddle = stability.ledger.saddle
    assert saddle is not None
    own = Partition(op, saddle.fields[op.fields], np.ones(len(op.fields)), np.zeros(0)).signature()
    return bool(op.comm.bcast(abs(own[1] - saddle.signature[1]) <= 1e-10 * own[0]))
