"""What a move of the opening is: a function that takes one turn for one run, and what such moves share."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..ranking import Rank
from . import descent, interior_point, landing, linear
from .model import Model, Point
from .outline import Outline

# Our own choices.
SAME_VALUE = 1e-6  # Two values agree within this share of the objective's size, or of its spread if that is less;
ROUNDINGS, NEAR_ZERO = 1e-10, 1e-10  # or within the first share of its size, or the second of a spread up to 1.
USUAL_ITERATIONS = 50  # Of a local search.
PATIENCE, FEWEST, KEPT = 2, 60, 10  # An interior-point search gets twice what the last ten took.
SLIGHT_BAND = 1e-5  # A tolerance under this is not worth keeping a variable free for.


@dataclass
class Books:
    """What the runs have learnt together. It is stored by name. A list in it is replaced, and never changed."""

    turns: int = 0
    seconds: float = 0.0  # as a `Meter` estimates them
    best: list[float] = field(default_factory=lambda: [np.inf, np.inf])  # a `Rank`
    best_x: np.ndarray = field(default_factory=lambda: np.zeros(0))
    noise: float = 0.0  # of the objective there
    bound: float = -np.inf  # no feasible point is under this; infinite if there is none
    least_violation: float = 0.0  # in that case, a bound under every point's
    spread: float = 0.0  # of the objective over some random points
    ends: list[float] = field(default_factory=list)  # of each search from a random point; infinite if it says nothing
    neighbours_seconds: float = 0.0  # the part of `seconds` that went to moves from the best point
    iterations: list[int] = field(default_factory=list)  # of the last interior-point searches that ended feasible
    # The seconds and the good ends, of SLSQP and of the interior-point method.
    solvers: np.ndarray = field(default_factory=lambda: np.zeros((2, 2)))
    reach: float = 1.0  # the share of the box that a large model's starts are drawn from
    gained_at: int = 0  # the turn of the last real gain
    enumerated: bool = False
    masters: int = 0  # that HiGHS has solved
    exhausted: bool = False  # it has no more to give
    # The rest are those of `outer_approximation`.
    tangents: list[tuple[Any, ...]] = field(default_factory=list)
    tried: list[np.ndarray] = field(default_factory=list)  # assignments of the integers
    centre: tuple[Any, ...] = ()  # the tangent at the best point since the last relaxation
    mark: list[float] = field(default_factory=list)  # its rank
    stalls: int = 0

    def agreement(self, f: float) -> float:
        """Within how much of `f` another value is the same."""
        return max(SAME_VALUE * min(abs(f), self.spread), ROUNDINGS * abs(f), NEAR_ZERO * min(self.spread, 1))

    def beaten_by(self, rank: Rank) -> bool:
        """Whether a feasible point is really better than the best."""
        return rank.violation == 0 and (self.best[0] > 0 or rank.f < self.best[1] - self.agreement(rank.f))


@dataclass
class Turn:
    """A move changes only this, whose `books` are a copy. What it has put here counts even if it is `Halted`."""

    run: int
    outline: Outline
    books: Books
    rng: np.random.Generator
    points: list[Point] = field(default_factory=list)  # of the user's model
    by_barrier: bool = False  # its last local search was the interior-point method's
    converged: bool = True  # as far as that solver can tell

    def offer(self, x: np.ndarray) -> Point:
        """Evaluate a point of the user's model, and keep it."""
        model = self.outline.model
        self.points.append(point := model.judged(x, model.values(x), model.jacobian(x)))
        return point

    def finish(self, x: np.ndarray, y: np.ndarray, slopes: Any) -> Point:
        """Land a point of the smooth model, and keep it."""
        outline, model = self.outline, self.outline.smooth
        if not np.array_equal(x, x := landing.snapped(model, x)):
            y = model.values(x)
        x, y = landing.landed(model, x, y, slopes)
        if outline.kinks_fn is not None:
            return self.offer(x[: outline.task.n])
        self.points.append(point := model.judged(x, y, slopes))
        return point

    def _by_barrier(self, model: Model) -> bool:
        """Whether the interior-point method has been the quicker to a good end, with one search's likely cost added."""
        if (system := self.outline.system) is None or not (n := int(model.free.sum())):
            return False
        dense = descent.iteration_seconds(n, model.c_lower.size) + model.functions.iteration_seconds
        likely = USUAL_ITERATIONS * np.array([dense, interior_point.iteration_seconds(model, system)])
        costs = (self.books.solvers[0] + likely) / (self.books.solvers[1] + 1)
        return not self.outline.suits_slsqp or bool(costs[1] < costs[0])

    def descended(
        self, model: Model, x: np.ndarray, wanted: np.ndarray, mu: float = interior_point.FIRST_MU, rough: bool = False
    ) -> tuple[np.ndarray, np.ndarray, Any]:
        """As `descent.descended`, by either local solver. With a smaller `mu`, a barrier leads less far off."""
        books, meter, before, system = self.books, model.meter, replace(model.meter), self.outline.system
        self.by_barrier, self.converged = self._by_barrier(model), True
        if system is not None and self.by_barrier:
            most = max(PATIENCE * np.mean(books.iterations), FEWEST) if books.iterations else interior_point.ITERATIONS
            x, y, self.converged = interior_point.descended(model, system, x, wanted, mu, int(most), rough)
            slopes = model.jacobian(x)
        else:
            x, y, slopes = descent.descended(model, x, model.values(x), self.outline.widths, wanted, rough)
        if (met := np.all(model.over(y) <= SLIGHT_BAND)) and self.by_barrier and not rough:
            books.iterations = [*books.iterations, (meter.jacobians - before.jacobians) // 2][-KEPT:]
        good = met and (self.outline.model.integer.any() or y[0] <= books.best[1] + books.agreement(y[0]))
        books.solvers = books.solvers + np.outer([meter.seconds - before.seconds, good], np.eye(2)[+self.by_barrier])
        return x, y, slopes

    def search(self, start: np.ndarray, mu: float = interior_point.FIRST_MU) -> tuple[np.ndarray, Point]:
        """A local search of the smooth model with its integers held: where it ends, and the point that is kept.

        One that makes a real gain gets its last digits too.
        """
        model = self.outline.smooth
        own, wanted = _held(self.outline, start)
        x, y, slopes = self.descended(own, own.inside(start), wanted, mu)
        point = self.finish(x, y, slopes)
        if self.books.beaten_by(point.rank) and model.meter.seconds_left > 0 and not self.by_barrier:
            ahead = landing.stationary(own, landing.snapped(own, x), y, slopes)
            polished = self.finish(ahead, model.values(ahead), model.jacobian(ahead))
            if polished.rank.violation == 0 and polished.rank.f <= point.rank.f + 1e3 * point.noise[0]:
                self.points.pop(-2)
                return ahead, polished
        return x, point


def _held(outline: Outline, x: np.ndarray) -> tuple[Model, np.ndarray]:
    """The model without the variables that the integers at `x` fix, and the mask of the rows that can still change."""
    model, algebra = outline.smooth, outline.algebra
    if algebra is None:
        return model, np.ones(model.c_lower.size, bool)
    if model.integer.any():
        rows, own = algebra.rows, algebra.linear[1:]
        bands = np.where(model.c_upper[own] < SLIGHT_BAND, model.c_upper[own], 0.0)
        rows = rows._replace(low=rows.low + bands, high=rows.high - bands)
        low, high = linear.implied(rows, np.where(model.integer, x, model.box), model.integer)
        fixed, at = model.integer | (high - low <= linear.ROUNDING * np.abs(x).max()), np.where(model.integer, x, low)
        model = replace(model, lower=np.where(fixed, at, model.lower), upper=np.where(fixed, at, model.upper))
    return model, (algebra.pattern @ model.free)[1:] > 0


Move = Callable[[Turn], object]
