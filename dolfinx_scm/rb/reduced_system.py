"""The small arrays of a reduced model, and their form in a file."""

from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from ..support.archive import Archive, require
from ..support.arrays import Array, row_scales
from .remainders import Omission

PROJECTIONS = ("galerkin", "minres")


@dataclass(frozen=True)
class Reduced:
    """A problem on an orthonormal basis ξ_1, …, ξ_N, with u = Σ φ_k g_k + Σ u_n ξ_n.

    The loads are the right-hand side's F terms, then −A_q g_k for each k and q. The Riesz
    representatives of the loads and of the A_q ξ_n are stored by their coefficients in an
    orthonormal basis of M vectors. The residual's norm is then that of a short vector; the usual
    expanded square would lose half the digits.

    Attributes:
        matrices: `(Q, N, N)`, the Galerkin matrices.
        loads: `(F + KQ, N)`, the Galerkin loads.
        riesz_terms: `(Q, M, N)`.
        riesz_loads: `(F + KQ, M)`.
        outputs: `(L, K + N)`, each output term on the g_k and on the basis.
        riesz_outputs: `(L, L)`, as `riesz_loads` but in a basis of their own.
        lifting: `(K, K + N)`, the products of each g_k with all of them and with the basis.
        term_noise: `(Q, N)`, how far rounding can have moved each column of `riesz_terms`.
        load_noise: `(F + KQ,)`, the same for each row of `riesz_loads`.
        output_noise: `(L, K + N)`, the same for each entry of `outputs`.
        rounding: The relative error of a row of `riesz_outputs`, at worst.
        projection: One of `PROJECTIONS`.
        omission: What the terms leave out of the operator's form, if that is not affine.
    """

    matrices: Array
    loads: Array
    riesz_terms: Array
    riesz_loads: Array
    outputs: Array
    riesz_outputs: Array
    lifting: Array
    term_noise: Array
    load_noise: Array
    output_noise: Array
    rounding: float
    projection: str
    omission: Omission | None = None

    @property
    def size(self) -> int:
        """N."""
        return int(self.loads.shape[1])

    def solution_norms(self, boundary: Array, solutions: Array) -> Array:
        """‖u‖_X, for the φ_k and the u_n."""
        scales = row_scales(np.hstack([boundary, solutions]))
        boundary = boundary / scales[:, None]
        solutions = solutions / scales[:, None]
        products = (boundary @ self.lifting) * np.hstack([boundary, 2 * solutions]).conj()
        squares = products.real.sum(axis=1) + (abs(solutions) ** 2).sum(axis=1)
        return np.asarray(scales * np.sqrt(abs(squares)))

    @cached_property
    def norms(self) -> tuple[Array, Array]:
        """Those of each load and of each A_q ξ_n."""
        return np.linalg.norm(self.riesz_loads, axis=1), np.linalg.norm(self.riesz_terms, axis=1)

    def pack(self, prefix: str = "") -> Archive:
        """The header and arrays of a file."""
        parts = {prefix + field.name: getattr(self, field.name) for field in fields(self)[:-1]}
        arrays = {name: x for name, x in parts.items() if isinstance(x, np.ndarray)}
        header = {name: x for name, x in parts.items() if name not in arrays}
        more = self.omission.pack(f"{prefix}operator_") if self.omission else Archive({}, {})
        return Archive({**header, **more.header}, {**arrays, **more.arrays})

    @staticmethod
    def unpack(file: Archive, prefix: str = "") -> "Reduced":
        """Read and check what `pack` wrote. A file of version 1 or 2 holds no noise: it is zero."""

        def array(name: str, *shape: int | None) -> Array:
            return file.array(prefix + name, "fc", *shape)

        def noise(name: str, *shape: int) -> Array:
            if is_released(file):
                return np.zeros(shape)
            values = file.array(prefix + name, "f", *shape)
            require((values >= 0).all(), name)
            return values

        riesz_terms = array("riesz_terms", None, None, None)
        lifting = array("lifting", None, None)
        num_terms, rank, size = riesz_terms.shape
        loads = array("loads", None, size)
        outputs = array("outputs", None, len(lifting) + size)
        projection = file.field(f"{prefix}projection", str)
        rounding = file.field(f"{prefix}rounding", float)
        require(num_terms and len(loads) > num_terms * len(lifting), "array loads")
        require(lifting.shape[1] == outputs.shape[1], "its sizes")
        require(projection in PROJECTIONS and 0 <= rounding < np.inf, "its projection or rounding")
        return Reduced(
            matrices=array("matrices", num_terms, size, size),
            loads=loads,
            riesz_terms=riesz_terms,
            riesz_loads=array("riesz_loads", len(loads), rank),
            outputs=outputs,
            riesz_outputs=array("riesz_outputs", len(outputs), len(outputs)),
            lifting=lifting,
            term_noise=noise("term_noise", num_terms, size),
            load_noise=noise("load_noise", len(loads)),
            output_noise=noise("output_noise", *outputs.shape),
            rounding=rounding,
            projection=projection,
            omission=Omission.unpack(file, f"{prefix}operator_", lifting.shape[1]),
        )


def is_released(file: Archive) -> bool:
    """Whether a file is of a version that holds no noise."""
    return bool(file.field("version", int) < 3)


def load_weights(theta: Array, rhs: Array, boundary: Array) -> Array:
    """The weights of the loads, from the values of the three kinds of θ."""
    lifted = boundary[:, :, None] * theta[:, None]
    return np.hstack([rhs, lifted.reshape(len(theta), boundary.shape[1] * theta.shape[1])])
