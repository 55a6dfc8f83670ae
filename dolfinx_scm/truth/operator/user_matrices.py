"""Users' PETSc, SciPy and NumPy matrices, checked and turned into each rank's own rows."""

from collections.abc import Mapping
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from ...support.arrays import Array
from ...support.errors import InputError
from ..algebra.collective import require_same, together
from ..algebra.sparse import COMPLEX_ADVICE, IS_COMPLEX, SCALAR, Rows, own_rows


def distribute(comm: MPI.Intracomm, named: Mapping[str, Any]) -> tuple[dict[str, Rows], list[int]]:
    """Copies of the matrices, split by rows as the PETSc ones are. Collective.

    Also returns how many of the terms' rows and columns this rank has.
    """
    with together(comm):
        read = {name: _read(comm, matrix, name) for name, matrix in named.items()}
        shapes = {
            name: matrix.getSize() if _is_petsc(matrix) else matrix.shape
            for name, matrix in read.items()
        }
        height, width = _shape_of_terms(shapes)
        # How many of each size this rank has: an even share, unless a PETSc matrix says otherwise.
        counts = {
            size: size // comm.size + (comm.rank < size % comm.size) for size in (height, width)
        }
        layouts = {
            pair for matrix in read.values() if _is_petsc(matrix) for pair in matrix.getSizes()
        }
        if len(layouts) > len({size for _, size in layouts}):
            raise InputError("the PETSc matrices must share one parallel layout")
        counts |= {size: count for count, size in layouts}
    require_same(
        comm, the_matrices=[(shapes[name], _is_petsc(matrix)) for name, matrix in read.items()]
    )

    ends = {size: comm.scan(count) for size, count in counts.items()}
    rows = {}
    for name, matrix in read.items():
        if _is_petsc(matrix):
            converted = matrix.convert("aij", PETSc.Mat())
            rows[name] = own_rows(converted)
            converted.destroy()
        else:
            require_same(comm, **{name: matrix.data, f"the_pattern_of_{name}": matrix.indices})
            size = matrix.shape[0]
            rows[name] = matrix[ends[size] - counts[size] : ends[size]]
    return rows, [counts[height], counts[width]]


def _shape_of_terms(shapes: Mapping[str, tuple[int, int]]) -> tuple[int, int]:
    """The shape that all terms share. Raises unless the norms fit it."""
    height, width = next(iter(shapes.values()))
    norms = {"inner_product": (width, width), "test_inner_product": (height, height)}
    if any(shape != norms.get(name, (height, width)) for name, shape in shapes.items()):
        raise InputError(
            "the matrices must be of one size, with a square inner_product for their columns and "
            f"a square test_inner_product for their rows; got shapes {dict(shapes)}"
        )
    if height != width and "inner_product" in shapes and "test_inner_product" not in shapes:
        raise InputError(
            f"the matrices are not square, so their {height} rows need a norm of their own; pass "
            "it as test_inner_product="
        )
    return height, width


def checked_rows(comm: MPI.Intracomm, named: Mapping[str, Rows]) -> list[Rows]:
    """Make the rows canonical and of PETSc's type, in place; raise unless finite. Collective."""
    with together(comm):
        check_precision(SCALAR)
        for name, rows in named.items():
            rows.data = as_scalars(rows.data, name)
            rows.sum_duplicates()
            rows.eliminate_zeros()
    return list(named.values())


def check_precision(scalar: np.dtype[Any]) -> None:
    """Raise unless PETSc's scalars are doubles, on which every allowance for rounding rests."""
    bits = np.finfo(scalar).bits
    if bits != 64:
        precision = "single" if bits == 32 else f"{bits}-bit"
        raise InputError(
            f"this PETSc was built in {precision} precision, in which the bounds would not hold. "
            "Use one in double precision, which is PETSc's default"
        )


def as_scalars(values: Array, name: str) -> Array:
    """A copy of the values in PETSc's scalar type. Raises unless they are finite and fit it."""
    if not np.isfinite(values).all():
        raise InputError(f"{name} has entries that are not finite")
    if not IS_COMPLEX and np.imag(values).any():
        raise InputError(f"{name} is complex, {COMPLEX_ADVICE}")
    return (values if IS_COMPLEX else values.real).astype(SCALAR)


def _is_petsc(matrix: Any) -> bool:
    return isinstance(matrix, PETSc.Mat)


def _read(comm: MPI.Intracomm, matrix: Any, name: str) -> Any:
    """A usable PETSc matrix as it is, or any other as a SciPy CSR matrix."""
    if _is_petsc(matrix):
        if not matrix or not matrix.isAssembled():
            raise InputError(f"{name} is not assembled; call its assemble() first")
        if matrix.getType() in ("python", "shell"):
            raise InputError(f"{name} is matrix-free; the factorisations need its entries")
        if matrix.getComm().getSize() != comm.size:
            raise InputError(f"{name} lives on another communicator than the operator")
        return matrix
    try:
        if not scipy.sparse.issparse(matrix):
            matrix = np.asarray(matrix)
        if matrix.ndim == 2 and matrix.dtype.kind in "biufc":
            return scipy.sparse.csr_matrix(matrix)
    except ValueError:
        pass
    raise InputError(
        f"{name} must be a PETSc, SciPy sparse or two-dimensional NumPy matrix; "
        "for UFL forms use assemble_operator"
    )
