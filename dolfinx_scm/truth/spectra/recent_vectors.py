"""The last few eigenvectors of α, as starts for the next ones.

The greedy returns again and again to the corner of the parameters where α is smallest, and the
eigenvectors there are nearly the same.
"""

from collections import deque

import numpy as np

from ...support.arrays import Array
from ..algebra.sparse import Matrix, total
from ..solvers.inner_product import InnerProduct

_KEPT = 16


class RecentVectors:
    """The last few eigenvectors, of norm 1 in the inner product `x`. All methods are collective."""

    def __init__(self, x: InnerProduct) -> None:
        self._x = x
        self._vectors: deque[Array] = deque(maxlen=_KEPT)
        #: How many vectors were ever added.
        self.count = 0

    def add(self, w: Array) -> None:
        """Keep a vector, in place of the oldest."""
        self._vectors.append(w / self._x.norm(w))
        self.count += 1

    def since(self, count: int) -> Array:
        """The vectors that were added after the first `count` and are still kept, as rows."""
        rows = list(self._vectors)[max(len(self._vectors) + count - self.count, 0) :]
        return np.array(rows).reshape(len(rows), len(self._x.scales))

    def best(self, matrix: Matrix) -> Array | None:
        """The vector with the least Rayleigh quotient for this matrix, if any is kept."""
        if not self._vectors:
            return None
        quotients = total(self._x.comm, [np.vdot(w, matrix @ w).real for w in self._vectors])
        return self._vectors[self._x.comm.bcast(int(quotients.argmin()))]
