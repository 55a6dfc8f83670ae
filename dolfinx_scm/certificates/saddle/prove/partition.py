"""Which unknowns are multipliers, and which signs of the rows make the operator a saddle point.

The choice is a guess from one typical θ. What the bounds assume of it is then verified for every
term, and an operator that fails has no partition.
"""

from functools import cached_property

import numpy as np

from ....support.arrays import EPS, Array
from ....truth.algebra.sparse import total, totals_by, with_values
from ....truth.fields.signature import signature_weights
from ....truth.operator.operator import Operator
from ....truth.solvers.inner_product import InnerProduct
from ....truth.solvers.orthogonal import Complement
from ....truth.spectra.eigenproblems import Combination
from ..block_ledgers import Roles

#: A C of the wrong sign is negligible if it is at most about this share of BK⁻¹Bᴴ.
_WRONG_SIGN = 0.1


class Partition:
    """The blocks of an operator whose rows are multiplied by signs.

    If `verify` accepts it, the signs change no β. Making one is collective. A mask has a flag for
    each entry of the operator's pattern.

    Args:
        op: The operator.
        multipliers: Flags for this rank's unknowns that are multipliers.
        signs: The sign of each of this rank's rows.
        noise: For each term, how far rounding can move a constant.

    Attributes:
        primal: The mask of K.
        constraint: The mask of B.
        transposed: The mask of Bᴴ.
        penalty: The mask of C.
        counts: How many primal unknowns and how many multipliers there are on all ranks.
        null_counts: How many of the declared null vectors lie on each side, as `verify` finds.
    """

    def __init__(self, op: Operator, multipliers: Array, signs: Array, noise: Array) -> None:
        self.op = op
        self.multipliers = multipliers
        self.signs = signs
        self._noise = noise
        rows, columns = _on_pattern(op, multipliers)
        self.primal = ~rows & ~columns
        self.constraint = rows & ~columns
        self.transposed = ~rows & columns
        self.penalty = rows & columns
        self._signs = _on_pattern(op, signs)
        self.null_counts = (0, 0)
        self.counts = tuple(map(int, total(op.comm, [(~multipliers).sum(), multipliers.sum()])))

    def block(self, theta: Array, mask: Array) -> Combination:
        """The entries of A(θ) under a mask, and those of A(θ)ᴴ under the same mask."""
        op = self.op
        rows, columns = self._signs
        values = op.values @ theta
        adjoint = op.adjoint_values @ theta.conj()
        return Combination(mask * rows * values, mask * columns * adjoint, abs(theta) @ self._noise)

    def quotients(self, test: Array, trial: Array) -> Array:
        """The product of each term with two vectors. Collective."""
        images = np.array([term @ trial for term in self.op.terms])
        return np.asarray(total(self.op.comm, images @ (self.signs * test).conj()))

    def unit(self, w: Array | None, multipliers: bool, domain: Complement) -> Array:
        """The unit vector along one side's part of `w`; a random one if it has none. Collective."""
        on_side = self.multipliers == multipliers
        x = domain.product
        if w is None or not x.norm(on_side * domain.project(w)) > 1e-3 * x.norm(w):
            w = x.random_vector(np.random.default_rng(x.comm.rank))
        w = on_side * domain.project(w)
        return np.asarray(w / x.norm(w))

    def size_of(self, values: Array) -> float:
        """A bound on a matrix's norm, at the scale that gives X a unit diagonal. Collective."""
        return self.op.size_of(with_values(self.op.pattern.rows, values))

    @cached_property
    def primal_sign(self) -> float:
        """The sign of the rows of K. Collective."""
        return float(np.sign(total(self.op.comm, self.signs[~self.multipliers].sum())))

    def multiplier_fields(self) -> Array:
        """Flags for the fields that are multipliers; none if there is one field. Collective."""
        counts = totals_by(self.op.comm, self.op.fields, self.multipliers, self.op.num_fields)
        if len(counts) <= 1:
            return np.zeros(0, bool)
        return np.asarray(counts > 0)

    def signature(self) -> Array:
        """Numbers that tell this partition from others, on any number of ranks. Collective."""
        weights = signature_weights(self.op)
        sums = [weights.sum(), weights @ self.multipliers, weights @ self.signs]
        return np.asarray(total(self.op.comm, sums))

    def verify(self, units: Array, x: InnerProduct) -> Roles | None:
        """The roles of these `(D, Q)` coordinates; `None` if the structure fails. Collective."""
        op = self.op
        if not self._splits_norm():
            return None
        flags = []
        for theta in units:
            a = self.block(theta, np.array(True))
            negligible = EPS * abs(theta) @ op.term_sizes
            hermitian = (a.values + a.adjoint) / 2
            skew = (a.values - a.adjoint) / 2
            if self._exceeds(skew * ~self.primal, 2 * negligible):
                return None
            parts = [  # In the order of the fields of `Roles`.
                self.primal * hermitian,
                self.primal * skew,
                self.constraint * a.values,
                self.penalty * a.values,
            ]
            flags.append([self._exceeds(part, negligible) for part in parts])
        roles = Roles(*np.array(flags).T)
        if not (roles.hermitian.any() and roles.constraint.any()):
            return None
        return roles if self._splits_kernel(x) else None

    def _splits_norm(self) -> bool:
        """Whether X couples neither the two sides, nor two unknowns whose rows differ in sign.

        With S the diagonal matrix of the signs, SA has the β of A only if SXS = X.
        """
        row_signs, column_signs = self._signs
        between = self.constraint | self.transposed | (row_signs != column_signs)
        return not total(self.op.comm, np.count_nonzero(self.op.gram_values[between]))

    def _exceeds(self, values: Array, negligible: float) -> bool:
        """Whether a matrix is larger than `negligible`. Collective.

        A matrix that is not is left out, and is well within the allowance for rounding.
        """
        if not total(self.op.comm, int(values.any())):
            return False
        return bool(self.size_of(values) > negligible)

    def _splits_kernel(self, x: InnerProduct) -> bool:
        """Whether each null vector's primal part is a null vector too."""
        if not len(x.kernel):
            return True
        overlaps = total(x.comm, (x.kernel * self.multipliers).conj() @ (x @ x.kernel).T)
        shares = x.comm.bcast(np.linalg.eigvalsh(overlaps))
        self.null_counts = int((shares < 0.5).sum()), int((shares >= 0.5).sum())
        parts = x.project(x.kernel * self.multipliers)
        return bool(x.comm.bcast(max(map(x.norm, parts)) <= 64 * EPS * x.condition**0.5))


