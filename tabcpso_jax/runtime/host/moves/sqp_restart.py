"""Restarting the core's SQP with central differences, when a slow search that leads has ended by its own rule.

In a narrow valley the curvature in a forward difference hides the slope.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ....core.local import differences
from ....core.steps import PLAN
from .. import scales
from ..cache import Calls
from ..core_run import CoreRun, Line
from ..move import HostMove

# Tuned by trial, for n variables.
SLOW = 0.5  # A search is restarted only if it took over 3 + n / 2 iterations
RESTARTED_FROM = 100  # and the run has made so many calls,
NARROW = 0.1  # or if some variable needs under this share of its usual step;
FRUITLESS = 6  # and until it has ended so many times in a row without a gain,
BUDGET_SHARE, MOST_CALLS = 0.4, 400  # or has had this share of the budget, or 400 n calls.
HASTY, PATIENT_FROM = 1, 600  # In place of the first of those, until the run has made so many calls.
WIDENING, WIDENINGS = 20.0, 3  # Of its steps, in a cycle, at each such ending: rounding may be what hides the slope.
NARROW_STEP = 100.0  # Its first step, in a narrow variable's own sizes.
SLIGHT = 10  # Roundings. Less is no gain.
LOOSENING = 5.0  # At each ending. BFGS soon corrects too little curvature, but too much only slowly.
STUCK = 5  # Backtracks, after which it forgets its curvature.
UNEVEN = 1e3  # It then starts from the curvatures along the axes, if they differ by so much.
TIE, NEARLY = 1e-9, 1e-3  # Values within the first share are the same. A penalty within the second is slight.
PROBED = 1e-7  # In sizes: a point so near is one of the search's own probes.


class SqpRestart(HostMove):
    """For an exact model. Its job measures the end of a search, to see whether and how that is to go on."""

    name = "sqp_restart"

    @dataclass
    class State:
        under_way: bool = False
        merit: float = np.inf  # the least at which a restarted search has ended
        shares: np.ndarray | None = None  # of the usual steps, for the search that is under way
        curvature: np.ndarray | None = None  # along the axes, if that is uneven
        fruitless: int = 0  # endings in a row
        widened: int = 0  # and in all
        began_at: int = 0  # calls

    @property
    def steps(self) -> np.ndarray | None:
        """The shares of the usual steps for central differences; None for forward ones."""
        if not self.state.under_way or self.model.imprecise:
            return None
        return self.state.shares * WIDENING ** (self.state.widened % WIDENINGS)

    def _merit(self, line: Line, y: np.ndarray) -> float:
        return float(y[0] + line.weights @ self.cache.violation(y))

    def _leads(self, x: np.ndarray, y: np.ndarray, merit: float) -> bool:
        best = self.cache.best
        if best is None or self.cache.rank(best.y).violation > 0 or merit - y[0] > NEARLY * abs(best.y[0]):
            return False
        probed = np.all(np.abs(best.x - x) <= PROBED * differences.sizes(self.model.task, x, np))
        return bool(
            (probed or y[0] <= best.y[0] + TIE * abs(best.y[0])) and merit < self.state.merit - TIE * abs(merit)
        )

    def claim(self, core: CoreRun) -> bool:
        state, calls, task = self.state, self.cache.calls, self.model.task
        if core.phase != PLAN or self.model.imprecise or self.notes.reviewed:
            return False
        if (line := core.line) is None or (reached := core.reached) is None or not core.unreviewed:
            state.under_way = False
            return False
        merit = self._merit(line, reached[1])
        if not state.under_way:
            return self._leads(*reached, merit) and self.schedule(*reached)
        gained = bool(merit < state.merit - SLIGHT * np.finfo(float).eps * abs(merit))
        state.fruitless, state.widened = 0 if gained else state.fruitless + 1, state.widened + (not gained)
        spent = calls - state.began_at > min(BUDGET_SHARE * task.budget, MOST_CALLS * task.n)
        self._restart(core, state.fruitless < (FRUITLESS if calls > PATIENT_FROM else HASTY) and not spent)
        return True

    def work(self, core: CoreRun, *place: Any) -> Calls[None]:
        model, line, (x, y) = self.model, core.line, place
        if line is None:  # A checkpoint from another version has kept the job, but not the search.
            self.notes.reviewed = True
            return
        shares = yield from scales.narrowed(model, x, y)
        slow = line.iterations > 3 + SLOW * model.task.n and self.cache.calls > RESTARTED_FROM
        along = (yield from scales.curvature(model, x, y, np.append(1.0, line.multipliers))) if slow else None
        uneven = along is not None and along.max() > UNEVEN * along[along > 0].min()
        self.state = self.State(False, self.state.merit, shares, along if uneven else None, began_at=self.cache.calls)
        self._restart(core, bool(slow or shares.min() < NARROW))

    def _restart(self, core: CoreRun, wanted: bool) -> None:
        """Set the search going again, or else leave it to the core's plan."""
        state, line, reached = self.state, core.line, core.reached
        assert line is not None and reached is not None
        state.under_way, self.notes.reviewed, x = wanted, not wanted, reached[0]
        if not wanted:
            return
        state.merit = min(self._merit(line, reached[1]), state.merit)
        # A step of the usual length would leap over all that a narrow variable has to show.
        radius = float(np.min(NARROW_STEP * np.abs(x) / self.model.widths(x), where=state.shares < NARROW, initial=1.0))
        lost = line.predicted < 0 or line.backtracks > STUCK or radius < 1
        core.restart(radius if lost else None)
        if state.curvature is not None and radius == 1 and lost:
            core.precondition(state.curvature)
        elif not lost:
            core.loosen(LOOSENING)
