"""A whole form as affine terms and interpolants, checked against what DOLFINx makes of it."""

from collections.abc import Callable, Iterator, Sequence
from numbers import Real
from typing import Any, TypeVar

import numpy as np

from ...online.remainder import Remainder
from ...parameters.box import ParameterBox
from ...parameters.failures import has_root_off_axis
from ...parameters.theta import Theta
from ...separation.expansion import Arithmetic
from ...separation.nonaffine import split_off
from ...separation.separate import parameter_offsets
from ...support.arrays import Array
from ...support.errors import InputError
from ...truth.algebra.collective import require_same, together
from ...truth.algebra.sparse import IS_COMPLEX
from ..comparison.checked_form import CheckedForm
from ..comparison.frozen_form import FrozenForm
from ..forms import BlockForm, CompiledForm
from ..weighted_form import WeightedForm
from .coefficients import Coefficients, NotFiniteError
from .interpolant import Interpolant
from .norms import Side, Squares, weights_of

Result = TypeVar("Result")

#: Below this, the rounding of the coefficients is larger than the error that is asked for.
_LEAST_TOL = 1e-9


def checked_box(box: Any, parameters: Any, tol: Any) -> Array:
    """The ranges of the parameters that the form may hold, once all arguments are in order."""
    if not isinstance(box, ParameterBox):
        raise InputError(
            f"box must be a ParameterBox, on which the form is interpolated; got {box!r:.60}"
        )
    count = sum(int(np.prod(constant.ufl_shape)) for constant in parameter_offsets(parameters))
    if len(box.ranges) < count:
        raise InputError(
            f"there are {count} parameters, but the box has {len(box.ranges)} range(s)"
        )
    if not isinstance(tol, Real) or not _LEAST_TOL <= float(tol) < 1:
        raise InputError(f"tol must be at least {_LEAST_TOL:g} and less than 1; got {tol!r}")
    return box.ranges[:count]


def in_suitable_arithmetic(interpolate: Callable[[Arithmetic], Result]) -> Result:
    """Interpolate with real roots, or with complex ones if the real ones fail. Collective.

    Real roots come first, since they keep θ real and give fewer terms.
    """
    try:
        return interpolate(Arithmetic(IS_COMPLEX))
    except NotFiniteError:
        if not IS_COMPLEX:
            raise
    return interpolate(Arithmetic(IS_COMPLEX, has_complex_roots=True))


class InterpolatedForm:
    """A form as affine terms, followed by the terms of its interpolants. All of it is collective.

    Args:
        form: A bilinear or a linear form.
        parameters: The Constants that hold μ.
        ranges: Their box.
        tol: The relative error to reach.
        sides: The test function's side, and then the trial function's if there is one.
        arithmetic: How the coefficients are read.

    Attributes:
        affine: The forms of the terms that needed no interpolation.
        interpolants: One for each piece of the form that is not affine.
        theta: The expressions of all terms.
        reach: As `Squares.reach`, for the last of the `sides`. It needs an interpolant.

    Raises:
        NotFiniteError: If a coefficient is not finite on the box in this arithmetic.
    """

    def __init__(
        self,
        form: BlockForm,
        parameters: Any,
        ranges: Array,
        tol: float,
        sides: Sequence[Side],
        arithmetic: Arithmetic,
    ) -> None:
        dofs = [side.dofs for side in sides]
        self._comm = dofs[0].comm
        self.ranges = ranges
        with together(self._comm):
            offsets = parameter_offsets(parameters)
            terms, pieces = split_off(form, offsets, arithmetic)
        self.affine = [term.blocks() for term in terms]
        self.theta = [term.theta.written for term in terms]
        factors = [piece.factor.written for piece in pieces]
        require_same(self._comm, the_form=(self.theta, factors), box=ranges, tol=tol)
        if arithmetic.is_complex and not arithmetic.has_complex_roots:
            with together(self._comm):
                if has_root_off_axis(self.theta + factors, ranges):
                    raise NotFiniteError("a root in theta is not real on all of the box")

        all_coefficients = [Coefficients(piece, dofs, arithmetic) for piece in pieces]
        coefficients = [each for each in all_coefficients if each.count]
        self.interpolants: list[Interpolant] = []
        if coefficients:
            self._interpolate(coefficients, sides, tol)
        if not self.theta:
            raise InputError("the form is zero")
        spaces = [each.spaces for each in dofs]
        self._weighted_forms = [
            WeightedForm(piece.quadrature, spaces, piece.patterns, dofs[-1].assembler.compile)
            for piece in coefficients
        ]
        self._frozen = FrozenForm(form, list(offsets), dofs)

    def _interpolate(
        self, pieces: Sequence[Coefficients], sides: Sequence[Side], tol: float
    ) -> None:
        if sides[0] is sides[-1]:
            squares = [Squares(pieces, sides[0], range(len(sides)))] * len(sides)
        else:
            squares = [Squares(pieces, side, [number]) for number, side in enumerate(sides)]
        self.reach = squares[-1].reach
        for piece in pieces:
            weights = self._comm.bcast(weights_of(piece, squares))
            interpolant = Interpolant(piece, weights, self.ranges, tol)
            self.interpolants.append(interpolant)
            self.theta += interpolant.theta

    @property
    def counts(self) -> tuple[int, ...]:
        """How many terms each interpolant has."""
        return tuple(len(interpolant.basis) for interpolant in self.interpolants)

    def remainder(self, counts: Sequence[int]) -> Remainder:
        """A bound on what so many terms of each interpolant leave out."""
        return Remainder(self.ranges, list(map(Interpolant.part, self.interpolants, counts)))

    def checked_form(self) -> CheckedForm:
        """The user's form, ready to record the `affine` terms and then to be compared."""
        return CheckedForm(self._frozen, self.theta, self)

    def interpolated_terms(self) -> Iterator[Iterator[CompiledForm]]:
        """For each term after the `affine` ones, forms that add up to it.

        Here and below, each form must be assembled before the next is asked for.
        """
        for interpolant, form in self._interpolants_with_forms():
            for row in interpolant.lagrange(len(interpolant.basis)):
                yield form.parts(np.tensordot(row, interpolant.basis, 1))

    def exact(self, mu: Array) -> Iterator[CompiledForm]:
        """Forms that add up to the pieces that are not affine, at one point and with no error."""
        for interpolant, form in self._interpolants_with_forms():
            piece = interpolant.piece
            with together(self._comm):
                values = Theta([piece.factor], 1)(mu) * piece.formulas(mu[None], piece.data)[0]
                if not np.isfinite(values).all():
                    raise piece.not_finite(mu, piece.data)
            yield from form.parts(values)

    def undecided(self, mu: Array) -> Iterator[CompiledForm]:
        """Forms on just the quadrature points where rounding decides which branch is taken."""
        for interpolant, form in self._interpolants_with_forms():
            is_tied = interpolant.piece.formulas.ties(mu, interpolant.piece.data)
            weights = np.random.default_rng(0).random(is_tied.shape)
            yield from form.parts(np.where(is_tied, weights, 0.0))

    def compare(self, whole_form: CheckedForm) -> None:
        """Raise unless the coefficients were read where, and as, DOLFINx reads them."""
        whole_form.compare_around(self.ranges.T)
        if not whole_form.num_comparisons:
            raise InputError("the form, as DOLFINx assembles it, is not finite on the box")

    def _interpolants_with_forms(self) -> Iterator[tuple[Interpolant, WeightedForm]]:
        return zip(self.interpolants, self._weighted_forms, strict=True)
