"""A piece of a form that is not affine, with its data read at the quadrature points."""

from collections.abc import Sequence
from dataclasses import replace

from mpi4py import MPI

import numpy as np
import ufl
from ufl.algorithms.analysis import extract_coefficients, extract_type

from ...parameters.c_arithmetic import reads_signed_zeros
from ...parameters.failures import describe_failure
from ...parameters.formulas import Formulas, substituted
from ...parameters.points import format_points
from ...separation.expansion import Arithmetic
from ...separation.formula_reader import DataTypes, read_formulas, real_columns
from ...separation.jets import Unreadable
from ...separation.nonaffine import Piece
from ...support.arrays import Array
from ...support.errors import InputError
from ...truth.algebra.collective import together
from ..bins import Bins, reduced
from ..entities import Entities
from ..quadrature import Quadrature
from ..selection import KINDS
from ..space import Dofs

#: The data are enclosed on so many parts of the domain, to show that the formulas are smooth.
_BINS = 256


class NotFiniteError(InputError):
    """A coefficient, as it was read, is not finite somewhere on the box."""


class Coefficients:
    """The coefficients of a piece, as formulas in μ and in data at the quadrature points.

    Making them is collective. Later changes to the user's Functions do not reach them.

    Attributes:
        factor: The θ expression in front of the piece.
        culprit: What is not affine in the piece, for messages.
        quadrature: The points.
        count: How many points all ranks have. Without any, there are no `formulas`.
        formulas: The coefficients.
        patterns: What each of the `formulas` multiplies.
        data: `(r, k)`, the data at this rank's points.
        boxes: `(n, k, 2)` ranges that hold the data of all ranks.
    """

    def __init__(self, piece: Piece, sides: Sequence[Dofs], arithmetic: Arithmetic) -> None:
        self.factor = piece.factor.written
        self.culprit = piece.culprit
        self._piece = piece
        self._comm = sides[0].comm
        types = DataTypes(arithmetic)
        with together(self._comm):
            reading = read_formulas(piece.integrands, piece.offsets, types)
        self.patterns = reading.patterns
        self.quadrature = _quadrature(piece, sides)
        self.count: int = self._comm.allreduce(len(self.quadrature)) if reading.texts else 0
        if not self.count:
            return
        self._read(types)
        if self._comm.allreduce(self.formulas.has_fixed_ties(self.data), MPI.LOR):
            self._read(replace(types, has_conditions=True))  # Then DOLFINx decides them.

    def not_finite(self, mu: Array, data: Array) -> NotFiniteError:
        """The error for a point at which a formula is not finite, for one row of these data."""
        is_finite = np.isfinite(self.formulas(mu[None], data)[0])
        entry, row = np.unravel_index(is_finite.argmin(), is_finite.shape)
        arguments = np.concatenate([mu[: self.formulas.num_parameters], data[row]])
        cause = describe_failure(self.formulas.nodes[entry], arguments)
        return NotFiniteError(
            f"a coefficient is not finite everywhere on the mesh at mu = {format_points(mu)}: "
            f"{cause}. Choose a box on which it is. (Its integrals are those with {self.culprit}.)"
        )

    def _read(self, types: DataTypes) -> None:
        """Evaluate the data, and write the formulas in those of them that vary."""
        comm = self._comm
        piece = self._piece
        reading = read_formulas(piece.integrands, piece.offsets, types)
        scalars = reading.data
        places, values = self.quadrature.evaluate(scalars)
        with together(comm):
            if not np.isfinite(values).all():
                raise InputError(f"{self.culprit} holds something that is not finite on the mesh")
        complex_data = np.flatnonzero(reduced(comm, values.imag.any(axis=0), MPI.MAX)).tolist()
        if complex_data:
            types = replace(types, complex_data=complex_data)
            reading = read_formulas(piece.integrands, piece.offsets, types)
        self.patterns = reading.patterns

        columns = real_columns(values)
        reads_signs = any(map(reads_signed_zeros, reading.texts))
        if reads_signs:
            columns = np.where(self.quadrature.negative_zeros(scalars), -0.0, columns)
        bins = Bins(comm, places, np.zeros(len(places), int), _BINS)
        boxes = bins.ranges(columns[rows] for rows in bins.members)
        lowest = boxes[..., 0].min(axis=0)
        varies = lowest < boxes[..., 1].max(axis=0)
        if reads_signs:
            has_minus = reduced(comm, np.signbit(columns).any(axis=0), MPI.MAX) > 0
            has_plus = reduced(comm, (~np.signbit(columns)).any(axis=0), MPI.MAX) > 0
            lowest = np.copysign(lowest, np.where(has_minus, -1.0, 1.0))
            varies |= has_minus & has_plus
        self.data = columns[:, varies]
        self.boxes = boxes[:, varies]
        with together(comm):
            self.formulas = _in_varying_data(reading.texts, len(piece.offsets), varies, lowest)


def _in_varying_data(
    texts: Sequence[str], num_parameters: int, varies: Array, values: Array
) -> Formulas:
    """The formulas, in which each datum that is the same everywhere is replaced by its value."""
    names = {}
    next_index = num_parameters
    for index, (is_varying, value) in enumerate(zip(varies, values, strict=True), num_parameters):
        if is_varying:
            names[index] = f"mu[{next_index}]"
            next_index += 1
        else:
            names[index] = f"({float(value)!r})"
    return Formulas([substituted(text, names) for text in texts], num_parameters)


def _quadrature(piece: Piece, sides: Sequence[Dofs]) -> Quadrature:
    """The quadrature points of a piece. Raises for an integral that cannot be interpolated."""
    integral = piece.integral
    spaces = [space for dofs in sides for space in dofs.spaces]
    for _, integrand in piece.integrands:
        spaces += [function.function_space for function in extract_coefficients(integrand)]
    meshes = {space.ufl_domain(): space.mesh for space in spaces}
    used = {
        function.ufl_function_space().ufl_domain()
        for _, integrand in piece.integrands
        for function in extract_type(integrand, ufl.classes.FormArgument)
    }
    try:
        if integral.ufl_domain() not in meshes or integral.integral_type() not in KINDS:
            raise Unreadable
        entities = Entities(meshes.pop(integral.ufl_domain()), integral.integral_type())
        others = [mesh for domain, mesh in meshes.items() if domain in used]
        return Quadrature(integral, entities, piece.elements, others, sides[-1].assembler.compile)
    except Unreadable:
        raise InputError(
            f"{piece.culprit} is not affine in the parameters, and stands in an integral of the "
            f"kind {integral.integral_type()}. Only dx and ds on the mesh of one of the spaces can "
            "be interpolated, whole or with MeshTags, and ds only if all facets have one shape"
        ) from None
