"""What is kept of a saddle point's small space W: products of its vectors, and nothing larger.

Each vector of W is wholly primal or wholly a multiplier. V is the few multipliers that B controls
most weakly.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...support.arrays import Array

#: The most vectors in W. The work for one bound grows with the cube of their number.
MAX_WIDTH = 400
#: The most images in one set. The file grows with the square of that.
MAX_IMAGES = 4000
#: What a vector of W is. The numbers are part of the file format.
WEAK, MULTIPLIER, PRIMAL = range(3)


@dataclass(frozen=True, eq=False)
class Images:
    """The images A_d w_j in one block of rows, without those that are zero by structure.

    Attributes:
        places: `(K, 2)`, the d and the j of each. They are sorted by j.
        gram: `(K, K)`, their products in the dual norm.
    """

    places: Array
    gram: Array

    def prefix(self, width: int) -> "Images":
        """Those of the first vectors."""
        count = int((self.places[:, 1] < width).sum())
        return Images(self.places[:count], self.gram[:count, :count])


@dataclass(frozen=True, eq=False)
class Modes:
    """The N orthonormal vectors of W, in the order in which they were added.

    Attributes:
        kinds: `(N,)`, what each is.
        stamps: `(N,)`, how many eigenproblems had been solved when each was added.
        galerkin: `(D, N, N)`, WᴴA_d W.
        images: In the primal rows, in the multipliers' rows, and for Aᴴ in the primal rows. The
            last are empty where K is Hermitian.
        unit: The relative error of a product.
    """

    kinds: Array
    stamps: Array
    galerkin: Array
    images: tuple[Images, ...]
    unit: float

    @staticmethod
    def empty(size: int, unit: float) -> "Modes":
        """No vectors, for `size` coordinates."""
        none = np.zeros(0, int)
        images = Images(np.zeros((0, 2), int), np.zeros((0, 0)))
        return Modes(none, none, np.zeros((size, 0, 0)), (images,) * 3, unit)

    @property
    def width(self) -> int:
        """N."""
        return len(self.kinds)

    @cached_property
    def depth(self) -> int:
        """The number of vectors in V."""
        return int((self.kinds == WEAK).sum())

    @property
    def is_full(self) -> bool:
        """Whether W has reached a limit."""
        return self.width >= MAX_WIDTH or any(len(x.places) >= MAX_IMAGES for x in self.images)

    def prefix(self, count: int) -> "Modes":
        """As it was before eigenproblem number `count` + 1."""
        n = int((self.stamps <= count).sum())
        return replace(
            self,
            kinds=self.kinds[:n],
            stamps=self.stamps[:n],
            galerkin=self.galerkin[:, :n, :n],
            images=tuple(x.prefix(n) for x in self.images),
        )
