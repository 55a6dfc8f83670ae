"""The affine operator A(μ) = Σ θ_q(μ) A_q, with its inner product."""

from collections.abc import Callable, Sequence
from copy import copy
from functools import cached_property
from operator import mul
from typing import Any

import numpy as np

from ...integrands.term_integrands import TermIntegrands
from ...online.remainder import Remainder
from ...parameters.box import ParameterBox
from ...parameters.theta import Theta, ThetaLike
from ...support.arrays import EPS, Array
from ...support.errors import InputError, SCMError
from ..algebra.collective import agree, warn, watched
from ..algebra.file_order import Portable
from ..algebra.sparse import (
    COMPLEX_ADVICE,
    IS_COMPLEX,
    Matrix,
    Pattern,
    Rows,
    adjoint_rows,
    identity_rows,
    own_rows,
    scaled_norm,
    with_values,
)
from ..algebra.split import Split
from .alignment import Alignment, Padding
from .fingerprint import fingerprint
from .free_matrices import FreeMatrices
from .interpolation import Interpolation
from .norm import Norm
from .null_space import check_kernel
from .unknowns import Space
from .whole_form import WholeForm

PENALTY_ADVICE = (
    "If they are penalty rows for Dirichlet conditions, leave them out with constrained_dofs= "
    "(or bcs=, for forms)"
)


