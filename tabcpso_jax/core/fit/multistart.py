"""A global fit: rounds of Gauss-Newton searches for one data set or for many, in NumPy.

Each run keeps its own best point, and hops from it. A data set is settled once enough searches from random points have
come to its best fit, or enough runs have. Among many data sets, a few pilots are searched so, and show how many
random starts the others need. Only counts decide, so a seed repeats.
"""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..task import Task
from . import gauss_newton, starts
from .gauss_newton import GOING, Search

# Where a search began: at a point that was given, at random, near a run's best, on it, or on the answer.
GIVEN, FRESH, HOP, ONWARD, FINAL = range(5)

# Tuned by trial.
ITERATIONS = 60  # In a round. A run's best search goes on in the next.
HITS, AGREEING = 6, 1 / 3  # Random searches, or the share of the runs, that must have come to the best fit.
PATIENCE = 2  # Runs that agree must also have made so many times the searches before the last gain.
# Our own choices.
KEPT = 5  # Distinct fits.
SAME_VALUE, SAME_MARK, NOISES = 1e-7, 1e-3, 1e3  # Two fits are one within these shares of f and of its root.
IDLE = 1e-3  # A variable whose length changes the residuals by under this share of them.
PILOTS, MISSED = 4, 1e-3  # Data sets; and the chance of a miss that the others' starts are to leave.


class Ends(NamedTuple):
    """Where some searches have come. Each field begins with the axes (data set, search)."""

    x: np.ndarray  # (n,)
    f: np.ndarray
    violation: np.ndarray
    c: np.ndarray  # (m,)
    tolerance: np.ndarray  # (m,)
    idle: np.ndarray  # (n,) bool
    noise: np.ndarray  # of f
    mark: np.ndarray
    preference: np.ndarray  # among those that are one fit, the least stands for it; infinite unless it has ended
    hits: np.ndarray  # from random starts
    arrivals: np.ndarray  # from any new start

    def taken(self, order: np.ndarray) -> Ends:
        """Those at the (data set, place) indices."""
        return Ends(*(field[np.arange(len(order))[:, None], order] for field in self))

    def same(self, other: Ends) -> np.ndarray:
        """Whether two feasible ends have the same residuals, as when terms have only swapped places."""
        blur = NOISES * (self.noise + other.noise)
        alike = np.abs(self.mark - other.mark) <= SAME_MARK * np.sqrt(self.f) + np.sqrt(blur)
        return (
            alike & (np.abs(self.f - other.f) <= SAME_VALUE * self.f + blur) & (self.violation + other.violation == 0)
        )


class Effort(NamedTuple):
    """How many searches a data set gets."""

    lap: int  # the least in a round, which is a multiple of the runs
    at_once: int  # the usual, likewise
    fewest: int
    most: float


@dataclass
class Books:
    """What the rounds have found, with one row a data set. It is stored by name."""

    runs: Ends  # each one's best
    fits: Ends  # the best distinct ones, best first
    points: np.ndarray  # (data sets, runs) evaluated
    jacobians: np.ndarray
    failed: np.ndarray  # (data sets,)
    searches: np.ndarray
    fresh: np.ndarray  # those from random starts
    gained_at: np.ndarray  # the searches before the last gain
    finished: np.ndarray  # the objective of the last answer that was given its last digits


def _nothing(task: Task, *shape: int) -> Ends:
    zero, rows, never = np.zeros(shape), np.zeros((*shape, task.m)), np.full(shape, np.inf)
    x, counts = np.zeros((*shape, task.n), task.dtype) + np.asarray(task.home), zero.astype(int)
    return Ends(
        x, never, never.copy(), rows + np.nan, rows, x > np.inf, zero, zero.copy(), never.copy(), counts, counts + 0
    )


def opened(task: Task, cases: int, runs: int) -> Books:
    """Before any search."""
    (points, jacobians), (failed, searches, fresh, gained_at) = (
        np.zeros((2, cases, runs), int),
        np.zeros((4, cases), int),
    )
    ends = _nothing(task, cases, runs), _nothing(task, cases, KEPT)
    return Books(*ends, points, jacobians, failed, searches, fresh, gained_at, np.full(cases, np.inf))


