"""What an operator or a functional keeps of the UFL form that its terms were read from."""

from typing import Protocol

from ...support.arrays import Array
from ..algebra.sparse import Rows


class WholeForm(Protocol):
    """The user's form as DOLFINx assembles it, which is the truth that all bounds refer to.

    The form's Functions, other Constants and mesh count as they were when the terms were assembled.
    All methods are collective, and take points that all ranks share.
    """

    def matrix(self, mu: Array) -> Rows:
        """This rank's rows of a bilinear form, with the constrained rows and columns."""

    def vector(self, mu: Array) -> Array:
        """This rank's entries of a linear form, with the constrained ones."""

    def compare_at(self, mu: Array) -> None:
        """Raise an `InputError` unless the terms add up to the form at this point."""

    def compare_around(self, points: Array) -> None:
        """Compare them where they are likeliest to differ, in the box around `(n, P)` points."""

    def destroy(self) -> None:
        """Free the PETSc matrices. A later call makes them again."""
