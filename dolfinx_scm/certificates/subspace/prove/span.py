"""The subspace W ⊃ V of the subspace bound, and its partner L, at the size of the mesh."""

from collections.abc import Callable

import numpy as np

from ....support.arrays import EPS, Array, adjoint, chunks, padded
from ....truth.algebra.phases import Phase
from ....truth.algebra.sparse import SCALAR
from ....truth.operator.operator import Operator
from ....truth.solvers.inner_product import InnerProduct
from ....truth.solvers.orthogonal import Complement, OrthonormalBasis
from ..projection import Projection, widest

#: A vector joins a subspace only if more than this share of it is new.
_NEW = 1e-7
#: The time of growing W, with the images of its vectors.
growing_subspace = Phase("SCMSubspace")


class Span:
    """W and the images X⁻¹A_qᴴL in one orthonormal basis U; L and Y⁻¹A_q W in another. Collective.

    With one norm, L is W and the two bases are one. With two, L and W grow in step.

    Args:
        op: The operator.
        x: Its inner product.
        rounding: The relative error of a solve with X or Y.
        solve: Solves with a norm for a block of loads. Groups of ranks can do that faster.
    """

    def __init__(
        self,
        op: Operator,
        x: InnerProduct,
        rounding: float,
        solve: Callable[[InnerProduct, Array], Array] = InnerProduct.solve,
    ) -> None:
        self._solve = solve
        self._op = op
        self._x = x
        self._y = op.y.product
        self._rounding = rounding
        self._basis = OrthonormalBasis(x)
        self._left_basis = OrthonormalBasis(self._y) if op.has_two_norms else self._basis
        empty = np.zeros((len(op.terms), 0, 0), SCALAR)
        left = empty[0] if op.has_two_norms else None
        #: Rank 0's small arrays.
        self.projection = Projection(
            empty[0], empty, empty, empty[0], np.zeros(0, int), rounding, left
        )

    def room(self, coming: int = 0) -> int:
        """How many more vectors W may take, after some that are `coming`."""
        return max(widest(len(self._op.terms)) - self.projection.width - coming, 0)

    def vectors(self) -> Array:
        """This rank's part of W, one vector a row. With two norms, each row goes on with L."""
        right = self.expand(self.projection.basis)
        if not self._op.has_two_norms:
            return right
        return np.hstack([right, _expanded(self.projection.left, self._left_basis)])

    def expand(self, columns: Array) -> Array:
        """The vectors with these coefficients in U, as rows."""
        return _expanded(columns, self._basis)

    def coefficients(self, rows: Array) -> Array:
        """The reverse, for which U grows."""
        return self._basis.extend_all(rows).T

    def pair(self, right: Array, left: Array) -> Array:
        """What `enrich` takes, for rows that W should hold and as many that L should."""
        if not self._op.has_two_norms:
            return self.coefficients(np.vstack([right, left]))
        sides = self.coefficients(right), self._left_basis.extend_all(left).T
        return np.array([*map(self._joined, sides)])

    def complement(self) -> Complement:
        """All that is orthogonal to V."""
        vectors = self.expand(self.projection.basis @ self.projection.deflated)
        return Complement(self._x, vectors, self._x @ vectors)

    @growing_subspace()
    def take(self, deflated: Array, others: Array, stamp: int) -> None:
        """Add orthonormal rows to V, and with them any other rows to W."""
        if not len(deflated) + len(others):
            return
        columns = self.coefficients(np.vstack([deflated, others]))
        known = self.projection.basis
        # V was proved as it is, so no part of it may be left out.
        new = self._outside(columns[:, : len(deflated)], 16 * EPS, known)
        new = np.hstack([new, self._outside(columns[:, len(deflated) :], 1e-4, known, new)])
        self._append(new, new[:, :0], stamp, columns[:, : len(deflated)])

    @growing_subspace()
    def enrich(self, columns: Array, stamp: int) -> bool:
        """Add vectors to W by their coefficients; false if it holds them already.

        With two norms, `columns` is a stack of those for W and those for L.
        """
        old = self.projection
        right, left = columns if self._op.has_two_norms else (columns, columns[:, :0])
        left = self._outside(left, _NEW, old.left)
        new = self._outside(right, _NEW, old.basis)
        new = self._filled(new, left.shape[1], old.basis, old.adjoint_images)[:, : self.room()]
        if new.shape[1]:
            self._append(new, left[:, : new.shape[1]], stamp, new[:, :0])
        return bool(new.shape[1])

    @growing_subspace()
    def restore(self, vectors: Array, saved: Projection) -> bool:
        """Begin with a checkpoint's `vectors`; false unless they give the saved small arrays."""
        count = len(self._x.scales)
        used = saved.left.any(axis=0)
        new = left = self._restored(vectors[:, :count], self._basis)
        if self._op.has_two_norms:
            left = self._restored(vectors[used, count:], self._left_basis)
        if new is None or left is None:
            return False
        left = left @ np.eye(saved.width)[used] if self._op.has_two_norms else left
        self._append(new, left, saved.stamps, new @ saved.deflated)
        own, theirs = (adjoint(x.left) @ x.images for x in (self.projection, saved))
        allowed = 64 * self._rounding * (self._op.term_sizes + abs(theirs).max(axis=(1, 2)))
        return self._op.comm.bcast(bool((abs(own - theirs).max(axis=(1, 2)) <= allowed).all()))

    def _restored(self, rows: Array, basis: OrthonormalBasis) -> Array | None:
        """The coefficients of rows that should be orthonormal; `None` if they are not."""
        columns = basis.extend_all(rows).T
        if columns.shape != (len(rows),) * 2:
            return None
        # The nearest orthonormal basis moves each vector by no more than rounding did.
        left, sizes, right = self._op.comm.bcast(np.linalg.svd(columns))
        return left @ right if abs(sizes - 1).max(initial=0.0) <= 64 * self._rounding else None

    def _joined(self, *parts: Array) -> Array:
        """Coefficients side by side, with a row for each vector of the longer basis."""
        size = max(self._basis.size, self._left_basis.size)
        return np.concatenate([padded(x, (*x.shape[:-2], size, x.shape[-1])) for x in parts], -1)

    def _outside(self, columns: Array, negligible: float, *spaces: Array) -> Array:
        """Orthonormal coefficients for the part of these that some orthonormal ones lack."""
        known = self._joined(*spaces)
        count = known.shape[1]
        for column in self._joined(columns).T:
            size = original = np.linalg.norm(column)
            while size > negligible * original:
                column = column - known @ (column.conj() @ known).conj()
                before = size
                size = np.linalg.norm(column)
                if size > 0.7 * before:
                    known = np.column_stack([known, column / size])
                    break
        return self._op.comm.bcast(known[:, count:])

    def _filled(self, new: Array, count: int, known: Array, images: Array) -> Array:
        """`new`, and up to `count` the directions that the latest images have most of outside."""
        if new.shape[1] >= count:
            return new
        images = images[..., -count:]
        known = self._joined(known, new)
        sizes = np.linalg.norm(images, axis=(1, 2), keepdims=True)
        rest = self._joined(*(images / np.where(sizes > 0, sizes, 1.0)))
        directions, sizes, _ = np.linalg.svd(rest - known @ (adjoint(known) @ rest), False)
        more = directions[:, sizes > _NEW][:, : count - new.shape[1]]
        return self._joined(new, self._outside(more, _NEW, known))

    def _images(self, vectors: Array, forward: Array, back: Array) -> Array:
        """The coefficients of Y⁻¹A_q, for the terms `forward`, and then of X⁻¹A_qᴴ, times rows.

        With two norms, one of the two lists is empty.
        """
        terms = self._op.terms
        count = len(forward) + len(back)
        norm, basis = (self._y, self._left_basis) if len(forward) else (self._x, self._basis)
        blocks = [np.zeros((count, 0, 0), SCALAR)]
        for part in chunks(len(vectors), count, 48):
            products = [terms[q] @ vectors[part] for q in forward]
            products += [terms[q].adjoint(vectors[part]) for q in back]
            rows = basis.extend_all(self._solve(norm, np.vstack(products)), self._rounding)
            blocks.append(rows.reshape(count, len(products[0]), -1).transpose(0, 2, 1))
        return self._joined(*blocks)

    def _append(self, new: Array, left: Array, stamps: Array | int, deflated: Array) -> None:
        """Add to W; and with two norms as many to L, of which `left` are given."""
        old = self.projection
        every = np.arange(len(self._op.terms))
        count = new.shape[1]
        if self._op.has_two_norms:
            images = self._images(self.expand(new), every, every[:0])
            left = self._filled(left, count, old.left, images)
            left = padded(left, (len(left), count))
            adjoints = self._images(_expanded(left, self._left_basis), every[:0], every)
        else:
            # A Hermitian or skew term needs no solves for its adjoint.
            signs = self._op.hermitian_terms * 1.0 - self._op.skew_terms
            found = self._images(self.expand(new), every, every[signs == 0])
            images = found[: len(every)]
            adjoints = signs[:, None, None] * found[: len(every)]
            adjoints[signs == 0] = found[len(every) :]
        basis = self._joined(old.basis, new)
        in_v = padded(old.deflated, (basis.shape[1], old.depth))
        grown = Projection(
            basis,
            self._joined(old.images, images),
            self._joined(old.adjoint_images, adjoints),
            np.hstack([in_v, basis.conj().T @ self._joined(deflated)]),
            np.append(old.stamps, np.broadcast_to(stamps, count)),
            self._rounding,
            self._joined(old.left, left) if self._op.has_two_norms else None,
        )
        self.projection = self._op.comm.bcast(grown) if self._op.comm.size > 1 else grown


def _expanded(columns: Array, basis: OrthonormalBasis) -> Array:
    return columns[: basis.size].T @ basis.vectors[: len(columns)]
