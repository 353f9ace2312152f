"""A progress line on standard error that appears only once a study has taken a while."""

import sys
from time import monotonic

_FIRST_DELAY = 1.0
_INTERVAL = 0.2
_BAR = 24


class Progress:
    """Count pulls toward a total. `shown=None` means: when standard error is a terminal."""

    def __init__(self, total: int, shown: bool | None) -> None:
        self._shown = sys.stderr is not None and (sys.stderr.isatty() if shown is None else shown)
        self._total = total
        self._done = 0
        self._start = monotonic()
        self._due = self._start + (_FIRST_DELAY if shown is None else 0)
        self._width = 0

    def advance(self, pulls: int) -> None:
        """Add finished pulls, and redraw the line if it is due."""
        self._done += pulls
        if not self._shown or (now := monotonic()) < self._due:
            return
        self._due = now + _INTERVAL
        share = min(1.0, self._done / self._total)
        left = (now - self._start) * (1 - share) / share
        line = f"[{'#' * int(_BAR * share):<{_BAR}}] {share:4.0%}, about {left:,.0f} s left"
        self._width = max(self._width, len(line))
        print(f"\r{line:<{self._width}}", end="", file=sys.stderr, flush=True)

    def erase(self) -> None:
        """Leave the terminal as it was."""
        if self._width:
            print(f"\r{'':<{self._width}}\r", end="", file=sys.stderr, flush=True)
