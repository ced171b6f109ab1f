"""The stages of local searches. Each job orders some, or says that its stage is done; `descend` then makes them."""

from __future__ import annotations

import jax
import numpy as np

from ..steps import Waits
from . import aims, batches, spread
from . import ledger as ledgers
from .books import Books, Call, Engine, entered, judged
from .ledger import PLACED, SEARCHED
from .projection import Aim

# Tuned by trial.
SHARE, RESERVE = 0.15, 0.85  # Of a budget, for a survey; and of the usual search's cost, for each final point.
FEWEST_ITERATIONS, MOST_ITERATIONS = 3, 40  # Of a local search, which gets one more for each variable.
FAIR, OF_WHAT_IS_LEFT = 1.5, 0.1  # Times its share of the budget that a final search may take; and what another may.
COARSE, FINE = 5, 2  # The spacings that the first survey leaves bare, and that the later ones do.
STARTS, FEWEST_POINTS = 2, 20  # Random ones for each end; and points that a survey is to find, whatever it costs.
PROBINGS, HOPS, HOPPERS, PLACINGS = 20, 3, 8, 4  # Rounds of a stage; and the searches in a round of hops.


def reserve(call: Call, books: Books) -> float:
    """The evaluations that the final points are expected to need."""
    return RESERVE * call.search_cost(books) * call.points * call.descends


def descend(call: Call, books: Books, engine: Engine) -> Waits[None]:
    """Make a batch of the `waiting` searches. One that runs out of evaluations gives its best point."""
    task, waiting, left = call.task, len(books.waiting.x), call.left(books)
    fewest, most = (count * call.iteration_cost for count in (FEWEST_ITERATIONS, MOST_ITERATIONS + task.n))
    if not (count := min(call.width, waiting, left // fewest)):
        books.waiting, books.cut_short = None, True
        return
    fair = left * (FAIR / waiting if books.waiting_rank == PLACED else OF_WHAT_IS_LEFT / count**0.5)
    aim = Aim(*(np.resize(own[:count], (call.width, *own.shape[1:])) for own in books.waiting))  # type: ignore[arg-type]
    searches = batches.batch(task, aim, count, int(min(max(fair, fewest), left / count, most)), books.learnt)
    ended = jax.tree.map(lambda leaf: leaf[:count], (yield from engine.searched(task, searches)))
    books.waiting = Aim(*(own[count:] for own in books.waiting)) if count < waiting else None
    books.points, books.jacobians = books.points + int(ended.points.sum()), books.jacobians + int(ended.jacobians.sum())
    books.failed, books.learnt = books.failed + int(ended.failed.sum()), batches.learnt(ended, books.learnt)
    if books.waiting_usual:
        books.searches, books.searches_evals = books.searches + count, books.searches_evals + left - call.left(books)
    new, missed = batches.outcome(task, ended)
    entered(call, books, new._replace(rank=np.full(new.size, books.waiting_rank)))
    judged(call, books, *missed)


def _ordered(books: Books, aim: Aim | None, most: int, rank: int = SEARCHED, usual: bool = True) -> bool:
    """Put so many of these searches in waiting. With none to make, the stage is done."""
    if aim is not None and most > 0 and len(aim.x):
        books.waiting, books.waiting_rank, books.waiting_usual = Aim(*(own[:most] for own in aim)), rank, usual
    return books.waiting is None


def _outline(call: Call, books: Books) -> aims.Outline:
    return aims.outline(books.ledger, books.variation, books.tried, call.points)


def _ends(call: Call, books: Books) -> Aim | None:
    """From the best point in each objective, from the best that `arc_s` has, and from some members at random."""
    archives, frame, ledger = books.runs.archives, books.runs.frame, books.ledger
    x, f = (own.swapaxes(1, 2)[archives.v < np.inf] for own in archives[:2])
    if not len(x):
        return None
    k, ideal, span = f.shape[1], frame.ideal[0, 0, :, 0], frame.span[0, 0, :, 0]
    if ledger.size > k:
        ideal, span = ledgers.frame(ledgers.trusted(ledger, books.variation), books.variation)
    own = ledger.x[spread.ends((ledger.f - ideal) / span)] if ledger.size else np.tile(books.nearest[0], (k, 1))
    more = k * STARTS * (1 if ledger.size else 4) * (2 if call.task.self_stop else 1)
    starts = np.r_[own, x[f.argmin(axis=0)], x[call.rng(books).integers(len(x), size=more)]]
    return aims.to_ends(starts, np.arange(len(starts)) % k, ideal, span)


def _probe(call: Call, books: Books, coarser: float, room: int) -> bool:
    """Probe what is bare. When nothing is, hop."""
    if not books.ledger.size or books.jobs > PROBINGS:
        return True
    if len((aim := aims.probes(call.task, known := _outline(call, books), coarser)).x):
        room = max(room, min(call.points, FEWEST_POINTS) - books.ledger.size, 0)
        books.tried = np.r_[books.tried, aim.anchor[:room]]
        return _ordered(books, aim, room)
    if not known.lengths.any() or books.hops >= HOPS:
        return True
    books.hops += 1
    return _ordered(books, aims.hops(call.task, known, HOPPERS, call.rng(books)), room, usual=False)


def _room(call: Call, books: Books, until: float) -> int:
    """How many searches can be made before so many evaluations have been spent."""
    return int((until - call.spent(books)) / call.search_cost(books))


def _survey(call: Call, books: Books, coarser: float, room: int) -> bool:
    """Find the ends, send scouts beside them and between them, return to the ends, and then probe."""
    k = books.tried.shape[1]
    if not books.jobs:
        books.tried = books.tried[:0]
        return _ordered(books, _ends(call, books), max(room // 4, k), usual=False)
    if books.jobs > 2 or not books.ledger.size:
        return _probe(call, books, coarser, room)
    known = _outline(call, books)
    if books.jobs == 2:
        return _ordered(books, aims.back_to_ends(known), k, usual=False)
    aim = aims.scouts(known, max(min(call.points // COARSE, room // 3), k))
    return _ordered(books, aim, len(aim.x))


def survey_first(call: Call, books: Books, _: Engine) -> bool:
    """Coarsely, to give the archives some points that are on the front."""
    return _survey(call, books, COARSE, _room(call, books, books.began + SHARE * call.budget))


def survey(call: Call, books: Books, _: Engine) -> bool:
    """Until the front's length is known."""
    until = max(books.began + SHARE * call.budget / 2, call.budget - reserve(call, books))
    return _survey(call, books, FINE, _room(call, books, until))


def probe_again(call: Call, books: Books, _: Engine) -> bool:
    """With half of what is left."""
    return _probe(call, books, FINE, _room(call, books, (books.began + call.budget) / 2))


def _place(call: Call, books: Books, afresh: bool) -> bool:
    if not books.ledger.size or books.jobs >= PLACINGS:
        return True
    known = _outline(call, books)
    aim, kept = aims.places(call.task, known, call.points, afresh, books.jobs == 1, _room(call, books, call.budget))
    (rank := known.ledger.rank.clip(max=SEARCHED))[kept] = PLACED
    books.ledger = known.ledger._replace(rank=rank)
    return _ordered(books, aim, call.points, PLACED)


def place(call: Call, books: Books, _: Engine) -> bool:
    """Spread the final points evenly, and then make up for any that came to nothing."""
    return _place(call, books, not books.jobs)


def place_again(call: Call, books: Books, _: Engine) -> bool:
    """All of them, if more of the front has come to light."""
    return _place(call, books, not books.jobs and books.ledger.size > 0 and aims.uncovered(_outline(call, books)))
