"""What a run needs of the code that makes one kind of certificate."""

from contextlib import ExitStack
from typing import TYPE_CHECKING, ClassVar

from ...certificates.certificate import Certificate
from ...support.arrays import Array
from .point import Goal

if TYPE_CHECKING:
    from .run import Run


class Prover:
    """Makes one kind of certificate during one run. Its methods are collective.

    `improve` and `begin` do one step of work and return true, or do nothing that matters and return
    false. A step solves eigenproblems through `carry_out`, and adds what it learns to
    `run.certificates`. Whatever else it remembers may only save work, so that a run can resume.

    Attributes:
        resources: The run closes this at its end, so PETSc objects can be put on it.
    """

    #: The kind that it makes.
    certificate: ClassVar[type[Certificate]]

    def __init__(self, run: "Run") -> None:
        self.run = run
        self.resources = ExitStack()

    def improve(self, goal: Goal) -> bool:
        """Raise a bound that the run already has, if that could reach the goal."""
        return False

    def begin(self, goal: Goal) -> bool:
        """Start a new bound. This is asked only when no prover could improve one."""
        return False

    def mesh_vectors(self) -> Array:
        """This rank's part of the certificate's `num_mesh_vectors` vectors, one a row."""
        raise NotImplementedError

    def restore(self, vectors: Array | None) -> bool:
        """Take up a checkpoint, with the `mesh_vectors` if it has any; false unless they fit."""
        return True
