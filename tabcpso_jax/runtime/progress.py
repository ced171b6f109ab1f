"""The progress bar."""

from __future__ import annotations

from .search import Driven

_FORMAT = "{percentage:3.0f}%|{bar:12}| {desc}"


class Bar:
    """One line on standard error, redrawn in place. A bar that is not shown costs nothing."""

    def __init__(self, shown: bool) -> None:
        self._bar = None
        self._first: tuple[float, float] | None = None
        if shown:
            from tqdm import tqdm

            self._bar = tqdm(total=1.0, desc="compiling...", bar_format=_FORMAT, dynamic_ncols=True)

    def update(self, search: Driven, seconds_left: float | None) -> None:
        """Show where the search stands."""
        if self._bar is None or (standing := search.standing()) is None:
            return
        options, (share, found), now = search.options, standing, self._bar.format_dict["elapsed"]
        self._first = self._first or (now, share)  # A resumed search has not spent the time of its start.
        gained = share - self._first[1]
        estimates = [(now - self._first[0]) * (1 - share) / gained] if gained > 0 else []
        estimates += [0.0] if share == 1 else [] if seconds_left is None else [max(seconds_left, 0.0)]
        early = (options.self_stop or options.target is not None) and share < 1
        left = f"{'up to ' * early}{self._bar.format_interval(min(estimates))}" if estimates else "?"
        self._bar.n = share
        self._bar.set_description_str(f"{found}  {left} left")

    def close(self) -> None:
        """Leave the line as it stands."""
        if self._bar is not None:
            self._bar.close()
