"""A piece of a form that is not affine, with its data read at the quadrature points."""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np

from ...parameters.formulas import Formulas, substituted
from ...separation.jets import Unreadable
from ...separation.nonaffine import Piece, read_coefficients
from ...support.errors import InputError
from ...truth.algebra.collective import together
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
        self.factor, self.culprit = piece.factor.written, piece.culprit
        comm, first = sides[0].comm, len(piece.offsets)
        with together(comm):
            texts, self.patterns, scalars = read_coefficients(piece.integrands, piece.offsets)
        self.quadrature = _quadrature(piece, sides)
        self.count: int = comm.allreduce(len(self.quadrature)) * bool(texts)
        if not self.count:
            return
        places, values = self.quadrature.evaluate(scalars)
        with together(comm):
            if not np.isfinite(values).all():
                raise InputError(f"{self.culprit} holds something that is not finite on the mesh")
        if complex_data := np.flatnonzero(reduced(comm, values.imag.any(axis=0), MPI.MAX)).tolist():
            texts, self.patterns, _ = read_coefficients(
                piece.integrands, piece.offsets, complex_data
            )
        columns = np.stack([values.real, values.imag], axis=2).reshape(
            len(values), 2 * len(scalars)
        )
        boxes = ranges_by_bin(comm, places, columns, _BINS)
        low, high = boxes[..., 0].min(axis=0), boxes[..., 1].max(axis=0)
        # A datum that is the same everywhere, such as another Constant, enters as a number.
        names = {first + k: f"({float(number)!r})" for k, number in enumerate(low)}
        varying = np.flatnonzero(low < high)
        names |= {first + int(k): f"mu[{number}]" for number, k in enumerate(varying, first)}
        self.data, self.boxes = columns[:, varying], boxes[:, varying]
        with together(comm):
            self.formulas = Formulas([substituted(text, names) for text in texts], first)


def _quadrature(piece: Piece, sides: Sequence[Dofs]) -> Quadrature:
    integral, spaces = piece.integral, [space for dofs in sides for space in dofs.spaces]
    domain = next((x.mesh for x in spaces if x.ufl_domain() == integral.ufl_domain()), None)
    try:
        if domain is None or integral.integral_type() not in KINDS:
            raise Unreadable
        elements = [space.ufl_element() for space in spaces if space.mesh is domain]
        return Quadrature(integral, Entities(domain, integral.integral_type()), elements)
    except Unreadable:
        raise InputError(
            f"{piece.culprit} is not affine in the parameters, and stands in an integral of the "
            f"kind {integral.integral_type()}. Only dx and ds on the spaces' own mesh can be "
            "interpolated, whole or with MeshTags, and ds only if all facets have one shape"
        ) from None
