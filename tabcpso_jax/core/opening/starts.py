"""Moves that begin at a point: local searches from the user's and from random ones, and trying every whole point."""

from __future__ import annotations

import numpy as np

from .. import incumbent, ranking
from .interior_point import FIRST_MU
from .model import EPS, Model, Point
from .move import Turn
from .outline import Outline

# Our own choices.
SAMPLE_SECONDS, FEWEST, MOST = 2e-3, 10, 1_000  # A sample's time; and its points.
SHRUNK, DECADES = 0.25, 3  # The share of the samples that are drawn in towards 0, and by up to how much.
PINNED = 1e-3  # In units. A variable that the linear rows leave so little room need not move.
MOVED = 1e-9  # In lengths. A search that has not moved a variable so far has seen no slope in it.
ENUMERATION_SECONDS, AT_ONCE = 0.5, 4_096
MU_DECADES, HOP_MU = 2, 1e-2  # A search draws its first mu from so many decades; and a hop's is this share of that.
HOP_SHARES, SMALL_HOP_SHARES = (0.01, 0.3), (0.3, 1.5)  # Of the variables that a hop draws again.
SAME_INTEGERS, MOST_MOVED = 0.4, 4  # The share of hops that keep the integers; and how many the others move.
ASSIGNMENTS, NUMBERS = 400, 1_000_000  # That those choose from; and entries that so many may have.
FURTHER, NEARER, LEAST_REACH, WIDE_POWER = 1.25, 0.1, 0.02, 3  # Of the share of the box that starts are drawn from.
NEARLY = 1e-9  # A bound from enumeration counts a point that misses a constraint by this share of its largest value.


def _point_seconds(model: Model) -> float:
    """To make, evaluate and rank one more point of a batch."""
    return model.functions.point_seconds + 2e-8 * (model.lower.size + model.c_lower.size)


def _ranks(turn: Turn, x: np.ndarray) -> ranking.Rank:
    y = turn.outline.model.values(x).T
    return ranking.rank(y[:, 0], turn.outline.model.over(y), np)


def drawn(turn: Turn, choosy: bool) -> np.ndarray:
    """A random point at which the model has values; or if `choosy`, the best of many, which a narrow well needs."""
    outline = turn.outline
    each = _point_seconds(outline.model)
    x = outline.drawn(turn.rng, int(np.clip(SAMPLE_SECONDS / each, FEWEST, MOST)) if choosy else FEWEST)
    if turn.rng.random() < SHRUNK:  # Bounds are often far wider than the answer.
        nearest = np.where(outline.model.log | outline.model.integer, x.T, np.clip(0, *outline.box[:, : len(x)])).T
        x = nearest + (x - nearest) * 10 ** (-DECADES * turn.rng.random())
    violation, f = _ranks(turn, x)
    if not turn.books.spread and (finite := f[f < np.inf]).size:
        turn.books.spread = float(np.median(np.abs(finite - np.median(finite))))
    return x[:, np.lexsort((f, violation))[0] if choosy else np.argmax(violation < np.inf)]


def _mu(turn: Turn) -> float:
    """A strong barrier leads every start to the same place, and a weak one is slow and may fail."""
    reach = turn.books.reach
    return FIRST_MU * 10 ** (1 - reach - MU_DECADES * reach * turn.rng.random())


def _drawn_in(outline: Outline, x: np.ndarray, reach: float) -> np.ndarray:
    """Towards the user's start, or else the middle of the box. A variable with no range to go by is drawn in more."""
    task, wide = outline.task, outline.widths[: x.size] == np.inf
    centre = task.x0[0] if len(task.x0) else np.where(wide, task.home, (task.lower + task.upper) / 2)
    centre = np.where(outline.model.log, np.exp(centre), centre)
    return centre + (x - centre) * np.where(wide, reach**WIDE_POWER, reach)


