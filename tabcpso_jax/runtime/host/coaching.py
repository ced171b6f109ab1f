"""Two things that the host can do for the core's SQP, since it has every call and can choose its differences.

A search that leads is pressed on past its own stopping rule, with central differences: in a narrow valley the
curvature in a forward one hides the slope. And now and then a search starts where the `trend` of all the calls leads.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...core.local import differences
from .. import blas
from . import scales
from .core_run import CoreRun, Line
from .model import HostModel

# Tuned by trial, for n variables.
SLOW = 0.5  # A search is pressed on only if it took over 3 + n / 2 iterations
PRESSED_FROM = 100  # and the run has made so many calls,
NARROW = 0.1  # or if some variable needs under this share of its usual step;
FRUITLESS = 6  # and until it has ended so many times in a row without a gain,
LONGEST_PRESS, PRESS_CALLS = 0.4, 400  # or has had this share of the budget, or 400 n calls.
HASTY, PATIENT_FROM = 1, 600  # In place of the first of those, until the run has made so many calls.
WIDENING, WIDENINGS = 20.0, 3  # Of its steps, in a cycle, at each such ending: rounding may be what hides the slope.
NARROW_STEP = 100.0  # Its first step, in a narrow variable's own sizes.
SLIGHT = 10  # Roundings. Less is no gain.
LOOSENING = 5.0  # At each ending. BFGS soon corrects too little curvature, but too much only slowly.
STUCK = 5  # Backtracks, after which it forgets its curvature.
UNEVEN = 1e3  # It then starts from the curvatures along the axes, if they differ by so much.
TIE, NEARLY = 1e-9, 1e-3  # Values within the first share are the same. A penalty within the second is slight.
PROBED = 1e-7  # In sizes: a point so near is one of the search's own probes.
TREND_GENERATIONS = 1  # Before the first start from the trend.
TREND_CALLS, TREND_GROWTH = 10, 1.02  # Between two: 10 n calls, and at least this factor.
TREND_VARIABLES, TREND_ROWS = 50, 100  # Beyond these the fits take too long.


@dataclass
class Coach:
    """It is stored by name."""

    pressing: bool = False
    merit: float = np.inf  # the least at which a pressed search has ended
    shares: np.ndarray | None = None  # of the usual steps, for the search that is pressed
    curvature: np.ndarray | None = None  # along the axes, if that is uneven
    fruitless: int = 0  # endings in a row
    widened: int = 0  # and in all
    began_at: int = 0  # calls
    trend_at: int = 0  # calls

    @property
    def steps(self) -> np.ndarray | None:
        """The shares of the usual steps for central differences; None for forward ones."""
        if not self.pressing or self.shares is None:
            return None
        return self.shares * WIDENING ** (self.widened % WIDENINGS)

    def _deserves(self, model: HostModel, line: Line, x: np.ndarray, y: np.ndarray, merit: float) -> bool:
        """Whether a search that has ended for the first time is to be pressed. If so, it is measured for that."""
        ledger, best = model.ledger, model.ledger.best
        if best is None or ledger.standing(best.y)[0] > 0 or merit - y[0] > NEARLY * abs(best.y[0]):
            return False
        probed = np.all(np.abs(best.x - x) <= PROBED * differences.sizes(model.task, x, np))
        if not (probed or y[0] <= best.y[0] + TIE * abs(best.y[0])) or merit >= self.merit - TIE * abs(merit):
            return False
        shares = scales.narrowed(model, x, y)
        slow = line.iterations > 3 + SLOW * model.task.n and ledger.calls > PRESSED_FROM
        along = scales.curvature(model, x, y, np.append(1.0, line.multipliers)) if slow else None
        uneven = along is not None and along.max() > UNEVEN * along[along > 0].min()
        self.shares, self.curvature = shares, along if uneven else None
        self.fruitless, self.widened, self.began_at = 0, 0, ledger.calls
        return bool(slow or shares.min() < NARROW)

    def presses(self, model: HostModel, core: CoreRun) -> bool:
        """Whether the local search that has just ended is to go on. If so, it has been set going."""
        line, reached, ledger = core.line, core.reached, model.ledger
        if line is None or reached is None or not core.unreviewed:
            self.pressing = False
            return False
        x, y = reached
        merit = float(y[0] + line.weights @ ledger.violation(y))
        if self.pressing:
            gained = bool(merit < self.merit - SLIGHT * np.finfo(float).eps * abs(merit))
            self.fruitless, self.widened = 0 if gained else self.fruitless + 1, self.widened + (not gained)
            spent = ledger.calls - self.began_at > min(LONGEST_PRESS * model.task.budget, PRESS_CALLS * model.task.n)
            patience = FRUITLESS if ledger.calls > PATIENT_FROM else HASTY
            self.pressing = self.fruitless < patience and not spent
        else:
            self.pressing = self._deserves(model, line, x, y, merit)
        if self.pressing:
            self.merit = min(merit, self.merit)
            # A step of the usual length would leap over all that a narrow variable has to show.
            narrow = np.asarray(self.shares) < NARROW
            radius = float(np.min(NARROW_STEP * np.abs(x) / model.widths(x), where=narrow, initial=1.0))
            lost = line.predicted < 0 or line.backtracks > STUCK or radius < 1
            core.press(radius if lost else None)
            if self.curvature is not None and radius == 1 and lost:
                core.precondition(self.curvature)
            elif not lost:
                core.loosen(LOOSENING)
        return self.pressing

    def redirect(self, model: HostModel, core: CoreRun) -> None:
        """Move the start of the local search that is about to begin, if it is the trend's turn."""
        ledger, task = model.ledger, model.task
        due = ledger.calls >= max(self.trend_at + TREND_CALLS * task.n, TREND_GROWTH * self.trend_at)
        able = task.integer is None and task.n <= TREND_VARIABLES and ledger.y.shape[1] <= TREND_ROWS
        if due and able and ledger.best and core.generations >= TREND_GENERATIONS and core.opening and core.hard:
            from ...core.rough import trend  # It imports SciPy.

            centre, box = ledger.best.x.astype(float), np.stack([task.lower, task.upper])
            width, lot = model.widths(centre), model.rng().random()
            with blas.one_thread():
                x = trend.lowest(ledger.x, ledger.y, centre, width * task.movable, box, ledger.limits, lot)
            core.start_near(x, float(np.max(np.abs(x - centre) / width)))
            self.trend_at = ledger.calls