class Operator:
    """The terms, their adjoints, X and Y on one pattern. Making and using it is collective.

    With two norms, the rows are those of the user's matrices after an `Alignment`. A rectangular
    operator has first had a `Padding`, so that `x` belongs to its smaller space.

    Attributes:
        x: The norm of the trial space.
        y: That of the test space; the same object unless the user gave two.
        size: The number of rows and of columns, dummies included; `smaller_size` is without them.
        shown: The terms as the user gave them, and `shown_gram` the trial space's norm.
        fields: The field of each own unknown of the trial space, of which there are `num_fields`.
        separated_parameters: How many parameters `separate` was given, if the terms are its work.
        may_miss_parameters: Whether it would look like a mistake if θ used none of those.
        whole_form: The user's form, if the terms were separated from it or interpolate it.
        reader: Reads the integrands, if the terms come from forms.
        box: The one that `interpolate_operator` was given.
        remainder: Bounds what the terms leave out of the form, if it is not affine.
        interpolation: Then also what it takes to make other terms for that form.
    """

    def __init__(self, parts: FreeMatrices, theta: Theta) -> None:
        self.theta = theta
        self.space = parts.trial
        self.test_space = parts.test
        self.couplings = parts.couplings
        self.gram_coupling = parts.gram_coupling
        self.separated_parameters: int | None = None
        self.may_miss_parameters: Callable[[], bool] = lambda: False
        self.whole_form: WholeForm | None = None
        self.box: ParameterBox | None = None
        self.remainder: Remainder | None = None
        self.interpolation: Interpolation | None = None
        self.reader: Callable[..., TermIntegrands | None] = lambda *_, **__: None
        self.fields = parts.trial.fields[parts.trial.free]
        self.num_fields = parts.trial.num_fields
        self.comm = self.channel = comm = parts.trial.comm
        counts = [int(space.free.sum()) for space in (parts.trial, parts.test)]
        self._padding = padding = Padding(comm, *counts)
        self.size = max(parts.trial.size, parts.test.size)
        self.smaller_size = parts.smaller.size
        self.identity = identity_rows(comm, padding.count)
        gram = identity_rows(comm, counts[0]) if parts.gram is None else parts.gram
        self._alignments: list[Alignment] = []
        self._parts = copy(parts)
        self._parts.terms = []
        if parts.test_gram is None:
            self.x = self.y = Norm(comm, gram)
            self.x.kernel = parts.kernel
            rows = parts.terms
        else:
            rows = self._align(parts, gram)
        self.comm = self.x.matrix.comm
        self.diagonal = self.x.diagonal
        self._take(rows)
        self.shown = self.terms
        self.shown_gram = self.x.matrix
        if self.has_two_norms:
            self.shown = [Matrix(comm, own, counts[0]) for own in parts.terms]
        if self.is_rectangular:
            self.shown_gram = Matrix(comm, gram)
            self.fields = np.zeros(padding.count, int)
            self.num_fields = 1
        if len(parts.kernel):
            check_kernel(self.terms, self.x, self.y)

    def _align(self, parts: FreeMatrices, gram: Rows) -> list[Rows]:
        """Make both norms, and return the terms between them."""
        comm = self.comm
        padding = self._padding
        grams = (parts.test_gram, gram) if padding.is_wide else (gram, parts.test_gram)
        self.x = Norm(comm, padding.gram(grams[0]))
        self.x.kernel = padding.padded(padding.turned(parts.kernel))
        self.x.dummies = padding.dummies
        moved = Alignment.of_layouts(comm, padding.count, grams[1].shape[0])
        rows = [padding.term(own, moved) for own in parts.terms]
        given = Norm(comm, moved.gram(padding.turned(grams[1])))
        right = self._sides[0].labels().moved(padding.padded)
        left = self._sides[1].labels().moved(moved.load)
        x = self.x.diagonal
        y = given.diagonal
        # A regular tall operator can have rows whose integrals all vanish, but for rounding.
        shortest = EPS**0.5 * self.is_rectangular
        self._given_fingerprint = np.vstack(
            [
                fingerprint(comm, [[self.x.rows]], (right, right), (x, x)),
                fingerprint(comm, [rows], (left, right), (y, x), shortest)[1:],
                fingerprint(comm, [[given.rows]], (left, left), (y, y))[1:],
            ]
        )
        shared = self.x.kernel[:0] if self.is_rectangular else self.x.kernel
        aligned = Alignment.of(comm, rows, (x, y), not len(shared))
        self._alignments = [moved, aligned]
        self.y = Norm(comm, aligned.gram(given.rows))
        self.y.kernel = shared / aligned.scales
        given.destroy()
        return [*map(aligned.term, rows)]

    def _take(self, rows: Sequence[Rows]) -> None:
        self.terms = [Matrix(self.comm, own) for own in rows]
        adjoints = [*map(adjoint_rows, self.terms)]
        norms = self.x.patterns + (self.y.patterns if self.has_two_norms else [])
        self.pattern = Pattern(self.comm, [*rows, *adjoints, *norms, self.identity])
        self.values, self.adjoint_values = self.pattern.spread(rows), self.pattern.spread(adjoints)
        self.gram_values = self.test_gram_values = self.spread(self.x.rows)
        if self.has_two_norms:
            self.test_gram_values = self.spread(self.y.rows)
        if self.is_rectangular:
            x, y, a, adjoint = (
                self.pattern.spread([*own, self.identity]).getnnz(axis=1) > 0
                for own in (self.x.patterns, self.y.patterns, rows, adjoints)
            )
            self.pattern.supports = [[x, adjoint], [a, y]]

    @property
    def _sides(self) -> tuple[Space, Space]:
        """The spaces of `x` and of `y`."""
        spaces = self.space, self.test_space
        return spaces[::-1] if self._padding.is_wide else spaces

    @property
    def is_rectangular(self) -> bool:
        """Whether the trial and the test space differ in size."""
        return self.smaller_size < self.size

    @property
    def has_two_norms(self) -> bool:
        """Whether the test space has a norm of its own."""
        return self.y is not self.x

    def require_one_norm(self) -> None:
        """Raise if α has no meaning."""
        if self.has_two_norms:
            raise InputError(
                "coercivity compares a function with itself, so it has no meaning between two "
                "spaces or two norms. With test_inner_product=, use certify or inf_sup_constant"
            )

    def destroy(self) -> None:
        """Free the matrices and the norms' factorisations."""
        for matrix in (*self.terms, *self.shown, self.shown_gram):
            matrix.destroy()
        self.x.destroy()
        self.y.destroy()
        if self.whole_form is not None:
            self.whole_form.destroy()

    def aligned(self, load: Array) -> Array:
        """A load on the user's free test unknowns, for these rows."""
        if self.is_rectangular:
            raise InputError(
                "a reduced model needs as many equations as unknowns, but the trial space has "
                f"{self.space.size} free dofs and the test space {self.test_space.size}. Pass the "
                "whole system, or check bcs: each space takes the conditions that are on it"
            )
        return self._moved(load)

    def _moved(self, load: Array) -> Array:
        for alignment in self._alignments:
            load = alignment.load(load)
        return load

    def function(self, w: Array) -> Any:
        """A vector of `x`'s space as the user gets it, with zeros at the constrained unknowns."""
        space = self._sides[0]
        return space.shown(space.padded(self._padding.turned(w[: space.free.sum()])))

    def spread_diagonal(self, diagonal: Array) -> Array:
        """A diagonal matrix's values on the pattern."""
        return self.spread(with_values(self.identity, diagonal))

    def spread(self, rows: Rows) -> Array:
        """A matrix's values on the pattern."""
        return np.asarray(self.pattern.spread([rows]) @ np.ones(1))

    def size_of(self, rows: Rows) -> float:
        """A bound on a matrix's norm, at the scale that gives X a unit diagonal."""
        return scaled_norm(self.comm, rows, self.diagonal)

    def row_sizes(self, theta: Array) -> Array:
        """The sum of each own row of Σ |θ_q| |A_q|, at that scale."""
        matrix = self.pattern.matrix(abs(self.values) @ abs(theta))
        scale = self.diagonal**-0.5
        sums = abs(scale * (matrix @ scale))
        matrix.destroy()
        return sums

    def recombined(self, weights: Array, theta: Theta) -> "Operator":
        """An operator in other terms: number p is Σ `weights`[p, q] A_q."""
        if self.has_two_norms:
            given = [own_rows(term.mat) for term in self.shown]
            return self.with_terms([sum(map(mul, own, given)) for own in weights], theta)
        rows = []
        for own in weights:
            values = self.values @ own
            # A sum that cancels must not lose its symmetry to rounding.
            is_hermitian = not own.imag.any() and self.hermitian_terms[own != 0].all()
            if is_hermitian and np.count_nonzero(own) > 1:
                values = (values + self.adjoint_values @ own) / 2
            rows.append(with_values(self.pattern.rows, values).copy())
        return self.with_terms(rows, theta)

    def with_terms(self, rows: list[Rows], theta: Theta) -> "Operator":
        """A new operator on the same spaces and norms, that takes over these matrices."""
        parts = copy(self._parts)
        parts.terms = rows
        for own in parts.terms:
            own.eliminate_zeros()
        return Operator(parts, theta)

    def norms_on(self, space: Space) -> list[Rows]:
        """The free rows of each norm that the user gave for the trial or the test space."""
        pairs = (self.space, self._parts.gram), (self.test_space, self._parts.test_gram)
        return [rows for own, rows in pairs if own is space and rows is not None]

    def omitted(self, points: Array) -> Array:
        """δ at `(n, P)` points. Not collective."""
        return np.zeros(len(points)) if self.remainder is None else self.remainder(points)

    def copied(self, split: Split) -> "Operator":
        """A copy for this rank's group. It serves eigenproblems, and knows no user's spaces."""
        other = copy(self)
        other.whole_form = None
        other.x = self.x.copied(split)
        other.y = self.y.copied(split) if self.has_two_norms else other.x
        other.comm = other.x.matrix.comm
        other.diagonal = other.x.diagonal
        other.identity = split.matrix(self.identity)
        other.fields = split.vectors(self.fields)
        other._take([split.matrix(own_rows(term.mat)) for term in self.terms])
        other.shown = other.terms
        other.shown_gram = other.x.matrix
        return other

    def warn_of_mistakes(self, columns: int) -> None:
        """Warn if θ, or points with this many columns, do not suit what `separate` was given."""
        count = self.separated_parameters
        if count is None:
            return
        is_constant = not self.theta.used_parameters(count)
        if is_constant and self.comm.bcast(self.may_miss_parameters()):
            warn(
                self.comm,
                "No parameter occurs in the bilinear form, so the operator is the same at every "
                "mu. Perhaps the form holds another Constant than the one given to separate, as "
                "when it is made twice; or the Constant was interpolated into a Function, which "
                "does not follow it. If the parameters occur only in the load, separate the load "
                "first, and this warning goes away.",
            )
        if columns > count:
            warn(
                self.comm,
                f"The points have {columns} columns, but separate was given {count} parameter(s), "
                "so only the first columns are read. If one is a table's index, drop it.",
            )

    @cached_property
    def term_sizes(self) -> Array:
        return np.array([self.size_of(own_rows(term.mat)) for term in self.terms])

    @cached_property
    def hermitian_terms(self) -> Array:
        """Flags for the terms that are Hermitian, to well within the allowance for rounding."""
        return self._vanishing(self.values - self.adjoint_values)

    @cached_property
    def skew_terms(self) -> Array:
        """Likewise for those whose Hermitian part is zero."""
        return self._vanishing(self.values + self.adjoint_values)

    def nearly_skew_terms(self, share: float) -> Array:
        """Likewise for those whose Hermitian part is below this share of their size."""
        return self._vanishing(self.values + self.adjoint_values, share)

    def _vanishing(self, values: Any, share: float = 4 * EPS) -> Array:
        if self.has_two_norms:
            return np.zeros(len(self.terms), bool)
        each = (with_values(self.pattern.rows, values @ e) for e in np.eye(len(self.terms)))
        return np.asarray([*map(self.size_of, each)] <= share * self.term_sizes)

    @cached_property
    def integrands(self) -> TermIntegrands | None:
        """What the pointwise floor needs; `None` if the terms are not of a kind that it reads."""
        return self._read()

    def field_integrands(self, fields: Array, terms: Array) -> TermIntegrands | None:
        """Likewise for the block of some fields alone. Only the flagged terms are read."""
        return self._read(fields=fields, terms=terms)

    def _read(self, **selection: Array) -> TermIntegrands | None:
        try:
            with watched(self.comm):
                found = self.reader(self, **selection)
                agree(self.comm)
        except (SCMError, MemoryError, np.linalg.LinAlgError) as error:
            warn(
                self.comm,
                f"The integrands of the terms could not be read ({error}). The bounds are valid "
                "without them, but may need many more eigenproblems.",
            )
            return None
        return found

    @cached_property
    def portable(self) -> Portable:
        """For the rows of `Span.vectors`: with two norms, a vector of each space side by side."""
        if not self.has_two_norms:
            return Portable(self.comm, self.space.identities()[self.space.free])
        right, left = (space.identities()[space.free] for space in self._sides)
        scales = self._alignments[-1].scales
        identities = [self._padding.padded(right), self._moved(left).real / scales]
        return Portable(self.comm, *identities, units=np.append(np.ones(len(scales)), scales))

    @cached_property
    def fingerprint(self) -> Array:
        if self.has_two_norms:
            rows = self._given_fingerprint
        else:
            labels = self.space.labels()
            groups = [[self.x.rows], [own_rows(term.mat) for term in self.terms]]
            rows = fingerprint(self.comm, groups, (labels, labels), (self.diagonal,) * 2)
        nullity = len(self.x.kernel)
        return np.vstack([rows, np.full((min(nullity, 1), rows.shape[1]), nullity)])


def checked_theta(source: ThetaLike, size: int) -> Theta:
    """θ, unless its expressions are complex and this PETSc is not."""
    theta = Theta(source, size)
    if not IS_COMPLEX and theta.complex_terms(np.zeros((0, size))).any():
        raise InputError(f"theta is complex, {COMPLEX_ADVICE}")
    return theta


def coefficients(theta: Theta, mu: Array) -> Array:
    """θ at one or more points, in a type that this PETSc can hold."""
    values = theta(mu)
    if not IS_COMPLEX and values.imag.any():
        raise InputError(f"theta is complex, {COMPLEX_ADVICE}")
    return values if IS_COMPLEX else values.real
