"""A whole form as affine terms and interpolants, checked against what DOLFINx makes of it."""

from collections.abc import Iterable, Iterator, Sequence
from numbers import Real
from typing import Any

import numpy as np

from ...online.remainder import Remainder
from ...parameters.box import ParameterBox
from ...parameters.points import format_points
from ...parameters.theta import Theta
from ...separation.nonaffine import split_off
from ...separation.separate import parameter_offsets
from ...support.arrays import Array
from ...support.errors import InputError
from ...truth.algebra.collective import require_same, together
from ...truth.algebra.sparse import IS_COMPLEX
from ..comparison.checked_form import CheckedForm
from ..comparison.frozen_form import FrozenForm
from ..forms import BlockForm
from .coefficients import Coefficients
from .interpolant import Interpolant
from .norms import Side, Squares, weights_of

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


class InterpolatedForm:
    """All methods are collective.

    Args:
        form: A bilinear or a linear one.
        parameters: The Constants that hold μ.
        ranges: Their box.
        tol: The relative error to reach.
        sides: That of the test function, and then that of the trial function if there is one.

    Attributes:
        affine: The forms of the terms that needed no interpolation. They come first.
        theta: The expressions of all terms.
        reach: As `Squares.reach`, for the last of the `sides`.
    """

    def __init__(
        self, form: BlockForm, parameters: Any, ranges: Array, tol: float, sides: Sequence[Side]
    ) -> None:
        self._dofs = [x.dofs for x in sides]
        self._comm = sides[0].dofs.comm
        self.ranges = ranges
        with together(self._comm):
            offsets = parameter_offsets(parameters)
            terms, found = split_off(form, offsets, IS_COMPLEX)
        self.affine = [x.blocks() for x in terms]
        self.theta = [x.theta.written for x in terms]
        factors = [x.factor.written for x in found]
        require_same(self._comm, the_form=(self.theta, factors), box=ranges, tol=tol)
        pieces = [own for x in found if (own := Coefficients(x, self._dofs)).count]
        self.interpolants: list[Interpolant] = []
        if pieces:
            if sides[0] is sides[-1]:
                squares = [Squares(pieces, sides[0], range(len(sides)))] * len(sides)
            else:
                squares = [Squares(pieces, side, [number]) for number, side in enumerate(sides)]
            self.reach = squares[-1].reach
            for piece in pieces:
                weights = self._comm.bcast(weights_of(piece, squares))
                self.interpolants.append(Interpolant(piece, weights, ranges, tol))
                self.theta += self.interpolants[-1].theta
        if not self.theta:
            raise InputError("the form is zero")
        self._given = FrozenForm(form, list(offsets), self._dofs)

    @property
    def counts(self) -> tuple[int, ...]:
        """How many terms each interpolant has."""
        return tuple(len(x.basis) for x in self.interpolants)

    def remainder(self, counts: Sequence[int]) -> Remainder:
        """What so many terms of each interpolant leave out."""
        return Remainder(self.ranges, [*map(Interpolant.part, self.interpolants, counts)])

    def checked_form(self) -> CheckedForm:
        """The user's form, ready to record the `affine` terms and then to be compared."""
        return CheckedForm(self._given, self.theta, self)

    def interpolated_terms(self) -> Iterator[Iterable[BlockForm]]:
        """For each term after the `affine` ones, forms that add up to it, one term at a time."""
        for own in self.interpolants:
            for row in own.lagrange(len(own.basis)):
                yield self.forms(own, np.tensordot(row, own.basis, 1))

    def exact(self, mu: Array) -> Iterator[BlockForm]:
        """Forms that add up to the pieces that are not affine, at one point and with no error."""
        for own in self.interpolants:
            with together(self._comm):
                factor = Theta([own.piece.factor], 1)(mu)
                values = factor * own.piece.formulas(mu[None], own.piece.data)[0]
                if not np.isfinite(values).all():
                    raise InputError(
                        f"the coefficient with {own.piece.culprit} is not finite at mu = "
                        f"{format_points(mu)}"
                    )
            yield from self.forms(own, values)

    def undecided(self, mu: Array) -> Iterator[BlockForm]:
        """Forms on just the quadrature points where rounding decides which branch is taken."""
        for own in self.interpolants:
            is_tied = own.piece.formulas.ties(mu, own.piece.data)
            yield from self.forms(own, is_tied * np.random.default_rng(0).random(is_tied.shape))

    def forms(self, own: Interpolant, values: Array) -> Iterator[BlockForm]:
        """Forms that add up to an interpolant's piece, with these `(E, r)` coefficients."""
        spaces = [dofs.spaces for dofs in self._dofs]
        return own.piece.quadrature.forms(spaces, own.piece.patterns, values)

    def compare(self, whole_form: CheckedForm) -> None:
        """Raise unless the coefficients were read where, and as, DOLFINx reads them."""
        whole_form.compare_around(self.ranges.T)
        if not whole_form.num_comparisons:
            raise InputError("the form, as DOLFINx assembles it, is not finite on the box")
