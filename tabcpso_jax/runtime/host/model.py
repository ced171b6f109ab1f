"""The model as one run sees it: values through its ledger, and never past the guard."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...problem.spec import Spec
from .guard import Guard
from .ledger import Ledger


@dataclass
class HostModel:
    """Points are in the search form, and values have no padding."""

    spec: Spec
    task: Any
    ledger: Ledger
    guard: Guard | None
    guarded: np.ndarray  # the guard's places among the constraints
    seed: int
    workers: int  # this run's share of them

    def rng(self) -> np.random.Generator:
        """Random numbers that only the seed and the calls so far decide."""
        return np.random.default_rng([self.seed, self.ledger.calls])

    def allows(self, points: np.ndarray) -> np.ndarray:
        """Which of the points may be called."""
        return np.ones(len(points), bool) if self.guard is None or not len(points) else self.guard.allows(points)

    def repaired(self, x: np.ndarray) -> np.ndarray | None:
        """`x`, or a point near it that may be called; or None."""
        return x if self.guard is None else self.guard.repaired(x)

    def values(self, points: np.ndarray) -> np.ndarray:
        """With NaN at a point that may not be called."""
        y, allowed = np.full((len(points), self.ledger.y.shape[1]), np.nan), self.allows(points)
        y[allowed] = self.ledger.values(points[allowed])
        return y

    def ranked(self, points: np.ndarray, fresh: bool) -> np.ndarray:
        """For a population, as far as the limit allows.

        A point that may not be called gets the guard's values and the worst of all others, which leads back inside.
        """
        ledger, allowed = self.ledger, self.allows(points)
        called = (ledger.fresh if fresh else ledger.values)(points[allowed], some=True)
        count = np.append(np.flatnonzero(allowed), len(points))[len(called)]
        y, allowed = np.zeros((count, ledger.y.shape[1])), allowed[:count]
        y[allowed] = called
        if self.guard is not None and not allowed.all():
            sizes = np.where(np.append(False, ledger.limits[0] > -np.inf), np.abs(ledger.y), ledger.y)
            worst = np.fmax.reduce(sizes, axis=0, initial=-np.inf)
            y[~allowed] = np.where(worst > -np.inf, worst, 0.0)
            y[np.ix_(~allowed, 1 + self.guarded)] = self.guard.values(points[:count][~allowed])
        return y
