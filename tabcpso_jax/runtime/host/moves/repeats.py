"""Calling the best point again, to see whether it gives the same values. It may have been lucky."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ....core.steps import PLAN
from ..cache import Calls
from ..core_run import CoreRun
from ..model import HostModel, Precision
from ..move import HostMove, Notes
from .noise_estimation import NoiseEstimation
from .refinement import Refinement

# Our own choices.
REPEATS, CALLS_FOR_EACH = (1, 2), (10, 100)  # At the answer, by the budget. Counts may come out the same by chance.
FIRST_AT = 40  # Calls, after which the best point is first called again, and then whenever they have doubled.
ROUNDING = 1e-11  # Of an output's size: threads that sum in another order make no noise.


class Repeats(HostMove):
    """It claims a turn between two of the core's, unless a `refinement` is under way."""

    name = "repeats"

    @dataclass
    class State:
        x: Any = None  # the point that is being called again, or was last
        y: Any = None  # its first values
        wanted: int = 0  # calls there
        since: int = 0  # the calls before those
        made: int = 0  # such calls in all
        due_at: int = FIRST_AT  # calls

    def __init__(self, model: HostModel, notes: Notes, refinement: Refinement) -> None:
        super().__init__(model, notes)
        self._refinement = refinement

    @property
    def at_the_answer(self) -> int:
        """How many calls a run keeps for its answer. A model that is known to be noisy gets a mean instead."""
        model = self.model
        budget, wanted = int(model.task.budget) - len(model.task.x0), model.spec.noisy is None and not model.noisy
        return max((count for count, least in zip(REPEATS, CALLS_FOR_EACH) if wanted and budget >= least), default=0)

    def claim(self, core: CoreRun) -> bool:
        cache, best = self.cache, self.cache.best
        due = core.phase == PLAN and self._refinement.region is None and cache.calls >= self.state.due_at
        if not (due and best and not np.array_equal(best.x, self.state.x) and self.at_the_answer and cache.left):
            return False
        self.begin(self.model.workers)
        return self.schedule()

    def begin(self, count: int) -> None:
        """Want so many calls at the best point."""
        assert self.cache.best is not None
        (self.state.x, self.state.y, _), self.state.wanted, self.state.since = self.cache.best, count, self.cache.calls
        self.state.due_at = max(2 * self.cache.calls, FIRST_AT)

    def work(self, core: CoreRun, *place: Any) -> Calls[None]:
        if (found := self.noise((yield from self.draws()))) is not None:
            self.shown(found)

    def draws(self) -> Calls[np.ndarray]:
        """The calls that are wanted. Unless every process has one they go in turn: some may draw the same numbers."""
        state, cache = self.state, self.cache
        in_turn = self.model.copied and state.wanted < self.model.workers
        while (count := cache.calls - state.since) < state.wanted and cache.left:
            yield cache.want(np.tile(state.x, (1 if in_turn else state.wanted - count, 1)))
        state.made += count
        return cache.y[len(cache.y) - count :]

    def noise(self, draws: np.ndarray) -> Precision | None:
        """The model's precision, roughly, if those calls show noise. One that has failed shows nothing."""
        before, (x, y) = self.model.precision, (self.state.x, self.state.y)
        size = np.fmax.reduce(np.abs(np.where(np.isfinite(self.cache.y), self.cache.y, np.nan)), initial=0.0)
        with np.errstate(invalid="ignore"):
            apart = np.fmax.reduce(np.abs(draws - y), initial=0.0)
        if not (random := (apart > ROUNDING * size) & (apart < np.inf)).any():
            return None
        known = before.noise if before else 0.0
        return Precision(x, abs(y[0]), np.where(random, np.maximum(apart, known), known), random, 0.0)

    def shown(self, found: Precision) -> None:
        """Take that for the model's precision, until it has been measured."""
        self.model.precision = found
        self.schedule(found.at, self.state.y, move=NoiseEstimation)
