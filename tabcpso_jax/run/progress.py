"""The progress bar."""

from __future__ import annotations

import shutil
import sys
import time

import numpy as np

from ..core.ledger import BEST
from ..core.task import DONE
from .search import Search


def _duration(seconds: float) -> str:
    return (
        f"{seconds:.0f}s" if seconds < 100 else f"{seconds / 60:.0f}min" if seconds < 6000 else f"{seconds / 3600:.1f}h"
    )


class Bar:
    """One line on standard error, redrawn in place."""

    def __init__(self, shown: bool) -> None:
        self._shown, self._length = shown, 0
        self._first: tuple[float, float] | None = None

    def say(self, text: str) -> None:
        """Replace the line."""
        if self._shown:
            text = text[: shutil.get_terminal_size((120, 24)).columns - 1]
            print("\r" + text.ljust(self._length), end="", file=sys.stderr, flush=True)
            self._length = len(text)

    def update(self, search: Search, seconds_left: float | None) -> None:
        """Show where the search stands."""
        if not self._shown or not len((outcome := search.outcome()).phase):
            return
        options, ledger, now = search.options, outcome.ledger, time.perf_counter()
        share = float(np.mean(np.where(outcome.phase == DONE, 1.0, ledger.evals / options.budget)))
        self._first = self._first or (now, share)  # A resumed search has not spent the time of its start.
        gained = share - self._first[1]
        estimates = [(now - self._first[0]) * (1 - share) / gained] if gained > 0 else []
        estimates += [0.0] if share == 1 else [] if seconds_left is None else [max(seconds_left, 0.0)]
        early = options.self_stop or options.target is not None
        left = f"{'up to ' if early and share < 1 else ''}{_duration(min(estimates))} left" if estimates else "? left"
        violation = ledger.rank[:, BEST, 0]
        best = f"least violation {violation.min():.3g}"
        if np.any(violation == 0):
            best = f"best {search.problem._sign * ledger.y[violation == 0, BEST, 0].min():.8g}"
        filled = int(12 * share)
        self.say(
            f"[{'#' * filled:-<12}] {share:4.0%}  {best}  {np.sum(violation == 0)}/{violation.size} feasible  {left}"
        )

    def close(self) -> None:
        """Leave the line as it stands."""
        if self._length:
            print(file=sys.stderr, flush=True)