def guess_partition(op: Operator, theta: Array, noise: Array) -> Partition | None:
    """The likeliest partition, by A at these values of θ. Collective.

    It is `None` if the unknowns cannot be told apart, or if A does not look like a saddle point.
    """
    on_diagonal = op.spread(op.identity) != 0
    has_no_diagonal = (abs(op.values) @ np.ones(len(theta)))[on_diagonal] == 0
    if op.num_fields > 1:
        fields = op.fields
        num_fields = op.num_fields
    else:  # The unknowns without a diagonal entry are taken for a second field.
        fields = has_no_diagonal.astype(int)
        num_fields = 2
    sizes = totals_by(op.comm, fields, np.ones(len(fields), int), num_fields)
    num_diagonal_entries = totals_by(op.comm, fields, ~has_no_diagonal, num_fields)
    if np.count_nonzero(sizes) < 2:
        return None

    # These flags are for the fields. Multipliers have no diagonal, unless the form is stabilised.
    values = op.values @ theta
    is_multiplier = (num_diagonal_entries == 0) & (sizes > 0)
    if not is_multiplier.any():
        is_multiplier[op.comm.bcast(_likeliest_multiplier(op, fields, sizes, values))] = True
    multipliers = is_multiplier[fields]

    # A multiplier's rows take the sign that makes B like its partner. K gets a positive trace.
    products = _products_with_partner(op, theta, values, multipliers)
    likeness = totals_by(op.comm, _on_pattern(op, fields)[0], products, num_fields)
    traces = totals_by(op.comm, fields, values[on_diagonal].real / op.diagonal, num_fields)
    signs = np.where(is_multiplier & (likeness < 0), -1.0, 1.0)
    if traces[~is_multiplier].sum() < 0:
        signs = -signs

    # Two diagonal blocks of one sign are no saddle point, unless the second is negligible.
    mean_of_k = (signs * traces)[~is_multiplier].sum() / max(sizes[~is_multiplier].sum(), 1)
    trace_of_c = -(signs * traces)[is_multiplier].sum()
    is_saddle = -trace_of_c * mean_of_k <= _WRONG_SIGN * abs(likeness).sum()
    signs, is_saddle = op.comm.bcast((signs, is_saddle))
    return Partition(op, multipliers, signs[fields], noise) if is_saddle else None


def _products_with_partner(op: Operator, theta: Array, values: Array, multipliers: Array) -> Array:
    """Each entry of B times its mirror image across the diagonal, at the scale of X. Collective."""
    rows, columns = _on_pattern(op, multipliers)
    weights = np.prod(_on_pattern(op, 1 / op.diagonal), axis=0) * (rows & ~columns)
    return np.asarray(weights * (values * (op.adjoint_values @ theta.conj()).conj()).real)


def _likeliest_multiplier(op: Operator, fields: Array, sizes: Array, values: Array) -> int:
    """The smallest field, since B should be wide.

    Among fields of about that size it is the one whose block comes nearest to annihilating a
    constant, as a stabilisation does.
    """
    rows, columns = _on_pattern(op, fields)
    in_diagonal_block = rows == columns
    signed = totals_by(op.comm, rows, (values * in_diagonal_block).real, len(sizes))
    moduli = totals_by(op.comm, rows, abs(values) * in_diagonal_block, len(sizes))
    is_small = (sizes > 0) & (sizes <= 1.5 * sizes[sizes > 0].min())
    return int(np.where(is_small, abs(signed) / np.where(moduli, moduli, 1.0), np.inf).argmin())


def _on_pattern(op: Operator, local_values: Array) -> tuple[Array, Array]:
    """For each entry of the pattern, the value of its row and that of its column. Collective."""
    rows = op.pattern.rows
    whole = np.concatenate(op.comm.allgather(local_values))
    return np.repeat(local_values, np.diff(rows.indptr)), whole[rows.indices]
