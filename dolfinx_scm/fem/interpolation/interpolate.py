"""From any bilinear form to an operator that carries its remainder."""

from collections.abc import Mapping, Sequence
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
from dolfinx import fem

from ...integrands.term_integrands import TermIntegrands
from ...parameters.box import ParameterBox
from ...support.arrays import Array
from ...truth.algebra.collective import collective, together
from ...truth.operator.affine import AffineOperator, face_of
from ...truth.operator.interpolation import Hierarchy, Interpolation
from ...truth.operator.operator import Operator, checked_theta
from ..assemble import Assembly, communicator_of
from ..forms import BlockForm
from ..integrands.reading import read_integrands
from ..integrands.varying import Varying
from ..separate import separated_if_affine
from .form import InterpolatedForm, checked_box
from .norms import Side


def interpolate_operator(
    form: Any,
    parameters: Any,
    box: ParameterBox,
    *,
    inner_product: Any,
    tol: float = 1e-6,
    test_inner_product: Any = None,
    bcs: Sequence[fem.DirichletBC] | None = None,
    nullspace: Any = None,
    entity_maps: Any = None,
    form_compiler_options: Mapping[str, Any] | None = None,
    jit_options: Mapping[str, Any] | None = None,
) -> AffineOperator:
    """The operator of any bilinear form, affine or not. Collective.

    What `separate` can split is split. The other coefficients are interpolated at the quadrature
    points, and `AffineOperator.remainder` bounds the norm of the error. All bounds allow for it, so
    they hold for the form as it was written. Outside the box they are 0 and infinite.

    Functions and other Constants in those coefficients are read now.

    Args:
        form: A bilinear UFL form, or a nested list of blocks.
        parameters: A `fem.Constant` of any shape, or a list of them. μ is their entries in order.
        box: Their ranges. It may go on with further parameters, such as those of a load.
        inner_product: The form of the inner product, whose norm the constants refer to.
        tol: The remainder to reach, as a share of the size of the form.
        test_inner_product, bcs, nullspace, entity_maps, form_compiler_options, jit_options: As for
            `assemble_operator`.

    Returns:
        The `AffineOperator`. If its remainder misses `tol`, an `SCMWarning` names the term.

    Raises:
        InputError: If interpolation cannot follow a coefficient at all, as with a jump that moves,
            or the coefficient is not finite on the box.

    Example:
        >>> form = inner(exp(mu * x[0]) * grad(u), grad(v)) * dx + inner(u, v) * dx
        >>> scm.interpolate_operator(form, mu, box, inner_product=h1).remainder(1.0) < 1e-5
        True
    """
    comm = communicator_of(inner_product, form)
    with collective(comm):
        with together(comm):
            ranges = checked_box(box, parameters, tol)
        settings = entity_maps, form_compiler_options, jit_options
        assembly = Assembly(comm, inner_product, test_inner_product, bcs, nullspace, *settings)
        with together(comm):
            blocks = assembly.blocks(form, "the form")
        affine = separated_if_affine(form, parameters)
        if affine is None:
            op = _interpolated(assembly, blocks, parameters, ranges, tol)
        else:
            op = assembly.operator(*affine)
        op.box = box
        return face_of(op)


def _interpolated(
    assembly: Assembly, blocks: BlockForm, parameters: Any, ranges: Array, tol: float
) -> Operator:
    trial = assembly.trial
    test = assembly.test
    sides = [Side(dofs, [gram]) for dofs, gram in assembly.free_grams()]
    form = InterpolatedForm(blocks, parameters, ranges, tol, [sides[-1], sides[0]])
    with together(trial.comm):
        theta = checked_theta(form.theta, len(form.theta))
    trial.note_constants(parameters if isinstance(parameters, list | tuple) else [parameters])
    whole_form = form.checked_form()
    affine = whole_form.recorded(trial.matrix(term, test) for term in form.affine)
    others = (sum(trial.matrix(x, test) for x in term) for term in form.interpolated_terms())
    parts = assembly.parts(chain(affine, others))
    form.compare(whole_form)
    op = Operator(parts, theta)
    op.whole_form = whole_form
    if form.interpolants:
        op.interpolation = Interpolation(
            [Hierarchy(x.piece.factor, x.choice.triangle, x.bounds) for x in form.interpolants],
            form.remainder,
            partial(_read, assembly, form),
            form.reach,
        )
        op.remainder, op.reader = form.remainder(form.counts), op.interpolation.reader(form.counts)
    return op


def _read(
    assembly: Assembly, form: InterpolatedForm, counts: Sequence[int], op: Operator, **chosen: Any
) -> TermIntegrands | None:
    """The integrands of `op`, which has so many terms of each interpolant.

    They are given in the hierarchical basis, whose later functions have small weights. In the
    terms' own basis all weights are large, and the errors of the reading would add up.
    """
    if op.has_two_norms:
        return None
    varying = []
    first = len(form.affine)
    for own, count in zip(form.interpolants, counts, strict=True):
        terms, piece = np.arange(first, first := first + count), own.piece
        if piece.quadrature.entities.kind == "cell":
            mixing = own.lagrange(count)
            values = own.basis[:count]
            varying.append(Varying(terms, mixing, piece.patterns, values, piece.quadrature))
    forms = [*form.affine, *[{}] * sum(counts), *assembly.grams]
    return read_integrands(op, assembly.trial, forms, varying, **chosen)
