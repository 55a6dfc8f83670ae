"""The affine terms of linear outputs, on a reduced basis."""

from dataclasses import dataclass, replace

import numpy as np

from ...support.arrays import Array, lengths


@dataclass(frozen=True)
class OutputTerms:
    """The T terms of all of a model's outputs, on K Dirichlet functions and N basis functions.

    The methods take one output: the `rows` of its terms, and its θ at n points.

    Attributes:
        values: `(T, K + N)`, each term's value on each function.
        riesz: `(T, T)`, the terms' Riesz representatives in an orthonormal basis of their own.
        noise: `(T, K + N)`, how far rounding can have moved each entry of `values`.
        riesz_rounding: The relative error of a row of `riesz`, at worst.
    """

    values: Array
    riesz: Array
    noise: Array
    riesz_rounding: float

    @staticmethod
    def none(num_functions: int, riesz_rounding: float) -> "OutputTerms":
        """The terms of a problem that has no outputs."""
        no_rows = np.zeros((0, num_functions))
        return OutputTerms(no_rows, np.zeros((0, 0)), no_rows, riesz_rounding)

    def evaluate(self, rows: slice, theta: Array, coefficients: Array) -> Array:
        """The output of the functions with these `(n, K + N)` coefficients."""
        return np.asarray(((theta @ self.values[rows]) * coefficients).sum(axis=1))

    def rounding(self, rows: slice, theta: Array, moduli: Array) -> Array:
        """How far `evaluate` can be off, if the coefficients' moduli are below `moduli`."""
        return np.asarray(((abs(theta) @ self.noise[rows]) * moduli).sum(axis=1))

    def dual_norms(self, rows: slice, theta: Array) -> Array:
        """Numbers above the output's dual norm at each point."""
        riesz = self.riesz[rows]
        rounding = self.riesz_rounding * abs(theta) @ np.linalg.norm(riesz, axis=1)
        return np.asarray(lengths(theta @ riesz) + rounding)

    def truncated(self, count: int) -> "OutputTerms":
        """The terms on the first `count` functions, of which the Dirichlet ones come first."""
        return replace(self, values=self.values[:, :count], noise=self.noise[:, :count])
