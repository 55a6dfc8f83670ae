"""A piece of a form that is not affine, with its data read at the quadrature points."""

from collections.abc import Sequence
from dataclasses import replace

from mpi4py import MPI

import numpy as np
import ufl
from ufl.algorithms.analysis import extract_coefficients, extract_type

from ...parameters.c_arithmetic import reads_signed_zeros
from ...parameters.formulas import Formulas, substituted
from ...separation.jets import Unreadable
from ...separation.nonaffine import DataTypes, Piece, read_coefficients
from ...support.errors import InputError
from ...truth.algebra.collective import together
from ...truth.algebra.sparse import IS_COMPLEX
from ..cover import ranges_by_bin, reduced
from ..pieces import Entities
from ..quadrature import Quadrature
from ..selection import KINDS
from ..space import Dofs

#: The data are enclosed on so many parts of the domain, to show that the formulas are smooth.
_BINS = 256


class Coefficients:
    """Making them is collective. Later changes to the user's Functions do not reach them.

    Attributes:
        factor: The θ expression in front of the piece.
        culprit: What is not affine in it, for messages.
        patterns: What each of the `formulas` multiplies.
        data: `(r, k)`, at this rank's quadrature points.
        boxes: `(n, k, 2)` ranges that hold the data of all ranks.
        count: How many points all ranks have. Without any, there are no `formulas`.
    """

    def __init__(self, piece: Piece, sides: Sequence[Dofs]) -> None:
        self.factor = piece.factor.written
        self.culprit = piece.culprit
        self._piece = piece
        self._comm = sides[0].comm
        types = DataTypes(IS_COMPLEX)
        with together(self._comm):
            texts, self.patterns, _ = read_coefficients(piece.integrands, piece.offsets, types)
        self.quadrature = _quadrature(piece, sides)
        self.count: int = self._comm.allreduce(len(self.quadrature)) if texts else 0
        if not self.count:
            return
        self._read(types)
        if self._comm.allreduce(self.formulas.has_fixed_ties(self.data), MPI.LOR):
            self._read(replace(types, has_conditions=True))  # Then DOLFINx decides them.

    def _read(self, types: DataTypes) -> None:
        """Evaluate the data, and write the formulas in those of them that vary."""
        comm = self._comm
        piece = self._piece
        texts, self.patterns, scalars = read_coefficients(piece.integrands, piece.offsets, types)
        places, values = self.quadrature.evaluate(scalars)
        with together(comm):
            if not np.isfinite(values).all():
                raise InputError(f"{self.culprit} holds something that is not finite on the mesh")
        complex_data = np.flatnonzero(reduced(comm, values.imag.any(axis=0), MPI.MAX)).tolist()
        if complex_data:
            types = replace(types, complex_data=complex_data)
            texts, self.patterns, _ = read_coefficients(piece.integrands, piece.offsets, types)
        columns = np.stack([values.real, values.imag], axis=2)
        columns = columns.reshape(len(values), 2 * len(scalars))
        reads_signs = any(map(reads_signed_zeros, texts))
        if reads_signs:
            columns = np.where(self.quadrature.negative_zeros(scalars), -0.0, columns)

        boxes = ranges_by_bin(comm, places, columns, _BINS)
        low = boxes[..., 0].min(axis=0)
        high = boxes[..., 1].max(axis=0)
        varies = low < high
        if reads_signs:
            has_minus = reduced(comm, np.signbit(columns).any(axis=0), MPI.MAX) > 0
            has_plus = reduced(comm, (~np.signbit(columns)).any(axis=0), MPI.MAX) > 0
            low = np.copysign(low, np.where(has_minus, -1.0, 1.0))
            varies |= has_minus & has_plus
        # A datum that is the same everywhere, such as another Constant, enters as a number.
        first = len(piece.offsets)
        varying = np.flatnonzero(varies)
        names = {first + k: f"({float(number)!r})" for k, number in enumerate(low)}
        names |= {first + int(k): f"mu[{number}]" for number, k in enumerate(varying, first)}
        self.data = columns[:, varying]
        self.boxes = boxes[:, varying]
        with together(comm):
            self.formulas = Formulas([substituted(text, names) for text in texts], first)


def _quadrature(piece: Piece, sides: Sequence[Dofs]) -> Quadrature:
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
        return Quadrature(integral, entities, piece.elements, others, sides[-1].compile)
    except Unreadable:
        raise InputError(
            f"{piece.culprit} is not affine in the parameters, and stands in an integral of the "
            f"kind {integral.integral_type()}. Only dx and ds on the mesh of one of the spaces can "
            "be interpolated, whole or with MeshTags, and ds only if all facets have one shape"
        ) from None
