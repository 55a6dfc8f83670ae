"""From affine UFL forms to an `AffineOperator`."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from typing import Any

from dolfinx import fem

from ..parameters.theta import ThetaLike
from ..support.errors import InputError
from ..truth.affine import AffineOperator, operator_of
from ..truth.collective import together
from ..truth.operator import checked_theta
from ..truth.space import Lifting
from .compat import contains
from .forms import BlockForm, as_blocks
from .space import FreeDofs, check_spaces


def assemble_operator(
    forms: Sequence[Any],
    theta: ThetaLike,
    *,
    inner_product: Any,
    bcs: Sequence[fem.DirichletBC] | None = None,
    entity_maps: Any = None,
    form_compiler_options: Mapping[str, Any] | None = None,
    jit_options: Mapping[str, Any] | None = None,
) -> AffineOperator:
    """Assemble a(u, v; μ) = Σ θ_q(μ) a_q(u, v) on the free degrees of freedom. Collective.

    Args:
        forms: The bilinear a_q, free of parameters. Each is a UFL form, or a nested list of
            blocks as from `ufl.extract_blocks`.
        theta: Expression strings in `mu[i]`, or a callable from one point to Q numbers.
        inner_product: The form of the inner product, whose norm the constants refer to.
        bcs: Dirichlet conditions. Their dofs are removed, and their values are kept for `rb`.
        entity_maps: Passed to `fem.form`.
        form_compiler_options: Passed to `fem.form`.
        jit_options: Passed to `fem.form`.
    """
    gram = as_blocks(inner_product, 2, "inner_product")
    spaces = _spaces_of(gram)
    with together(spaces[0].mesh.comm):
        if not isinstance(forms, list | tuple) or not forms:
            raise InputError("forms must be a list with one bilinear form for each term")
        checked_theta(theta, len(forms))  # Fail before compiling anything.
        named = {f"forms[{q}]": as_blocks(form, 2, f"forms[{q}]") for q, form in enumerate(forms)}
        named["inner_product"] = gram
        for name, form in named.items():
            check_spaces(form, spaces, name)
        bcs = _checked_conditions(bcs, spaces)

    settings = {
        "entity_maps": entity_maps,
        "form_compiler_options": form_compiler_options,
        "jit_options": jit_options,
    }
    dofs = FreeDofs(spaces, bcs, settings)
    with ExitStack() as stack:
        matrices, lifted = [], []
        for form in named.values():
            matrix, product = dofs.matrix(form)
            stack.callback(matrix.destroy)
            matrices.append(matrix)
            lifted.append(dofs.split(product))
        op = AffineOperator(matrices[:-1], theta, inner_product=matrices[-1])
    if dofs.has_lifting():
        dofs.lifting = Lifting([free for free, _ in lifted[:-1]], lifted[-1][0], lifted[-1][1].real)
    operator_of(op).space = dofs
    return op


def _spaces_of(gram: BlockForm) -> list[fem.FunctionSpace]:
    count = 1 + max((max(place) for place in gram), default=0)
    if any((i, i) not in gram for i in range(count)):
        raise InputError("the inner product is not positive definite: a diagonal block is zero")
    return [gram[i, i].arguments()[0].ufl_function_space() for i in range(count)]


def _checked_conditions(bcs: Any, spaces: Sequence[fem.FunctionSpace]) -> list[fem.DirichletBC]:
    conditions = [bcs] if isinstance(bcs, fem.DirichletBC) else list(bcs or ())
    for number, bc in enumerate(conditions):
        if not isinstance(bc, fem.DirichletBC):
            raise InputError(f"bcs[{number}] is a {type(bc).__name__}, not a DirichletBC")
        if not any(contains(space, bc) for space in spaces):
            raise InputError(
                f"bcs[{number}] is not on the forms' function space or a subspace of it; "
                "on a mixed space use W.sub(i), not its collapsed copy"
            )
    return conditions
