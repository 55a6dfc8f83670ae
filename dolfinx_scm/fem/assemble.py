"""From affine UFL forms to an `AffineOperator`."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

from mpi4py import MPI

import ufl
from dolfinx import fem

from ..online.integrands import MANY_TERMS
from ..parameters.theta import ThetaLike
from ..separation.blocks import leaves
from ..support.errors import InputError
from ..truth.affine import AffineOperator, face_of
from ..truth.collective import collective, require_same, settle, together
from ..truth.intake import checked_rows
from ..truth.operator import Operator, checked_theta
from ..truth.space import Lifting
from .check import check_sum, shared_origin
from .compat import contains
from .forms import BlockForm, as_blocks
from .integrands import read_integrands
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
    comm = _communicator([inner_product, forms])
    if comm is None:
        message = "inner_product must be a UFL form on a DOLFINx space, and forms a list of such"
        settle(MPI.COMM_WORLD, InputError(message))
    settings = {
        "entity_maps": entity_maps,
        "form_compiler_options": form_compiler_options,
        "jit_options": jit_options,
    }
    with collective(comm):
        with together(comm):
            gram = as_blocks(inner_product, 2, "inner_product")
            spaces = _spaces_of(gram)
            if not isinstance(forms, list | tuple) or not forms:
                raise InputError("forms must be a list with one bilinear form for each term")
            coefficients = checked_theta(theta, len(forms))
            named = {f"forms[{q}]": as_blocks(x, 2, f"forms[{q}]") for q, x in enumerate(forms)}
            named["inner_product"] = gram
            for name, form in named.items():
                check_spaces(form, spaces, name)
            bcs = _checked_conditions(bcs, spaces)
        require_same(comm, theta=coefficients.expressions, the_number_of_forms=len(forms))

        dofs = FreeDofs(spaces, bcs, settings)
        dofs.note_parameters(forms)
        matrices, products = zip(*map(dofs.matrix, named.values()), strict=True)
        *rows, gram_rows = checked_rows(comm, dict(zip(named, matrices, strict=True)))
        if dofs.has_lifting():
            *lifted, (image, square) = map(dofs.split, products)
            dofs.lifting = Lifting([free for free, _ in lifted], image, square.real)
        if origin := shared_origin(comm, forms, theta):
            check_sum(comm, origin, rows, lambda x: dofs.matrix(as_blocks(x, 2, "the form"))[0])
        op = Operator(comm, rows, coefficients, gram_rows, dofs)
        op.separated_parameters = origin.num_parameters if origin else None
        if len(spaces) == 1:
            op.reader = partial(
                read_integrands,
                space=spaces[0],
                forms=[form.get((0, 0)) for form in named.values()],
                assemble=lambda form: dofs.matrix({(0, 0): form})[0],
            )
        if len(rows) >= MANY_TERMS:
            _ = op.integrands  # They will be needed, and the forms' data may change later.
        return face_of(op)


def _communicator(given: Any) -> MPI.Intracomm | None:
    """That of the first mesh found, so that a rank with a wrong argument can tell the rest."""
    forms = (form for _, form in leaves(given) if isinstance(form, ufl.Form))
    spaces = (argument.ufl_function_space() for form in forms for argument in form.arguments())
    return next((space.mesh.comm for space in spaces if isinstance(space, fem.FunctionSpace)), None)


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
