"""The progress bar."""

from __future__ import annotations

import numpy as np

from ..core.incumbent import BEST
from ..core.steps import DONE
from .search import Search

_FORMAT = "{percentage:3.0f}%|{bar:12}| {desc}"


class Bar:
    """One line on standard error, redrawn in place. A bar that is not shown costs nothing."""

    def __init__(self, shown: bool) -> None:
        self._bar = None
        self._first: tuple[float, float] | None = None
        if shown:
            from tqdm import tqdm

            self._bar = tqdm(total=1.0, desc="compiling...", bar_format=_FORMAT, dynamic_ncols=True)

    def update(self, search: Search, seconds_left: float | None) -> None:
        """Show where the search stands."""
        if self._bar is None or not len((outcome := search.outcome(stages=False)).phase):
            return
        options, incumbent, now = search.options, outcome.incumbent, self._bar.format_dict["elapsed"]
        share = float(np.mean(np.where(outcome.phase == DONE, 1.0, incumbent.evals / search.task.budget).clip(max=1)))
        self._first = self._first or (now, share)  # A resumed search has not spent the time of its start.
        gained = share - self._first[1]
        estimates = [(now - self._first[0]) * (1 - share) / gained] if gained > 0 else []
        estimates += [0.0] if share == 1 else [] if seconds_left is None else [max(seconds_left, 0.0)]
        early = (options.self_stop or options.target is not None) and share < 1
        left = f"{'up to ' * early}{self._bar.format_interval(min(estimates))}" if estimates else "?"
        violation = incumbent.rank[:, BEST, 0]
        best = f"least violation {violation.min():.3g}"
        if np.any(violation == 0):
            best = f"best {search.spec.sign * incumbent.y[violation == 0, BEST, 0].min():.8g}"
        self._bar.n = share
        self._bar.set_description_str(f"{best}  {np.sum(violation == 0)}/{violation.size} feasible  {left} left")

    def close(self) -> None:
        """Leave the line as it stands."""
        if self._bar is not None:
            self._bar.close()