def ends_of(task: Task, search: Search, kinds: np.ndarray) -> Ends:
    """Of a flat batch of searches, in the shape of their `kinds`."""
    x, at, kind = search.x, search.at, kinds.ravel()
    effects = np.diagonal(at.hessian, axis1=1, axis2=2) * np.minimum(np.abs(x), task.upper - task.lower) ** 2
    # Of swapped terms the user expects the order that x0 leads to, or else the one that is most like x0.
    apart = np.sum(np.abs(x - task.x0[0]) / (np.abs(x) + np.abs(task.x0[0]) + 1e-300), axis=1) if len(task.x0) else 0.0
    found = Ends(
        x,
        at.f,
        gauss_newton.violation(np, task, x, at),
        at.c,
        gauss_newton.tolerances(np, task, x, at),
        (effects < IDLE**2 * at.f[:, None]) & task.movable,
        np.nan_to_num(gauss_newton.noise(np, x, at)[0], posinf=0.0),
        at.mark,
        np.where(search.status == GOING, np.inf, np.select([kind == FINAL, kind == GIVEN], [-2.0, -1.0], apart)),
        (kind == FRESH).astype(int),
        (kind < ONWARD).astype(int),
    )
    return Ends(*(np.reshape(field, kinds.shape + field.shape[1:]) for field in found))


def _distinct(both: Ends) -> Ends:
    """The best few, each standing for all that are the same fit."""
    both = both.taken(np.lexsort((both.f, both.violation)))
    (cases, size), follows = (
        both.f.shape,
        Ends(*(field[:, 1:] for field in both)).same(Ends(*(f[:, :-1] for f in both))),
    )
    group = np.c_[np.zeros(cases, int), np.cumsum(~follows, axis=1)]
    member = group[:, None] == np.arange(KEPT)[:, None]
    first = np.minimum(np.sum(group[:, None] < np.arange(KEPT)[:, None], axis=2), size - 1)
    kept = both.taken(np.take_along_axis(np.lexsort((both.preference, group)), first, 1))
    hits, count = (np.sum(member * own[:, None], axis=2) for own in (both.hits, both.arrivals))
    never = np.where(member.any(axis=2), 0, np.inf)
    return kept._replace(f=kept.f + never, violation=kept.violation + never, hits=hits, arrivals=count)


class Round(NamedTuple):
    """As many searches for each of some data sets."""

    cases: np.ndarray  # (data sets,)
    runs: np.ndarray  # (data sets, searches) whose each is
    kinds: np.ndarray
    x: np.ndarray  # (data sets, searches, n)
    iterations: int


def tallied(
    books: Books, plan: Round, ends: Ends, points: np.ndarray, jacobians: np.ndarray, failed: np.ndarray
) -> Books:
    """The books after a round, in which each search has evaluated so many."""
    books, cases, (size, runs) = copy.deepcopy(books), plan.cases, (plan.runs.shape[1], books.points.shape[1])
    for counts, spent in ((books.points, points), (books.jacobians, jacobians)):
        np.add.at(counts, (cases[:, None], plan.runs), spent)
    for first in range(0, size, runs):
        at, new = (
            (cases[:, None], plan.runs[:, first : first + runs]),
            Ends(*(f[:, first : first + runs] for f in ends)),
        )
        old = Ends(*(field[at] for field in books.runs))
        better = (new.violation < old.violation) | ((new.violation == old.violation) & (new.f < old.f))
        better = np.where(new.same(old), new.preference < old.preference, better)
        kinds = plan.kinds[:, first : first + runs]
        better = (better & (kinds != FINAL)) | ((kinds == ONWARD) & (new.violation <= old.violation))
        for field, own, before in zip(books.runs, new, old):
            field[at] = np.where(better.reshape(better.shape + (1,) * (own.ndim - 2)), own, before)
    old = Ends(*(field[cases] for field in books.fits))
    fits = _distinct(Ends(*(np.concatenate(pair, axis=1) for pair in zip(old, ends))))
    for field, own in zip(books.fits, fits):
        field[cases] = own
    if np.any(plan.kinds == FINAL):
        books.finished[cases], size = fits.f[:, 0], 0
    books.searches[cases] += size
    books.failed[cases] += failed.sum(axis=1)
    books.fresh[cases] += np.sum(plan.kinds == FRESH, axis=1)
    gained = (fits.violation[:, 0] < 0.99 * old.violation[:, 0]) | (fits.f[:, 0] < (1 - 1e-3) * old.f[:, 0])
    books.gained_at[cases[gained]] = books.searches[cases[gained]]
    return books


def agreeing(books: Books) -> np.ndarray:
    """(data sets, runs) which have the best fit."""
    return books.runs.same(Ends(*(field[:, :1] for field in books.fits)))


