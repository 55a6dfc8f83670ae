"""The small arrays of a reduced model, and the algebra on them."""

from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from ..support.archive import Archive, require
from ..support.arrays import Array, chunks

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
        rounding: The relative error of one Riesz representative.
        projection: One of `PROJECTIONS`.
    """

    matrices: Array
    loads: Array
    riesz_terms: Array
    riesz_loads: Array
    outputs: Array
    riesz_outputs: Array
    lifting: Array
    rounding: float
    projection: str

    @property
    def size(self) -> int:
        """N."""
        return int(self.loads.shape[1])

    def solve(self, theta: Array, weights: Array) -> Array:
        """Coefficients `(n, N)` for `(n, Q)` values of θ, and the weights of the loads."""
        arrays = (weights, self.matrices, self.loads, self.riesz_terms, self.riesz_loads)
        solutions = np.zeros((len(theta), self.size), np.result_type(*arrays))
        for part in chunks(len(theta) if self.size else 0, self.riesz_terms[0].size, 2**20):
            if self.projection == "galerkin":
                matrices = np.tensordot(theta[part], self.matrices, 1)
                loads = weights[part] @ self.loads
            else:
                tall = np.tensordot(theta[part], self.riesz_terms, 1)
                load = (weights[part] @ self.riesz_loads)[:, :, None]
                factor = np.linalg.qr(np.concatenate([tall, load], axis=2), mode="r")
                matrices, loads = factor[:, : self.size, :-1], factor[:, : self.size, -1]
            solutions[part] = _solve_each(matrices, loads)
        return solutions

    def residuals(self, theta: Array, weights: Array, solutions: Array) -> tuple[Array, Array]:
        """`(n, M)` coefficients of f − Au, and what rounding in its terms could hide."""
        count, rank, size = self.riesz_terms.shape
        residuals = (weights @ self.riesz_loads).astype(solutions.dtype)
        flat = self.riesz_terms.reshape(count * rank, size)
        for part in chunks(len(theta), count * rank):
            images = (solutions[part] @ flat.T).reshape(len(theta[part]), count, rank)
            residuals[part] -= (theta[part, None] @ images)[:, 0]
        of_loads, of_terms = self._norms
        sizes = abs(weights) @ of_loads + ((abs(theta) @ of_terms) * abs(solutions)).sum(axis=1)
        return residuals, self.rounding * sizes

    def residual_norms(self, theta: Array, weights: Array, solutions: Array) -> Array:
        """Numbers above ‖f − Au‖, for any coefficients."""
        norms = np.empty(len(theta))
        for part in chunks(len(theta), self.riesz_loads.shape[1]):
            residuals, hidden = self.residuals(theta[part], weights[part], solutions[part])
            norms[part] = np.linalg.norm(residuals, axis=1) + hidden
        return norms

    def solution_norms(self, boundary: Array, solutions: Array) -> Array:
        """‖u‖_X, for the φ_k and the u_n."""
        products = (boundary @ self.lifting) * np.hstack([boundary, 2 * solutions]).conj()
        return np.sqrt(abs(products.real.sum(axis=1) + (abs(solutions) ** 2).sum(axis=1)))

    @cached_property
    def _norms(self) -> tuple[Array, Array]:
        return np.linalg.norm(self.riesz_loads, axis=1), np.linalg.norm(self.riesz_terms, axis=1)

    def pack(self, prefix: str = "") -> Archive:
        """The header and arrays of a file."""
        parts = {prefix + field.name: getattr(self, field.name) for field in fields(self)}
        arrays = {name: x for name, x in parts.items() if isinstance(x, np.ndarray)}
        return Archive({name: x for name, x in parts.items() if name not in arrays}, arrays)

    @staticmethod
    def unpack(file: Archive, prefix: str = "") -> "Reduced":
        """Read and check what `pack` wrote."""

        def array(name: str, *shape: int | None) -> Array:
            return file.array(prefix + name, "fc", *shape)

        riesz_terms, lifting = array("riesz_terms", None, None, None), array("lifting", None, None)
        num_terms, rank, size = riesz_terms.shape
        loads, outputs = array("loads", None, size), array("outputs", None, len(lifting) + size)
        projection, rounding = (
            file.field(f"{prefix}projection", str),
            file.field(f"{prefix}rounding", float),
        )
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
            rounding=rounding,
            projection=projection,
        )


def load_weights(theta: Array, rhs: Array, boundary: Array) -> Array:
    """The weights of the loads, from the values of the three kinds of θ."""
    lifted = boundary[:, :, None] * theta[:, None]
    return np.hstack([rhs, lifted.reshape(len(theta), boundary.shape[1] * theta.shape[1])])


def _solve_each(matrices: Array, loads: Array) -> Array:
    """Solve a batch. A singular system gets a least-squares answer, which the bound then judges."""
    try:
        solutions = np.linalg.solve(matrices, loads[..., None])[..., 0]
        if np.isfinite(solutions).all():
            return solutions
    except np.linalg.LinAlgError:
        pass
    if len(loads) == 1:
        return np.linalg.lstsq(matrices[0], loads[0], rcond=None)[0][None]
    return np.vstack([_solve_each(a[None], b[None]) for a, b in zip(matrices, loads, strict=True)])
