"""A one-line progress display that stays readable in a batch job's log."""

import math
import sys
import time

_LOG_INTERVAL = 5.0
_TERMINAL_INTERVAL = 0.1


class Progress:
    """Writes to standard error: in place on a terminal, and else a whole line now and then."""

    def __init__(self, title: str, enabled: bool) -> None:
        self._title = title
        self._enabled = enabled and sys.stderr is not None
        self._in_place = self._enabled and sys.stderr.isatty()
        self._start = time.monotonic()
        self._shown = -float("inf")

    def show(self, text: str, keep: bool = False) -> None:
        """Show the state if it is time to; a line to `keep` is always shown, and stays."""
        now = time.monotonic()
        interval = _TERMINAL_INTERVAL if self._in_place else _LOG_INTERVAL
        if not self._enabled or (now - self._shown < interval and not keep):
            return
        self._shown = now
        line = f"{self._title} [{now - self._start:.1f} s] {text}"
        if self._in_place:
            line = f"\r{line}\x1b[K"
        try:
            sys.stderr.write(line if self._in_place and not keep else f"{line}\n")
            sys.stderr.flush()
        except (OSError, ValueError):  # A full disk or a closed pipe is no reason to lose a run.
            self._enabled = False


def percent(share: float, digits: int) -> str:
    """A share as a percentage, rounded down so that 100% means all."""
    return f"{math.floor(share * 10 ** (digits + 2)) / 10**digits:.{digits}f}%"
