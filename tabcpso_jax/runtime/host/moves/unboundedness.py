"""Whether the best point is an optimum at all: it may lie beside a pole, or be running away."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ....core.steps import PLAN
from ... import poles, runaway
from ..cache import Calls
from ..core_run import CoreRun
from ..move import HostMove

# Our own choices.
PROBES, LEAST_BUDGET = 6, 100  # Calls that are kept back where a bound is missing, from such a budget.
FIRST_AT, GROWTH = 40, 1.25  # Calls before the first look for the signs of a pole; and their factor between two.


class Unboundedness(HostMove):
    """It claims a turn only if the calls so far show a sign of a pole."""

    name = "unboundedness"

    @dataclass
    class State:
        shown: str | None = None  # by the probes beyond the answer, once they have been made
        pole: str = ""  # what has shown one during the search
        due_at: int = FIRST_AT  # calls

    @property
    def kept_back(self) -> int:
        """The calls that a run keeps for those probes."""
        task = self.model.task
        return PROBES * bool(self.model.spec.space.missing.any() and task.budget - len(task.x0) >= LEAST_BUDGET)

    def _answered(self, probes: runaway.Probes, spare: int | None = None) -> Calls[str | None]:
        """What the probes show; None if they would take any of the last, `spare` calls."""
        task, cache, rank = self.model.task, self.cache, None
        while isinstance(flat := runaway.resumed(probes, rank), np.ndarray):
            point = np.clip(self.model.spec.space.to_search(flat).astype(task.dtype), task.lower, task.upper)[None]
            if spare is not None and cache.missing(point) and cache.left <= spare:
                return None
            rank = cache.rank((yield from self.model.values(point))[0])
        return flat

    def claim(self, core: CoreRun) -> bool:
        cache, space, best = self.cache, self.model.spec.space, self.cache.best
        if core.phase != PLAN or not best or cache.calls < self.state.due_at or self.model.noisy:
            return False
        x, earlier = space.from_search(best.x), (space.from_search(cache.x), cache.y[:, 0])
        suspected = cache.rank(best.y).violation == 0 and poles.suspected(space, x, best.y[0], *earlier)
        self.state.due_at = int((2 if suspected else GROWTH) * cache.calls)
        return bool(suspected) and self.schedule(x, best.y)

    def work(self, core: CoreRun, *place: Any) -> Calls[None]:
        probes = poles.followed(self.model.spec.space, place[0], place[1][0], self.model.task.dtype)
        self.state.pole = yield from self._answered(probes)

    def probe(self, z: np.ndarray, y: np.ndarray, spare: int) -> Calls[None]:
        """See whether the model is unbounded beyond its answer, and leave some calls `spare`."""
        space, dtype, shown = self.model.spec.space, self.model.task.dtype, self.state.pole
        if not shown and self.cache.rank(y).violation == 0:
            shown = yield from self._answered(runaway.probed(space, space.from_search(z), y[0], dtype), spare)
        self.state.shown = runaway.at_the_end(space, space.from_search(z), dtype) if shown is None else shown
