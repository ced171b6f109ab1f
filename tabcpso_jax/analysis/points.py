"""Each run's answer, and how answers are ranked."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..core import bands, ranking
from ..problem.layout import Layout
from ..problem.spec import Spec
from ..runtime.search import Outcome

FAR_TOO_WIDE = 100  # Our own margin, for a size that a few calls give only roughly.


class Points:
    """Each run's answer so far, flat and in the user's sign. An offer replaces it only if it is better."""

    def __init__(
        self, spec: Spec, layout: Layout, flat: np.ndarray, y: np.ndarray, dropped: np.ndarray | None = None
    ) -> None:
        self.flat, self.y, self._sign, self.n_ineq = flat.copy(), y.astype(np.float64), spec.sign, layout.n_ineq
        self.y[:, 0] *= spec.sign
        self.relative = spec.relative(layout) & (True if dropped is None else ~dropped)
        self._given = np.where(False if dropped is None else dropped, np.inf, spec.tolerances(layout))
        self.tolerance = np.tile(self._given, (len(y), 1))  # (runs, m)
        self.price, self.rounding = np.zeros((2, *self.tolerance.shape))  # Of `bands`.
        self.note = ""  # For the message.
        self.doubt = ""  # Why the best is no answer, whatever its values.
        self.checked = True  # Whether the values are those of the user's own calls.

    def judge_as_searched(self, outcome: Outcome, rows: Any) -> None:
        """Take the tolerances that each run had learnt, for these `rows` of its incumbent."""
        if (learnt := outcome.incumbent.bands) is not None and self.relative.any():
            allowed, self.rounding = (each[np.arange(len(self.y)), rows] for each in learnt.kept)
            self.price = learnt.price.astype(float)
            own = bands.band(learnt, np.where(self.relative, self._given, 0.0), allowed, np)
            self.tolerance = np.where(self.relative, own, self._given)

    def overshoot(self, y: np.ndarray, runs: Any = slice(None)) -> np.ndarray:
        """How far each constraint is past its tolerance, by the measure of these `runs`."""
        c, tolerance = y[..., 1:], self.tolerance[runs]
        with np.errstate(invalid="ignore"):
            over = np.where(np.arange(c.shape[-1]) < self.n_ineq, c, np.abs(c)) - tolerance
        return np.where(tolerance < np.inf, over, -np.inf)

    def excess(self, y: np.ndarray, runs: Any = slice(None)) -> np.ndarray:
        """The amount by which each constraint is broken. NaN is broken without limit."""
        over = self.overshoot(y, runs)
        return np.where(np.isnan(over), np.inf, np.maximum(over, 0.0))

    def rank(self, y: np.ndarray, runs: Any = slice(None)) -> ranking.Rank:
        """By the measure of these `runs`, with their charge for missing an equality."""
        with np.errstate(all="ignore"):
            penalty = bands.penalty(self.price[runs], y[..., 1:], self.rounding[runs], np)
            violation, f = ranking.rank(self._sign * y[..., 0], self.overshoot(y, runs), np)
            return ranking.Rank(violation, np.where(f < np.inf, f + penalty, f))

    def order(self, begun: np.ndarray) -> np.ndarray:
        """The runs, best first."""
        return np.lexsort((*self.rank(self.y)[::-1], ~begun))

    def offer(self, runs: np.ndarray, flat: np.ndarray, y: np.ndarray) -> bool:
        """Offer one point to each of these `runs`, and say whether any took it."""
        better = runs[self.rank(y, runs).beats(self.rank(self.y[runs], runs))]
        self.flat[better], self.y[better] = flat, y
        return bool(better.size)

    def unlanded(self, run: int) -> bool:
        """Whether a feasible run leans on a default tolerance by more than rounding."""
        leans = self.relative & (np.abs(self.y[run, 1:]) > self.rounding[run])
        return bool(leans.any() and self.rank(self.y[run], run)[0] == 0)

    def tighten(self, run: int, sizes: np.ndarray) -> bool:
        """Judge a run by the (m,) `sizes` of the terms at its point, if its own bands were far too wide for those."""
        miss, band = np.abs(self.y[run, 1:]), self._given * sizes
        wide = self.relative & (sizes > 0) & (miss > np.maximum(FAR_TOO_WIDE * band, self.rounding[run]))
        self.tolerance[run, wide] = band[wide]
        return bool(wide.any())
