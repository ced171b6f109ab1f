"""The stages in which the runs evolve. A job is an epoch: as many generations as a run's log holds."""

from __future__ import annotations

import numpy as np

from ..arrays import full
from ..steps import GENERATION, Waits
from . import evolution, ranking, spread, survey
from . import ledger as ledgers
from .books import Books, Call, Engine, charged

# Tuned by trial.
FIRST_SHARE = 0.15  # Of a budget, at least, for the first evolution.
# With no budget, an evolution ends after so many generations, and a third of all, without this gain in spans.
PATIENCE, INFEASIBLE_PATIENCE, GAIN = 100, 400, 1e-3
FINER = 0.1  # The share of that which counts, where no local search will follow.
VIOLATION_GAIN = 1e-2  # Or with no feasible point, without this share of the least violation.
NEARLY = 1e-3  # A weighted violation that local searches are left to mend, as that of an equality.
DIRECTIONS, SLIGHT = 100, 1e-3  # In which progress is measured; and the least weight in one.


def _standing(books: Books, ideal: np.ndarray, span: np.ndarray) -> float:
    """The R2 indicator (Hansen and Jaszkiewicz, 1998); or with no feasible point, the violation's logarithm."""
    if not books.ledger.size:
        return float(np.log(min(books.nearest[2], 1e300))) * GAIN / VIOLATION_GAIN
    worst: np.ndarray = np.array(-np.inf)
    for own, weights in zip(((books.ledger.f - ideal) / span).T, ranking.directions(span.size, DIRECTIONS).T):
        worst = np.maximum(worst, (weights[:, None] + SLIGHT) * own)
    return float(np.min(worst, axis=1).mean())


def _stalled(call: Call, books: Books) -> bool:
    generation, feasible = int(books.runs.generation[0]), books.ledger.size > 0
    if call.descends and not feasible and books.nearest[2] < NEARLY:
        return generation >= PATIENCE
    alike, gain = books.mark and feasible == bool(books.mark[1].size), GAIN if call.descends else FINER * GAIN
    if not alike or _standing(books, *books.mark[1:3]) < books.mark[3] - gain:
        frame = ledgers.frame(books.ledger, books.variation) if feasible else (np.zeros(0), np.zeros(0))
        books.mark = [generation, *frame, _standing(books, *frame)]
    return generation - books.mark[0] >= max(PATIENCE if feasible else INFEASIBLE_PATIENCE, generation // 3)


def _with_guests(books: Books) -> evolution.Run:
    """The runs, with the ends of some local searches in the place of half their children."""
    runs, ledger = books.runs, books.ledger.part(books.ledger.rank > 0)
    if not ledger.size:
        return runs
    guests = ledger.x[spread.even(ledgers.scaled(ledger, books.variation), runs.children.shape[2] // 2)]
    (children := runs.children.copy())[:, :, : len(guests)] = guests.T
    return runs._replace(children=children)


def _epoch(call: Call, books: Books, engine: Engine, until: float) -> Waits[bool]:
    """Whether so many evaluations have been spent, or a call with no budget gains no more."""
    runs, task = books.runs if books.jobs else _with_guests(books), call.banded(books)
    count, kept, rows, particles = runs.log.shape
    books.mark = books.mark if books.jobs else []
    if (generations := int(min(kept, (until - call.spent(books)) // (count * particles)))) <= 0:
        books.cut_short = True
        return True
    before = int(runs.generation[0])
    runs = runs._replace(phase=full(count, GENERATION, np.int32), until=runs.generation + generations)
    books.runs = yield from engine.evolved(task, runs)
    log = books.runs.log[:, (before + np.arange(generations)) % kept].swapaxes(2, 3).reshape(-1, rows)
    charged(call, books, log[:, : task.n], log[:, task.n :])
    return bool(task.self_stop) and _stalled(call, books)


def evolve_first(call: Call, books: Books, engine: Engine) -> Waits[bool]:
    """For half of what the final points will leave."""
    return _epoch(call, books, engine, max(FIRST_SHARE * call.budget, (call.budget - survey.reserve(call, books)) / 2))


def evolve(call: Call, books: Books, engine: Engine) -> Waits[bool]:
    """For all that the later stages will leave."""
    later = survey.SHARE * call.budget + survey.reserve(call, books)
    return _epoch(call, books, engine, call.budget - later * (call.method.local is not None))
