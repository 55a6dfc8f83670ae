"""Opening a model together with its basis, which must fit the operator that the user passes."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...online.run_record import are_alike
from ...support import archive
from ...support.arrays import Array
from ...support.errors import InputError
from ...truth.algebra.collective import together
from ...truth.algebra.file_order import Portable
from ...truth.algebra.sparse import total
from ...truth.operator.affine import working_on
from ...truth.operator.operator import Operator
from ...truth.operator.saved_terms import warn_if_unsure
from ..model_data import ModelData
from ..model_file import FORMAT, unpack_model
from ..space.mesh_basis import BASIS_ARRAY, MeshBasis


def load_with_basis(
    path: archive.PathLike, users_operator: Any, callables: Mapping[str, Any]
) -> tuple[ModelData, MeshBasis]:
    """Open a file. Raises unless it was saved for this operator, with its basis. Collective."""
    with working_on(users_operator) as op:
        fingerprint = op.fingerprint  # It is collective, so it comes before anything that may fail.
        gathered = None
        with together(op.comm), archive.reading(path, FORMAT, large=op.comm.rank == 0) as file:
            theta = callables["operator"] or op.theta.function
            data = unpack_model(file, {**callables, "operator": theta})
            if "values_from_bcs" not in file.header:
                raise InputError(f"{path} holds no basis; save the model with basis=True")
            if not are_alike(data.fingerprint, fingerprint):
                raise InputError("the model was made for another operator, inner product or mesh")
            points = data.typical_points
            op.theta.check_against(points, data.theta(points), "the model")
            has_values_of_bcs = file.field("values_from_bcs", bool)
            num_dirichlet, num_functions = data.problem.lifting.shape
            if op.comm.rank == 0:
                gathered = file.array(BASIS_ARRAY, "fc", num_functions, None)
        rows = Portable(op.comm, op.space.identities()).scatter(gathered)
        _check_numbering(op, rows[num_dirichlet:])
        if has_values_of_bcs and _dirichlet_values_differ(op, rows[0], data):
            raise InputError("the model was made for another operator: its Dirichlet values differ")
        warn_if_unsure(op, data.fingerprint, "the model")
        return data, MeshBasis(op.space, rows, num_dirichlet, has_values_of_bcs)


def _check_numbering(op: Operator, basis: Array) -> None:
    """Raise unless the basis is orthonormal in X, as it is not with unknowns in another order."""
    free = op.space.free
    last_few = basis[:, free][-8:]
    products = total(op.comm, last_few.conj() @ (op.x.matrix @ last_few).T)
    num_misplaced = total(op.comm, np.count_nonzero(basis[:, ~free]))
    if num_misplaced or not np.allclose(products, np.eye(len(last_few)), atol=1e-5):
        raise InputError(
            "the saved basis does not fit the unknowns as they are numbered now; load it on the "
            "number of ranks that saved it"
        )


def _dirichlet_values_differ(op: Operator, saved: Array, data: ModelData) -> bool:
    """Whether the saved Dirichlet values differ from the operator's.

    They are compared by their entries, and by the loads that they cause. In the loads, a field with
    small units cannot hide behind another.
    """
    theta = abs(data.theta(data.typical_points)).max(axis=0)
    coupling = sum(size * abs(term) for size, term in zip(theta, op.couplings, strict=True))

    def squared_sizes(values: Array) -> list[Any]:
        load = op.aligned(coupling @ op.space.at_constrained(values)) * op.y.diagonal**-0.5
        return [np.vdot(values, values).real, np.vdot(load, load).real]

    local = [squared_sizes(abs(saved - op.space.values)), squared_sizes(abs(saved))]
    changes, sizes = total(op.comm, local)
    return bool((changes > 1e-26 * sizes).any())
