"""A front's search under way: its first points, its jobs in turn, and the checks with which it ends."""

from __future__ import annotations

import copy
import dataclasses
from typing import Any

import jax
import numpy as np

from ...core.arrays import constant
from ...core.front import batches, evolution, schedule, spread
from ...core.front import ledger as ledgers
from ...core.front.books import Books, Call, judged, opened
from ...core.front.ledger import Ledger
from ...core.front.projection import Aim
from ...core.ranking import Rank
from ...core.steps import Waits
from ...core.task import random_points
from ...io.formats import plain
from ...problem.layout import Layout
from ...problem.spec import Spec
from .. import machine, runaway, snapshot, strategy
from ..jobs import JobSearch
from ..options import Options
from ..task import make_task, streams
from .called import Called
from .compiled import Compiled

# Our own choices.
MOST_FAILED = 1_000  # First points, after which a model that has given no value is given up.
REPEATED, RUNAWAY_CALLS = 2, 24  # Calls that are kept back: to see that values repeat, and to look beyond each end.
_RECORDS = {"ledger": Ledger, "waiting": Aim, "learnt": batches.Learnt}


class FrontSearch(JobSearch):
    """For so many points."""

    def __init__(self, spec: Spec, options: Options, count: int) -> None:
        super().__init__(spec, options)
        self.count = count
        self.books: Books | None = None
        self.flaw = self.said = ""  # Why the front is no success, whatever its points.
        self.call = self._call(self.traced and self.traced.layout)
        task, method = self.call[:2]
        self.engine = (
            Compiled(self.traced, task, method, options) if self.traced else Called(spec, task, method, options)
        )

    def _call(self, layout: Layout | None) -> Call:
        """For the objectives and constraints of this layout, if they are known."""
        spec, options, runs, device = self.spec, self.options, len(self.options.seeds), self.options.devices[0]
        if layout is not None and layout.k < 2:
            raise ValueError("fun returned one objective, but a front needs at least two. For one, use tabc.minimize.")
        kept = REPEATED * (not spec.jit) + RUNAWAY_CALLS * (layout.k if layout else 0) * int(spec.space.missing.any())
        own, budget = spec if layout else spec.without_tolerances(), options.budget - min(kept, options.budget // 10)
        task = make_task(own, layout or Layout(), options.dtype, budget, None, options.self_stop)
        method, width = strategy.for_front(options.method, task, runs, device.platform if spec.jit else "cpu")
        machine.check_size(method, task, runs, max(runs, width), device)
        return Call(task, method, streams(options.seeds), self.count, width)

    @property
    def charged(self) -> int:
        """See `Driven`."""
        return self.call.spent(self.books) if self.books else self.engine.counts(0, 0, 0, 0)[0]

    @property
    def particulars(self) -> dict[str, Any]:
        """See `Driven`."""
        return {"method": "pareto", "points": self.count, "maximize": plain(self.spec.senses) or self.spec.sign < 0}

    def standing(self) -> tuple[float, str] | None:
        """See `Driven`."""
        if self.books is None:
            return None
        size = min(self.books.ledger.size, self.count)
        found = f"{size} point{'s' * (size > 1)} on the front" if size else "no feasible point yet"
        return 1.0 if self._ended else self.charged / self.options.budget, found

    def _open(self) -> Waits[None]:
        """Evaluate the user's points and some random ones, and more until one has values."""
        task, particles, rng = self.call.task, self.call.method.particles, np.random.default_rng(self.call.streams[0])
        x = np.asarray(task.x0)
        for total in range(particles, MOST_FAILED + particles, particles):
            new = random_points(task, rng, max(min(total, self.call.budget) - len(x), 0)).astype(task.dtype)
            x = np.r_[x, self.engine.inside(new)]
            y = yield from self.engine.values(x)
            if self.layout.k:
                break
        else:
            self.flaw, self._ended = "failed", True
            return
        self.call = self._call(self.layout)
        books = opened(self.call, x, y)
        if len(x) + REPEATED <= self.options.budget:
            yield from self.refuse_noise(books.nearest[0], books.nearest[1], books.variation)
        self.books = books

    def _runs_away(self, books: Books, end: int, objective: int) -> Waits[str]:
        """What some calls beyond an end of the front show of a limit to its objective."""
        space, ledger, task, rank = self.spec.space, books.ledger, self.call.banded(books), None
        x, f, k = space.from_search(ledger.x[end]), ledger.f[end, objective], self.layout.k
        if (seen := runaway.overflowing(space, f, task.dtype)) or not space.missing.any():
            return seen
        probes = runaway.probed(space, x, f, task.dtype)
        while isinstance(point := runaway.resumed(probes, rank), np.ndarray):
            if self.call.spent(books) + REPEATED >= self.options.budget:
                return runaway.at_the_end(space, x, task.dtype)
            z = np.asarray(space.to_search(point), task.dtype)[None]
            y, books.points = (yield from self.engine.values(z)), books.points + 1
            rank = Rank(evolution.members(task, 1 / books.variation[k:], z.T, y.T, np).v[0], y[0, objective])
        return point

    def _close(self, books: Books) -> Waits[None]:
        """See that the front has ends, and that its values still hold."""
        books, ledger, flaw, said = copy.copy(books), books.ledger, "", ""
        for objective, end in enumerate(spread.ends(ledgers.scaled(ledger, books.variation)) if ledger.size else ()):
            if not flaw and (seen := (yield from self._runs_away(books, end, objective))):
                flaw, said = (
                    "unbounded",
                    seen.replace("The objective", f"The objective {self.layout.objectives[objective]}"),
                )
        if (
            not self.spec.jit
            and self.spec.noisy is None
            and ledger.size
            and self.charged + REPEATED <= self.options.budget
        ):
            middle = ledger.part(np.argsort(ledger.f[:, 0])[ledger.size // 2])
            if not (yield from self.repeats(middle.x, np.r_[middle.f, middle.c], books.variation)):
                flaw, said = "unconfirmed", "A point of it gave other values when it was called again."
        self.books, self.flaw, self.said, self._ended = books, flaw, said, True

    def _next_job(self) -> Waits[None]:
        if self.books is None:
            yield from self._open()
        elif self.books.stage == schedule.ENDED:
            yield from self._close(self.books)
        else:
            self.books = yield from schedule.job(self.call, self.books, self.engine)
        if self.books is not None:
            self.engine.forget(self.books.ledger.x)

    def current(self) -> Books | None:
        """The books, with the calls of a job that has not ended."""
        if self._ended or not len((calls := self.engine.calls_kept())[0]):
            return self.books
        x, y = calls[0], calls[1].astype(self.options.dtype)
        if self.books is None:
            self.call = self._call(self.layout) if self.layout.k > 1 else self.call
            return opened(self.call, x, y) if self.layout.k > 1 else None
        judged(self.call, books := copy.copy(self.books), x, y)
        return books

    def samples(self) -> list[Any]:
        """The least violating point in the search form, its values, and their variation."""
        books = self.current()
        return [*books.nearest[:2], books.variation] if books and books.nearest[2] < np.inf else []

    def export(self) -> dict[str, Any]:
        """The books by name, and the calls that a model from Python has had since."""
        books: Any = self.books and {entry.name: getattr(self.books, entry.name) for entry in dataclasses.fields(Books)}
        if books:
            books |= {name: books[name] and books[name]._asdict() for name in _RECORDS}
            books["runs"] = {name: own for name, own in snapshot.by_name(books["runs"]).items() if name != "log"}
        return {"books": books, "calls": self.engine.export(), "ending": [self._ended, self.flaw, self.said]}

    def restore(self, saved: dict[str, Any], larger_budget: bool) -> None:
        """Go on from what `export` gave. A model that never gave a value begins afresh."""
        if saved["ending"][1] == "failed":
            return
        self.engine.restore(saved["calls"])
        if (stored := saved["books"]) is None:
            return
        self.call = self._call(self.layout)
        stored = stored | {name: stored[name] and record(**stored[name]) for name, record in _RECORDS.items()}
        blank = evolution.start(self.call.task, stored["runs"]["children"].shape[2], stored["variation"])
        arrays = stored["runs"] | {"log": constant(np.repeat(blank.log[None], len(self.options.seeds), axis=0))}
        runs = jax.tree.unflatten(jax.tree.structure(blank), [arrays[name] for name in snapshot.by_name(blank)])
        self.books = Books(**stored | {"runs": runs})
        if larger_budget:
            self.books = schedule.reopened(self.call, self.books)
        else:
            self._ended, self.flaw, self.said = saved["ending"]
