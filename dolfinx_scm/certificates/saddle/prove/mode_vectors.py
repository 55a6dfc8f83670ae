"""A saddle point's small space W at the size of the mesh, and the products that are kept of it."""

from dataclasses import replace

import numpy as np

from ....support.arrays import Array, Stack, adjoint, padded
from ....truth.algebra.sparse import SCALAR, total
from ....truth.solvers.inner_product import InnerProduct
from ....truth.solvers.orthogonal import Complement, OrthonormalBasis
from ....truth.workspace import Workspace
from ..block_ledgers import Roles
from ..modes import MULTIPLIER, PRIMAL, WEAK, Images, Modes
from .partition import Partition


class ModeVectors:
    """W, and the Riesz representatives of its images. All methods are collective.

    Args:
        partition: The blocks.
        x: The inner product.
        roles: Where each coordinate acts.
        units: `(D, Q)`, the θ of each coordinate.
        modes: Modes without vectors.

    Attributes:
        modes: The small arrays, as rank 0 has them.
    """

    def __init__(
        self, partition: Partition, x: InnerProduct, roles: Roles, units: Array, modes: Modes
    ) -> None:
        self._partition = partition
        self._x = x
        self._roles = roles
        self._units = units
        self.modes = modes
        self._basis = OrthonormalBasis(x)
        self._representatives = [Stack((len(x.scales),), SCALAR) for _ in modes.images]

    @property
    def vectors(self) -> Array:
        """This rank's part of W, one vector a row."""
        return self._basis.vectors

    def complement(self) -> Complement:
        """The space of all that is orthogonal to V."""
        weak = self.vectors[self.modes.kinds == WEAK]
        return Complement(self._x, weak, self._x @ weak)

    def restore(self, vectors: Array, saved: Modes) -> bool:
        """Begin with the W of a checkpoint; false unless it gives the saved small arrays."""
        self._basis = OrthonormalBasis(self._x, vectors)
        for kind, stamp in zip(saved.kinds, saved.stamps, strict=True):
            self._extend_modes(kind, stamp)
        sizes = abs(self._units) @ self._partition.op.term_sizes
        errors = abs(self.modes.galerkin - saved.galerkin).max(axis=(1, 2), initial=0.0)
        products = total(self._x.comm, vectors.conj() @ (self._x @ vectors).T)
        is_basis = abs(products - np.eye(len(vectors))).max(initial=0.0) <= 64 * self.modes.unit
        return bool(self._x.comm.bcast(is_basis and (errors <= 64 * self.modes.unit * sizes).all()))

    def add(self, vector: Array, kind: int, stamp: int, negligible: float) -> bool:
        """Add one side's part of a vector to W, and return whether W grew.

        It does not if it is full, or lacks only a `negligible` share of that part. The `stamp` is
        the number of eigenproblems that have been solved.
        """
        on_side = self._partition.multipliers == (kind != PRIMAL)
        if self.modes.is_full:
            return False
        self._basis.extend(on_side * self._x.project(on_side * vector), negligible)
        grew = self._basis.size > self.modes.width
        if grew:
            self.vectors[-1] *= on_side  # Projecting out a null space leaves rounding elsewhere.
            self._extend_modes(kind, stamp)
        return grew

    def promote(self, room: int) -> int:
        """Let up to `room` of W's multipliers join V, and return their number."""
        kinds = self.modes.kinds.copy()
        chosen = np.flatnonzero(kinds == MULTIPLIER)[:room]
        kinds[chosen] = WEAK
        self.modes = replace(self.modes, kinds=kinds)
        return len(chosen)

    def add_both(self, vector: Array, stamp: int, *negligible: float) -> bool:
        """Add a vector's primal part and its multipliers' part, and return whether W grew.

        Give one `negligible` share for both parts, or one for each.
        """
        took_primal = self.add(vector, PRIMAL, stamp, negligible[0])
        took_multiplier = self.add(vector, MULTIPLIER, stamp, negligible[-1])
        return took_primal or took_multiplier

    def extension(self, workspace: Workspace, theta: Array, weights: Array, left: bool) -> Array:
        """The w with Vᴴw = `weights` whose image under A, or Aᴴ if `left`, lies in V."""
        duals = self.complement().duals
        signs = self._partition.signs
        if left:
            solutions = np.array([signs * workspace.solve(theta, b, True) for b in duals])
        else:
            solutions = np.array([workspace.solve(theta, signs * b) for b in duals])
        products = total(self._x.comm, duals.conj() @ solutions.T)
        coefficients = self._x.comm.bcast(np.linalg.lstsq(products, weights, None)[0])
        return np.asarray(coefficients @ solutions)

    def _extend_modes(self, kind: int, stamp: int) -> None:
        """Extend the small arrays by the next vector of the basis."""
        modes = self.modes
        comm = self._x.comm
        width = modes.width + 1
        vectors = self.vectors[:width]
        forward, back = self._images_of(vectors[-1])
        galerkin = padded(modes.galerkin.astype(SCALAR), (len(forward), width, width))
        galerkin[:, -1] = total(comm, back.conj() @ vectors.T)
        galerkin[:, :, -1] = total(comm, forward @ vectors.conj().T)

        # Flags for the coordinates whose image of this vector is not zero by structure.
        roles = self._roles
        if kind == PRIMAL:
            in_primal_rows = roles.hermitian | roles.skew
            in_multiplier_rows = roles.constraint
        else:
            in_primal_rows = roles.constraint
            in_multiplier_rows = roles.penalty
        for_adjoint = in_primal_rows if roles.skew.any() else np.zeros_like(in_primal_rows)
        multipliers = self._partition.multipliers
        images = (
            self._extended_images(0, forward * ~multipliers, in_primal_rows),
            self._extended_images(1, forward * multipliers, in_multiplier_rows),
            self._extended_images(2, back * ~multipliers, for_adjoint),
        )
        grown = replace(
            modes,
            kinds=np.append(modes.kinds, kind),
            stamps=np.append(modes.stamps, stamp),
            galerkin=galerkin,
            images=images,
        )
        self.modes = comm.bcast(grown) if comm.size > 1 else grown

    def _images_of(self, vector: Array) -> tuple[Array, Array]:
        """A_d w and A_dᴴw, with a row for each coordinate d, and with the partition's signs."""
        signs = self._partition.signs
        terms = self._partition.op.terms
        forward = self._units @ np.array([signs * (term @ vector) for term in terms])
        if not self._roles.skew.any():
            return forward, forward
        back = self._units.conj() @ np.array([term.adjoint(signs * vector) for term in terms])
        return forward, back

    def _extended_images(self, number: int, images: Array, flags: Array) -> Images:
        """Set number `number` of the modes' images, with the flagged ones of these added."""
        old = self.modes.images[number]
        store = self._representatives[number]
        count = flags.sum()
        if not count:
            return old
        store.extend(self._x.solve(images[flags]))
        rows = total(self._x.comm, images[flags].conj() @ store.rows.T)
        gram = padded(old.gram.astype(SCALAR), (len(store.rows),) * 2)
        gram[-count:] = rows
        gram[:, -count:] = adjoint(rows)
        gram[-count:, -count:] = (rows[:, -count:] + adjoint(rows[:, -count:])) / 2
        places = np.column_stack([np.flatnonzero(flags), np.full(count, self.modes.width)])
        return Images(np.vstack([old.places, places]), gram)
