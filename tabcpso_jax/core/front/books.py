"""What the stages of a front's search share: the call, what answers them, and all that is known between two jobs."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..arrays import constant, repeated
from ..method import Method
from ..steps import Waits
from ..tabc.archives import CAPACITY
from ..task import Task, random_points
from . import evolution, projection
from . import ledger as ledgers
from .ledger import SEARCHED, Ledger
from .ranking import Members

# Our own choices.
ITERATIONS = 8  # That a local search is expected to take, until some have.
LEDGER, LEAST_LEDGER = 20, 2_000  # Points in it, for each that is wanted.
EXACT = 1e-6  # The share of its default tolerance that a child may miss an equality by, if local searches can meet it.


class Engine(Protocol):
    """What answers the stages. Points are in the search form, one a row, and every objective is to be minimised."""

    def values(self, x: np.ndarray) -> Waits[np.ndarray]:
        """(points, k + m)."""

    def evolved(self, task: Task, runs: evolution.Run) -> Waits[evolution.Run]:
        """A batch of runs, once each has come to its `until`."""

    def searched(self, task: Task, searches: projection.Search) -> Waits[projection.Search]:
        """A batch of local searches, once all have ended."""


@dataclass
class Books:
    """It is stored by name. An array in it is replaced, and never changed."""

    variation: np.ndarray  # (k + m,) of each value over the box
    ledger: Ledger
    tried: np.ndarray  # (probes, k) the anchors of this survey's
    runs: Any = None  # a batch of `evolution.Run`
    nearest: Any = None  # the least violating point, its values, and its weighted violation
    stage: str = ""  # empty before the first
    jobs: int = 0  # of this stage
    hops: int = 0  # among those
    began: int = 0  # the evaluations before it
    mark: list[Any] = field(default_factory=list)  # the generation, the frame and the standing at the last gain
    points: int = 0
    jacobians: int = 0
    failed: int = 0
    cut_short: bool = False  # by the budget
    waiting: Any = None  # an `Aim` of the local searches that are still to be made
    waiting_rank: int = SEARCHED
    waiting_usual: bool = False  # they begin near the front, and so show what the final ones will cost
    searches: int = 0  # of that kind so far
    searches_evals: int = 0
    learnt: Any = None  # a `batches.Learnt`


class Call(NamedTuple):
    """What the stages are told of one."""

    task: Task
    method: Method
    streams: np.ndarray  # (runs, 2)
    points: int  # that are wanted
    width: int  # local searches in a batch

    @property
    def descends(self) -> bool:
        """Whether it makes local searches."""
        return self.method.local is not None and bool(self.task.movable.any())

    @property
    def budget(self) -> int:
        """For the whole front."""
        return int(self.task.budget)

    @property
    def iteration_cost(self) -> int:
        """Of a local search: a Jacobian and two trials."""
        return int(self.task.jacobian_cost) + 2

    def spent(self, books: Books) -> int:
        """What the budget has been charged."""
        return books.points + books.jacobians * int(self.task.jacobian_cost)

    def left(self, books: Books) -> int:
        """What remains of it."""
        return self.budget - self.spent(books)

    def search_cost(self, books: Books) -> float:
        """Of one local search: the mean so far, with a guess counted as one more."""
        return (books.searches_evals + ITERATIONS * self.iteration_cost) / (books.searches + 1)

    def rng(self, books: Books) -> np.random.Generator:
        """Random numbers that only the first seed and the evaluations so far decide."""
        return np.random.default_rng([*self.streams[0], self.spent(books)])

    def banded(self, books: Books, share: float = 1.0) -> Task:
        """The task in which an equality with the default tolerance has this share of it, by its row's variation."""
        if (task := self.task).relative is None:
            return task
        band = np.where(task.centred, share * task.relative * np.minimum(books.variation[-task.m :], 1), task.c_upper)
        low = np.where(task.c_lower > -np.inf, -band, -np.inf)
        return task._replace(c_lower=constant(low, task.dtype), c_upper=constant(band, task.dtype))


def entered(call: Call, books: Books, new: Ledger) -> None:
    """Keep those of some feasible points that belong on the front."""
    books.ledger = ledgers.merged(books.ledger, new, books.variation, max(LEDGER * call.points, LEAST_LEDGER))


def judged(call: Call, books: Books, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The weighted violations of some points. The feasible ones are `entered`, and the `nearest` is kept."""
    task, k = call.banded(books, EXACT if call.descends else 1.0), y.shape[1] - call.task.m
    v = np.asarray(evolution.members(task, 1 / books.variation[k:], x.T, y.T, np).v)
    if len(x) and (books.nearest is None or v.min() < books.nearest[2]):
        books.nearest = [x[best := v.argmin()].copy(), y[best].copy(), float(v[best])]
    entered(call, books, Ledger.of(x[v == 0], y[v == 0], np.asarray(call.banded(books).c_upper)))
    return v


def charged(call: Call, books: Books, x: np.ndarray, y: np.ndarray) -> None:
    """Count some points that have been evaluated, and have them `judged`."""
    books.points, books.failed = books.points + len(x), books.failed + int(np.sum(judged(call, books, x, y) == np.inf))


def _variation(y: np.ndarray) -> np.ndarray:
    """Of each column: its median deviation; or if that is 0 its largest, its size, or 1."""
    known = np.where(np.isfinite(y), y, np.nan).astype(float)
    known[:, np.isnan(known).all(axis=0)] = 1.0
    gaps = np.abs(known - np.nanmedian(known, axis=0))
    scales = [np.nanmedian(gaps, axis=0), np.nanmax(gaps, axis=0), np.nanmax(np.abs(known), axis=0)]
    return np.select([scale > 0 for scale in scales], scales, 1.0)


def opened(call: Call, x: np.ndarray, y: np.ndarray) -> Books:
    """The books after some first points, whose values show the scale of each. Every run begins with those."""
    task, particles = call.task, call.method.particles
    books = Books(_variation(y), Ledger.of(x[:0], y[:0], np.asarray(task.c_upper)), np.zeros((0, y.shape[1] - task.m)))
    charged(call, books, x, y)
    run = evolution.start(task, particles, books.variation)
    seen = evolution.members(call.banded(books), run.weight, x.T, y.T, np)
    slots = np.resize(np.argsort(seen.v, kind="stable")[: max(np.sum(seen.v < np.inf), 1)], 2 * CAPACITY)
    run = run._replace(archives=Members(*(constant(own[..., slots], task.dtype) for own in seen)))
    runs = repeated(run, len(call.streams))
    children = [random_points(task, np.random.default_rng([*stream, 1]), particles).T for stream in call.streams]
    books.runs = runs._replace(stream=call.streams, children=np.stack(children).astype(task.dtype))
    return books
