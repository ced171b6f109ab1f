"""A compiled search: batches of runs, advanced in short calls on all cores or devices.

Nothing can interrupt a compiled loop, so each call is given a chunk of work for a fraction of a second.
"""

from __future__ import annotations

import itertools
import threading
import time
from collections import deque
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from .._compat import jaxprs, xla
from ..core.steps import DONE
from ..core.task import Task
from ..problem import tracing
from ..problem.layout import Layout
from ..problem.spec import Spec
from . import engines, hosts, machine, programs, snapshot
from .model import BY_DIFFERENCES, Data, Model
from .options import Options
from .search import Outcome, Search, rows
from .task import first_states, lifted, make_task, padded, repeated, streams

CALL_SECONDS = 0.05
FIRST_CHUNK = 4_000  # New data can make a model far slower, so what the last search measured is trusted up to this.
GROWTH, SMALL_GROWTH = 16, 2  # Of the chunk from call to call; the second while a callback watches.
LARGEST_CHUNK = 2**28
CHEAP_MODEL = 2_000  # Operations for one point, under which the solver costs more than the model.
LIVE_BYTES = 2**28  # The batches under way hold about this much. Later ones wait their turn.


@dataclass
class Batch:
    """Runs that advance together. The rest of the width is padding."""

    rows: slice  # among this host's runs
    device: int  # its place among the search's devices
    engine: engines.Engine
    state: Any = None  # None before the first call and after the last
    data: Any = None
    chunk: int = 0


