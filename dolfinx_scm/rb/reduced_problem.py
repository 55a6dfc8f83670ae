"""A stationary problem on a reduced basis: its small arrays, and their form in a file."""

from dataclasses import dataclass

import numpy as np

from ..support.archive import Archive, require
from ..support.arrays import Array, row_scales
from .estimator.output_terms import OutputTerms
from .estimator.remainders import ReducedRemainder
from .estimator.residual_terms import ResidualTerms
from .solver.reduced_system import PROJECTIONS, ReducedSystem


@dataclass(frozen=True)
class ReducedProblem:
    """A problem whose solutions are u = Σ φ_k g_k + Σ u_n ξ_n.

    The K functions g_k hold the Dirichlet values, and the N functions ξ_n are an X-orthonormal
    basis. An adjoint problem has neither Dirichlet functions nor outputs.

    Attributes:
        system: The equations for the u_n. Their loads are those that `load_weights` lists.
        outputs: The terms of all outputs.
        lifting: `(K, K + N)`, the X-products of each g_k with all of them and with the basis.
        remainder: What the terms leave out of the operator's form, if that is not affine.
    """

    system: ReducedSystem
    outputs: OutputTerms
    lifting: Array
    remainder: ReducedRemainder | None = None

    @property
    def size(self) -> int:
        """N, the number of basis functions."""
        return self.system.size

    @property
    def residual_terms(self) -> ResidualTerms:
        """The affine terms of the system's residual."""
        return self.system.residual_terms

    def solution_norms(self, boundary_theta: Array, solutions: Array) -> Array:
        """‖u‖_X at each point, from the φ_k and the u_n."""
        scales = row_scales(np.hstack([boundary_theta, solutions]))
        boundary_theta = boundary_theta / scales[:, None]
        solutions = solutions / scales[:, None]
        partners = np.hstack([boundary_theta, 2 * solutions]).conj()
        products = (boundary_theta @ self.lifting) * partners
        squares = products.real.sum(axis=1) + (abs(solutions) ** 2).sum(axis=1)
        return np.asarray(scales * np.sqrt(abs(squares)))

    def truncated(self, size: int) -> "ReducedProblem":
        """The problem on the first `size` basis functions."""
        count = len(self.lifting) + size
        return ReducedProblem(
            self.system.truncated(size),
            self.outputs.truncated(count),
            self.lifting[:, :count],
            None if self.remainder is None else self.remainder.truncated(count),
        )

    def pack(self, prefix: str = "") -> Archive:
        """The problem's header fields and arrays in a file."""
        residual = self.residual_terms
        header = {"rounding": self.outputs.riesz_rounding, "projection": self.system.projection}
        arrays = {
            "matrices": self.system.matrices,
            "loads": self.system.loads,
            "riesz_terms": residual.terms,
            "riesz_loads": residual.loads,
            "outputs": self.outputs.values,
            "riesz_outputs": self.outputs.riesz,
            "lifting": self.lifting,
            "term_noise": residual.term_noise,
            "load_noise": residual.load_noise,
            "output_noise": self.outputs.noise,
        }
        header = {prefix + name: value for name, value in header.items()}
        arrays = {prefix + name: array for name, array in arrays.items()}
        if self.remainder is not None:
            packed = self.remainder.pack(f"{prefix}operator_")
            header |= packed.header
            arrays |= packed.arrays
        return Archive(header, arrays)

    @staticmethod
    def unpack(file: Archive, prefix: str = "") -> "ReducedProblem":
        """Read and check what `pack` wrote. The noise is zero if the file holds none."""

        def array(name: str, *shape: int | None) -> Array:
            return file.array(prefix + name, "fc", *shape)

        def noise(name: str, *shape: int) -> Array:
            if is_before_version_3(file):
                return np.zeros(shape)
            values = file.array(prefix + name, "f", *shape)
            require((values >= 0).all(), name)
            return values

        riesz_terms = array("riesz_terms", None, None, None)
        num_terms, num_riesz_vectors, size = riesz_terms.shape
        lifting = array("lifting", None, None)
        loads = array("loads", None, size)
        outputs = array("outputs", None, len(lifting) + size)
        projection = file.field(f"{prefix}projection", str)
        rounding = file.field(f"{prefix}rounding", float)
        require(num_terms and len(loads) > num_terms * len(lifting), "array loads")
        require(lifting.shape[1] == outputs.shape[1], "its sizes")
        require(projection in PROJECTIONS and 0 <= rounding < np.inf, "its projection or rounding")
        matrices = array("matrices", num_terms, size, size)
        residual_terms = ResidualTerms(
            terms=riesz_terms,
            loads=array("riesz_loads", len(loads), num_riesz_vectors),
            term_noise=noise("term_noise", num_terms, size),
            load_noise=noise("load_noise", len(loads)),
        )
        output_terms = OutputTerms(
            values=outputs,
            riesz=array("riesz_outputs", len(outputs), len(outputs)),
            noise=noise("output_noise", *outputs.shape),
            riesz_rounding=rounding,
        )
        return ReducedProblem(
            ReducedSystem(matrices, loads, residual_terms, projection),
            output_terms,
            lifting,
            ReducedRemainder.unpack(file, f"{prefix}operator_", lifting.shape[1]),
        )


def is_before_version_3(file: Archive) -> bool:
    """Whether a model's file is too old to hold allowances for rounding, or fields."""
    return bool(file.field("version", int) < 3)
