"""The model as one run sees it: values through its cache, never past the guard, and how exact they are."""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ...core.method import Method
from ...problem.spec import Spec
from .. import runaway
from .cache import Calls, EvaluationCache
from .guard import Guard

# Our own choices.
COARSE = 5e-2  # Differences with a longer relative step are of no use.
MOST_REFINED = 100  # Variables. Beyond, a fit takes seconds.
REPEATS_SHARE, FEWEST_REPEATS, MOST_REPEATS = 1 / 15, 5, 30  # A mean's calls: this share of the budget, within these.


class Precision(NamedTuple):
    """What was found, and where."""

    at: np.ndarray  # (n,)
    size: float  # of the objective there
    noise: np.ndarray  # (1 + m,) a standard deviation; 0 for an output that is exact
    random: np.ndarray  # (1 + m,) bool: the same point gives other values
    step: float  # for differences, relative; 0 leaves the usual one

    def of_objective(self, f: float) -> float:
        """The objective's noise where it is `f`. Rounding is taken to shrink with it."""
        return float(self.noise[0] * (min(abs(f) / self.size, 1.0) if self.size else 1.0))


@dataclass
class HostModel:
    """Points are in the search form, and values have no padding."""

    spec: Spec
    method: Method
    task: Any
    cache: EvaluationCache
    guard: Guard | None
    guarded: np.ndarray  # the guard's places among the constraints
    seed: int
    workers: int  # this run's share of them
    precision: Precision | None = None  # once it has been examined

    @property
    def found(self) -> Precision:
        """The `precision` of a model that has been examined."""
        assert self.precision is not None
        return self.precision

    @property
    def imprecise(self) -> bool:
        """Whether some output is known not to be exact."""
        return self.precision is not None and bool(self.precision.noise.any())

    @property
    def noisy(self) -> bool:
        """Whether the same point has given other values."""
        return self.precision is not None and bool(self.precision.random.any())

    @property
    def searches_locally(self) -> bool:
        """Whether the method does."""
        return self.method.local is not None

    @property
    def by_lines(self) -> bool:
        """Whether its digits matter, and are to be measured."""
        return self.searches_locally and self.spec.diff_step is None and bool(self.task.movable.any())

    @property
    def step(self) -> float | None:
        """The relative step of its differences; None for the usual."""
        return self.spec.diff_step or (self.precision and self.precision.step) or None

    @property
    def refined(self) -> np.ndarray:
        """Which variables a refinement moves. A population ranks integers well enough, unless there is noise."""
        return self.task.upper > self.task.lower if self.noisy else self.task.movable

    @property
    def refines(self) -> bool:
        """Whether fitted polynomials finish its local searches."""
        wanted = self.imprecise and self.searches_locally and (self.spec.diff_step is None or self.noisy)
        return wanted and 0 < self.refined.sum() <= MOST_REFINED

    @property
    def coarse(self) -> bool:
        """Whether they take the place of those searches."""
        return self.refines and self.spec.diff_step is None and not self.spec.jac and (self.step or 1) > COARSE

    @property
    def copied(self) -> bool:
        """Whether several processes call it, each with a copy of any random generator that it holds."""
        return self.workers > 1 and not isinstance(getattr(self.spec.workers, "__self__", None), ThreadPoolExecutor)

    @property
    def calls_for_a_mean(self) -> int:
        """Of a noisy model's answer."""
        budget = int(self.task.budget)
        fewest = min(FEWEST_REPEATS, max(budget // 3, 2))
        return int(np.clip(REPEATS_SHARE * budget, fewest, MOST_REPEATS))

    @property
    def repeats(self) -> int:
        """How many calls are kept for that."""
        return self.calls_for_a_mean if self.noisy else 0

    def meets_target(self, y: np.ndarray) -> bool:
        """Whether these values are feasible, and as good as the caller asked."""
        return bool(self.cache.rank(y) <= (0.0, self.task.target))

    @property
    def on_target(self) -> bool:
        """Whether the best call does, and was not just lucky."""
        return not self.noisy and self.cache.best is not None and self.meets_target(self.cache.best.y)

    @property
    def overflowing(self) -> bool:
        """Whether the best feasible call shows that the model is unbounded."""
        best, space, dtype = self.cache.best, self.spec.space, self.task.dtype
        return bool(best and runaway.overflowing(space, best.y[0], dtype) and self.cache.rank(best.y).violation == 0)

    def widths(self, x: np.ndarray) -> np.ndarray:
        """What distances from `x` are measured in."""
        width = self.task.around(x, np).width.astype(float)
        return np.where(width > 0, width, 1.0)

    def rng(self) -> np.random.Generator:
        """Random numbers that only the seed and the calls so far decide."""
        return np.random.default_rng([self.seed, self.cache.calls])

    def allows(self, points: np.ndarray) -> np.ndarray:
        """Which of the points may be called."""
        return np.ones(len(points), bool) if self.guard is None or not len(points) else self.guard.allows(points)

    def repaired(self, x: np.ndarray) -> np.ndarray | None:
        """`x`, or a point near it that may be called; or None."""
        return x if self.guard is None else self.guard.repaired(x)

    def values(self, points: np.ndarray) -> Calls[np.ndarray]:
        """With NaN at a point that may not be called."""
        y, allowed = np.full((len(points), self.cache.y.shape[1]), np.nan), self.allows(points)
        y[allowed] = yield from self.cache.values(points[allowed])
        return y

    def ranked(self, points: np.ndarray, fresh: bool) -> Calls[np.ndarray]:
        """For a population, as far as the limit allows.

        A point that may not be called gets the guard's values and the worst of all others, which leads back inside.
        """
        cache, allowed = self.cache, self.allows(points)
        called = yield from (cache.fresh if fresh else cache.values)(points[allowed], some=True)
        count = np.append(np.flatnonzero(allowed), len(points))[len(called)]
        y, allowed = np.zeros((count, cache.y.shape[1])), allowed[:count]
        y[allowed] = called
        if self.guard is not None and not allowed.all():
            sizes = np.where(np.append(False, cache.limits[0] > -np.inf), np.abs(cache.y), cache.y)
            worst = np.fmax.reduce(sizes, axis=0, initial=-np.inf)
            y[~allowed] = np.where(worst > -np.inf, worst, 0.0)
            y[np.ix_(~allowed, 1 + self.guarded)] = self.guard.values(points[:count][~allowed])
        return y
