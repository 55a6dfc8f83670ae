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
        self._part = partition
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
        """All that is orthogonal to V."""
        weak = self.vectors[self.modes.kinds == WEAK]
        return Complement(self._x, weak, self._x @ weak)

    def restore(self, vectors: Array, saved: Modes) -> bool:
        """Begin with the W of a checkpoint; false unless it gives the saved small arrays."""
        self._basis = OrthonormalBasis(self._x, vectors)
        for kind, stamp in zip(saved.kinds, saved.stamps, strict=True):
            self._note(kind, stamp)
        sizes = abs(self._units) @ self._part.op.term_sizes
        errors = abs(self.modes.galerkin - saved.galerkin).max(axis=(1, 2), initial=0.0)
        products = total(self._x.comm, vectors.conj() @ (self._x @ vectors).T)
        is_basis = abs(products - np.eye(len(vectors))).max(initial=0.0) <= 64 * self.modes.unit
        return bool(self._x.comm.bcast(is_basis and (errors <= 64 * self.modes.unit * sizes).all()))

    def add(self, vector: Array, kind: int, stamp: int, negligible: float) -> bool:
        """Add one field's part of a vector, unless W lacks only a `negligible` share of it."""
        own = self._part.multipliers == (kind != PRIMAL)
        if self.modes.is_full:
            return False
        self._basis.extend(own * self._x.project(own * vector), negligible)
        grew = self._basis.size > self.modes.width
        if grew:
            self.vectors[-1] *= own  # Projecting out a null space leaves rounding in the other.
            self._note(kind, stamp)
        return grew

    def promote(self, room: int) -> int:
        """Let up to `room` of W's multipliers join V, and return their number."""
        kinds = self.modes.kinds.copy()
        kinds[chosen := np.flatnonzero(kinds == MULTIPLIER)[:room]] = WEAK
        self.modes = replace(self.modes, kinds=kinds)
        return len(chosen)

    def add_both(self, vector: Array, stamp: int, *negligible: float) -> bool:
        """Add the primal part and the multipliers' part, with one `negligible` share or two."""
        grew = self.add(vector, PRIMAL, stamp, negligible[0])
        return self.add(vector, MULTIPLIER, stamp, negligible[-1]) or grew

    def extension(self, workspace: Workspace, theta: Array, weights: Array, left: bool) -> Array:
        """The w with Vᴴw = `weights` whose image under A, or Aᴴ if `left`, lies in V."""
        duals = self.complement().duals
        signs = self._part.signs
        if left:
            solutions = np.array([signs * workspace.solve(theta, b, True) for b in duals])
        else:
            solutions = np.array([workspace.solve(theta, signs * b) for b in duals])
        products = total(self._x.comm, duals.conj() @ solutions.T)
        return np.asarray(
            self._x.comm.bcast(np.linalg.lstsq(products, weights, None)[0]) @ solutions
        )

    def _note(self, kind: int, stamp: int) -> None:
        """Extend the small arrays by the next vector of the basis."""
        modes = self.modes
        roles = self._roles
        part = self._part
        comm = self._x.comm
        known = self.vectors[: modes.width + 1]
        terms = part.op.terms
        forward = self._units @ np.array([part.signs * (term @ known[-1]) for term in terms])
        back = forward
        if roles.skew.any():
            images = np.array([term.adjoint(part.signs * known[-1]) for term in terms])
            back = self._units.conj() @ images
        galerkin = padded(modes.galerkin.astype(SCALAR), (len(forward), len(known), len(known)))
        galerkin[:, -1] = total(comm, back.conj() @ known.T)
        galerkin[:, :, -1] = total(comm, forward @ known.conj().T)

        above = roles.hermitian | roles.skew if kind == PRIMAL else roles.constraint
        below = roles.constraint if kind == PRIMAL else roles.penalty
        sets = [
            (forward * ~part.multipliers, above),
            (forward * part.multipliers, below),
            (back * ~part.multipliers, above & roles.skew.any()),
        ]
        grown = replace(
            modes,
            kinds=np.append(modes.kinds, kind),
            stamps=np.append(modes.stamps, stamp),
            galerkin=galerkin,
            images=tuple(self._extended(i, *each) for i, each in enumerate(sets)),
        )
        self.modes = comm.bcast(grown) if comm.size > 1 else grown

    def _extended(self, number: int, images: Array, flags: Array) -> Images:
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
