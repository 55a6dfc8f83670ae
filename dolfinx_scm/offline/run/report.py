"""What a run tells its user: the progress display, the history of rounds, and advice."""

import numpy as np

from ...certificates.collection import Inference
from ...support.arrays import Array
from ...support.progress import Progress, percent


class Report:
    """Nothing here is collective.

    Args:
        known: The run's ledger, with its floors.
        rounds: Those of a checkpoint.
        is_shown: Whether this rank displays progress.

    Attributes:
        rounds: For each round the eigenproblems so far, the worst gap and the coverage.
        stage: What the display says in place of the share of points covered.
        advice: What the result's warning must say, even if the run converges.
    """

    def __init__(self, known: Inference, rounds: Array | None, is_shown: bool) -> None:
        self._known = known
        self._progress = Progress(known.method.name, is_shown)
        self.rounds = [] if rounds is None else [tuple(row) for row in rounds]
        self.stage = ""
        self.advice = ""
        self._standing = (1.0, 0.0)

    @property
    def table(self) -> Array:
        """The rounds, as a record holds them."""
        return np.array(self.rounds, dtype=float).reshape(-1, 3)

    def end_round(self, worst_gap: float, coverage: float, keep: bool = False) -> None:
        """Note a round in the history, in place of one that had the same eigenproblems."""
        count = self._known.ledger.count
        if self.rounds and self.rounds[-1][0] == count:
            self.rounds.pop()
        self.rounds.append((count, worst_gap, coverage))
        self.show(worst_gap, coverage, keep)

    def show(self, worst_gap: float, coverage: float, keep: bool = False) -> None:
        """Update the display. A line to `keep` is always shown, and stays."""
        self._standing = (worst_gap, coverage)
        ledger = self._known.ledger
        standing = f"worst gap {worst_gap:.3f}, {percent(coverage, 1)} covered"
        size = f"{len(self._known.controls())} control points"
        if ledger.projection is not None:
            size = f"{ledger.depth} modes in a subspace of {ledger.projection.width}"
        self._progress.show(f"{ledger.count} eigenproblems, {size}, {self.stage or standing}", keep)

    def refresh(self) -> None:
        """Show the last standing again, with the present counts."""
        self.show(*self._standing)
