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
        """The images of the first `width` vectors of W."""
        count = int((self.places[:, 1] < width).sum())
        return Images(self.places[:count], self.gram[:count, :count])


@dataclass(frozen=True, eq=False)
class Modes:
    """The N orthonormal vectors of W, in the order in which they were added.

    Attributes:
        kinds: `(N,)`, whether each vector is `WEAK`, another `MULTIPLIER` or `PRIMAL`.
        stamps: `(N,)`, how many eigenproblems had been solved when each was added.
        galerkin: `(D, N, N)`, WᴴA_d W.
        images: Three sets of images: under A in the primal rows, under A in the multipliers' rows,
            and under Aᴴ in the primal rows. The last is empty where K is Hermitian.
        unit: The relative error of a product.
    """

    kinds: Array
    stamps: Array
    galerkin: Array
    images: tuple[Images, ...]
    unit: float

    @staticmethod
    def empty(size: int, unit: float) -> "Modes":
        """A space W without vectors, for `size` coordinates."""
        none = np.zeros(0, int)
        images = Images(np.zeros((0, 2), int), np.zeros((0, 0)))
        return Modes(none, none, np.zeros((size, 0, 0)), (images,) * 3, unit)

    @property
    def width(self) -> int:
        """The number N of vectors in W."""
        return len(self.kinds)

    @cached_property
    def depth(self) -> int:
        """The number of vectors in V."""
        return int((self.kinds == WEAK).sum())

    @property
    def is_full(self) -> bool:
        """Whether W has as many vectors, or as many images, as it may have."""
        return self.width >= MAX_WIDTH or any(
            len(images.places) >= MAX_IMAGES for images in self.images
        )

    def prefix(self, count: int) -> "Modes":
        """W as it was before eigenproblem number `count` + 1."""
        width = int((self.stamps <= count).sum())
        return replace(
            self,
            kinds=self.kinds[:width],
            stamps=self.stamps[:width],
            galerkin=self.galerkin[:, :width, :width],
            images=tuple(images.prefix(width) for images in self.images),
        )
