"""What is kept of the subspace W ⊃ V: nothing of the mesh's size."""

from dataclasses import dataclass, replace

import numpy as np

from ...support.archive import Archive, require
from ...support.arrays import Array

#: The most vectors in W. The work for one bound grows with the cube of their number.
MAX_WIDTH = 400
#: The most vectors times terms. The file grows with the square of that.
MAX_IMAGES = 3200


@dataclass(frozen=True, eq=False)
class Projection:
    """The N vectors of W and their images, by their coefficients in K orthonormal vectors.

    With two norms, the test space has a subspace L of its own, and K vectors of its own, in which
    L and the images of W are given. With one norm, L is W.

    Attributes:
        basis: `(K, N)`, W itself, which is orthonormal.
        images: `(Q, K, N)`, Y⁻¹A_q W.
        adjoint_images: `(Q, K, N)`, X⁻¹A_qᴴL.
        deflated: `(N, r)`, the orthonormal V by its coefficients in W.
        stamps: `(N,)`, how many eigenproblems had been solved when each vector was added.
        rounding: The relative error of an image.
        left_basis: `(K, N)`, L, whose columns are orthonormal or zero; `None` with one norm.
    """

    basis: Array
    images: Array
    adjoint_images: Array
    deflated: Array
    stamps: Array
    rounding: float
    left_basis: Array | None = None

    @property
    def left(self) -> Array:
        """The coefficients of the test space's subspace L."""
        return self.basis if self.left_basis is None else self.left_basis

    @property
    def width(self) -> int:
        """The number N of vectors in W."""
        return int(self.basis.shape[1])

    @property
    def depth(self) -> int:
        """The number r of vectors in V."""
        return int(self.deflated.shape[1])

    def prefix(self, count: int, depth: int) -> "Projection":
        """W as it was before eigenproblem number `count` + 1, when V had `depth` vectors."""
        width = int((self.stamps <= count).sum())
        return replace(
            self,
            basis=self.basis[:, :width],
            images=self.images[..., :width],
            adjoint_images=self.adjoint_images[..., :width],
            deflated=self.deflated[:width, :depth],
            stamps=self.stamps[:width],
            left_basis=None if self.left_basis is None else self.left_basis[:, :width],
        )

    def pack(self) -> dict[str, Array]:
        """The arrays that a file holds of the projection, by their names."""
        return {
            f"subspace_{name}": np.asarray(value)
            for name, value in vars(self).items()
            if value is not None
        }

    @staticmethod
    def unpack(file: Archive, num_terms: int) -> "Projection":
        """Read and check what `pack` wrote."""
        basis = file.array("subspace_basis", "fc", None, None)
        deflated = file.array("subspace_deflated", "fc", basis.shape[1], None)
        require(0 < deflated.shape[1] <= len(deflated) <= MAX_WIDTH, "the size of its subspace")
        require(np.allclose(basis.conj().T @ basis, np.eye(len(deflated))), "array subspace_basis")
        stamps = file.array("subspace_stamps", "i", basis.shape[1])
        rounding = float(file.array("subspace_rounding", "f"))
        require(rounding >= 0 and (np.diff(stamps) >= 0).all(), "its subspace")
        images = file.array("subspace_images", "fc", num_terms, *basis.shape)
        adjoint_images = file.array("subspace_adjoint_images", "fc", num_terms, *basis.shape)
        left = None
        if "subspace_left_basis" in file.arrays:
            left = file.array("subspace_left_basis", "fc", *basis.shape)
            is_orthonormal = np.allclose(left.conj().T @ left, np.diag(left.any(axis=0)))
            require(is_orthonormal, "array subspace_left_basis")
        return Projection(basis, images, adjoint_images, deflated, stamps, rounding, left)


def widest(num_terms: int) -> int:
    """The most vectors that W may have, for an operator with this many terms."""
    return min(MAX_WIDTH, MAX_IMAGES // num_terms)
