"""The stages for a model of whole numbers alone: every point, or every neighbour of the points on the front."""

from __future__ import annotations

import numpy as np

from ..task import Task
from .books import Books, Call, Engine, Waits, charged
from .ledger import EVALUATED, SEARCHED

# Our own choices.
AT_ONCE = 4_096  # Points in a job.
MOST_SWAPS = 5_000  # A point with more has only its single steps tried.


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


def _neighbours(task: Task, x: np.ndarray) -> np.ndarray:
    """One step in one variable, and one up with one down."""
    up, down = (np.eye(x.size, dtype=x.dtype)[able] for able in (x < task.upper, x > task.lower))
    swaps = (up[:, None] - down).reshape(-1, x.size) if len(up) * len(down) <= MOST_SWAPS else up[:0]
    return x + np.r_[up, -down, swaps[swaps.any(axis=1)]]


def try_neighbours(call: Call, books: Books, engine: Engine) -> Waits[bool]:
    """Pareto local search (Paquete, Chiarandini and Stützle, 2004): until no point has a neighbour that is better."""
    ledger, found, count = books.ledger, [books.ledger.x[:0]], 0
    rank = ledger.rank.copy()
    for i in np.flatnonzero(rank == EVALUATED):
        if count < AT_ONCE:
            found.append(_neighbours(call.task, ledger.x[i]))
            rank[i], count = SEARCHED, count + len(found[-1])
    if not len(x := np.unique(np.concatenate(found), axis=0)[: call.left(books)]):
        books.cut_short |= count > 0
        return True
    y = yield from engine.values(x)
    books.ledger = ledger._replace(rank=rank)
    charged(call, books, x, y)
    return False
