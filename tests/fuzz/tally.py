"""Counts the verdicts of a run, and says whether it has passed."""

import re
from collections import Counter
from dataclasses import dataclass

#: Any seed with one of these outcomes fails the run. The others are right, vacuous and refused.
FAILURES = ("wrong", "raised", "crashed", "hung")
#: A package that refused everything, or gave lower = 0 everywhere, would never be wrong. So these
#: outcomes may have at most such a share of the seeds. Neighbouring seeds are alike, so a short
#: run can be far from the shares of a long one.
MAX_SHARES = {"refused": 0.2, "vacuous": 0.1}


@dataclass(frozen=True)
class Verdict:
    """How a seed ended, in which step, and with which figures or message."""

    seed: int
    outcome: str
    step: str = ""
    detail: str = ""

    def __str__(self):
        return f"seed {self.seed}: {self.outcome} [{self.step}] {self.detail[:300]}"

    @property
    def cause(self):
        """The start of the message, without the numbers and formulas that vary between seeds."""
        words = [word for word in self.detail.split() if re.fullmatch(r"[A-Za-z']{2,}[:,.]?", word)]
        return " ".join(words[:9])


def complaints(verdicts):
    """The reasons why a run has failed, which are none if it has passed."""
    found = [str(verdict) for verdict in verdicts if verdict.outcome in FAILURES]
    counts = Counter(verdict.outcome for verdict in verdicts)
    for outcome, share in MAX_SHARES.items():
        if counts[outcome] > share * len(verdicts):
            found.append(f"{counts[outcome]} of {len(verdicts)} are {outcome}: over {share:.0%}")
    return found


def summary(verdicts):
    """The number of seeds with each outcome, and of refusals with each cause."""
    counts = Counter(verdict.outcome for verdict in verdicts)
    lines = [", ".join(f"{count} {outcome}" for outcome, count in counts.most_common())]
    refusals = [verdict for verdict in verdicts if verdict.outcome == "refused"]
    for cause, count in Counter(verdict.cause for verdict in refusals).most_common():
        example = next(verdict.seed for verdict in refusals if verdict.cause == cause)
        lines.append(f"{count:6} refused, such as seed {example}: {cause} ...")
    return "\n".join(lines)
