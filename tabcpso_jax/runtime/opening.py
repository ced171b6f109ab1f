"""A search that opens on the host, and is compiled only if that does not settle it.

A default call opens at once, and hands over by counts. So does one with a budget, if the model is too large for the
compiled search. Any other opens only if its `max_time` is about to run out while it is still compiling. Turns and
compiles go on threads of their own, so that the caller's stays free to stop.
"""

from __future__ import annotations

import dataclasses
import functools
import math
import time
from concurrent.futures import Future
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from ..core import incumbent
from ..core.arrays import repeated
from ..core.incumbent import BEST, BUDGET, CONVERGED, RUNNING, TARGET
from ..core.steps import DONE, PLAN
from ..core.tabc import stages
from . import blas, programs, snapshot, strategy, watchdog
from .batches import CompiledSearch
from .search import Outcome, rows

if TYPE_CHECKING:
    from ..core.opening.pool import Pool
    from .turns import End, Turns

LAST_RESORT = 1.0  # Seconds before the end, or half of the time if that is less, at which a compile is given up.


class OpenedSearch(CompiledSearch):
    """Until the handover its runs have only their incumbents."""

    _turns: Turns | None = None
    _reading: Future[Turns | None] | None = None
    _compiling: Future[None] | None = None
    _opening = _planned = _compiled = _settled = False
    _saved: dict[str, Any] | None = None  # The pool's books, until there is a pool.

    def _plan(self) -> None:
        options, self._plain, able = self.options, self.task, strategy.can_open(self.traced)
        with programs.scope(options.dtype, options.devices[0]):
            self._opening = able and (options.self_stop or strategy.outgrows_band(self.traced, self.task))
        # With a budget, a checkpoint must go on as if the time had not run out.
        self._able = self._opening or (able and options.max_time is not None and options.checkpoint is None)
        first = Outcome(np.array(PLAN, np.int32), np.array(RUNNING, np.int32), incumbent.start(self._plain), None)
        self._first = repeated(first, self._total if self._able else 0)
        if not self._opening:
            self._hand_over()
        if self._able:
            self._place_data()

    def _hand_over(self) -> None:
        """Choose the compiled search, if that is still to do, and give its runs what the opening has found."""
        if not self._planned:
            self._whole |= self._able
            super()._plan()
        if self._first.incumbent.evals.any():
            CompiledSearch.restore(self, self._part(), False)
            begun = self._first.incumbent.evals > 0
            self._rows.incumbent.y[begun, :, 1 + self._plain.m :] = 0.0
        self._opening, self._planned = False, True

    @property
    def _pool(self) -> Pool | None:
        return None if self._turns is None else self._turns.pool

    @property
    def strategy(self) -> strategy.Strategy:
        """What runs."""
        if self._pool is None or not self._pool.books.turns:
            return self._strategy
        return strategy.opened(self._strategy, self._pool.summary, self._pool.structure, self._compiled)

    @property
    def finished(self) -> bool:
        """Whether the opening has settled the call, or every compiled run has ended."""
        return self._settled or (self._compiled and not self._opening and super().finished)

    @property
    def plain_calls(self) -> int:
        """One confirms the opening's best point."""
        ended = self._settled or not self._opening
        return int(ended and self._pool is not None and self._pool.books.best[0] == 0)

    def proof(self, f: float, noise: float) -> tuple[float, bool]:
        """See `Search`."""
        if self._pool is None:
            return super().proof(f, noise)
        bound, proven = self._pool.books.bound, self._pool.proves(f, noise)
        return min(bound, f) if proven else -np.inf if f < bound else bound, proven

    def prepare(self) -> None:
        """Nothing, unless the search cannot open: it then has no point until it is compiled."""
        if not self._able and not self._compiled:
            (super().prepare if self._compiling is None else self._compiling.result)()
            self._compiled = True

    def _read(self) -> Turns | None:
        from ..core.opening.move import Books
        from .turns import Turns

        incumbents, leaves = self._first.incumbent, self.data[0].leaves
        turns = Turns.of(self.traced, self._plain, leaves, self.options, incumbents, not self._planned)
        if turns is not None and self._saved is not None:
            turns.pool.books = Books(**self._saved)
        return turns

    def _adopt(self, turns: Turns) -> None:
        blas.hold(self)  # By now SciPy's is loaded too.
        outline = turns.pool.outline
        self._turns, self.jacobian_fn = turns, (outline.algebra or outline.system) and outline.model.functions.jacobian

    def _end_opening(self, turns: Turns, end: End) -> None:
        runs = self._first
        reached = (runs.incumbent.rank[:, BEST, 0] == 0) & (runs.incumbent.y[:, BEST, 0] <= self._plain.target)
        ends = turns.pool.alone or (end == "settled" and (not self._planned or reached.any()))
        if not turns.confirmed():  # The compiled search must decide.
            runs.incumbent.rank[:], runs.incumbent.y[:], ends = np.inf, np.nan, False
            turns.pool.books.bound, self.jacobian_fn = -np.inf, None
        if ends:
            status = np.where(reached, TARGET, BUDGET if end == "spent" else CONVERGED)
            runs.phase[:], runs.status[:], self._settled = DONE, status, True
        else:
            self._hand_over()

    def _open(self, span: float, limit: float) -> bool:
        """Wait up to `span` for the next turn, and say whether one has been taken that a callback should hear of."""
        self._reading = self._reading or watchdog.started(self._read, awaited=True)
        if self._turns is None and not self._waited(self._reading, span):
            return False
        if (turns := self._reading.result()) is None:
            began, self._able = time.perf_counter(), False
            self._hand_over()
            self.prepare()
            self.late_compile_seconds += time.perf_counter() - began
            return False
        if self._turns is None:
            self._adopt(turns)
        if (end := turns.begin(limit)) is not None:
            self._end_opening(turns, end)
        return turns.awaited(min(max(span, 0), watchdog.GRACE_SECONDS))

    def _await_compile(self, span: float, limit: float) -> None:
        self._compiling = self._compiling or watchdog.started(functools.partial(CompiledSearch.prepare, self), True)
        untried = self._able and self._reading is None and self.options.checkpoint is None
        early = min(LAST_RESORT, (self.options.max_time or 0) / 2) * untried
        if self._waited(self._compiling, min(span, limit - early)):
            self._compiling.result()
            self._compiled = True
        elif untried and min(span, watchdog.GRACE_SECONDS) >= limit - early:
            self._opening = True

    def tick(self, seconds: float | None, limit: float) -> None:
        """Take turns of the opening, wait for the compile, or advance the batches."""
        began, looked = time.perf_counter(), False
        while not self._settled and (self._opening or not self._compiled):
            left = limit - (spent := time.perf_counter() - began)
            span = min(left, math.inf if seconds is None else seconds - spent)
            if span <= 0 and looked:
                return
            looked = True
            if not self._opening:
                self._await_compile(span, left)
            elif self._open(span, left) and seconds is None:
                return
        if not self._settled:
            super().tick(seconds, limit - (time.perf_counter() - began))

    def stop(self, reason: str) -> None:
        """See `Search`."""
        if self._turns is not None:
            self._turns.stop()
        if self._compiled:
            super().stop(reason)

    def outcome(self, stages: bool = True) -> Outcome:
        """Where the runs stand."""
        if not self._opening:
            return super().outcome(stages)
        return Outcome.of(self._first._replace(stages=_no_generations(self._plain, self._total)), stages)

    def _part(self) -> dict[str, Any]:
        begun = self._first.incumbent.evals > 0
        return {"parts": [{"lanes": self._numbers[begun], "runs": snapshot.take(rows(self._first, begun))}]}

    def export(self) -> dict[str, Any]:
        """The runs, which any compiled search can go on from; and the pool's books."""
        books = self._saved if self._pool is None else dataclasses.asdict(self._pool.books)
        return (self._part() if self._opening else super().export()) | {"opening": self._opening, "books": books}

    def restore(self, saved: dict[str, Any], larger_budget: bool) -> None:
        """Go on from what `export` gave, or from a search that did not open."""
        self._saved = saved.get("books") if self._opening else None
        if self._opening and saved.get("opening"):
            snapshot.restore(self._first, saved["parts"][0]["lanes"], saved["parts"][0]["runs"])
            return
        if self._saved is not None and (turns := self._read()) is not None:
            self._adopt(turns)
        self._hand_over()
        super().restore(saved, larger_budget)


def _no_generations(task: Any, runs: int) -> Any:
    return jax.tree.map(lambda leaf: np.broadcast_to(leaf, (runs, *leaf.shape)), stages.start(task))
