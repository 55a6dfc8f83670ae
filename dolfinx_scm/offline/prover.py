"""What `certify` needs of the code that builds one kind of floor."""

from .greedy.loop import Goal
from .run.run import Run


class Strategy:
    """Builds one kind of floor during one run. Its methods are collective.

    Each method does one step of work and returns true, or does nothing that matters and returns
    false. What a strategy keeps besides the ledger may only save work, so that a run can resume.
    """

    def improve(self, run: Run, goal: Goal) -> bool:
        """Raise a floor that the run already has, if that could reach the goal."""
        return False

    def begin(self, run: Run, goal: Goal) -> bool:
        """Start a new floor. This is asked only when no strategy could improve one."""
        return False
