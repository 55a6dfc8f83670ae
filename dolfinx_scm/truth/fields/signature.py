"""A few numbers by which saved bounds recognise how the unknowns were split into fields."""

import numpy as np

from ...support.arrays import Array
from ..algebra.sparse import totals_by
from ..operator.operator import Operator


def signature_weights(op: Operator) -> Array:
    """An irregular weight for each of this rank's unknowns, the same on any number of ranks."""
    return np.asarray(2 + np.sin(op.space.labels().coarse))


def field_signature(op: Operator) -> Array:
    """The sum of those weights over each field. Collective."""
    return totals_by(op.comm, op.fields, signature_weights(op), op.num_fields)
