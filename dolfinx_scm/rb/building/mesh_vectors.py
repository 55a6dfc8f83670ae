"""A model's vectors of the mesh's size: reconstructing with them, saving and loading them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...online.run_record import are_alike
from ...support import archive
from ...support.arrays import Array
from ...support.errors import InputError
from ...truth.algebra.collective import collective, together
from ...truth.algebra.file_order import Portable
from ...truth.algebra.sparse import total
from ...truth.operator.affine import working_on
from ...truth.operator.operator import Operator
from ...truth.operator.saved_terms import warn_if_unsure
from ...truth.operator.unknowns import Space
from ..content import FORMAT, Content

_NAME = f"{archive.LARGE}basis"


@dataclass(frozen=True)
class Vectors:
    """The Dirichlet functions and then the basis, as whole rows.

    Attributes:
        from_bcs: Whether the Dirichlet values are the operator's own.
    """

    space: Space
    rows: Array
    from_bcs: bool

    def combination(self, boundary: Array, coefficients: Array) -> Any:
        """The solution, as the user gets it. Collective."""
        return self.space.shown(np.append(boundary, coefficients) @ self.rows)

    def save(self, path: archive.PathLike, content: Content) -> None:
        """Write the model with them. Collective."""
        comm = self.space.comm
        with collective(comm):
            whole = Portable(comm, self.space.identities()).gather(self.rows)
            if comm.rank == 0:
                packed = content.pack()
                header = {**packed.header, "values_from_bcs": self.from_bcs}
                archive.write(
                    path,
                    FORMAT,
                    replace(packed, header=header, arrays={**packed.arrays, _NAME: whole}),
                )


def load_with_basis(
    path: archive.PathLike, face: Any, callables: Mapping[str, Any]
) -> tuple[Content, Vectors]:
    """Raises unless the file was saved for this operator, with its basis. Collective."""
    with working_on(face) as op:
        fingerprint = op.fingerprint
        space = op.space
        whole = None
        with together(op.comm), archive.reading(path, FORMAT, large=op.comm.rank == 0) as file:
            given = {**callables, "operator": callables["operator"] or op.theta.function}
            content = Content.unpack(file, given)
            if "values_from_bcs" not in file.header:
                raise InputError(f"{path} holds no basis; save the model with basis=True")
            if not are_alike(content.fingerprint, fingerprint):
                raise InputError("the model was made for another operator, inner product or mesh")
            op.theta.check_against(
                content.points, content.thetas["operator"](content.points), "the model"
            )
            from_bcs = file.field("values_from_bcs", bool)
            if op.comm.rank == 0:
                whole = file.array(_NAME, "fc", content.reduced.lifting.shape[1], None)
        vectors = Vectors(space, Portable(op.comm, space.identities()).scatter(whole), from_bcs)
        _check_fit(op, content, vectors)
        warn_if_unsure(op, content.fingerprint, "the model")
        return content, vectors


def _check_fit(op: Operator, content: Content, vectors: Vectors) -> None:
    """Unknowns in another order would spoil the basis's norm in X."""
    count = len(content.reduced.lifting)
    free = op.space.free
    values = vectors.rows[:count]
    basis = vectors.rows[count:]
    sample = basis[:, free][-8:]
    products = total(op.comm, sample.conj() @ (op.x.matrix @ sample).T)
    misplaced = total(op.comm, np.count_nonzero(basis[:, ~free]))
    if misplaced or not np.allclose(products, np.eye(len(sample)), atol=1e-5):
        raise InputError(
            "the saved basis does not fit the unknowns as they are numbered now; load it on the "
            "number of ranks that saved it"
        )
    if vectors.from_bcs and _values_differ(op, values[0], content):
        raise InputError("the model was made for another operator: its Dirichlet values differ")


def _values_differ(op: Operator, saved: Array, content: Content) -> bool:
    """By their entries; or by the loads they cause, in which no field hides behind another."""
    pair = abs(saved - op.space.values), abs(saved)
    theta = abs(content.thetas["operator"](content.points)).max(axis=0)
    coupling = sum(x * abs(own) for x, own in zip(theta, op.couplings, strict=True))
    loads = [op.aligned(coupling @ op.space.at_constrained(x)) * op.y.diagonal**-0.5 for x in pair]
    changes, sizes = total(
        op.comm, [[np.vdot(x, x).real for x in each] for each in zip(pair, loads, strict=True)]
    )
    return bool((changes > 1e-26 * sizes).any())
