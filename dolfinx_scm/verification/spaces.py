"""An operator's two spaces, rescaled so that the units of its fields play no part."""

from ..truth.operator.operator import Operator
from .algebra import ProjectedNorm, Sparse
from .internals import inner_products, null_vectors


class Spaces:
    """The free dofs, rescaled so that each basis function has norm 1. Making them is collective.

    Attributes:
        trial_scales: A rescaled solution times these is the user's.
        test_scales: The user's load times these is a rescaled one.
        trial: The rescaled norm X.
        test: The rescaled norm Y. With one norm it is the same object as `trial`.
    """

    def __init__(self, op: Operator) -> None:
        trial_gram, test_gram = inner_products(op)
        self.trial_scales = trial_gram.diagonal().real ** -0.5
        self.test_scales = test_gram.diagonal().real ** -0.5
        kernel = null_vectors(op)
        norms = []
        for gram, scales, size in (
            (trial_gram, self.trial_scales, op.space.size),
            (test_gram, self.test_scales, op.test_space.size),
        ):
            # The larger space of a rectangular operator has no null vectors.
            has_kernel = len(kernel) > 0 and size == op.smaller_size
            rescaled_kernel = kernel / scales if has_kernel else kernel[:0].reshape(0, len(scales))
            norms.append(ProjectedNorm(gram.scaled(scales, scales), rescaled_kernel))
        self.trial = norms[0]
        self.test = norms[1] if op.has_two_norms else norms[0]

    def rescaled(self, matrix: Sparse) -> Sparse:
        """One of the user's matrices, between the rescaled spaces."""
        return matrix.scaled(self.test_scales, self.trial_scales)
