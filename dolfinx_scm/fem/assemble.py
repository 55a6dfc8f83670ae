"""From affine UFL forms to an `AffineOperator`."""

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property, partial
from itertools import chain
from typing import Any

from mpi4py import MPI

import ufl
from dolfinx import fem

from ..integrands.integrands import MANY_TERMS
from ..parameters.theta import ThetaLike
from ..separation.blocks import leaves
from ..separation.origin import unedited_origin
from ..support.errors import InputError
from ..truth.algebra.collective import collective, require_same, settle, together
from ..truth.algebra.sparse import Rows
from ..truth.operator.affine import AffineOperator, face_of
from ..truth.operator.free_matrices import FreeMatrices
from ..truth.operator.operator import Operator, checked_theta
from .comparison.separated import compare_far_and_wide, separated_form
from .compat import contains
from .forms import BlockForm, as_blocks, check_spaces
from .integrands.reading import read_integrands
from .space import Dofs

_SETTINGS = ("entity_maps", "form_compiler_options", "jit_options")


def assemble_operator(
    forms: Any,
    theta: ThetaLike | None = None,
    *,
    inner_product: Any,
    test_inner_product: Any = None,
    bcs: Sequence[fem.DirichletBC] | None = None,
    nullspace: Any = None,
    entity_maps: Any = None,
    form_compiler_options: Mapping[str, Any] | None = None,
    jit_options: Mapping[str, Any] | None = None,
) -> AffineOperator:
    """Assemble a(u, v; μ) = Σ θ_q(μ) a_q(u, v) on the free degrees of freedom. Collective.

    Args:
        forms: The bilinear a_q, free of parameters. Each is a UFL form, or a nested list of
            blocks as from `ufl.extract_blocks`.
        theta: Expression strings in `mu[i]`, or a callable from one point to Q numbers.
            Without it, `forms` is one form, and the operator has no parameters.
        inner_product: The form of the inner product, whose norm the constants refer to.
        test_inner_product: That of the test space, if it has its own norm Y or is another space.
            Then β = min ‖Aw‖_Y′ / ‖w‖_X. If the test space has fewer free dofs, β is that of the
            adjoint, so a divergence form gives its LBB constant either way round.
        bcs: Dirichlet conditions, each on either space. Their dofs are removed, and their values
            are kept for `rb`.
        nullspace: Functions, their arrays or PETSc vectors, or a `PETSc.NullSpace`, which every
            term and its adjoint annihilate. The constants are those of their complement in X.
            Between spaces of different sizes they lie in the smaller one.
        entity_maps: Passed to `fem.form`.
        form_compiler_options: Passed to `fem.form`.
        jit_options: Passed to `fem.form`.

    Returns:
        The `AffineOperator`.

    Raises:
        InputError: If a form is not bilinear or not on the inner product's space, or the terms from
            `separate` do not add up to their form.

    Example:
        >>> forms = [inner(grad(u), grad(v)) * dx, inner(u, v) * dx]
        >>> scm.assemble_operator(forms, ["1", "mu[0]"], inner_product=h1).size
        21
    """
    comm = communicator_of(inner_product, forms)
    with collective(comm):
        settings = entity_maps, form_compiler_options, jit_options
        assembly = Assembly(comm, inner_product, test_inner_product, bcs, nullspace, *settings)
        return face_of(assembly.operator(forms, theta))


def communicator_of(inner_product: Any, forms: Any) -> MPI.Intracomm:
    """That of the first mesh found, so that a rank with a wrong argument can tell the rest."""
    found = (form for _, form in leaves([inner_product, forms]) if isinstance(form, ufl.Form))
    spaces = (argument.ufl_function_space() for form in found for argument in form.arguments())
    comm = next((x.mesh.comm for x in spaces if isinstance(x, fem.FunctionSpace)), None)
    if comm is None or inner_product is None:
        message = "inner_product must be a UFL form on a DOLFINx space, and forms a list of such"
        settle(MPI.COMM_WORLD, InputError(message))
    return comm


