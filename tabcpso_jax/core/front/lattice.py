"""The stages for a model of whole numbers alone: every point, or every neighbour of the points on the front."""

from __future__ import annotations

import itertools
import math
from typing import Any

import numpy as np

from ..steps import Waits
from ..task import Task
from .books import Books, Call, Engine, charged
from .ledger import EVALUATED, SEARCHED

# Our own choices.
AT_ONCE = 4_096  # Points in a job.
MOST_NEIGHBOURS, MOST_CALLED = 50_000, 5_000  # Of a point; and if they are called from Python.


def size(task: Task) -> float:
    """How many points the box holds."""
    with np.errstate(over="ignore"):
        return np.inf if task.movable.any() else float(np.prod(np.asarray(task.upper, float) - task.lower + 1))


def enumerate_all(call: Call, books: Books, engine: Engine) -> Waits[bool]:
    """Try every point."""
    task, first, total = call.task, books.jobs * AT_ONCE, int(size(call.task))
    counts = np.asarray(task.upper - task.lower + 1, int)
    steps = np.arange(first, min(first + AT_ONCE, total))[:, None] // (np.cumprod(counts) // counts) % counts
    x = np.asarray(task.lower + steps, task.dtype)
    charged(call, books, x, (yield from engine.values(x)))
    return first + AT_ONCE >= total


def _steps(able: np.ndarray, most: int, dtype: Any) -> np.ndarray:
    """Each way to step up to so `most` of the variables that are `able` by 1. The first steps none."""
    sets = [own for count in range(most + 1) for own in itertools.combinations(np.flatnonzero(able), count)]
    steps = np.zeros((len(sets), able.size), dtype)
    steps[np.repeat(np.arange(len(sets)), [*map(len, sets)]), [*itertools.chain(*sets)]] = 1
    return steps


def _neighbours(task: Task, x: np.ndarray, most: int) -> np.ndarray:
    """With so many steps up and as many down; or fewer, if there would be too many; or with one step in all."""
    able = np.asarray(x < task.upper), np.asarray(x > task.lower)
    room = MOST_NEIGHBOURS if task.costly is None else MOST_CALLED
    while most and math.prod(sum(math.comb(own.sum(), i) for i in range(most + 1)) for own in able) > room:
        most -= 1
    up, down = (_steps(own, most or 1, x.dtype) for own in able)
    steps = (up[:, None] - down).reshape(-1, x.size) if most else np.r_[up, -down]
    return x + steps[steps.any(axis=1)]


def try_neighbours(most: int, call: Call, books: Books, engine: Engine) -> Waits[bool]:
    """Pareto local search (Paquete, Chiarandini and Stützle, 2004): until no point has a neighbour that is better."""
    ledger, found, count = books.ledger, [books.ledger.x[:0]], 0
    rank = ledger.rank * (books.jobs > 0)
    for i in np.flatnonzero(rank == EVALUATED):
        if count < AT_ONCE:
            found.append(_neighbours(call.task, ledger.x[i], most))
            rank[i], count = SEARCHED, count + len(found[-1])
    if not len(x := np.concatenate(found)[: call.left(books)]):
        books.cut_short |= count > 0
        return True
    y = yield from engine.values(x)
    books.ledger = ledger._replace(rank=rank)
    charged(call, books, x, y)
    return False
