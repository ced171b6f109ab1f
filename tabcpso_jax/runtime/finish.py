"""A search in float32, whose runs are then finished in float64 on the CPU with a part of their budget kept back."""

from __future__ import annotations

import contextlib
import time
import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from ..core.arrays import constant
from ..core.bands import Bands
from ..core.incumbent import BEST, BUDGET, CONVERGED, FAR_CLEAR, TARGET, Incumbent
from ..core.steps import DONE, TRIAL
from ..problem.spec import Spec
from .batches import CompiledSearch
from .options import Options
from .search import Outcome
from .strategy import finishes

# Our own choices. The finish takes up to so many iterations and this share of the budget, or is left out.
ITERATIONS, BUDGET_SHARE, FEWEST_ITERATIONS = 60, 0.2, 2
TRIALS = 2  # Of an iteration.
OVERTIME = 0.5  # Seconds that it may add, if `max_time` ends the search.


class _Finisher(CompiledSearch):
    """Its runs begin with a local search from the `starts`, having `spent` some of its budget already."""

    _finishes = True
    starts: np.ndarray
    spent: np.ndarray
    bands: Bands | None

    def _first_state(self, which: np.ndarray) -> Any:
        state = super()._first_state(which)
        state.local.search.trial[:] = np.clip(self.starts[which], self.task.lower, self.task.upper)
        state.incumbent.evals[:] = self.spent[which]
        if self.bands is not None:  # One local search would not show how much a row of integers varies.
            state.incumbent.bands.most[:, : self.layout.size] = self.bands.most[which]
        state.phase[:] = np.where(self.spent[which] < self.task.budget, TRIAL, DONE)
        return state


class FinishedSearch(CompiledSearch):
    """To its callers it is one search. A checkpoint holds only the float32 part, after which the finish is redone."""

    def __init__(
        self, spec: Spec, options: Options, over: tuple[np.ndarray, ...] = (), dropped: np.ndarray | None = None
    ) -> None:
        super().__init__(spec, options, over, dropped)
        task, self._finishing = self.task, False
        iteration = int(task.iteration_cost) + TRIALS
        self._kept = min(ITERATIONS * iteration, int(BUDGET_SHARE * task.budget))
        self._finisher: _Finisher | None = None
        if self._kept >= FEWEST_ITERATIONS * iteration:
            # The user has had the warnings that hold for float32.
            with self._or_no_finish(), warnings.catch_warnings(action="ignore"):
                cpu = tuple(jax.local_devices(backend="cpu")[:1])
                own = replace(self.options, budget=self._kept, dtype=np.dtype(np.float64), devices=cpu)
                self._finisher = _Finisher(spec, replace(own, checkpoint=None), over, dropped)

    @contextlib.contextmanager
    def _or_no_finish(self) -> Iterator[None]:
        """A model may be tied to float32, or too large for the host, and JAX may have been given no CPU."""
        try:
            yield
        except Exception as error:
            cause, self._finisher = f"{type(error).__name__}: {error}".splitlines()[0], None
            self.notes.append(f"The runs could not be finished in float64 ({cause}).")

    def prepare(self) -> None:
        """Compile both searches."""
        if self._finisher is not None:
            with self._or_no_finish():
                self._finisher.prepare()
                budget = constant(self.task.budget - self._kept, np.int32)
                self._strategy = replace(
                    self.strategy,
                    task=self.task._replace(budget=budget, loose=constant(True)),
                    reasons=(*self.strategy.reasons, "Each run is finished in float64, on the CPU."),
                )
        super().prepare()

    def _finish(self, finisher: _Finisher, seconds: float | None, limit: float) -> None:
        if not self._finishing:
            found = super().outcome(False).incumbent
            # Only a run from an older checkpoint has spent any of what is kept back. One that never began gets none.
            spent = np.where(found.evals > 0, np.maximum(found.evals - self.task.budget, 0), finisher.task.budget)
            finisher.bands = found.bands
            finisher.starts, finisher.spent, self._finishing = found.x[:, BEST].astype(np.float64), spent, True
        finisher.tick(seconds, limit)

    @property
    def finished(self) -> bool:
        """Whether every run on this host has ended, and been finished."""
        return super().finished and (self._finisher is None or self._finisher.finished)

    def tick(self, seconds: float | None, limit: float) -> None:
        """Advance whichever search is due."""
        if not super().finished or self._finisher is None:
            super().tick(seconds, limit)
        else:
            self._finish(self._finisher, seconds, limit)

    def stop(self, reason: str) -> None:
        """Take in the calls under way. A search that has run out of time is still finished, if that is quick."""
        super().stop(reason)
        if self._finisher is None:
            return
        if reason == "max_time" and not self.stuck:
            end = time.perf_counter() + OVERTIME
            with contextlib.suppress(KeyboardInterrupt):
                while not self._finisher.finished and (left := end - time.perf_counter()) > 0:
                    self._finish(self._finisher, left, left)
        self._finisher.stop("stopped")
        self.abandoned += self._finisher.abandoned

    def outcome(self, stages: bool = True) -> Outcome:
        """Where the runs stand: in float64, if there is a finish."""
        first = super().outcome(stages)
        if self._finisher is None:
            return first
        last = self._finisher.outcome(False)
        spent = self._finisher.spent if self._finishing else last.incumbent.evals
        return _joined(first, last, np.maximum(last.incumbent.evals - spent, 0))

    def close(self) -> None:
        """Close both searches."""
        super().close()
        if self._finisher is not None:
            self._finisher.close()


def _joined(first: Outcome, last: Outcome, added: np.ndarray) -> Outcome:
    """The runs after a finish that `added` some evaluations to each."""
    before, after, begun = first.incumbent, last.incumbent, added > 0
    x, y, rank, noise, bands = jax.tree.map(
        lambda old, new: np.where(begun.reshape(-1, *[1] * (old.ndim - 1)), new, old),
        *((*own[:4], own.bands) for own in (before, after)),
    )
    # Where the finish found nothing feasible, the recheck may yet fall back on what float32 had clear of every edge.
    lost = begun & (rank[:, BEST, 0] > 0)
    for own, old in zip((x, y, rank), before):
        own[lost, FAR_CLEAR] = old[lost, FAR_CLEAR]
    counts = before.evals + added, before.jacobians + after.jacobians, before.failed + after.failed
    status = np.where(
        begun & (first.status == TARGET), np.where(last.status == BUDGET, CONVERGED, last.status), first.status
    )
    status = np.where(begun & (last.status == TARGET), TARGET, status)
    phase = np.where(begun & (first.phase == DONE), last.phase, first.phase)
    joined = Incumbent(x, y, rank, noise, before.history, before.history_evals, *counts, bands=bands)
    return Outcome(phase, status, joined, first.stages)


def search_of(
    spec: Spec, options: Options, over: tuple[np.ndarray, ...] = (), dropped: np.ndarray | None = None
) -> CompiledSearch:
    """The search of a traced problem."""
    return (FinishedSearch if finishes(options.method, options.dtype) else CompiledSearch)(spec, options, over, dropped)
