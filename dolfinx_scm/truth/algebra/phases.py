"""The phases of a run as PETSc log events, so that `-log_view` shows where the time goes."""

from collections.abc import Iterator
from contextlib import contextmanager

from petsc4py import PETSc


class Phase:
    """`with phase():` logs a block, and `@phase()` a function. Neither communicates.

    Phases nest, and the time of each includes that of those inside it. PETSc matches the ranks'
    events by their order, so each must be made when its module is imported.
    """

    def __init__(self, name: str) -> None:
        self._event = PETSc.Log.Event(name)

    @contextmanager
    def __call__(self) -> Iterator[None]:
        self._event.begin()
        try:
            yield
        finally:
            self._event.end()


#: Every factorisation, with its analysis; or the set-up of a preconditioner.
factorising = Phase("SCMFactor")
#: Solves with X and Y.
solving_with_norm = Phase("SCMNormSolve")
#: The Krylov iteration of an eigenproblem, with its solves.
iterating = Phase("SCMKrylov")
#: An inertia count, with its factorisation and its check.
proving = Phase("SCMProof")
#: Evaluating the bounds on the training points or the cells.
evaluating_bounds = Phase("SCMBounds")
