"""The truth: DOLFINx assembles each whole form, and LAPACK does the rest."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg
from dolfinx import default_scalar_type, fem
from dolfinx.fem.petsc import assemble_matrix


def singular_shift(blocks, shift, fields, entity_maps):
    """The value of the Constant `shift` at which the inner product X − shift·M becomes singular."""
    compiled = _compiled(blocks, entity_maps)
    shift.value[...] = 0
    whole = _matrix(compiled, fields)
    shift.value[...] = 1
    mass = whole - _matrix(compiled, fields)
    scales = _scales(whole)
    scaling = np.outer(scales, scales)
    return 1 / scipy.linalg.eigvalsh(scaling * mass, scaling * whole)[-1]


@dataclass
class Solution:
    """The finite element solution at one point.

    Attributes:
        coordinates: Its coordinates in an orthonormal basis.
        noise: How far rounding may have moved it, in the norm.
        output_noise: How far rounding may have moved its output.
    """

    coordinates: np.ndarray
    output: complex
    noise: float
    output_noise: float


class Oracle:
    """The true values for a problem, in a basis that is orthonormal in its inner product."""

    def __init__(self, problem):
        self._problem = problem
        self._fields = problem.fields
        self._form = self._compile(problem.form)
        gram = _matrix(self._compile(problem.inner_product), self._fields)
        # The diagonal is scaled to one first, so that the units do no harm.
        self._scales = _scales(gram)
        self._factor = np.linalg.cholesky(np.outer(self._scales, self._scales) * gram)
        self._rounding = 1e-14 * np.linalg.cond(self._factor) ** 2
        self._functionals = None

    def inf_sup(self, point):
        """β and how far rounding may have moved it; or `None` if the matrix is not finite."""
        matrix = self._operator(point)
        if matrix is None:
            return None
        values = scipy.linalg.svdvals(matrix)
        return values[-1], 1e-9 * values[-1] + self._rounding * values[0]

    def solve(self, point):
        """The `Solution`; or `None` if there is none that could be trusted."""
        matrix = self._operator(point)
        if self._functionals is None:
            self._functionals = self._compile([self._problem.load, self._problem.output])
        load, output = map(self._vector, self._functionals)
        if matrix is None or not np.isfinite(load).all():
            return None
        values = scipy.linalg.svdvals(matrix)
        if values[-1] <= 1e3 * self._rounding * values[0]:
            return None
        coordinates = np.linalg.solve(matrix, self._whiten(self._scales * load))
        representer = self._whiten(self._scales * output.conj())
        noise = self._rounding * (values[0] / values[-1]) * norm(coordinates)
        output_noise = noise * norm(representer)
        return Solution(coordinates, np.vdot(representer, coordinates), noise, output_noise)

    def coordinates(self, functions):
        """The coordinates of a Function, or of a list with one for each block."""
        functions = functions if isinstance(functions, list) else [functions]
        values = np.concatenate([each.x.array for each in functions])[self._fields.free]
        return self._factor.conj().T @ (values / self._scales)

    def _compile(self, blocks):
        return _compiled(blocks, self._problem.geometry.entity_maps)

    def _operator(self, point):
        self._problem.parameters.set(point)
        matrix = _matrix(self._form, self._fields)
        if not np.isfinite(matrix).all():
            return None
        scaled = np.outer(self._scales, self._scales) * matrix
        return self._whiten(self._whiten(scaled).conj().T).conj().T

    def _whiten(self, array):
        return scipy.linalg.solve_triangular(self._factor, array, lower=True)

    def _vector(self, compiled):
        parts = [
            np.zeros(size) if form is None else fem.assemble_vector(form).array
            for form, size in zip(compiled, self._fields.sizes, strict=True)
        ]
        return np.concatenate(parts)[self._fields.free]


def norm(vector):
    """The Euclidean norm, also of entries whose squares would overflow or underflow."""
    return float(np.hypot.reduce(abs(vector)))


def _compiled(blocks, entity_maps):
    return [
        [None if form is None else fem.form(form, entity_maps=entity_maps) for form in row]
        for row in blocks
    ]


def _matrix(compiled, fields):
    """The free rows and columns of a form in blocks."""
    starts = np.cumsum([0, *fields.sizes])
    matrix = np.zeros((starts[-1], starts[-1]), default_scalar_type)
    for i, row in enumerate(compiled):
        for j, form in enumerate(row):
            if form is not None:
                block = assemble_matrix(form)
                block.assemble()
                matrix[starts[i] : starts[i + 1], starts[j] : starts[j + 1]] = block[:, :]
                block.destroy()
    return matrix[np.ix_(fields.free, fields.free)]


def _scales(gram):
    return gram.diagonal().real ** -0.5
