"""The small arrays of a reduced model, and the algebra on them."""

from dataclasses import dataclass, fields

import numpy as np

from ..support.archive import Archive, require
from ..support.arrays import Array, chunks

PROJECTIONS = ("galerkin", "minres")


@dataclass(frozen=True)
class Reduced:
    """A problem on an X-orthonormal basis ξ_1, …, ξ_N, with u = g + Σ u_n ξ_n.

    The loads are the right-hand side's F terms, then −A_q g for each of the operator's Q terms.
    The Riesz representatives of the loads and of the A_q ξ_n are stored by their coefficients in
    an orthonormal basis of M vectors. The residual's norm is then that of a short vector; the
    usual expanded square would lose half the digits.

    Attributes:
        matrices: `(Q, N, N)`, the Galerkin matrices.
        loads: `(F + Q, N)`, the Galerkin loads.
        riesz_terms: `(Q, M, N)`.
        riesz_loads: `(F + Q, M)`.
        outputs: `(L, 1 + N)`, each output term on g and on the basis.
        riesz_outputs: `(L, L)`, as `riesz_loads` but in a basis of their own.
        lifting: `(1 + N,)`, ‖g‖² and the (g, ξ_n)_X.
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

    def solve(self, theta: Array, rhs: Array) -> Array:
        """Coefficients `(n, N)` for `(n, Q)` and `(n, F)` values of θ."""
        weights = np.hstack([rhs, theta])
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

    def residual_norms(self, theta: Array, rhs: Array, solutions: Array) -> Array:
        """‖f − Au‖_X′ for any coefficients, plus what rounding in its terms could hide."""
        weights = np.hstack([rhs, theta])
        norms = np.empty(len(theta))
        for part in chunks(len(theta), self.riesz_terms[..., :1].size):
            images = np.einsum("nq,qmn->nm", theta[part], self.riesz_terms @ solutions[part].T)
            norms[part] = np.linalg.norm(weights[part] @ self.riesz_loads - images, axis=1)
        sizes = abs(weights) @ np.linalg.norm(self.riesz_loads, axis=1)
        sizes += ((abs(theta) @ np.linalg.norm(self.riesz_terms, axis=1)) * abs(solutions)).sum(1)
        return norms + self.rounding * sizes

    def solution_norms(self, solutions: Array) -> Array:
        """‖u‖_X, Dirichlet values included."""
        cross = (solutions.conj() @ self.lifting[1:]).real
        return np.sqrt(abs(self.lifting[0].real + 2 * cross + (abs(solutions) ** 2).sum(axis=1)))

    def pack(self) -> Archive:
        """The header and arrays of a file."""
        parts = {field.name: getattr(self, field.name) for field in fields(self)}
        arrays = {name: x for name, x in parts.items() if isinstance(x, np.ndarray)}
        return Archive({name: parts[name] for name in parts.keys() - arrays.keys()}, arrays)

    @staticmethod
    def unpack(file: Archive, num_terms: int) -> "Reduced":
        """Read and check what `pack` wrote."""
        riesz_terms = file.array("riesz_terms", "fc", num_terms, None, None)
        _, rank, size = riesz_terms.shape
        loads = file.array("loads", "fc", None, size)
        outputs = file.array("outputs", "fc", None, 1 + size)
        require(len(loads) > num_terms, "array loads")
        require(file.field("projection", str) in PROJECTIONS, "field projection")
        require(0 <= file.field("rounding", float) < np.inf, "field rounding")
        return Reduced(
            matrices=file.array("matrices", "fc", num_terms, size, size),
            loads=loads,
            riesz_terms=riesz_terms,
            riesz_loads=file.array("riesz_loads", "fc", len(loads), rank),
            outputs=outputs,
            riesz_outputs=file.array("riesz_outputs", "fc", len(outputs), len(outputs)),
            lifting=file.array("lifting", "fc", 1 + size),
            rounding=file.field("rounding", float),
            projection=file.field("projection", str),
        )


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
