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
        terms: The A_q.
        pattern: The union of the patterns of the terms, their adjoints and the norms.
        values: The sparse matrix that maps θ to the values of A(θ) on the pattern.
        adjoint_values: The one that maps the conjugate of θ to the values of A(θ)ᴴ.
        gram_values: The values of X on the pattern; `test_gram_values` are those of Y.
        diagonal: This rank's part of the diagonal of X.
        shown: The terms as the user gave them, and `shown_gram` the trial space's norm.
        fields: The field of each of this rank's trial unknowns, among `num_fields` fields.
        separated_parameters: How many parameters `separate` was given, if the terms are its work.
        may_miss_parameters: Whether it would look like a mistake if θ used none of those.
        whole_form: The user's form, if the terms were separated from it or interpolate it.
        reader: Reads the integrands, if the terms come from forms.
        box: The box of parameters that `interpolate_operator` was given.
        remainder: Bounds what the terms leave out of the form, if it is not affine.
        interpolation: What it takes to make other terms for such a form.
    """

    def __init__(self, matrices: FreeMatrices, theta: Theta) -> None:
        trial = matrices.trial
        test = matrices.test
        comm = trial.comm
        self.theta = theta
        self.space = trial
        self.test_space = test
        self.couplings = matrices.couplings
        self.gram_coupling = matrices.gram_coupling
        self.fields = trial.fields[trial.free]
        self.num_fields = trial.num_fields
        self.comm = self.channel = comm
        self.size = max(trial.size, test.size)
        self.smaller_size = matrices.smaller.size

        # Whoever makes the operator from forms fills these in.
        self.separated_parameters: int | None = None
        self.may_miss_parameters: Callable[[], bool] = lambda: False
        self.whole_form: WholeForm | None = None
        self.box: ParameterBox | None = None
        self.remainder: Remainder | None = None
        self.interpolation: Interpolation | None = None
        self.reader: Callable[..., TermIntegrands | None] = lambda *_, **__: None

        # `with_terms` needs the spaces and the norms again, but not the terms.
        self._matrices = copy(matrices)
        self._matrices.terms = []

        trial_count = int(trial.free.sum())
        self._padding = Padding(comm, trial_count, int(test.free.sum()))
        self.identity = identity_rows(comm, self._padding.count)
        gram = identity_rows(comm, trial_count) if matrices.gram is None else matrices.gram
        self._alignments: list[Alignment] = []
        if matrices.test_gram is None:
            self.x = self.y = Norm(comm, gram)
            self.x.kernel = matrices.kernel
            terms = matrices.terms
        else:
            terms = self._align(matrices, gram)
        self.comm = self.x.matrix.comm
        self.diagonal = self.x.diagonal
        self._set_terms(terms)

        self.shown = self.terms
        self.shown_gram = self.x.matrix
        if self.has_two_norms:
            self.shown = [Matrix(comm, rows, trial_count) for rows in matrices.terms]
        if self.is_rectangular:
            self.shown_gram = Matrix(comm, gram)
            self.fields = np.zeros(self._padding.count, int)
            self.num_fields = 1
        if len(matrices.kernel):
            check_kernel(self.terms, self.x, self.y)

    def _align(self, matrices: FreeMatrices, gram: Rows) -> list[Rows]:
        """Make the norms `x` and `y`, and return the padded and aligned terms between them."""
        comm = self.comm
        padding = self._padding
        x_rows = matrices.test_gram if padding.is_wide else gram
        y_rows = gram if padding.is_wide else matrices.test_gram
        self.x = Norm(comm, padding.gram(x_rows))
        self.x.kernel = padding.padded(padding.turned(matrices.kernel))
        self.x.dummies = padding.dummies

        # First the unknowns of `y` only move between ranks, to the layout of those of `x`.
        layout = Alignment.of_layouts(comm, padding.count, y_rows.shape[0])
        terms = [padding.term(rows, layout) for rows in matrices.terms]
        unaligned_y = Norm(comm, layout.gram(padding.turned(y_rows)))
        self._unaligned_fingerprint = self._fingerprint_between(terms, unaligned_y, layout)

        # Then they are renumbered and scaled. A null space of both sides keeps their order.
        shared_kernel = self.x.kernel[:0] if self.is_rectangular else self.x.kernel
        diagonals = self.x.diagonal, unaligned_y.diagonal
        alignment = Alignment.of(comm, terms, diagonals, permute=not len(shared_kernel))
        self._alignments = [layout, alignment]
        self.y = Norm(comm, alignment.gram(unaligned_y.rows))
        self.y.kernel = shared_kernel / alignment.scales
        unaligned_y.destroy()
        return [alignment.term(rows) for rows in terms]

    def _fingerprint_between(self, terms: list[Rows], y: Norm, layout: Alignment) -> Array:
        """The fingerprint of `self.x`, the terms and `y`, whose unknowns `layout` has moved."""
        comm = self.comm
        x = self.x
        x_space, y_space = self._sides
        columns = x_space.labels().moved(self._padding.padded)
        rows = y_space.labels().moved(layout.load)
        # A regular tall operator can have rows whose integrals all vanish, but for rounding.
        shortest = EPS**0.5 if self.is_rectangular else 0.0
        of_x = fingerprint(comm, [[x.rows]], (columns, columns), (x.diagonal, x.diagonal))
        of_terms = fingerprint(comm, [terms], (rows, columns), (y.diagonal, x.diagonal), shortest)
        of_y = fingerprint(comm, [[y.rows]], (rows, rows), (y.diagonal, y.diagonal))
        return np.vstack([of_x, of_terms[1:], of_y[1:]])  # The size is needed only once.

    def _set_terms(self, terms: Sequence[Rows]) -> None:
        """Make the terms' matrices, and one pattern for them, their adjoints and the norms."""
        self.terms = [Matrix(self.comm, rows) for rows in terms]
        adjoints = [adjoint_rows(term) for term in self.terms]
        norms = self.x.patterns + (self.y.patterns if self.has_two_norms else [])
        self.pattern = Pattern(self.comm, [*terms, *adjoints, *norms, self.identity])
        self.values = self.pattern.spread(terms)
        self.adjoint_values = self.pattern.spread(adjoints)
        self.gram_values = self.test_gram_values = self.spread(self.x.rows)
        if self.has_two_norms:
            self.test_gram_values = self.spread(self.y.rows)
        if self.is_rectangular:
            self.pattern.supports = [
                [self._support(self.x.patterns), self._support(adjoints)],
                [self._support(terms), self._support(self.y.patterns)],
            ]

    def _support(self, matrices: Sequence[Rows]) -> Array:
        """Flags for the entries of the pattern that the diagonal or one of these matrices has."""
        return np.asarray(self.pattern.spread([*matrices, self.identity]).getnnz(axis=1) > 0)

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
        """Raise if there are two norms, since the coercivity constant α then has no meaning."""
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
        """A load on the user's free test unknowns, renumbered and scaled as the terms' rows are."""
        if self.is_rectangular:
            raise InputError(
                "a reduced model needs as many equations as unknowns, but the trial space has "
                f"{self.space.size} free dofs and the test space {self.test_space.size}. Pass the "
                "whole system, or check bcs: each space takes the conditions that are on it"
            )
        return self._moved(load)

    def _moved(self, load: Array) -> Array:
        """A vector of `y`'s space, taken through the alignments."""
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
        """This rank's row sums of Σ |θ_q| |A_q|, at the scale that gives X a unit diagonal."""
        matrix = self.pattern.matrix(abs(self.values) @ abs(theta))
        scale = self.diagonal**-0.5
        sums = abs(scale * (matrix @ scale))
        matrix.destroy()
        return sums

    def recombined(self, weights: Array, theta: Theta) -> "Operator":
        """An operator in other terms: number p is Σ `weights`[p, q] A_q."""
        if self.has_two_norms:
            shown = [own_rows(term.mat) for term in self.shown]
            return self.with_terms([sum(map(mul, row, shown)) for row in weights], theta)
        terms = []
        for row in weights:
            values = self.values @ row
            # A sum that cancels must not lose its symmetry to rounding.
            is_hermitian = not row.imag.any() and self.hermitian_terms[row != 0].all()
            if is_hermitian and np.count_nonzero(row) > 1:
                values = (values + self.adjoint_values @ row) / 2
            terms.append(with_values(self.pattern.rows, values).copy())
        return self.with_terms(terms, theta)

    def with_terms(self, terms: list[Rows], theta: Theta) -> "Operator":
        """A new operator on the same spaces and norms, that takes over these matrices."""
        matrices = copy(self._matrices)
        matrices.terms = terms
        for rows in terms:
            rows.eliminate_zeros()
        return Operator(matrices, theta)

    def with_trial_norm(self) -> "Operator":
        """The same terms with X as the only norm. Trial and test space must be the same."""
        matrices = copy(self._matrices)
        matrices.test_gram = None
        matrices.terms = [own_rows(term.mat) for term in self.shown]
        return Operator(matrices, self.theta)

    def of_test_norm(self) -> "Operator":
        """The operator whose one term is Y, with X as the only norm and no null space."""
        matrices = copy(self._matrices)
        assert matrices.test_gram is not None
        matrices.terms = [matrices.test_gram]
        matrices.test_gram = None
        matrices.kernel = matrices.kernel[:0]
        return Operator(matrices, Theta(["1"], 1))

    def norms_on(self, space: Space) -> list[Rows]:
        """The free rows of each norm that the user gave for the trial or the test space."""
        norms = []
        if space is self.space and self._matrices.gram is not None:
            norms.append(self._matrices.gram)
        if space is self.test_space and self._matrices.test_gram is not None:
            norms.append(self._matrices.test_gram)
        return norms

    def omitted(self, points: Array) -> Array:
        """δ, the bound on what the terms leave out, at `(n, P)` points. Not collective."""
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
        other._set_terms([split.matrix(own_rows(term.mat)) for term in self.terms])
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
        """A bound on each term's norm, at the scale that gives X a unit diagonal."""
        return np.array([self.size_of(own_rows(term.mat)) for term in self.terms])

    @cached_property
    def hermitian_terms(self) -> Array:
        """Flags for the terms that are Hermitian, to well within the allowance for rounding."""
        return self._vanishing(self.values - self.adjoint_values)

    @cached_property
    def skew_terms(self) -> Array:
        """Flags for the terms whose Hermitian part is zero, but for rounding."""
        return self._vanishing(self.values + self.adjoint_values)

    def nearly_skew_terms(self, share: float) -> Array:
        """Flags for the terms whose Hermitian part is below this share of their size."""
        return self._vanishing(self.values + self.adjoint_values, share)

    def _vanishing(self, values: Any, share: float = 4 * EPS) -> Array:
        """Flags for the terms whose column of `values` is below this share of their size."""
        if self.has_two_norms:
            return np.zeros(len(self.terms), bool)
        sizes = [
            self.size_of(with_values(self.pattern.rows, values @ unit_vector))
            for unit_vector in np.eye(len(self.terms))
        ]
        return np.asarray(sizes <= share * self.term_sizes)

    @cached_property
    def integrands(self) -> TermIntegrands | None:
        """The terms' integrands, for the pointwise floor; `None` if they cannot be read."""
        return self._read()

    def field_integrands(self, fields: Array, terms: Array) -> TermIntegrands | None:
        """The integrands of the block of some fields alone. Only the flagged terms are read."""
        return self._read(fields=fields, terms=terms)

    def _read(self, **selection: Array) -> TermIntegrands | None:
        """Call the `reader`. If it fails, warn and return `None`, since bounds hold without it."""
        try:
            with watched(self.comm):
                integrands = self.reader(self, **selection)
                agree(self.comm)
        except (SCMError, MemoryError, np.linalg.LinAlgError) as error:
            warn(
                self.comm,
                f"The integrands of the terms could not be read ({error}). The bounds are valid "
                "without them, but may need many more eigenproblems.",
            )
            return None
        return integrands

    @cached_property
    def portable(self) -> Portable:
        """Puts vectors in the order of a file. With two norms, a row holds one of each space."""
        if not self.has_two_norms:
            return Portable(self.comm, self.space.identities()[self.space.free])
        right, left = (space.identities()[space.free] for space in self._sides)
        scales = self._alignments[-1].scales
        identities = [self._padding.padded(right), self._moved(left).real / scales]
        return Portable(self.comm, *identities, units=np.append(np.ones(len(scales)), scales))

    @cached_property
    def fingerprint(self) -> Array:
        """A few numbers for each matrix, by which saved bounds recognise their operator."""
        if self.has_two_norms:
            rows = self._unaligned_fingerprint
        else:
            labels = self.space.labels()
            groups = [[self.x.rows], [own_rows(term.mat) for term in self.terms]]
            rows = fingerprint(self.comm, groups, (labels, labels), (self.diagonal,) * 2)
        nullity = len(self.x.kernel)
        if nullity:
            return np.vstack([rows, np.full(rows.shape[1], nullity)])
        return rows.copy()


def checked_theta(source: ThetaLike, size: int) -> Theta:
    """Make θ, and raise if its expressions are complex and this PETSc is not."""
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
