"""The search of a front, as stages that each take short jobs until they are done.

The runs evolve apart, and all that they find goes to one ledger. Local searches find the ends, close the gaps that are
not real, and at last put each point in its place. Only counts decide what comes next, so a seed repeats.
"""

from __future__ import annotations

import copy
import functools
from collections.abc import Callable

import numpy as np

from ..steps import Waits
from . import aims, epochs, lattice, spread, survey
from . import ledger as ledgers
from .books import Books, Call, Engine
from .ledger import PLACED, Ledger

ENDED = "ended"
ENUMERATED_CALLS = 5_000  # Our own choice. With no budget, a model that is called from Python gets so many that way.

Stage = Callable[[Call, Books, Engine], bool | Waits[bool]]  # One job. It says whether the stage is done.


def enumerates(call: Call) -> bool:
    """Whether every point is tried."""
    room, dear = call.budget - max(call.method.particles, len(call.task.x0)), call.task.costly is not None
    return lattice.size(call.task) <= min(room, ENUMERATED_CALLS if dear and call.task.self_stop else np.inf)


def stages(call: Call) -> dict[str, Stage]:
    """In their order, by the names that a checkpoint holds."""
    if enumerates(call):
        return {"enumerate": lattice.enumerate_all}
    if call.method.local is None:
        return {"evolve": epochs.evolve}
    if not call.descends:
        return {
            "evolve first": epochs.evolve_first,
            "neighbours first": functools.partial(lattice.try_neighbours, 1),
            "evolve": epochs.evolve,
            "neighbours": functools.partial(lattice.try_neighbours, 1),
            "further": functools.partial(lattice.try_neighbours, 2),
        }
    return {
        "evolve first": epochs.evolve_first,
        "survey first": survey.survey_first,
        "evolve": epochs.evolve,
        "survey": survey.survey,
        "place": survey.place,
        "probe again": survey.probe_again,
        "place again": survey.place_again,
    }


def _begin(call: Call, books: Books, stage: str) -> None:
    books.stage, books.jobs, books.hops, books.began = stage, 0, 0, call.spent(books)


def reopened(call: Call, books: Books) -> Books:
    """For a larger budget. A search that is past its last evolution goes back to it."""
    books, own = copy.copy(books), stages(call)
    if books.stage not in ("", *list(own)[:3]):
        _begin(call, books, "evolve" if "evolve" in own else "enumerate")
        books.waiting, books.ledger = None, books.ledger._replace(rank=books.ledger.rank.clip(max=ledgers.SEARCHED))
    books.cut_short = False
    return books


def job(call: Call, books: Books, engine: Engine) -> Waits[Books]:
    """The books after the next job. Those that it is given stay as they are."""
    books, own = copy.copy(books), stages(call)
    if books.waiting is not None:
        yield from survey.descend(call, books, engine)
        return books
    done = own[books.stage](call, books, engine) if books.stage else True
    if done if isinstance(done, bool) else (yield from done):
        names = ["", *own, ENDED]
        _begin(call, books, names[names.index(books.stage) + 1])
    else:
        books.jobs += 1
    return books


def chosen(call: Call, books: Books, ledger: Ledger) -> Ledger:
    """The points of this `ledger` to return: those that have been placed, and others where those leave room."""
    if not (ledger.rank == PLACED).any():
        ledger = ledgers.trusted(ledger, books.variation) if call.descends else ledger
        return ledger.part(spread.even(ledgers.scaled(ledger, books.variation), call.points)) if ledger.size else ledger
    known = aims.outline(ledger, books.variation, books.tried, call.points)
    places, kept = spread.shadows(known.f), aims.distinct(known)[: call.points]
    return aims.one_sided(known).part(spread.farthest(places, kept, call.points, aims.SAME_PLACE * known.spacing))
