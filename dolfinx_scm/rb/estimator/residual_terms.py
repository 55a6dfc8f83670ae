"""The affine terms of the residual, as short vectors whose length is the dual norm."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...support.arrays import Array, chunks
from ...support.rounding import REDUCED_SYSTEM_ROUNDING


@dataclass(frozen=True)
class ResidualTerms:
    """The parts of r = Σ w_l f_l − Σ θ_q A_q u, for u = Σ u_n ξ_n in a reduced basis ξ_1, …, ξ_N.

    The Riesz representatives of the loads f_l and of the A_q ξ_n are stored by their coefficients
    in an orthonormal basis of M *Riesz vectors*. The dual norm of r is then the length of a short
    vector. The usual expanded square would lose half the digits.

    Attributes:
        terms: `(Q, M, N)`, the coefficients of each A_q ξ_n.
        loads: `(L, M)`, the coefficients of each load.
        term_noise: `(Q, N)`, how far rounding can have moved each column of `terms`.
        load_noise: `(L,)`, how far rounding can have moved each row of `loads`.
    """

    terms: Array
    loads: Array
    term_noise: Array
    load_noise: Array

    @property
    def num_riesz_vectors(self) -> int:
        """M, the length of a residual's vector of coefficients."""
        return int(self.loads.shape[1])

    @cached_property
    def load_norms(self) -> Array:
        """`(L,)`, the dual norm of each load."""
        return np.asarray(np.linalg.norm(self.loads, axis=1))

    @cached_property
    def term_norms(self) -> Array:
        """`(Q, N)`, the dual norm of each A_q ξ_n."""
        return np.asarray(np.linalg.norm(self.terms, axis=1))

    def images(self, theta: Array, vectors: Array) -> Array:
        """A(θ) times k reduced vectors at each of n points: `(n, k, N)` in, `(n, k, M)` out."""
        num_terms, length, size = self.terms.shape
        per_point = vectors.shape[1]
        flat = self.terms.reshape(num_terms * length, size).T
        images = np.empty((len(theta), per_point, length), np.result_type(theta, vectors, flat))
        for part in chunks(len(theta), per_point * num_terms * length, 2**20):
            block = vectors[part]
            products = block.reshape(len(block) * per_point, size) @ flat
            products = products.reshape(len(block), per_point, num_terms, length)
            images[part] = (theta[part, None, None] @ products)[:, :, 0]
        return images

    def residuals(self, theta: Array, weights: Array, solutions: Array) -> Array:
        """The `(n, M)` coefficients of r, for the loads' `weights` and `(n, N)` solutions."""
        return np.asarray(weights @ self.loads - self.images(theta, solutions[:, None])[:, 0])

    def rounding(
        self, theta: Array, weights: Array, moduli: Array, amplifications: Array | float = 1.0
    ) -> Array:
        """What rounding can hide in the residual of a solution whose |u_n| are below `moduli`."""
        theta = abs(theta)
        weights = abs(weights)
        stored = weights @ self.load_noise + ((theta @ self.term_noise) * moduli).sum(axis=1)
        summed = weights @ self.load_norms + ((theta @ self.term_norms) * moduli).sum(axis=1)
        # The small system is rounded as it is summed and solved, and the solver amplifies that.
        return np.asarray(stored + REDUCED_SYSTEM_ROUNDING * amplifications * summed)

    def truncated(self, size: int) -> "ResidualTerms":
        """The terms for the first `size` basis functions."""
        return replace(self, terms=self.terms[..., :size], term_noise=self.term_noise[:, :size])


def load_weights(theta: Array, rhs_theta: Array, boundary_theta: Array) -> Array:
    """The weights of the loads: the right-hand side's terms, then −A_q g_k for each k and q.

    The g_k are the functions that hold the Dirichlet values Σ φ_k g_k, and φ is `boundary_theta`.
    """
    lifted = boundary_theta[:, :, None] * theta[:, None]
    num_lifted = boundary_theta.shape[1] * theta.shape[1]
    return np.hstack([rhs_theta, lifted.reshape(len(theta), num_lifted)])
