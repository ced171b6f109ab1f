"""A compiled search: batches of runs, advanced in short calls on all cores or devices.

Nothing can interrupt a compiled loop, so each call is given a chunk of work for a fraction of a second.
The calls are made on threads of their own, and all else on the caller's, which so stays free to stop.
"""

from __future__ import annotations

import contextlib
import functools
import itertools
import time
from collections import deque
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import Any

import jax
import numpy as np

from .._compat import lapack
from ..core.arrays import repeated
from ..core.steps import DONE, PLAN
from ..problem.notices import warn
from ..problem.spec import Spec
from . import blas, engines, machine, observations, programs, regrouping, reviews, snapshot, strategy, watchdog
from .compiled import CompiledProblem
from .options import Options
from .regrouping import PADDING, Batch
from .search import Outcome, by_differences, rows
from .task import streams

CALL_SECONDS = 0.05
# Each call maps its memory afresh. One that needs more than these bytes is longer in proportion, up to a limit.
CALL_BYTES, LONGEST_STRETCH = 2**24, 8
LONG_CALL_SECONDS = 120.0  # After so long, the user is told that a call may never end.
GROWTH, SMALL_GROWTH = 16, 2  # Of the chunk from call to call; the second while a callback watches.
LARGEST_CHUNK = 2**28
_ENDLESS = "If the model is not just slow, it has a while_loop or a callback that never ends at some points: cap it."


