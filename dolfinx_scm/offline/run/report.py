"""What a run tells its user: the progress display, the history of rounds, and advice."""

import numpy as np

from ...certificates.collection import Collection
from ...certificates.patches.bound import control_positions
from ...support.arrays import Array
from ...support.progress import Progress, percent


class Report:
    """Nothing here is collective.

    Args:
        certificates: What the run has established so far.
        rounds: Those of a checkpoint.
        is_shown: Whether this rank displays progress.

    Attributes:
        rounds: For each round the eigenproblems so far, the worst gap and the coverage.
        stage: What the display says in place of the share of points covered.
        advice: What the result's warning must say, even if the run converges.
    """

    def __init__(self, certificates: Collection, rounds: Array | None, is_shown: bool) -> None:
        self._certificates = certificates
        self._progress = Progress(certificates.method.name, is_shown)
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
        count = self._certificates.count
        if self.rounds and self.rounds[-1][0] == count:
            self.rounds.pop()
        self.rounds.append((count, worst_gap, coverage))
        self.show(worst_gap, coverage, keep)

    def show(self, worst_gap: float, coverage: float, keep: bool = False) -> None:
        """Update the display. A line to `keep` is always shown, and stays."""
        self._standing = (worst_gap, coverage)
        certificates = self._certificates
        size = ", ".join(filter(None, (certificate.summary for certificate in certificates)))
        size = size or f"{len(control_positions(certificates, certificates.ledger))} control points"
        standing = self.stage or f"worst gap {worst_gap:.3f}, {percent(coverage, 1)} covered"
        self._progress.show(f"{certificates.count} eigenproblems, {size}, {standing}", keep)

    def refresh(self) -> None:
        """Show the last standing again, with the present counts."""
        self.show(*self._standing)