def _reassigned(turn: Turn) -> np.ndarray | None:
    """The best point with a few integers moved by a unit, to an untried assignment that their linear rows allow."""
    model, rows, rng, books = turn.outline.model, turn.outline.form.rows, turn.rng, turn.books
    whole, columns = np.flatnonzero(model.integer), np.arange(min(ASSIGNMENTS, NUMBERS // model.lower.size))
    trials = np.repeat(books.best_x[:, None], columns.size, axis=1)
    for count in range(MOST_MOVED):
        at, step = rng.choice(whole, columns.size), rng.choice([-1, 1], columns.size) * (columns % MOST_MOVED >= count)
        inside = np.clip(moved := trials[at, columns] + step, *model.box[:, at])
        trials[at, columns] = np.clip(np.where(inside == moved, moved, moved - 2 * step), *model.box[:, at])
    own = np.flatnonzero(abs(rows.matrix) @ turn.outline.smooth.free == 0)
    c, tried = (rows.matrix[own][:, : len(trials)] @ trials).T, {each.tobytes() for each in books.tried}
    allowed = trials.T[np.all(np.abs(c - np.clip(c, rows.low[own], rows.high[own])) <= NEARLY, axis=1)]
    if (found := next((x for x in allowed if x[whole].tobytes() not in tried), None)) is not None:
        books.tried = [*books.tried, found[whole]]
    return found


def hopped(turn: Turn) -> tuple[np.ndarray, Point]:
    """As `Turn.search`, from the best point with some of its variables changed (Wales and Doye, 1997)."""
    outline, best, whole = turn.outline, turn.books.best_x, turn.outline.model.integer
    if not whole.any() or turn.rng.random() < SAME_INTEGERS or (start := _reassigned(turn)) is None:
        share = np.exp(turn.rng.uniform(*np.log(HOP_SHARES if outline.large else SMALL_HOP_SHARES)))
        start = np.where(~whole & (turn.rng.random(best.size) < share), drawn(turn, False), best)
    return turn.search(outline.lifted(start), _mu(turn) * (1.0 if whole.any() else HOP_MU))


def _tells(turn: Turn, start: np.ndarray, point: Point) -> bool:
    """Whether a search's end is evidence: it has converged, and has felt every variable."""
    outline = turn.outline
    read = outline.algebra is None or outline.algebra.pattern.sum(axis=0)[: start.size] > 0
    unmoved = np.abs(point.x - start) <= MOVED * outline.model.lengths(start)
    roomy = np.diff(outline.box[:, : start.size], axis=0)[0] > PINNED * outline.model.units(start)
    return point.rank.violation == 0 and turn.converged and not np.any(unmoved & read & roomy)


def from_anywhere(turn: Turn) -> None:
    """A local search from a random point."""
    outline, books = turn.outline, turn.books
    books.ends = [*books.ends, np.inf]
    start = drawn(turn, turn.rng.random() < 0.5)
    start = _drawn_in(outline, start, books.reach) if books.reach < 1 else start
    point = turn.search(outline.lifted(start), _mu(turn))[1]
    if outline.large:  # In many variables, a far start may never find feasible ground.
        factor = FURTHER if point.rank.violation == 0 and turn.converged else NEARER
        in_vain = factor < 1 and books.reach == LEAST_REACH and books.best[0] > 0
        books.reach = 1.0 if in_vain else min(max(books.reach * factor, LEAST_REACH), 1.0)
    if point.rank.violation > 0:
        turn.offer(start)
    if _tells(turn, start, point):
        books.ends = [*books.ends[:-1], point.rank.f]


def from_given(x0: np.ndarray, turn: Turn) -> None:
    """A local search from the best of the user's points, one a row."""
    violation, f = _ranks(turn, x0.T)
    turn.offer(start := x0[np.lexsort((f, violation))[0]])
    drawn(turn, False)
    if turn.outline.descends:
        point = turn.search(turn.outline.lifted(start))[1]
        if turn.outline.large and not turn.outline.model.integer.any() and point.rank.violation == 0 and turn.converged:
            turn.books.ends = [point.rank.f]  # Its searches are too dear to leave one uncounted.


def enumerable(turn: Turn) -> bool:
    """Whether every variable is whole, and all the points are quick to try."""
    model, (low, high) = turn.outline.model, turn.outline.box[:, : turn.outline.task.n]
    most = min(ENUMERATION_SECONDS / _point_seconds(model), int(turn.outline.task.budget) / 2)
    return turn.outline.algebra is not None and not model.free.any() and np.prod(high - low + 1) <= most


def enumerate_all(turn: Turn) -> None:
    """Try every point. One that is feasible but for rounding counts towards the bound, since the user's may differ."""
    model, (low, high) = turn.outline.model, turn.outline.box[:, : turn.outline.task.n]
    counts, bound, leaders = (high - low + 1).astype(int), np.inf, []
    strides, total = np.cumprod(counts) // counts, int(np.prod(counts))
    turn.books.enumerated = True
    drawn(turn, False)
    for first in range(0, total, AT_ONCE):
        x = low[:, None] + np.arange(first, min(first + AT_ONCE, total)) // strides[:, None] % counts[:, None]
        over = model.over(y := model.values(x).T)
        sizes = np.max(np.abs(y[:, 1:]), axis=0, where=np.isfinite(y[:, 1:]), initial=0.0)
        violation, f = ranking.rank(y[:, 0], over - (model.relative > 0) * incumbent.ROUNDINGS * EPS * sizes, np)
        leaders.append((violation[best := np.lexsort((f, violation))[0]], f[best], x[:, best].tolist()))
        bound = min(
            bound, np.min(f, where=np.all(over <= np.maximum(NEARLY, model.relative) * sizes, axis=1), initial=np.inf)
        )
    turn.offer(np.array(min(leaders)[2]))
    turn.books.bound = max(turn.books.bound, float(bound))
