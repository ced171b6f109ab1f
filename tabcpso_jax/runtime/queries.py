"""The queries that a model answers for a search that goes by jobs, whether it is traced or called from Python.

Points are in the search form, one a row. A point's values are its objectives or residuals, and then its constraints.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ..core.steps import Waits
from ..problem.layout import Layout


class Queried:
    """The defaults are those of a model that keeps no calls, and may be called anywhere in its box."""

    layout: Layout | None = None  # Until it is known.
    at_once = 1  # The points that `slopes_at` takes.
    compile_seconds = 0.0
    caught = ""  # The last exception that `catch` covered.
    notes: set[str]  # Why JAX could not differentiate it.

    def values(self, x: np.ndarray) -> Waits[np.ndarray]:
        """(points, rows)."""
        raise NotImplementedError

    def again(self, x: np.ndarray) -> Waits[np.ndarray]:
        """The values at one point, by a new call."""
        return (yield from self.values(x[None]))[0]

    def slopes_at(self, cases: np.ndarray, x: np.ndarray) -> Waits[tuple[np.ndarray, np.ndarray]]:
        """The values for these data sets, and their (points, n, rows) slopes."""
        raise NotImplementedError

    @property
    def by_differences(self) -> bool:
        """Whether its slopes have come from those."""
        return bool(self.notes)

    def inside(self, x: np.ndarray) -> np.ndarray:
        """The points, moved to where it may be called."""
        return x

    def counts(self, points: Any, jacobians: Any, failed: Any, cost: int) -> tuple[Any, Any, Any]:
        """What it has really evaluated, given what a search has asked for and the `cost` of a Jacobian."""
        return (points + jacobians * cost, 0 * jacobians, failed) if self.notes else (points, jacobians, failed)

    def calls_kept(self) -> tuple[np.ndarray, np.ndarray]:
        """The points of the job under way that have values, and those."""
        return np.zeros((0, 0)), np.zeros((0, 0))

    def forget(self, kept: np.ndarray) -> None:
        """After a job, of whose points only the `kept` may yet be an answer."""

    def export(self) -> dict[str, Any] | None:
        """The calls that it keeps, as arrays and plain values."""
        return None

    def restore(self, saved: Any) -> None:
        """The inverse."""

    def start(self) -> None:
        """Start any worker processes."""

    def close(self) -> None:
        """End them."""
