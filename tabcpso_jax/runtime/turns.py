"""The opening's turns, each on a thread of its own, and the checks of its best point before it may end a call.

This imports SciPy, which a search that does not open need not wait for.
"""

from __future__ import annotations

import contextlib
import math
import time
from collections.abc import Iterator
from concurrent.futures import Future, wait
from typing import Any, Literal

import jax
import numpy as np

from ..core.incumbent import BEST
from ..core.opening.model import Meter
from ..core.opening.move import Turn
from ..core.opening.pool import Call, Pool, taken
from ..core.opening.record import record
from ..core.ranking import Rank
from ..core.task import Task
from ..problem.tracing import Traced
from . import programs, runaway, strategy, watchdog
from .options import Options
from .outlines import outline_of

End = Literal["settled", "spent", "left"]
STEP_SECONDS = 0.25  # Estimated. A callback is called this often, and at each gain.


class Turns:
    """They fill in the `incumbents`, an `Incumbent` in NumPy with one row a run."""

    def __init__(self, pool: Pool, traced: Traced, options: Options, incumbents: Any) -> None:
        self.pool, self._traced, self._options, self._incumbents = pool, traced, options, incumbents
        self._budget = strategy.opening_budget(options, pool.outline.task, pool.outline.system is not None)
        self._under_way: tuple[Meter, Future[Turn]] | None = None

    @staticmethod
    def of(traced: Traced, task: Task, data: list[Any], options: Options, incumbents: Any, first: bool) -> Turns | None:
        """None if the model cannot open. They come `first`, or else only fill the wait for a compile."""
        with programs.scope(options.dtype, options.devices[0]):
            if (found := outline_of(traced, task, data, options.devices[0])) is None:
                return None
        alone = first and found.system is not None and strategy.stays_open(task, found.system.entries)
        call = Call(
            options.seeds, traced.spec.x0, float(task.target), strategy.allowance(task), alone, options.self_stop
        )
        return Turns(Pool(found, call), traced, options, incumbents)

    @contextlib.contextmanager
    def _scope(self) -> Iterator[None]:
        with programs.scope(self._options.dtype, self._options.devices[0]), np.errstate(all="ignore"):
            yield

    def begin(self, limit: float) -> End | None:
        """The next turn, unless one is under way; or else say how the opening has ended."""
        if self._under_way is not None:
            return None
        meter = Meter(deadline=time.perf_counter() + limit)
        with np.errstate(all="ignore"):
            verdict, turn, move = self.pool.upcoming(meter, self._incumbents)
        meter.budget = self._budget - int(self._incumbents.evals[turn.run]) - 1
        spent = meter.budget < 2 * turn.outline.task.n + 20
        if verdict == "settled" or (verdict == "far" and self._options.self_stop and self._runs_away(turn)):
            return "settled"
        if verdict != "open" or move is None or spent:
            return "spent" if spent else "left"
        self._under_way = meter, watchdog.started(self._scope()(lambda: taken(turn, move)))
        return None

    def awaited(self, seconds: float) -> bool:
        """Take in the turn if it ends within so long, and say whether a callback should hear of it."""
        if self._under_way is None or not wait([self._under_way[1]], seconds).done:
            return False
        (_, call), self._under_way, before = self._under_way, None, self.pool.books
        books = self.pool.books = call.result().books
        record(self._incumbents, call.result())
        gained = before.beaten_by(Rank(*books.best)) or not before.turns
        return gained or books.seconds // STEP_SECONDS > before.seconds // STEP_SECONDS

    def stop(self) -> None:
        """End the turn that is under way. One that is inside a library is left to end by itself."""
        if self._under_way is not None:
            self._under_way[0].deadline = -math.inf
            with contextlib.suppress(KeyboardInterrupt):
                if wait([call := self._under_way[1]], watchdog.GRACE_SECONDS).done and not call.exception():
                    self.awaited(0)

    def _runs_away(self, turn: Turn) -> bool:
        """Whether a few points beyond the best show that the model is unbounded."""
        model, x, f = turn.outline.model, turn.books.best_x, turn.books.best[1]
        model.meter.budget = math.inf
        with self._scope():
            slopes, probes = model.jacobian(x), runaway.probed(self._traced.spec.space, x, f, self._options.dtype)
            seen = runaway.answered(probes, lambda at: model.judged(at, model.values(at), slopes).rank)
        record(self._incumbents, turn)
        return bool(seen)

    def confirmed(self) -> bool:
        """Whether the user's own functions agree on the best point."""
        best, spec = self._incumbents, self._traced.spec
        if best.rank[run := int(np.lexsort(best.rank[:, BEST].T[::-1])[0]), BEST, 0] > 0:
            return True
        with contextlib.suppress(Exception), np.errstate(all="ignore"), jax.default_device(self._options.devices[0]):
            y, layout = spec.at(spec.space.from_search(best.x[run, BEST]))
            y, own = spec.signed(self._traced.layout.arranged(y, layout)), best.y[run, BEST]
            allowed = 0.0 if best.bands is None else best.bands.kept.band[run, BEST]
            same = abs(y[0] - own[0]) <= self.pool.books.agreement(own[0]) + 1e3 * best.noise[run, 0]
            return bool(same and np.all(self.pool.outline.model.over(y) <= allowed))
        return False
