"""How many eigenproblems a run may solve."""

from ...certificates.collection import Collection


class OutOfBudget(Exception):
    """The next eigenproblem would exceed the budget."""


class Budget:
    """A limit on the eigenproblems of a run, a checkpoint's included.

    Attributes:
        most: The limit, or `None` while there is none.
    """

    def __init__(self, certificates: Collection, most: int | None, discarded: int = 0) -> None:
        self._certificates = certificates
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
        return self.most is not None and self._certificates.count >= self.most
