"""From any bilinear form to an operator that carries its remainder."""

from collections.abc import Mapping, Sequence
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
from dolfinx import fem

from ...integrands.term_integrands import TermIntegrands
from ...parameters.box import ParameterBox
from ...separation.expansion import Arithmetic
from ...separation.separate import parameter_offsets
from ...support.arrays import Array
from ...truth.algebra.collective import collective, require_same, together
from ...truth.operator.affine import AffineOperator, face_of
from ...truth.operator.interpolation import Hierarchy, Interpolation
from ...truth.operator.operator import Operator, checked_theta
from ..assemble import Assembly, communicator_of, compiler_settings
from ..forms import BlockForm
from ..integrands.reading import read_integrands
from ..integrands.varying import Varying
from ..separate import separated_if_affine
from .form import InterpolatedForm, checked_box, in_suitable_arithmetic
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

    Functions and other Constants in those coefficients are read now. In a complex build, a root, a
    logarithm or a power may have an argument that is negative on a part of the box.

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
        require_same(comm, box=ranges)
        settings = compiler_settings(entity_maps, form_compiler_options, jit_options)
        assembly = Assembly(comm, inner_product, test_inner_product, bcs, nullspace, settings)
        with together(comm):
            blocks = assembly.blocks(form, "the form")
        affine = separated_if_affine(form, parameters, ranges)
        if affine is None:
            interpolate = partial(_interpolated, assembly, blocks, parameters, ranges, tol)
            op = in_suitable_arithmetic(interpolate)
        else:
            op = assembly.operator(*affine)
        op.box = box
        return face_of(op)


def _interpolated(
    assembly: Assembly,
    blocks: BlockForm,
    parameters: Any,
    ranges: Array,
    tol: float,
    arithmetic: Arithmetic,
) -> Operator:
    """The operator of a form that is not affine."""
    trial = assembly.trial
    test = assembly.test
    sides = [Side(dofs, [gram]) for dofs, gram in assembly.free_grams()]
    form = InterpolatedForm(blocks, parameters, ranges, tol, [sides[-1], sides[0]], arithmetic)
    with together(trial.comm):
        theta = checked_theta(form.theta, len(form.theta))
    trial.note_constants(list(parameter_offsets(parameters)))

    whole_form = form.checked_form()
    affine = whole_form.recorded(trial.matrix(term, test) for term in form.affine)
    interpolated = (
        sum(trial.assembler.matrix(part, test.assembler) for part in parts)
        for parts in form.interpolated_terms()
    )
    matrices = assembly.free_matrices(chain(affine, interpolated))
    form.compare(whole_form)

    op = Operator(matrices, theta)
    op.whole_form = whole_form
    if form.interpolants:
        hierarchies = [
            Hierarchy(interpolant.piece.factor, interpolant.choice.triangle, interpolant.bounds)
            for interpolant in form.interpolants
        ]
        reader = partial(_read_integrands, assembly, form)
        op.interpolation = Interpolation(hierarchies, form.remainder, reader, form.reach)
        op.remainder = form.remainder(form.counts)
        op.reader = op.interpolation.reader(form.counts)
    return op


def _read_integrands(
    assembly: Assembly,
    form: InterpolatedForm,
    counts: Sequence[int],
    op: Operator,
    **selection: Any,
) -> TermIntegrands | None:
    """The integrands of `op`, which has so many terms of each interpolant.

    They are given in the hierarchical basis, whose later functions have small weights. In the
    terms' own basis all weights are large, and the errors of the reading would add up.
    """
    if op.has_two_norms:
        return None
    varying = []
    first = len(form.affine)
    for interpolant, count in zip(form.interpolants, counts, strict=True):
        piece = interpolant.piece
        if piece.quadrature.entities.kind == "cell":
            terms = np.arange(first, first + count)
            mixing = interpolant.lagrange(count)
            values = interpolant.basis[:count]
            varying.append(Varying(terms, mixing, piece.patterns, values, piece.quadrature))
        first += count
    empty_forms = [BlockForm() for _ in range(sum(counts))]
    forms = [*form.affine, *empty_forms, *assembly.grams]
    return read_integrands(op, assembly.trial, forms, varying, **selection)