class CompiledSearch(Search):
    """The search of a problem that JAX can trace. With `over`, it runs every seed for each of its rows."""

    def __init__(
        self, spec: Spec, options: Options, over: tuple[np.ndarray, ...] = (), dropped: np.ndarray | None = None
    ) -> None:
        self.spec, self.options = spec, options
        with programs.scope(options.dtype, options.devices[0]):
            self.traced = tracing.trace(spec.for_case(tuple(np.asarray(column[0]) for column in over)), options.dtype)
            if jaxprs.under_transformation(*self.traced.data):
                raise TypeError(
                    "minimize cannot run under jit, vmap or grad. Use tabc.solve there, which is a pure function."
                )
        if options.dtype == np.float64:
            tracing.warn_of_rounded_data(spec, self.traced)
        task = lifted(
            make_task(spec, self.layout, options.dtype, options.budget, options.target, options.self_stop), dropped
        )
        self._total = len(options.seeds) * (len(over[0]) if over else 1)
        self._fused = engines.wants_fusing(options, task.n, self._total)
        self._task = task if self._fused else padded(task)
        first, leaves = len(self.traced.captured), self.traced.data
        self._over = {first + i: column.astype(leaves[first + i].dtype) for i, column in enumerate(over)}
        self._model = Model.of(spec, self.traced, self._task)
        if over:
            self._model = replace(self._model, varying=tuple(i in self._over for i in range(len(leaves))))

        self._lanes, size = hosts.share(self._total), (options.method, task.n, self._task.m)
        light = not self._fused and jaxprs.operations(self.traced.program.jaxpr) <= CHEAP_MODEL
        self.width = machine.width(*size, max(len(self._lanes), 1), options.devices, light)
        machine.check_size(*size, self._total, self.width, options.devices[0])
        self._blank = rows(first_states(options.method, self._task, [0]), 0)
        # Every run's last known state. Only a checkpoint needs more of it than the outcome.
        self._whole = options.checkpoint is not None
        self._rows = repeated(self._blank if self._whole else Outcome.of(self._blank), len(self._lanes))
        self._waiting, self._live = deque[Batch](), deque[Batch]()
        self._pool: ThreadPoolExecutor | None = None
        self._halted, self._compiling = False, threading.Lock()

    @property
    def layout(self) -> Layout:
        """The constraints."""
        return self.traced.layout

    @property
    def task(self) -> Task:
        """What the core is told."""
        return self._task

    @property
    def finished(self) -> bool:
        """Whether every run on this host has ended."""
        return not self._waiting and not self._live

    @property
    def by_differences(self) -> bool:
        """Whether JAX had no derivative of the model."""
        return any(BY_DIFFERENCES in program.notes for program in self._engines[0].with_model)

    @property
    def scratch_bytes(self) -> int:
        """What a call needs besides its inputs and results."""
        return max(program.scratch_bytes for program in self._engines[0].with_model)

    def _data_for(self, lanes: np.ndarray, device: int) -> Data:
        data, cases = self.data[device], lanes // len(self.options.seeds)
        own = jax.device_put({i: column[cases] for i, column in self._over.items()}, self.options.devices[device])
        return data._replace(leaves=[own.get(i, leaf) for i, leaf in enumerate(data.leaves)])

    def _engine(self, device: int, kind: type[engines.Engine] | None = None, width: int = 0) -> engines.Engine:
        options, place, width = self.options, self.options.devices[device], width or self.width
        kind = kind or (engines.Fused if self._fused else engines.Stepwise)
        with programs.scope(options.dtype, place):
            return kind(options, self._model, self._task, self._data_for(np.zeros(width, int), device), width, place)

    def _fit_in_memory(self) -> None:
        """Compile for the first device, with fewer runs and then fewer points at once until the model fits."""
        room = machine.memory(self.options.devices[0]) * 3 // 4
        self._engines = [self._engine(0)]
        while (need := self.scratch_bytes) > room:
            points = self._model.points_at_once or self.options.method.particles
            if self.width > 1:
                self.width, points = max(1, self.width * room // need), min(points, points * self.width * room // need)
            elif points > 1:
                points = points * room // need
            else:
                raise MemoryError(
                    f"The functions need {need / 2**30:.1f} GB for one point or Jacobian, and {room / 2**30:.1f} GB "
                    "can be spared. tabc.Hybrid(polish=False) takes no Jacobian, and jit=False takes it by differences."
                )
            if points < self.options.method.particles:
                self._model = replace(self._model, points_at_once=max(points, 1))
            self._engines = [self._engine(0)]

    def prepare(self) -> None:
        """Put the data on the devices, once, and compile or find the programs."""
        options, devices, runs = self.options, self.options.devices, len(self._lanes)
        devices = devices[: max(1, -(-runs // self.width))]
        data = Data.of(self.spec, self.traced, self._task)
        with programs.scope(options.dtype, devices[0]):
            # The explanation of a result reads this copy later, whatever has happened to the user's arrays.
            self.data = [xla.placed(data, device) for device in devices]
        self._fit_in_memory()
        self._engines += map(self._engine, range(1, len(devices)))

        starts, places = range(0, runs, self.width), itertools.cycle(enumerate(self._engines))
        batches = [Batch(slice(at, min(at + self.width, runs)), *next(places)) for at in starts]
        self._waiting = deque(batch for batch in batches if np.any(self._rows.phase[batch.rows] != DONE))
        each = self.width * machine.working_bytes(options.method, self._task.n, self._task.m)
        on_cpu, fit = devices[0].platform == "cpu", machine.memory(devices[0]) * 3 // 4 // (each + self.scratch_bytes)
        self._threads = max(1, min(min(machine.cores(), fit) if on_cpu else len(devices), runs))
        self._window = max(self._threads, LIVE_BYTES // each)
        self._pool = ThreadPoolExecutor(self._threads, thread_name_prefix="tabcpso")

    def _begin(self, batch: Batch, small_steps: bool) -> None:
        own = np.arange(batch.rows.start, batch.rows.stop)
        which, seeds = np.resize(own, self.width), self.options.seeds
        state = rows(self._rows, which) if self._whole else repeated(self._blank, self.width)
        state.phase[len(own) :] = DONE
        batch.data = self._data_for(self._lanes[which], batch.device)
        batch.state = state._replace(stream=streams([seeds[lane % len(seeds)] for lane in self._lanes[which]]))
        pace = batch.engine.with_model[0].pace
        batch.chunk = 1 if small_steps else int(min(pace * CALL_SECONDS, FIRST_CHUNK)) + 1

    def _fetch(self, batch: Batch, stages: bool = True) -> None:
        into, state = self._rows, batch.state
        if not (self._whole and stages):
            into, state = Outcome.of(into, stages), Outcome.of(state, stages)
        for kept, leaf in zip(jax.tree.leaves(into), jax.device_get(jax.tree.leaves(state)), strict=True):
            kept[batch.rows] = leaf[: batch.rows.stop - batch.rows.start]

    def _hand_over(self, batch: Batch) -> None:
        """Split a batch whose runs have outgrown the stepwise engine into fused ones."""
        width, first, last = min(self.width, machine.CPU_WIDTH), batch.rows.start, batch.rows.stop
        with self._compiling:
            began, engine = time.perf_counter(), self._engine(batch.device, engines.Fused, width)
            self.late_compile_seconds += time.perf_counter() - began
        self._fetch(batch)
        for at in range(first, last, width):
            own = np.arange(at, min(at + width, last))
            state = rows(batch.state, (which := np.resize(own, width)) - first)
            state.phase[len(own) :] = DONE
            with programs.scope(self.options.dtype, self.options.devices[batch.device]):
                data = self._data_for(self._lanes[which], batch.device)
            self._live.append(Batch(slice(at, at + len(own)), batch.device, engine, state, data, chunk=1))

    def _advance(self, batch: Batch, small_steps: bool) -> bool:
        """Make one call, and say whether the batch has ended or been handed over."""
        with programs.scope(self.options.dtype, self.options.devices[batch.device]):
            if batch.state is None:
                self._begin(batch, small_steps)
            began, engine = time.perf_counter(), batch.engine
            state = engine.advance(batch.data, batch.state, batch.chunk)
        ended, batch.state = bool(np.all(np.asarray(state.phase) == DONE)), state
        if not ended and np.all(engine.outgrown(state) | (np.asarray(state.phase) == DONE)):
            self._hand_over(batch)
            return True
        if ended:
            self._fetch(batch)
            batch.state = batch.data = None
        else:
            pace = engine.with_model[0].pace = batch.chunk / (time.perf_counter() - began)
            most = min((SMALL_GROWTH if small_steps else GROWTH) * batch.chunk, LARGEST_CHUNK)
            batch.chunk = int(min(pace * CALL_SECONDS, most)) + 1
        return ended

    def _work(self, queue: deque[Batch], deadline: float | None) -> None:
        while not self._halted:
            try:
                batch, ended = queue.popleft(), False
            except IndexError:
                return
            try:
                ended = self._advance(batch, small_steps=deadline is None)
            finally:
                if not ended:
                    self._live.append(batch)
            self._admit(ended)
            if deadline is not None and time.perf_counter() > deadline:
                return

    def _admit(self, count: int) -> None:
        for _ in range(count):
            try:
                self._live.append(self._waiting.popleft())
            except IndexError:
                return

    def tick(self, seconds: float | None) -> None:
        """Advance the batches in turn for about `seconds`, or each of them once if that is None."""
        assert self._pool is not None
        self._admit(self._window - len(self._live))
        queue, deadline = self._live, None if seconds is None else time.perf_counter() + seconds
        if seconds is None:
            self._live = deque()
        jobs = []
        try:
            jobs += [self._pool.submit(self._work, queue, deadline) for _ in range(self._threads)]
            for job in jobs:
                job.result()
        except BaseException:
            self._halted = True
            wait(jobs)
            if queue is not self._live:
                self._live.extend(queue)
            raise

    def outcome(self, stages: bool = True) -> Outcome:
        """Where this host's runs stand. One that has not begun has no evaluations."""
        for batch in self._live:
            if batch.state is not None:
                self._fetch(batch, stages)
        return Outcome.of(self._rows, stages).unpadded(self.layout)

    def export(self) -> dict[str, Any]:
        """The whole state of each run that has begun."""
        begun = self.outcome().incumbent.evals > 0
        return {"parts": [{"lanes": self._lanes[begun], "runs": snapshot.take(rows(self._rows, begun))}]}

    def restore(self, saved: dict[str, Any], larger_budget: bool) -> None:
        """Go on from what `export` gave, even if the runs are now batched in another way."""
        for part in saved["parts"]:
            lanes = self._lanes if part["lanes"] is None else part["lanes"]
            snapshot.restore(self._rows, np.searchsorted(self._lanes, lanes), part["runs"])
        if larger_budget:
            snapshot.reopen(self._rows, self.options.budget)

    def close(self) -> None:
        """End the threads."""
        self._halted = True
        if self._pool is not None:
            self._pool.shutdown()
