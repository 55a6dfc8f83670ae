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
        """L."""
        return self.basis if self.left_basis is None else self.left_basis

    @property
    def width(self) -> int:
        """N."""
        return int(self.basis.shape[1])

    @property
    def depth(self) -> int:
        """r."""
        return int(self.deflated.shape[1])

    def prefix(self, count: int, depth: int) -> "Projection":
        """As it was before eigenproblem number `count` + 1, when V had `depth` vectors."""
        n = int((self.stamps <= count).sum())
        parts = {
            name: getattr(self, name)[..., :n]
            for name in ("basis", "images", "adjoint_images", "stamps", "left_basis")
            if getattr(self, name) is not None
        }
        return replace(self, deflated=self.deflated[:n, :depth], **parts)

    def pack(self) -> dict[str, Array]:
        """The arrays of a file."""
        return {
            f"subspace_{name}": np.asarray(x) for name, x in vars(self).items() if x is not None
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
        images, adjoint_images = (
            file.array(f"subspace_{name}", "fc", num_terms, *basis.shape)
            for name in ("images", "adjoint_images")
        )
        left = None
        if "subspace_left_basis" in file.arrays:
            left = file.array("subspace_left_basis", "fc", *basis.shape)
            is_orthonormal = np.allclose(left.conj().T @ left, np.diag(left.any(axis=0)))
            require(is_orthonormal, "array subspace_left_basis")
        return Projection(basis, images, adjoint_images, deflated, stamps, rounding, left)


def widest(num_terms: int) -> int:
    """The limit on N."""
    return min(MAX_WIDTH, MAX_IMAGES // num_terms)
