"""Now and then a local search starts where a wide fit of all the calls leads, which passes over ripples."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ....core.steps import TRIAL
from ... import blas
from ..core_run import CoreRun
from ..move import HostMove

# Tuned by trial, for n variables.
CALLS, GROWTH = 10, 1.02  # Between two: 10 n calls, and at least this factor.
MOST_VARIABLES, MOST_ROWS = 50, 100  # Beyond these the fits take too long.


class TrendStart(HostMove):
    """It moves the start of one of the core's searches, while multistart does not yet suffice."""

    name = "trend_start"

    @dataclass
    class State:
        last_at: int = 0  # calls

    def claim(self, core: CoreRun) -> bool:
        model, cache, task = self.model, self.cache, self.model.task
        due = core.phase == TRIAL and cache.calls >= max(
            self.state.last_at + CALLS * task.n, GROWTH * self.state.last_at
        )
        able = due and task.integer is None and task.n <= MOST_VARIABLES and cache.y.shape[1] <= MOST_ROWS
        if able and cache.best and core.generations and core.opening and core.hard:
            from ....core.surrogate import trend  # It imports SciPy.

            centre, box = cache.best.x.astype(float), np.stack([task.lower, task.upper])
            width, uniform = model.widths(centre), model.rng().random()
            with blas.one_thread():
                x = trend.lowest(cache.x, cache.y, centre, width * task.movable, box, cache.limits, uniform)
            core.start_near(x, float(np.max(np.abs(x - centre) / width)))
            self.state.last_at = cache.calls
        return False  # The trial is still the core's.