def _settled(task: Task, books: Books, effort: Effort) -> np.ndarray:
    """Of data sets that are searched as if each were alone."""
    runs, best, searches = books.points.shape[1], Ends(*(field[:, 0] for field in books.fits)), books.searches
    agree = (agreeing(books).sum(axis=1) >= max(AGREEING * runs, HITS)) & (searches >= PATIENCE * books.gained_at)
    enough = (agree | (best.hits >= HITS)) & (searches >= effort.fewest) & (best.preference < np.inf)
    return bool(task.self_stop) & (enough | (searches >= effort.most))


def _wanted(task: Task, books: Books, effort: Effort) -> tuple[np.ndarray, int, np.ndarray]:
    """The data sets of the next round, the searches for each, and any points that their first are to begin at."""
    cases, best = len(books.searches), Ends(*(field[:, 0] for field in books.fits))
    pilots = np.unique(np.linspace(0, cases - 1, PILOTS).astype(int)) if task.self_stop else np.arange(cases)
    reached = (best.violation == 0) & (best.f <= task.target)
    if pilots.size < cases:  # They are evidence for each other.
        effort = effort._replace(at_once=effort.lap, fewest=effort.lap)
    done = _settled(task, books, effort) | reached
    if (going := pilots[~done[pilots]]).size or pilots.size == cases:
        return going, effort.at_once, np.asarray(task.x0)
    chance = np.min(best.hits[pilots] / (books.fresh[pilots] + 0.5))
    needed = min(math.ceil(math.log(MISSED) / math.log1p(-max(chance, 1e-6))), int(effort.most))
    given = np.r_[task.x0, best.x[pilots][best.violation[pilots] == 0][:1]]
    sure = (books.fresh >= needed) & (best.arrivals >= 2) & (best.preference < np.inf)
    going = np.setdiff1d(np.flatnonzero(~(done | sure)), pilots)
    return going, min(needed + len(given), effort.at_once), given


def _final(books: Books, steps: np.ndarray) -> Round | None:
    """For the last digits of each new answer, by a run that has found it and has `steps` left."""
    best = Ends(*(field[:, 0] for field in books.fits))
    due = (best.violation == 0) & (best.preference < np.inf) & (best.f != books.finished) & (steps.max(axis=1) > 1)
    if not (cases := np.flatnonzero(due)).size:
        return None
    run = np.argmax((steps > 1) * (1 + agreeing(books)), axis=1)[cases, None]
    most = min(int(steps[cases[:, None], run].min()), ITERATIONS)
    return Round(cases, run, np.full(run.shape, FINAL), best.x[cases, None], most)


def planned(task: Task, books: Books, effort: Effort, seeds: list[int]) -> Round | None:
    """The next round, or None if there is to be none."""
    (cases, size, given), runs, each = _wanted(task, books, effort), len(seeds), 1 + int(task.jacobian_cost)
    steps = (int(task.budget) - books.points - books.jacobians * int(task.jacobian_cost)) // each
    cases = cases[steps[cases].min(axis=1) > 0]
    if not (cases.size and task.self_stop) and (final := _final(books, steps)):
        return final
    if not cases.size:
        return None
    left = int(steps[cases].min())
    size = max(min(size, runs * max(left // ITERATIONS, 1)), len(given) * (not books.searches[cases].any()))
    rng = np.random.default_rng([*seeds[:100], int(books.searches.sum())])
    number = books.searches[cases, None] + np.arange(size)
    own = Ends(*(field[cases[:, None], number % runs] for field in books.runs))
    lap, begun = np.arange(size) // runs, own.violation < np.inf
    kinds = np.where(begun & ((number // runs) % 4 != 3), HOP, FRESH)
    kinds = np.where(begun & (lap == 0) & (own.preference == np.inf) & (rng.random(kinds.shape) < 0.7), ONWARD, kinds)
    x = starts.drawn(np, task, rng.random((starts.DRAWS, *own.x.shape)))
    if (kinds == HOP).any():
        x = np.where((kinds == HOP)[..., None], starts.hopped(task, own.x, own.idle, rng), x)
    x = np.where((kinds == ONWARD)[..., None], own.x, x)
    first = number < len(given)
    x[first], kinds[first] = given[number[first]], GIVEN
    return Round(cases, number % runs, kinds, x, min(ITERATIONS, max(left // -(-size // runs), 1)))
