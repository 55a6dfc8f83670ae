"""From affine UFL forms to an `AffineOperator`."""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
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
from .compat import Settings, contains
from .forms import BlockForm, as_blocks, check_spaces
from .integrands.reading import read_integrands
from .space import Dofs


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
        settings = compiler_settings(entity_maps, form_compiler_options, jit_options)
        assembly = Assembly(comm, inner_product, test_inner_product, bcs, nullspace, settings)
        return face_of(assembly.operator(forms, theta))


def compiler_settings(entity_maps: Any, form_compiler_options: Any, jit_options: Any) -> Settings:
    """The keywords for `fem.form`."""
    return {
        "entity_maps": entity_maps,
        "form_compiler_options": form_compiler_options,
        "jit_options": jit_options,
    }


def communicator_of(inner_product: Any, forms: Any) -> MPI.Intracomm:
    """The communicator of the first mesh in these arguments.

    Both are searched, so that a rank on which one of them is wrong can still tell the others.
    """
    ufl_forms = (form for _, form in leaves([inner_product, forms]) if isinstance(form, ufl.Form))
    spaces = (argument.ufl_function_space() for form in ufl_forms for argument in form.arguments())
    comm = next((V.mesh.comm for V in spaces if isinstance(V, fem.FunctionSpace)), None)
    if comm is None or inner_product is None:
        message = "inner_product must be a UFL form on a DOLFINx space, and forms a list of such"
        settle(MPI.COMM_WORLD, InputError(message))
    return comm


class Assembly:
    """The spaces and norms of an operator, from the arguments of `assemble_operator`. Collective.

    Attributes:
        trial: The dofs of the solutions.
        test: The dofs of the rows, which may be the same object.
        grams: The form of the inner product, and that of the test space if it has its own.
    """

    def __init__(
        self,
        comm: MPI.Intracomm,
        inner_product: Any,
        test_inner_product: Any,
        bcs: Any,
        nullspace: Any,
        settings: Settings,
    ) -> None:
        with together(comm):
            grams = {"inner_product": as_blocks(inner_product, 2, "inner_product")}
            if test_inner_product is not None:
                grams["test_inner_product"] = as_blocks(test_inner_product, 2, "test_inner_product")
            sides = [_spaces_of(gram, name) for name, gram in grams.items()]
            bcs = _checked_conditions(bcs, [*sides[0], *sides[-1]])
        require_same(comm, the_number_of_inner_products=len(sides))
        self._comm = comm
        self._nullspace = nullspace
        self._gram_forms = grams
        self._gram_rows: dict[str, Rows] = {}
        self.grams = list(grams.values())
        self.trial = Dofs(sides[0], bcs, settings)
        self.test = self.trial if sides[-1] == sides[0] else Dofs(sides[-1], bcs, settings)

    def blocks(self, form: Any, name: str) -> BlockForm:
        """The blocks of a user's bilinear form, which must be on these spaces. Not collective."""
        blocks = as_blocks(form, 2, name)
        check_spaces(blocks, [self.test.spaces, self.trial.spaces], name)
        return blocks

    def operator(self, forms: Any, theta: ThetaLike | None) -> Operator:
        """The operator of an affine expansion, as the user gave it."""
        with together(self._comm):
            if theta is None:
                forms = [_only_form(forms)]
                theta = ["1"]
            if not isinstance(forms, list | tuple) or not forms:
                raise InputError("forms must be a list with one bilinear form for each term")
            coefficients = checked_theta(theta, len(forms))
            terms = [self.blocks(form, f"forms[{q}]") for q, form in enumerate(forms)]
        require_same(self._comm, theta=coefficients.expressions, the_number_of_forms=len(forms))
        self.trial.note_parameters(forms)
        self._assemble_grams()  # The comparison needs the dofs' scales.

        whole_form = separated_form(forms, theta, [self.test, self.trial])
        rows = (self.trial.matrix(form, self.test) for form in terms)
        if whole_form is None:
            matrices = self.free_matrices(rows)
        else:
            matrices = self.free_matrices(whole_form.recorded(rows))
            compare_far_and_wide(whole_form)

        op = Operator(matrices, coefficients)
        op.whole_form = whole_form
        origin = unedited_origin(forms, theta)
        if self._comm.allreduce(origin is not None, MPI.LAND) and origin is not None:
            op.separated_parameters = origin.num_parameters
            op.may_miss_parameters = origin.may_miss_parameters
        if len(self.grams) == 1:
            op.reader = partial(read_integrands, dofs=self.trial, forms=[*terms, *self.grams])
        if len(terms) >= MANY_TERMS:
            _ = op.integrands  # They will be needed, and the forms' data may change later.
        return op

    def free_matrices(self, terms: Iterable[Rows]) -> FreeMatrices:
        """The matrices that an operator is made from, given the whole rows of its terms."""
        named_terms = ((f"forms[{q}]", rows) for q, rows in enumerate(terms))
        named = chain(named_terms, self._assemble_grams().items())
        return FreeMatrices(self.trial, self.test, named, self._nullspace)

    def free_grams(self) -> list[tuple[Dofs, Rows]]:
        """For each inner product its dofs, and its free rows and columns."""
        pairs = zip((self.trial, self.test), self._assemble_grams().values(), strict=False)
        return [(dofs, dofs.free_part(rows)) for dofs, rows in pairs]

    def _assemble_grams(self) -> dict[str, Rows]:
        """The whole rows of each inner product. The first call gives the dofs their `scales`."""
        if not self._gram_rows:
            pairs = zip(self._gram_forms.items(), (self.trial, self.test), strict=False)
            self._gram_rows = {name: dofs.gram(form) for (name, form), dofs in pairs}
        return self._gram_rows


def _only_form(form: Any) -> Any:
    """The argument `forms` of a call without θ, which must be a single form."""
    if any(len(place) == 1 or isinstance(leaf, str) for place, leaf in leaves(form)):
        raise InputError(
            "a list of forms needs theta, with one coefficient for each. A form without "
            "parameters is passed alone, and the two results of separate as *separate(form, mu)"
        )
    return form


def _spaces_of(gram: BlockForm, name: str) -> list[fem.FunctionSpace]:
    """The space of each block of an inner product."""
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
                f"bcs[{number}] is not on the forms' function space or a part of it; "
                "on a mixed space use W.sub(i), not its collapsed copy"
            )
    return conditions
