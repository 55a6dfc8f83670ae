"""How many eigenproblems a run may solve, and for how long it may go on."""

import time

from mpi4py import MPI

from ...certificates.collection import Collection


class OutOfBudget(Exception):
    """The next step would exceed the budget."""


class Budget:
    """A limit on the eigenproblems of a run, a checkpoint's included, and one on its time.

    Args:
        certificates: They count the eigenproblems.
        most: The user's limit on those, if any.
        discarded: How many went into earlier attempts.
        deadline: The `time.monotonic` at which the time is up, if it ever is.

    Attributes:
        most: The limit on the eigenproblems, or `None` while there is none.
        is_late: Whether the time was up when the ranks last looked at the clock.
    """

    def __init__(
        self, certificates: Collection, most: int | None, discarded: int, deadline: float | None
    ) -> None:
        self._certificates = certificates
        self._deadline = deadline
        self.is_late = False
        self.most = None if most is None else most - discarded

    def default_to(self, most: int) -> int:
        """Set a limit unless there is one already, and return the one that holds."""
        self.most = most if self.most is None else self.most
        return self.most

    def allowed(self, wanted: int) -> int:
        """How many of so many more eigenproblems it allows."""
        return wanted if self.most is None else min(wanted, self.most - self._certificates.count)

    def is_spent(self) -> bool:
        """Whether it allows no more eigenproblems."""
        return self.is_late or (self.most is not None and self._certificates.count >= self.most)

    def look_at_clock(self, comm: MPI.Intracomm) -> bool:
        """Update `is_late` by rank 0's clock, and return it. Collective.

        The first eigenproblem is always allowed, since there are no bounds without one.
        """
        if self._deadline is not None and self._certificates.count:
            self.is_late = comm.bcast(time.monotonic() >= self._deadline)
        return self.is_late

    @property
    def keyword(self) -> str:
        """The keyword to raise for a run that has stopped short."""
        return "max_time" if self.is_late else "max_eigensolves"
