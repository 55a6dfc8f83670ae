"""How many eigenproblems a run may solve."""

from ...certificates.ledger import Ledger


class OutOfBudget(Exception):
    """The next eigenproblem would exceed the budget."""


class Budget:
    """A limit on the eigenproblems in a ledger, a checkpoint's included.

    Attributes:
        most: The limit, or `None` while there is none.
    """

    def __init__(self, ledger: Ledger, most: int | None, discarded: int = 0) -> None:
        self._ledger = ledger
        self.most = None if most is None else most - discarded

    def default_to(self, most: int) -> int:
        """Set a limit unless there is one already, and return the one that holds."""
        self.most = most if self.most is None else self.most
        return self.most

    def allowed(self, wanted: int) -> int:
        """How many of so many more eigenproblems it allows."""
        return wanted if self.most is None else min(wanted, self.most - self._ledger.count)

    def is_spent(self) -> bool:
        """Whether it allows no more eigenproblems."""
        return self.most is not None and self._ledger.count >= self.most
