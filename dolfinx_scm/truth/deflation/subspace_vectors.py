"""The subspace W ⊃ V of the subspace bound, at the size of the mesh."""

import numpy as np

from ...online.subspace.projection import Projection, widest
from ...support.arrays import EPS, Array, chunks, padded
from ..algebra.sparse import SCALAR
from ..operator.operator import Operator
from ..solvers.inner_product import InnerProduct
from ..solvers.orthogonal import Complement, OrthonormalBasis


class Span:
    """W, and the images X⁻¹A_q W and X⁻¹A_qᴴW, in one orthonormal basis U. Collective.

    Args:
        op: The operator.
        x: Its inner product.
        rounding: The relative error of a solve with X.
    """

    def __init__(self, op: Operator, x: InnerProduct, rounding: float) -> None:
        self._op, self._x, self._rounding = op, x, rounding
        self._basis = OrthonormalBasis(x)
        empty = np.zeros((len(op.terms), 0, 0), SCALAR)
        #: Rank 0's small arrays.
        self.projection = Projection(empty[0], empty, empty, empty[0], np.zeros(0, int), rounding)

    def room(self, coming: int = 0) -> int:
        """How many more vectors W may take, after some that are `coming`."""
        return max(widest(len(self._op.terms)) - self.projection.width - coming, 0)

    def vectors(self) -> Array:
        """This rank's part of W, one vector a row."""
        return self.expand(self.projection.basis)

    def expand(self, columns: Array) -> Array:
        """The vectors with these coefficients in U, as rows."""
        return columns.T @ self._basis.vectors[: len(columns)]

    def coefficients(self, rows: Array) -> Array:
        """The reverse, for which U grows."""
        return self._basis.extend_all(rows).T

    def complement(self) -> Complement:
        """All that is orthogonal to V."""
        vectors = self.expand(self.projection.basis @ self.projection.deflated)
        return Complement(self._x, vectors, self._x @ vectors)

    def take(self, deflated: Array, others: Array, stamp: int) -> None:
        """Add orthonormal rows to V, and with them any other rows to W."""
        columns = self.coefficients(np.vstack([deflated, others]))
        # V was proved as it is, so no part of it may be left out.
        new = self._outside(columns[:, : len(deflated)], 16 * EPS)
        new = np.hstack([new, self._outside(columns[:, len(deflated) :], 1e-4, new)])
        self._append(new, stamp, columns[:, : len(deflated)])

    def enrich(self, columns: Array, stamp: int) -> bool:
        """Add vectors of U to W, given by their coefficients; false if it holds them already."""
        new = self._outside(columns, 1e-7)[:, : self.room()]
        if new.shape[1]:
            self._append(new, stamp, new[:, :0])
        return bool(new.shape[1])

    def restore(self, vectors: Array, saved: Projection) -> bool:
        """Begin with the W of a checkpoint; false unless it gives the saved small arrays."""
        columns = self.coefficients(vectors)
        if columns.shape != (saved.width,) * 2:
            return False
        # The nearest orthonormal basis moves each vector by no more than rounding did.
        left, sizes, right = self._op.comm.bcast(np.linalg.svd(columns))
        self._append(left @ right, saved.stamps, left @ right @ saved.deflated)
        own, theirs = (x.basis.conj().T @ x.images for x in (self.projection, saved))
        allowed = 64 * self._rounding * (self._op.term_sizes + abs(theirs).max(axis=(1, 2)))
        agree = (abs(own - theirs).max(axis=(1, 2)) <= allowed).all()
        return self._op.comm.bcast(bool(agree and abs(sizes - 1).max() <= 64 * self._rounding))

    def _outside(self, columns: Array, negligible: float, also: Array | None = None) -> Array:
        """Orthonormal coefficients for the part of these that W, and `also`, lack."""
        known = padded(self.projection.basis, (len(columns), self.projection.width))
        known = known if also is None else np.hstack([known, also])
        count = known.shape[1]
        for column in columns.T:
            size = original = np.linalg.norm(column)
            while size > negligible * original:
                column = column - known @ (column.conj() @ known).conj()
                before, size = size, np.linalg.norm(column)
                if size > 0.7 * before:
                    known = np.column_stack([known, column / size])
                    break
        return self._op.comm.bcast(known[:, count:])

    def _append(self, new: Array, stamps: Array | int, deflated: Array) -> None:
        old, terms = self.projection, self._op.terms
        # A Hermitian or skew term needs no solves for its adjoint.
        signs = self._op.hermitian_terms * 1.0 - self._op.skew_terms
        general, vectors = np.flatnonzero(signs == 0), self.expand(new)
        blocks = []
        for part in chunks(len(vectors), len(terms) + len(general), 48):
            products = [term @ vectors[part] for term in terms]
            products += [terms[q].adjoint(vectors[part]) for q in general]
            rows = self._basis.extend_all(self._x.solve(np.vstack(products)), self._rounding)
            blocks.append(rows.reshape(len(products), -1, rows.shape[1]).transpose(0, 2, 1))

        def joined(*parts: Array) -> Array:
            tall = [padded(x, (*x.shape[:-2], self._basis.size, x.shape[-1])) for x in parts]
            return np.concatenate(tall, axis=-1)

        found = joined(np.zeros((len(terms) + len(general), 0, 0), SCALAR), *blocks)
        adjoints = signs[:, None, None] * found[: len(terms)]
        adjoints[general] = found[len(terms) :]
        basis = joined(old.basis, new)
        in_v = padded(old.deflated, (basis.shape[1], old.depth))
        grown = Projection(
            basis,
            joined(old.images, found[: len(terms)]),
            joined(old.adjoint_images, adjoints),
            np.hstack([in_v, basis.conj().T @ joined(deflated)]),
            np.append(old.stamps, np.broadcast_to(stamps, new.shape[1])),
            self._rounding,
        )
        self.projection = self._op.comm.bcast(grown) if self._op.comm.size > 1 else grown
