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
_NEW_SHARE = 1e-7
#: The time of growing W, with the images of its vectors.
growing_subspace = Phase("SCMSubspace")


class Span:
    """The subspaces W and L with their images, as vectors of the mesh's size. Collective.

    W and the images X⁻¹A_qᴴL are held in one orthonormal basis U, and L and Y⁻¹A_q W in another.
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
            basis=empty[0],
            images=empty,
            adjoint_images=empty,
            deflated=empty[0],
            stamps=np.zeros(0, int),
            rounding=rounding,
            left_basis=left,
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
        """The coefficients in U of these rows, as columns. U grows to hold them."""
        return self._basis.extend_all(rows).T

    def pair(self, right: Array, left: Array) -> Array:
        """The coefficients that `enrich` takes, of rows for W and of as many rows for L."""
        if not self._op.has_two_norms:
            return self.coefficients(np.vstack([right, left]))
        # Both bases must grow first, since both results are padded to the longer one.
        for_w = self.coefficients(right)
        for_l = self._left_basis.extend_all(left).T
        return np.array([self._side_by_side(for_w), self._side_by_side(for_l)])

    def complement(self) -> Complement:
        """The space of all that is orthogonal to V."""
        vectors = self.expand(self.projection.basis @ self.projection.deflated)
        return Complement(self._x, vectors, self._x @ vectors)

    @growing_subspace()
    def take(self, deflated: Array, others: Array, stamp: int) -> None:
        """Add orthonormal rows to V, and with them any other rows to W."""
        if not len(deflated) + len(others):
            return
        columns = self.coefficients(np.vstack([deflated, others]))
        for_v = columns[:, : len(deflated)]
        for_w = columns[:, len(deflated) :]
        basis = self.projection.basis
        # V was proved as it is, so no part of it may be left out.
        new = self._outside(for_v, 16 * EPS, basis)
        new = np.hstack([new, self._outside(for_w, 1e-4, basis, new)])
        self._append(new, new[:, :0], stamp, for_v)

    @growing_subspace()
    def enrich(self, columns: Array, stamp: int) -> bool:
        """Add vectors to W by their coefficients; false if it holds them already.

        With two norms, `columns` is a stack of those for W and those for L.
        """
        old = self.projection
        if self._op.has_two_norms:
            right, left = columns
        else:
            right = columns
            left = columns[:, :0]
        left = self._outside(left, _NEW_SHARE, old.left)
        new = self._outside(right, _NEW_SHARE, old.basis)
        new = self._filled(new, left.shape[1], old.basis, old.adjoint_images)[:, : self.room()]
        if new.shape[1]:
            self._append(new, left[:, : new.shape[1]], stamp, new[:, :0])
        return bool(new.shape[1])

    @growing_subspace()
    def restore(self, vectors: Array, saved: Projection) -> bool:
        """Begin with a checkpoint's `vectors`; false unless they give the saved small arrays."""
        count = len(self._x.scales)
        is_used = saved.left.any(axis=0)
        new = self._orthonormal_coefficients(vectors[:, :count], self._basis)
        left = new
        if self._op.has_two_norms:
            left = self._orthonormal_coefficients(vectors[is_used, count:], self._left_basis)
        if new is None or left is None:
            return False
        if self._op.has_two_norms:  # The columns of L that were zero return to their places.
            left = left @ np.eye(saved.width)[is_used]
        self._append(new, left, saved.stamps, new @ saved.deflated)

        galerkin = adjoint(self.projection.left) @ self.projection.images
        saved_galerkin = adjoint(saved.left) @ saved.images
        errors = abs(galerkin - saved_galerkin).max(axis=(1, 2))
        allowed = 64 * self._rounding * (self._op.term_sizes + abs(saved_galerkin).max(axis=(1, 2)))
        return self._op.comm.bcast(bool((errors <= allowed).all()))

    def _orthonormal_coefficients(self, rows: Array, basis: OrthonormalBasis) -> Array | None:
        """The coefficients of rows that should be orthonormal; `None` if they are not."""
        columns = basis.extend_all(rows).T
        if columns.shape != (len(rows),) * 2:
            return None
        # The nearest orthonormal basis moves each vector by no more than rounding did.
        left, sizes, right = self._op.comm.bcast(np.linalg.svd(columns))
        return left @ right if abs(sizes - 1).max(initial=0.0) <= 64 * self._rounding else None

    def _side_by_side(self, *parts: Array) -> Array:
        """Coefficients side by side, with a row for each vector of the longer basis."""
        size = max(self._basis.size, self._left_basis.size)
        filled = [padded(part, (*part.shape[:-2], size, part.shape[-1])) for part in parts]
        return np.concatenate(filled, axis=-1)

    def _outside(self, columns: Array, negligible: float, *spaces: Array) -> Array:
        """Orthonormal coefficients for the part of `columns` that lies outside the `spaces`.

        The columns of the spaces are orthonormal. A column with only a `negligible` share outside
        them is left out.
        """
        basis = self._side_by_side(*spaces)
        count = basis.shape[1]
        for column in self._side_by_side(columns).T:
            original = np.linalg.norm(column)
            size = original
            # Gram–Schmidt, repeated until a pass takes little off.
            while size > negligible * original:
                column = column - basis @ (column.conj() @ basis).conj()
                before = size
                size = np.linalg.norm(column)
                if size > 0.7 * before:
                    basis = np.column_stack([basis, column / size])
                    break
        return self._op.comm.bcast(basis[:, count:])

    def _filled(self, new: Array, count: int, basis: Array, images: Array) -> Array:
        """The columns `new`, filled up towards `count` with further ones outside `basis`.

        These are the directions in which the latest `images` have most that is outside both.
        """
        if new.shape[1] >= count:
            return new
        images = images[..., -count:]
        basis = self._side_by_side(basis, new)
        sizes = np.linalg.norm(images, axis=(1, 2), keepdims=True)
        rest = self._side_by_side(*(images / np.where(sizes > 0, sizes, 1.0)))
        directions, sizes, _ = np.linalg.svd(rest - basis @ (adjoint(basis) @ rest), False)
        more = directions[:, sizes > _NEW_SHARE][:, : count - new.shape[1]]
        return self._side_by_side(new, self._outside(more, _NEW_SHARE, basis))

    def _images(self, vectors: Array, forward: Array, back: Array) -> Array:
        """The coefficients of the images of some rows, with one matrix for each term.

        First come the images under Y⁻¹A_q for the terms `forward`, and then those under X⁻¹A_qᴴ for
        the terms `back`. With two norms, one of the two lists is empty.
        """
        terms = self._op.terms
        count = len(forward) + len(back)
        norm = self._y if len(forward) else self._x
        basis = self._left_basis if len(forward) else self._basis
        blocks = [np.zeros((count, 0, 0), SCALAR)]
        for part in chunks(len(vectors), count, 48):
            products = [terms[q] @ vectors[part] for q in forward]
            products += [terms[q].adjoint(vectors[part]) for q in back]
            rows = basis.extend_all(self._solve(norm, np.vstack(products)), self._rounding)
            blocks.append(rows.reshape(count, len(products[0]), -1).transpose(0, 2, 1))
        return self._side_by_side(*blocks)

    def _append(self, new: Array, left: Array, stamps: Array | int, deflated: Array) -> None:
        """Add the columns `new` to W, and those of `deflated` to V.

        With two norms, L gets as many vectors as W. They begin with the columns `left`.
        """
        old = self.projection
        all_terms = np.arange(len(self._op.terms))
        count = new.shape[1]
        if self._op.has_two_norms:
            images = self._images(self.expand(new), all_terms, all_terms[:0])
            left = self._filled(left, count, old.left, images)
            left = padded(left, (len(left), count))
            adjoints = self._images(_expanded(left, self._left_basis), all_terms[:0], all_terms)
        else:
            # A Hermitian or skew term needs no solves for its adjoint.
            signs = self._op.hermitian_terms * 1.0 - self._op.skew_terms
            solved = self._images(self.expand(new), all_terms, all_terms[signs == 0])
            images = solved[: len(all_terms)]
            adjoints = signs[:, None, None] * solved[: len(all_terms)]
            adjoints[signs == 0] = solved[len(all_terms) :]
        basis = self._side_by_side(old.basis, new)
        in_v = padded(old.deflated, (basis.shape[1], old.depth))
        grown = Projection(
            basis=basis,
            images=self._side_by_side(old.images, images),
            adjoint_images=self._side_by_side(old.adjoint_images, adjoints),
            deflated=np.hstack([in_v, basis.conj().T @ self._side_by_side(deflated)]),
            stamps=np.append(old.stamps, np.broadcast_to(stamps, count)),
            rounding=self._rounding,
            left_basis=self._side_by_side(old.left, left) if self._op.has_two_norms else None,
        )
        self.projection = self._op.comm.bcast(grown) if self._op.comm.size > 1 else grown


def _expanded(columns: Array, basis: OrthonormalBasis) -> Array:
    """The vectors with these coefficients in a basis, as rows."""
    return columns[: basis.size].T @ basis.vectors[: len(columns)]
