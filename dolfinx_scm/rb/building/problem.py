"""What a model is built for: the user's arguments, checked and brought to the free unknowns."""

from dataclasses import replace
from typing import Any

import numpy as np

from ...online.bounds import Bounds, result_of
from ...online.remainder import Remainder
from ...online.result import Result
from ...support.arrays import EPS, Array, thinned
from ...support.errors import InputError
from ...truth.algebra.collective import require_same, together
from ...truth.algebra.sparse import IS_COMPLEX, Matrix, Rows, total
from ...truth.operator.operator import Operator, checked_theta, coefficients
from ...truth.operator.saved_terms import in_saved_terms, warn_if_unsure
from ...truth.solvers.orthogonal import OrthonormalBasis
from ...truth.workspace import Workspace
from ..content import FIXED, Content, Training
from ..fields import Fields
from ..model import ReducedModel
from ..outputs import Dual, Output
from ..reduced_system import PROJECTIONS, Reduced, load_weights
from ..remainders import Omission, Omitted
from ..stability import Stability
from .basis import Basis, stacked
from .checks.compatibility import check_compatible
from .checks.field_checks import coupled_fields, knows_gains
from .functional import functional_of
from .mesh_vectors import Vectors


class Problem:
    """The arguments are those of `greedy`. All methods are collective.

    Attributes:
        loads: The own free entries of the right-hand side's terms, and of each −A_q g_k.
    """

    def __init__(
        self,
        op: Operator,
        rhs: Any,
        bounds: Any,
        output: Any,
        projection: str,
        boundary_values: Any,
    ) -> None:
        self.op = op
        space = op.space
        self.several = isinstance(output, list | tuple) and len(output) > 0
        with together(op.comm):
            if projection not in PROJECTIONS:
                raise InputError(f"projection must be one of {PROJECTIONS}; got {projection!r}")
            if not isinstance(bounds, Bounds) and not callable(bounds):
                raise InputError(
                    f"expected Bounds or a function of one point; got {type(bounds).__name__}"
                )
            self.stability: Stability = result_of(bounds) if isinstance(bounds, Bounds) else bounds
            self._rhs = functional_of(rhs, op, "rhs")
            given = output if self.several else [output] if output else []
            self.outputs = [functional_of(x, op, "output") for x in given]
            functions, theta = self._boundary(boundary_values)
        counts = len(self.outputs), functions and len(functions), isinstance(bounds, Bounds)
        require_same(op.comm, the_outputs_boundary_values_or_bounds=counts, projection=projection)
        if isinstance(self.stability, Result):
            other = in_saved_terms(op, self.stability.record, "this Bounds object")
            if other is not op:
                other.destroy()
            warn_if_unsure(op, self.stability.record.fingerprint, "this Bounds object")

        # Between two spaces the only projection there is minimises the residual.
        self.projection = "minres" if op.has_two_norms else projection
        self.thetas = {"operator": op.theta, "rhs": self._rhs.theta, "boundary": theta}
        self._from_bcs = functions is None
        self._values = np.array(
            [space.values]
            if functions is None
            else [space.whole(g) * ~space.free for g in functions]
        )
        self._fixed = [*map(space.at_constrained, self._values)]
        assert self._rhs.on_test is not None
        lifted = [-(coupling @ g) for g in self._fixed for coupling in op.couplings]
        sums = [abs(coupling) @ abs(g) for g in self._fixed for coupling in op.couplings]
        forces = self._rhs.on_test[:, op.test_space.free]
        self.loads = np.array([*map(op.aligned, [*forces, *lifted])])
        self._moduli = abs(np.array([*map(op.aligned, [*forces, *sums])]))
        self._coupled = coupled_fields(op)
        whole_forms = [op.whole_form, *(x.whole_form for x in (self._rhs, *self.outputs))]
        self._whole_forms = [form for form in whole_forms if form is not None]

    def compare_at(self, mu: Array) -> None:
        """Raise unless the terms of the operator and the functionals add up to their forms here."""
        for whole_form in self._whole_forms:
            whole_form.compare_at(mu)

    def _boundary(self, given: Any) -> tuple[list[Any] | None, Any]:
        if given is None:
            self.op.space.check_fixed_values()
            return None, FIXED
        if (
            not isinstance(given, list | tuple)
            or len(given) != 2
            or not isinstance(given[0], list | tuple)
            or not given[0]
        ):
            raise InputError("boundary_values must be a pair (functions, theta), of two lists")
        if not self.op.couplings[0].shape[1]:
            raise InputError(
                "boundary_values needs dofs to hold them: give the operator bcs= (with any "
                "values) or constrained_dofs="
            )
        return list(given[0]), checked_theta(given[1], len(given[0]))

    def weights(self, points: Array) -> tuple[Array, Array, Array]:
        """θ, and the weights of the loads and of the Dirichlet values, at a rank's points."""
        with together(self.op.comm):
            theta, rhs, boundary = (coefficients(x, points) for x in self.thetas.values())
            for output in self.outputs:
                coefficients(output.theta, points[:1])
        return theta, load_weights(theta, rhs, boundary), boundary

    def basis(self, workspace: Workspace, points: Array) -> Basis:
        """An empty primal basis. Raises if the load is not compatible at some of these points."""
        all_points = points
        points = thinned(points, 256)
        weights = self.weights(points)[1]
        for whole_form in self._whole_forms:
            whole_form.compare_around(all_points)
        omitted = self.omitted(points, weights[:, :0])
        slack = np.where(omitted.known, omitted.load, np.inf)
        check_compatible(self.op, workspace, self.loads, self._moduli, points, weights, slack)
        by_field = not self._coupled.any() and knows_gains(self.op, self.stability, points[:1])
        return Basis(
            self.op, workspace, self.loads, self._moduli, self.projection, by_field=by_field
        )

    def reduced(self, basis: Basis) -> Reduced:
        """The primal small arrays, with the Dirichlet values but no outputs."""
        op = self.op
        images = (
            self._values
            if op.gram_coupling is None
            else np.array([op.gram_coupling @ g for g in self._fixed])
        )
        products = [
            images @ self._values.conj().T,
            (images[:, op.space.free].conj() @ basis.vectors.T).conj(),
        ]
        lifting = op.comm.bcast(total(op.comm, np.hstack(products)))
        reach = op.interpolation
        omission = self._omission(op.remainder, reach and reach.reach, basis)
        return replace(basis.reduced(), lifting=lifting, omission=omission)

    def omitted(self, points: Array, boundary: Array) -> Omitted:
        """The remainders of the operator and of the load at a rank's points."""
        with together(self.op.comm):
            omitted = Omitted.at(self.op.remainder, self._rhs.remainder, points, boundary)
        return omitted

    @property
    def is_affine(self) -> bool:
        """Whether neither the operator nor the load has a remainder."""
        return self.op.remainder is None and self._rhs.remainder is None

    def _omission(
        self, remainder: Remainder | None, reach: Rows | None, basis: Basis
    ) -> Omission | None:
        if remainder is None or reach is None:
            return None
        rows = np.vstack([self._values, self.op.space.padded(basis.vectors)])
        matrix = Matrix(self.op.comm, reach)
        gram = total(self.op.comm, rows.conj() @ (matrix @ rows).T)
        matrix.destroy()
        return Omission(remainder, self.op.comm.bcast(gram))

    def dual_basis(self, workspace: Workspace, number: int, projection: str) -> Basis | None:
        """An empty adjoint basis for an output; `None` if the primal one serves for it too."""
        op = self.op
        output = self.outputs[number]
        rhs = self._rhs
        assert output.on_trial is not None
        loads = output.on_trial[:, op.space.free].conj()
        count = rhs.theta.size
        is_real = not IS_COMPLEX or all(
            x.expressions and not x.complex_terms(np.zeros((0, 0))).any()
            for x in (op.theta, rhs.theta)
        )
        same = (output.theta.function, output.theta.expressions) == (
            rhs.theta.function,
            rhs.theta.expressions,
        )
        if is_real and same and len(loads) == count and op.hermitian_terms.all():
            scaled = np.array([loads - self.loads[:count], loads]) * workspace.x.scales
            change, size = total(op.comm, (abs(scaled) ** 2).sum(axis=2))
            lifted = total(op.comm, np.count_nonzero(self.loads[count:]))
            if op.comm.bcast((change <= (4 * EPS) ** 2 * size).all()) and not lifted:
                return None
        return Basis(op, workspace, loads, abs(loads), projection, adjoint=True)

    def model(
        self,
        workspace: Workspace,
        basis: Basis,
        duals: list[Dual],
        training: Training,
        points: Array,
    ) -> ReducedModel:
        """The finished model. Of the full-size vectors it keeps only the basis alive."""
        op = self.op
        space = self.op.space
        rows = np.vstack([self._values, space.padded(basis.vectors)])
        terms = np.vstack([rows[:0], *(x.on_trial for x in self.outputs if x.on_trial is not None)])
        own = OrthonormalBasis(workspace.x)
        # An output is ℓᵀu, so its norm is that of the load conj(ℓ).
        riesz = [own.extend(workspace.x.solve(x[space.free].conj())).conj() for x in terms]
        on_rows, norms = op.comm.bcast((total(op.comm, terms @ rows.T), stacked(riesz, len(terms))))
        # Each entry of `on_rows` is a sum over the whole mesh.
        noise = EPS * (2 + op.size**0.5 / 4) * total(op.comm, abs(terms) @ abs(rows).T)
        arrays = {"outputs": on_rows, "riesz_outputs": norms, "output_noise": op.comm.bcast(noise)}
        firsts = np.cumsum([0, *(x.theta.size for x in self.outputs)]).tolist()
        omissions = [self._omission(x.remainder, x.reach, basis) for x in self.outputs]
        content = Content(
            replace(self.reduced(basis), **arrays),
            self.stability,
            self.thetas,
            [
                Output(x.theta, firsts[i], duals[i] if duals else None, omissions[i])
                for i, x in enumerate(self.outputs)
            ],
            self.several,
            training,
            thinned(points, 64).copy(),
            op.comm.bcast(op.fingerprint),
            Fields(self._coupled, basis.riesz_fields[: None if basis.by_field else 0]),
            self._rhs.remainder,
        )
        return ReducedModel(content, Vectors(space, rows, self._from_bcs))
