"""Whether the error and the residual can be split by field. All functions are collective."""

import numpy as np

from ...online.result import Result
from ...support.arrays import Array
from ...truth.algebra.sparse import Matrix, Rows, total
from ...truth.fields.signature import field_signature
from ...truth.operator.operator import Operator
from ..estimator.fields import gains
from ..estimator.stability import Stability


def coupled_fields(op: Operator) -> Array:
    """Flags for the fields of the trial space that X couples with another."""
    masks = op.fields == np.arange(op.num_fields)[:, None]
    return _are_coupled(op, op.x.rows, masks)


def residual_field_masks(op: Operator, stability: Stability, points: Array) -> Array | None:
    """For each field, flags for this rank's rows of the operator that test with it.

    Returns `None` if splitting the residual so would give no bound: if the bounds have no gains,
    or the test space has other fields than the trial space, or its norm Y couples them.
    """
    if not knows_gains(op, stability, points):
        return None
    if not op.has_two_norms:
        return np.asarray(op.fields == np.arange(op.num_fields)[:, None])
    test_space = op.test_space
    if test_space.num_fields != op.num_fields:
        return None
    # With two norms, the operator's rows are the user's in another order and at other scales.
    test_fields = test_space.fields[test_space.free]
    indicators = [np.where(test_fields == field, 1.0, 0.0) for field in range(op.num_fields)]
    masks = np.array([op.aligned(indicator) != 0 for indicator in indicators])
    return None if _are_coupled(op, op.y.rows, masks).any() else masks


def knows_gains(op: Operator, stability: Stability, points: Array) -> bool:
    """Whether the bounds have gains for the fields, as this operator numbers them. Collective.

    Bounds also serve the same matrices with other `fields=`, but their gains do not.
    """
    if gains(stability, points, op.num_fields) is None:
        return False
    assert isinstance(stability, Result)
    return bool(op.comm.bcast(stability.suits_fields(field_signature(op))))


def _are_coupled(op: Operator, norm: Rows, masks: Array) -> Array:
    """For each mask, whether a norm has an entry between the unknowns inside and outside it."""
    moduli = Matrix(op.comm, abs(norm))
    num_entries = np.count_nonzero((moduli @ ~masks) * masks, axis=1)
    moduli.destroy()
    return np.asarray(total(op.comm, num_entries) > 0)