class CompiledSearch(CompiledProblem):
    """The search of a problem that JAX can trace."""

    def __init__(
        self, spec: Spec, options: Options, over: tuple[np.ndarray, ...] = (), dropped: np.ndarray | None = None
    ) -> None:
        self.abandoned: list[Future[Any]] = []  # Calls that were given up. Each holds a thread of JAX's until it ends.
        # Every run's last known state. Only a checkpoint or a review needs more of it than the outcome.
        self._whole = options.checkpoint is not None
        self._waiting, self._live = deque[Batch](), list[Batch]()
        self._sampling: Future[list[Any]] | None = None
        self._chunk, self._warned = 1, False  # New data can make a model far slower, so every search starts small.
        self._fusing: dict[int, Future[engines.Engine]] = {}  # For each device.
        super().__init__(spec, options, over, dropped)

    def _plan(self) -> None:
        super()._plan()
        runs, size = len(self.options.seeds), self._total * sum(leaf.nbytes for leaf in jax.tree.leaves(self._blank))
        self._cases, fits = self._total // runs, not self._finishes and size <= machine.CPU_LIVE_BYTES
        self._reviewed = fits and strategy.pools(self._strategy.method, self.task, runs, self._cases)
        if self._reviewed:
            self._whole, self._blank = True, jax.tree.map(np.array, self._blank)
            self._blank.schedule.pause[...] = reviews.first_pause(self.task)
        self._rows = repeated(self._blank if self._whole else Outcome.of(self._blank), len(self._numbers))

    @property
    def _paused(self) -> np.ndarray:
        return reviews.paused(self._rows) & self._reviewed

    @property
    def finished(self) -> bool:
        """Whether every run on this host has ended."""
        return not self._waiting and not self._live and not self._paused.any()

    @property
    def stuck(self) -> bool:
        """Whether a call that was given up is still running."""
        return not all(call.done() for call in self.abandoned)

    def _deal(self) -> None:
        """Put the runs that are to go on in batches."""
        places, going = itertools.cycle(enumerate(self._engines)), np.flatnonzero(self._rows.phase != DONE)
        self._waiting = deque(Batch(own, *next(places)) for own in regrouping.cut(going, self.width))

    def prepare(self) -> None:
        """Compile, and deal the runs out."""
        devices, runs = self._compile_to_fit(), len(self._numbers)
        self._deal()
        each = self.width * machine.working_bytes(self.strategy.method, self.task)
        on_cpu, fit = devices[0].platform == "cpu", machine.memory(devices[0]) * 3 // 4 // (each + self.scratch_bytes)
        self._threads = max(1, min(min(machine.cores(), fit) if on_cpu else len(devices), runs))
        self._window = max(self._threads, machine.live_bytes(devices[0]) // each * (1 if on_cpu else len(devices)))
        self._stretch = min(max(1, self.call_bytes / CALL_BYTES), LONGEST_STRETCH)
        factorises = lapack.called_by(self.traced.program.primitives)
        self._holds_blas = on_cpu and (self.task.newton or (factorises and self._threads > 1))
        self.notes += by_differences(set().union(*(program.notes for program in self._engines[0].with_model)))

    def _loaded(self, batch: Batch, state: Any) -> Batch:
        """The batch with this state, in which padding is idle, and with the data of its rows."""
        with programs.scope(self.options.dtype, self.options.devices[batch.device]):
            batch.data = self._data_for(self._numbers[batch.filled], batch.device)
        if isinstance(state.phase, np.ndarray):
            state.phase[batch.rows == PADDING] = DONE
        batch.state = state
        return batch

    def _first_state(self, which: np.ndarray) -> Any:
        state, seeds = rows(self._rows, which) if self._whole else repeated(self._blank, len(which)), self.options.seeds
        return state._replace(stream=streams([seeds[run % len(seeds)] for run in self._numbers[which]]))

    def _fetch(self, batch: Batch, stages: bool = True) -> None:
        into, state, own = self._rows, batch.state, batch.rows != PADDING
        if not (self._whole and stages):
            into, state = Outcome.of(into, stages), Outcome.of(state, stages)
        for kept, leaf in zip(jax.tree.leaves(into), jax.device_get(jax.tree.leaves(state)), strict=True):
            kept[batch.rows[own]] = leaf[own]

    def _waited(self, compiling: Future[Any], seconds: float) -> bool:
        """Whether a compile has ended within so long."""
        began = time.perf_counter()
        try:
            return bool(wait([compiling], max(min(seconds, watchdog.GRACE_SECONDS), 0)).done)
        finally:
            self.late_compile_seconds += time.perf_counter() - began

    def _fused_parts(self, batch: Batch) -> list[Batch]:
        """The batches that take over the runs of one that has outgrown its engine; or itself, while compiling."""
        width = 1 if self._model.in_turn else min(self.width, machine.CPU_WIDTH)
        if batch.device not in self._fusing:
            compile_fn = functools.partial(self._engine, batch.device, engines.Fused, width)
            self._fusing[batch.device] = watchdog.started(compile_fn, awaited=True)
        if not self._waited(self._fusing[batch.device], CALL_SECONDS):
            return [batch]
        engine = self._fusing[batch.device].result()
        return [
            self._loaded(
                Batch(np.where(at == PADDING, at, batch.rows[at]), batch.device, engine), rows(batch.state, at)
            )
            for at in regrouping.cut(np.flatnonzero(batch.rows != PADDING), width)
        ]

    def _regrouped(self, batch: Batch) -> dict[Batch, Batch]:
        """What other batches become if they take over the runs of this one, where that is possible and pays."""
        if not machine.regroups(device := self.options.devices[batch.device]):
            return {}
        others = [one for one in self._live if one.engine is batch.engine and one.call is None and one.state]
        with programs.scope(self.options.dtype, device):
            made = regrouping.dissolved(batch, others, device)
        for old in made:
            self._fetch(old)
        return {old: self._loaded(new, new.state) for old, new in made.items()}

    def _call(self, batch: Batch) -> tuple[Any, float]:
        began = time.perf_counter()
        with programs.scope(self.options.dtype, self.options.devices[batch.device]):
            state = batch.engine.advance(batch.data, batch.state, batch.chunk)
        np.asarray(state.phase)  # Unlike `block_until_ready`, this waits in a way that lets Python exit meanwhile.
        return state, time.perf_counter() - began

    def _start(self, batch: Batch, small_steps: bool) -> None:
        if batch.state is None:
            self._loaded(batch, self._first_state(batch.filled))
            batch.chunk = 1 if small_steps else self._chunk
        batch.called_at, batch.call = time.perf_counter(), watchdog.started(functools.partial(self._call, batch))

    def _take(self, batch: Batch, small_steps: bool, going_on: bool = True) -> None:
        """Take in a call that has returned. If Ctrl-C cuts this short, it can be done again."""
        assert batch.call is not None
        batch.state, seconds = batch.call.result()
        done, successors, made = batch.ended, [batch], dict[Batch, Batch]()
        if done.all() or (going_on and (made := self._regrouped(batch))):
            self._fetch(batch)
            successors = [self._waiting.popleft()] if self._waiting else []
        elif going_on and np.all(batch.engine.outgrown(batch.state) | done):
            successors = self._fused_parts(batch)
        else:
            most = min((SMALL_GROWTH if small_steps else GROWTH) * batch.chunk, LARGEST_CHUNK)
            batch.chunk = self._chunk = int(min(batch.chunk / seconds * CALL_SECONDS * self._stretch, most)) + 1
        self._live, batch.call = [made.get(one, one) for one in self._live if one is not batch] + successors, None

    def _calls(self) -> dict[Future[tuple[Any, float]], Batch]:
        return {batch.call: batch for batch in self._live if batch.call is not None}

    def _longest_call(self) -> float:
        return max((time.perf_counter() - batch.called_at for batch in self._calls().values()), default=0.0)

    @property
    def _may_hang(self) -> bool:
        return self.opaque or "while" in self.traced.program.primitives

    def tick(self, seconds: float | None, limit: float) -> None:
        """Advance the batches in turn for about `seconds`, or each of them once if that is None."""
        if self._holds_blas:
            self._holds_blas = False
            blas.hold(self)
        if not self._waiting and not self._live and self._paused.any():
            self._rows = reviews.reviewed(self._rows, self._cases)
            self._deal()
        while self._waiting and len(self._live) < self._window:
            self._live.append(self._waiting.popleft())
        once, began = seconds is None, time.perf_counter()
        due, span = list(self._live), limit if seconds is None else min(seconds, limit)
        while True:
            live = set(self._live)
            due = [batch for batch in due if batch in live]  # Some may have been regrouped.
            idle = [batch for batch in (due if once else self._live) if batch.call is None]
            for batch in idle[: self._threads - len(self._calls())]:
                self._start(batch, once)
                due = due[1:]
            if not (calls := self._calls()) or (left := began + span - time.perf_counter()) <= 0:
                return
            for call in wait(calls, min(left, watchdog.GRACE_SECONDS), FIRST_COMPLETED).done:
                self._take(calls[call], once)
            if self._may_hang and not self._warned and self._longest_call() > LONG_CALL_SECONDS:
                self._warned = True
                warn(f"One step has taken {LONG_CALL_SECONDS:.0f} s. {_ENDLESS} Ctrl-C gives the best so far.")
            if time.perf_counter() >= began + limit:
                return

    def stop(self, reason: str) -> None:
        """Take in the calls that return within a moment. One that must end is worth waiting for if it is the first."""
        calls = self._calls()
        first = calls and reason == "max_time" and not self._may_hang and not self.outcome(False).incumbent.evals.any()
        with contextlib.suppress(KeyboardInterrupt):
            wait(calls, None if first else watchdog.GRACE_SECONDS)
        for call, batch in calls.items():
            if call.done() and not call.exception():
                self._take(batch, False, going_on=False)
        self.abandoned = [call for call in calls if not call.done()]
        if self.abandoned:
            cause = f"{_ENDLESS} Then restart Python." if self._may_hang else "It will end."
            self.notes.append(f"A step was left running after {self._longest_call():.0f} s. {cause}")

    def samples(self) -> list[Any]:
        """An `opaque` model's values at some random points, by a plain call at each, once they have all returned."""
        if not self.opaque or self.stuck:
            return []

        def take() -> list[Any]:
            space = self.spec.space
            low, high = map(space.to_search, space.window())
            z = np.random.default_rng(0).uniform(low, high, (100, space.size))
            drawn = space.from_search(np.where(space.integer, np.round(z), z))
            with jax.default_device(self.options.devices[0]):
                pairs = [[x, self.spec.at(x)[0]] for x, _ in observations.far_apart(space, drawn, drawn)]
            return [pair for pair in pairs if np.isfinite(pair[1]).all()]

        if self._sampling is None:
            wait([sampling := watchdog.started(take)], watchdog.GRACE_SECONDS)
            self._sampling = sampling
        return self._sampling.result() if self._sampling.done() and not self._sampling.exception() else []

    def outcome(self, stages: bool = True) -> Outcome:
        """Where this host's runs stand. One that has not begun has no evaluations."""
        for batch in self._live:
            if batch.state is not None:
                self._fetch(batch, stages)
        phase = np.where(self._paused, PLAN, self._rows.phase)
        return Outcome.of(self._rows, stages)._replace(phase=phase).unpadded(self.layout)

    def export(self) -> dict[str, Any]:
        """The whole state of each run that has begun."""
        begun = CompiledSearch.outcome(self).incumbent.evals > 0
        return {"parts": [{"lanes": self._numbers[begun], "runs": snapshot.take(rows(self._rows, begun))}]}

    def restore(self, saved: dict[str, Any], larger_budget: bool) -> None:
        """Go on from what `export` gave, even if the runs are now batched in another way."""
        for part in saved["parts"]:
            numbers = self._numbers if part["lanes"] is None else part["lanes"]
            snapshot.restore(self._rows, np.searchsorted(self._numbers, numbers), part["runs"])
        if larger_budget:
            snapshot.reopen(self._rows, self.options.budget)

    def close(self) -> None:
        """Give BLAS its threads back. Each call's own thread ends with it."""
        blas.release(self)
