"""The last calls of a run: whether its best point gives the same values again, and whether it is an optimum at all."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from .. import poles, runaway
from .model import HostModel, Precision

# Our own choices.
REPEATS, CALLS_FOR_EACH = (1, 2), (10, 100)  # At the answer, by the budget. Counts may come out the same by chance.
PROBES = 6  # Kept back too where a bound is missing, from the larger budget.
POLES_GROWTH = 1.25  # Of the calls, between two looks for the signs of a pole.
FIRST_AT = 40  # Calls, after which the best point is first called again, and then whenever they have doubled.
ROUNDING = 1e-11  # Of an output's size: threads that sum in another order make no noise.


def kept_back(model: HostModel) -> int:
    """The calls that a run keeps for this."""
    budget, space = int(model.task.budget) - len(model.task.x0), model.spec.space
    calls = repeats(model) + PROBES * bool(space.missing.any() and budget >= CALLS_FOR_EACH[-1])
    return 0 if model.ledger.best is None else calls


def repeats(model: HostModel) -> int:
    """How many of them are at the answer. A model that is known to be noisy gets a mean instead."""
    budget, wanted = int(model.task.budget) - len(model.task.x0), model.spec.noisy is None and not model.noisy
    return max((count for count, least in zip(REPEATS, CALLS_FOR_EACH) if wanted and budget >= least), default=0)


def _searched(model: HostModel, flat: np.ndarray) -> np.ndarray:
    task = model.task
    return np.clip(model.spec.space.to_search(flat).astype(task.dtype), task.lower, task.upper)[None]


def _standing(model: HostModel, flat: np.ndarray) -> runaway.Standing:
    return model.ledger.standing(model.values(_searched(model, flat))[0])


@dataclass
class Confirmation:
    """It is stored by name."""

    x: Any = None  # the point that is being called again, or was last
    y: Any = None  # its first values
    wanted: int = 0  # calls there; 0 once they have been judged
    since: int = 0  # the calls before those
    made: int = 0  # such calls in all, once they have been judged
    due_at: int = FIRST_AT  # calls
    unbounded: str | None = None  # what the probes showed, once they have been made
    pole: str = ""  # what has shown one during the search
    poles_at: int = FIRST_AT  # calls, at which to look for one again
    suspect: Any = None  # the point beside which calls are looking, with its values

    def begin(self, model: HostModel, count: int) -> None:
        """Want so many calls at the best point."""
        assert model.ledger.best is not None
        (self.x, self.y, _), self.wanted, self.since = model.ledger.best, count, model.ledger.calls
        self.due_at = max(2 * model.ledger.calls, FIRST_AT)

    def due(self, model: HostModel) -> bool:
        """Whether a search under way should look for noise at its best point, which may have been lucky."""
        best = model.ledger.best
        fresh = best is not None and (not np.array_equal(best.x, self.x))
        return fresh and model.ledger.calls >= self.due_at and bool(repeats(model) and model.ledger.left)

    def draws(self, model: HostModel) -> np.ndarray:
        """The calls that are wanted. Unless every process has one they go in turn: some may draw the same numbers."""
        in_turn = model.copied and self.wanted < model.workers
        if (count := model.ledger.calls - self.since) < self.wanted and model.ledger.left:
            raise model.ledger.want(np.tile(self.x, (1 if in_turn else self.wanted - count, 1)))
        self.made, self.wanted = self.made + count, 0
        return model.ledger.y[len(model.ledger.y) - count :]

    def noise(self, model: HostModel, draws: np.ndarray) -> Precision | None:
        """The model's precision, roughly, if those calls show noise. One that has failed shows nothing."""
        size = np.fmax.reduce(np.abs(np.where(np.isfinite(model.ledger.y), model.ledger.y, np.nan)), initial=0.0)
        with np.errstate(invalid="ignore"):
            apart = np.fmax.reduce(np.abs(draws - self.y), initial=0.0)
        if not (random := (apart > ROUNDING * size) & (apart < np.inf)).any():
            return None
        known = model.precision.noise if model.precision else 0.0
        return Precision(self.x, abs(self.y[0]), np.where(random, np.maximum(apart, known), known), random, 0.0)

    def look_for_pole(self, model: HostModel) -> bool:
        """Whether the best point is beside one. It makes calls only if those so far show a sign of that."""
        ledger, space, best = model.ledger, model.spec.space, model.ledger.best
        if self.suspect is None and best and ledger.calls >= self.poles_at and not model.noisy:
            self.poles_at, x = int(POLES_GROWTH * ledger.calls), space.from_search(best.x)
            if ledger.standing(best.y)[0] == 0 and poles.suspected(
                space, x, best.y[0], space.from_search(ledger.x), ledger.y[:, 0]
            ):
                self.suspect, self.poles_at = [x, best.y], 2 * ledger.calls
        if self.suspect is not None:
            x, y = self.suspect
            self.pole, self.suspect = poles.followed(space, x, y[0], model.task.dtype, partial(_standing, model)), None
        return bool(self.pole)

    def probe(self, model: HostModel) -> None:
        """See whether the model is unbounded."""
        ledger, space, dtype = model.ledger, model.spec.space, model.task.dtype
        x = space.from_search(self.x)

        def standing(flat: np.ndarray) -> runaway.Standing:
            if ledger.missing(_searched(model, flat)) and ledger.left <= repeats(model):
                raise LookupError
            return _standing(model, flat)

        try:
            feasible = ledger.standing(self.y)[0] == 0
            self.unbounded = self.pole or (runaway.probed(space, x, self.y[0], dtype, standing) if feasible else "")
        except LookupError:
            self.unbounded = runaway.at_the_end(space, x, dtype)