class Assembly:
    """The spaces and norms of an operator, from the arguments of `assemble_operator`. Collective.

    Attributes:
        trial: The dofs of the solutions.
        test: Those of the rows, which may be the same object.
        grams: The form of the inner product, and that of the test space if it has its own.
    """

    def __init__(
        self,
        comm: MPI.Intracomm,
        inner_product: Any,
        test_inner_product: Any,
        bcs: Any,
        nullspace: Any,
        *settings: Any,
    ) -> None:
        with together(comm):
            norms = {"inner_product": inner_product, "test_inner_product": test_inner_product}
            self._grams = {
                name: as_blocks(x, 2, name) for name, x in norms.items() if x is not None
            }
            sides = [_spaces_of(gram, name) for name, gram in self._grams.items()]
            bcs = _checked_conditions(bcs, [*sides[0], *sides[-1]])
        require_same(comm, the_number_of_inner_products=len(sides))
        named = dict(zip(_SETTINGS, settings, strict=True))
        self._comm = comm
        self._nullspace = nullspace
        self.grams = list(self._grams.values())
        self.trial = Dofs(sides[0], bcs, named)
        self.test = self.trial if sides[-1] == sides[0] else Dofs(sides[-1], bcs, named)

    def blocks(self, form: Any, name: str) -> BlockForm:
        """A user's bilinear form, if it is one on these spaces. Not collective."""
        blocks = as_blocks(form, 2, name)
        check_spaces(blocks, [self.test.spaces, self.trial.spaces], name)
        return blocks

    def operator(self, forms: Any, theta: ThetaLike | None) -> Operator:
        """That of an affine expansion."""
        comm = self._comm
        trial = self.trial
        test = self.test
        with together(comm):
            if theta is None:
                forms = [_only_form(forms)]
                theta = ["1"]
            if not isinstance(forms, list | tuple) or not forms:
                raise InputError("forms must be a list with one bilinear form for each term")
            coefficients = checked_theta(theta, len(forms))
            terms = [self.blocks(x, f"forms[{q}]") for q, x in enumerate(forms)]
        require_same(comm, theta=coefficients.expressions, the_number_of_forms=len(forms))
        trial.note_parameters(forms)
        self.assemble_norms()
        whole_form = separated_form(forms, theta, [test, trial])
        rows = (trial.matrix(form, test) for form in terms)
        parts = self.parts(rows if whole_form is None else whole_form.recorded(rows))
        if whole_form is not None:
            compare_far_and_wide(whole_form)
        op = Operator(parts, coefficients)
        op.whole_form = whole_form
        origin = unedited_origin(forms, theta)
        if comm.allreduce(origin is not None, MPI.LAND) and origin is not None:
            op.separated_parameters = origin.num_parameters
            op.may_miss_parameters = origin.may_miss_parameters
        if len(self.grams) == 1:
            op.reader = partial(read_integrands, dofs=trial, forms=[*terms, *self.grams])
        if len(terms) >= MANY_TERMS:
            _ = op.integrands  # They will be needed, and the forms' data may change later.
        return op

    def parts(self, terms: Iterable[Rows]) -> FreeMatrices:
        """What an operator is made from, for the whole rows of its terms."""
        named = ((f"forms[{q}]", rows) for q, rows in enumerate(terms))
        return FreeMatrices(
            self.trial, self.test, chain(named, self._whole_grams.items()), self._nullspace
        )

    def free_grams(self) -> list[tuple[Dofs, Rows]]:
        """The dofs of each norm, and its free rows and columns."""
        pairs = zip((self.trial, self.test), self._whole_grams.values(), strict=False)
        return [(dofs, dofs.split(rows[dofs.free])[0]) for dofs, rows in pairs]

    def assemble_norms(self) -> None:
        """Assemble the inner products now, which gives the dofs their `scales`."""
        _ = self._whole_grams

    @cached_property
    def _whole_grams(self) -> dict[str, Rows]:
        pairs = zip(self._grams.items(), (self.trial, self.test), strict=False)
        return {name: dofs.gram(form) for (name, form), dofs in pairs}


def _only_form(given: Any) -> Any:
    if any(len(place) == 1 or isinstance(x, str) for place, x in leaves(given)):
        raise InputError(
            "a list of forms needs theta, with one coefficient for each. A form without "
            "parameters is passed alone, and the two results of separate as *separate(form, mu)"
        )
    return given


def _spaces_of(gram: BlockForm, name: str) -> list[fem.FunctionSpace]:
    count = 1 + max((max(place) for place in gram), default=0)
    if any((i, i) not in gram for i in range(count)):
        raise InputError("the inner product is not positive definite: a diagonal block is zero")
    spaces = [gram[i, i].arguments()[0].ufl_function_space() for i in range(count)]
    check_spaces(gram, [spaces, spaces], name)
    return spaces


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
