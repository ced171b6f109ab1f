"""Two things that the host can do for the core's SQP, since it has every call and can choose its differences.

A search that leads is pressed on past its own stopping rule, with central differences: in a narrow valley the
curvature in a forward one hides the slope. And now and then a search starts where the `trend` of all the calls leads.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...core.local import differences
from .. import blas
from . import examination
from .core_run import CoreRun
from .model import HostModel

# Tuned by trial, for n variables.
SLOW = 0.5  # A search is pressed on only if it took over 3 + n / 2 iterations,
PRESSED_FROM = 100  # and the run has made so many calls,
NARROW = 0.1  # or if some variable needs under this share of its usual step;
FRUITLESS = 3  # and until it has ended so many times in a row without a gain,
LONGEST_PRESS = 0.25  # or has had this share of the budget, and at most 300 n calls.
PRESS_CALLS = 300
TIE, NEARLY = 1e-9, 1e-3  # Values within the first share are the same. A penalty within the second is slight.
PROBED = 1e-7  # In sizes.
NARROW_STEP = 100.0  # Its first step, in such a variable's own sizes.
STUCK = 5  # Backtracks, after which a search forgets its curvature.
TREND_GENERATIONS = 2  # Before the first such start.
TREND_CALLS, TREND_GROWTH = 20, 1.05  # Between two: 20 n calls, and at least this factor.
TREND_VARIABLES, TREND_ROWS = 50, 100  # Beyond these the fits take too long.


@dataclass
class Coach:
    """It is stored by name."""

    pressing: bool = False
    merit: float = np.inf  # the least at which a pressed search has ended
    shares: np.ndarray | None = None  # of the usual steps, while it presses
    fruitless: int = 0
    began_at: int = 0  # calls
    trend_at: int = 0  # calls

    def presses(self, model: HostModel, core: CoreRun) -> bool:
        """Whether the local search that has just ended is to go on. If so, it has been set going."""
        line, reached, ledger, n = core.line, core.reached, model.ledger, model.task.n
        if line is None or reached is None or ledger.best is None or not core.unreviewed:
            return False
        y, best = reached[1], ledger.best.y[0]
        merit = float(y[0] + line.weights @ ledger.violation(y))
        if self.pressing:
            self.fruitless = 0 if merit < self.merit - np.finfo(float).eps * abs(merit) else self.fruitless + 1
            spent = ledger.calls - self.began_at > min(LONGEST_PRESS * model.task.budget, PRESS_CALLS * n)
            self.pressing = self.fruitless < FRUITLESS and not spent
        else:
            # One of its own probes may be better than where it ended.
            probed = np.abs(ledger.best.x - reached[0]) <= PROBED * differences.sizes(model.task, reached[0], np)
            leads = ledger.standing(ledger.best.y)[0] == 0 and (y[0] <= best + TIE * abs(best) or probed.all())
            new = merit < self.merit - TIE * abs(merit) and merit - y[0] <= NEARLY * abs(best)
            if leads and new:
                self.shares = examination.narrowed(model, *reached)
                slow = line.iterations > 3 + SLOW * n and ledger.calls > PRESSED_FROM
                self.pressing = bool(slow or self.shares.min() < NARROW)
            self.fruitless, self.began_at = 0, ledger.calls
        if self.pressing:
            self.merit = min(merit, self.merit)
            # A step of the usual length would leap over all that a narrow variable has to show.
            own = NARROW_STEP * np.abs(reached[0]) / model.widths(reached[0])
            radius = float(np.min(np.where(np.asarray(self.shares) < NARROW, own, 1.0)))
            forget = line.predicted < 0 or line.backtracks > STUCK or self.fruitless > 0 or radius < 1
            core.press(radius if forget else None)
        return self.pressing

    def redirect(self, model: HostModel, core: CoreRun) -> None:
        """Move the start of the local search that is about to begin, if it is the trend's turn."""
        ledger, task = model.ledger, model.task
        due = ledger.calls >= max(self.trend_at + TREND_CALLS * task.n, TREND_GROWTH * self.trend_at)
        able = task.integer is None and task.n <= TREND_VARIABLES and ledger.y.shape[1] <= TREND_ROWS
        if due and able and ledger.best and core.generations >= TREND_GENERATIONS and core.opening and core.hard:
            from ...core.rough import trend  # It imports SciPy.

            centre, box = ledger.best.x.astype(float), np.stack([task.lower, task.upper])
            width, lot = model.widths(centre) * task.movable, model.rng().random()
            with blas.one_thread():
                x = trend.lowest(ledger.x, ledger.y, centre, width, box, ledger.limits, lot)
            core.start_near(x, float(np.max(np.abs(x - centre) / model.widths(centre))))
            self.trend_at = ledger.calls
