"""A compiled search: batches of runs, advanced in short calls on all cores or devices.

Nothing can interrupt a compiled loop, so each call is given fuel for a fraction of a second.
"""

from __future__ import annotations

import time
from collections import deque
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from ..core.task import DONE
from ..problem import tracing
from ..problem.problem import Problem
from . import compiling, hosts, machine, setup
from .options import Options
from .search import Outcome, Search, by_name, from_names, join, rows
from .setup import Data

CALL_SECONDS = 0.05
LIVE_BYTES = 2**28  # The batches under way hold about this much. Later ones wait their turn.


@dataclass
class Batch:
    """Runs that advance together."""

    lanes: np.ndarray  # the number of each real run; the rest of the width is padding
    device: int  # its place among the search's devices
    state: Any = None  # None before the first call and after the last
    outcome: Outcome | None = None  # set after the last
    fuel: int = 0


class CompiledSearch(Search):
    """The search of a problem that JAX can trace. With `over`, it runs every seed for each of its rows."""

    def __init__(
        self, problem: Problem, options: Options, over: tuple[np.ndarray, ...] = (), dropped: np.ndarray | None = None
    ) -> None:
        self.problem, self.options = problem, options
        with setup.precision(options.dtype):
            first_case = problem._with(_args=(*(np.asarray(column[0]) for column in over), *problem._args))
            self.traced = tracing.trace(first_case, options.dtype)
        if any(isinstance(leaf, jax.core.Tracer) for leaf in (jax.device_put(np.int32(0)), *self.traced.data)):
            raise TypeError(
                "minimize cannot run under jit, vmap or grad. Use tabc.solve there, which is a pure function."
            )
        if options.dtype == np.float64:
            tracing.warn_of_rounded_data(problem, self.traced)
        self.layout = self.traced.layout
        task = setup.make_task(problem, self.layout, options.dtype, options.budget, options.target, options.self_stop)
        self.task = setup.without(task, dropped)
        self._data = setup.make_data(problem, self.traced, self.task)
        first = len(self.traced.captured)
        self._over = {first + i: column.astype(self._data.leaves[first + i].dtype) for i, column in enumerate(over)}

        self._total = len(options.seeds) * (len(over[0]) if over else 1)
        size = (options.method, problem.lower.size, self.layout.size)
        mine = hosts.share(self._total)
        self._width, devices = machine.width(*size, max(len(mine), 1), options.devices), len(options.devices)
        shares = [mine[i : i + self._width] for i in range(0, len(mine), self._width)]
        self._batches = [Batch(lanes, number % devices) for number, lanes in enumerate(shares)]
        self._threads = min(machine.cores() if options.devices[0].platform == "cpu" else devices, len(shares))
        machine.check_size(*size, self._total, self._width, options.devices[0])
        each = self._width * machine.working_bytes(*size)
        self._threads = max(1, min(self._threads, devices * machine.memory(options.devices[0]) // 2 // each))
        self._window = max(self._threads, LIVE_BYTES // each)
        self._waiting, self._live = deque(self._batches), deque[Batch]()
        self._blank = setup.first_states(options.method, self.task, [0] * self._width)
        self._pool = ThreadPoolExecutor(self._threads, thread_name_prefix="tabcpso")
        self._halted = False

    def _padded(self, batch: Batch) -> np.ndarray:
        return np.resize(batch.lanes, self._width)

    def _first_state(self, batch: Batch) -> Any:
        seeds = self.options.seeds
        phase = np.where(np.arange(self._width) < len(batch.lanes), self._blank.phase, np.int32(DONE))
        return self._blank._replace(
            phase=phase, stream=setup.streams([seeds[i % len(seeds)] for i in self._padded(batch)])
        )

    def _data_for(self, lanes: np.ndarray) -> Data:
        cases = lanes // len(self.options.seeds)
        leaves = [self._over[i][cases] if i in self._over else leaf for i, leaf in enumerate(self._data.leaves)]
        return self._data._replace(leaves=leaves)

    def prepare(self) -> None:
        """Compile, or find the program that is compiled already."""
        options = self.options
        axes = (
            Data([0 if i in self._over else None for i in range(len(self._data.leaves))], None) if self._over else None
        )
        inputs = (self.task, self._data_for(np.zeros(self._width, int)), self._blank, np.int32(0))
        with setup.precision(options.dtype):
            model = setup.Model.of(self.problem, self.traced)
            self.executable = compiling.executable(options.method, model, axes, options.devices, *inputs)
        need, room = self.executable.scratch_bytes, machine.memory(options.devices[0]) * 3 // 4
        if need > room:
            raise MemoryError(
                f"The functions need {need / 2**30:.1f} GB for one batch of points, "
                f"and {room / 2**30:.1f} GB can be spared. "
                f"About {options.method.particles * room // need} particles would fit, "
                "or jit=False takes one point at a time."
            )
        self._threads = max(1, min(self._threads, len(options.devices) * room // max(need, 1)))

    @property
    def finished(self) -> bool:
        """Whether every run on this host has ended."""
        return not self._waiting and not self._live

    def _advance(self, batch: Batch, gently: bool) -> None:
        executable = self.executable
        state = self._first_state(batch) if batch.state is None else batch.state
        if not batch.fuel:
            # New data can make a model far slower, so what the last search measured is not trusted in full.
            batch.fuel = 1 if gently else int(min(executable.pace * CALL_SECONDS, 4_000)) + 1
        began = time.perf_counter()
        state = executable.calls[batch.device](
            self.task, self._data_for(self._padded(batch)), state, np.int32(batch.fuel)
        )
        ended = bool(np.all(np.asarray(state.phase) == DONE))
        if ended:
            batch.outcome, batch.state = rows(Outcome.of(state), slice(len(batch.lanes))), None
            return
        executable.pace = batch.fuel / (time.perf_counter() - began)
        batch.state = state
        batch.fuel = int(min(executable.pace * CALL_SECONDS, (2 if gently else 16) * batch.fuel, 2**28)) + 1

    def _work(self, queue: deque[Batch], deadline: float | None) -> None:
        with setup.precision(self.options.dtype):
            while not self._halted:
                try:
                    batch = queue.popleft()
                except IndexError:
                    return
                try:
                    self._advance(batch, gently=deadline is None)
                finally:
                    if batch.outcome is None:
                        self._live.append(batch)
                if batch.outcome is not None:
                    self._admit(1)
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
            raise

    def outcome(self) -> Outcome:
        """Where this host's runs stand. One that has not begun has no evaluations."""
        parts = [
            batch.outcome or rows(Outcome.of(batch.state or self._blank), slice(len(batch.lanes)))
            for batch in self._batches
        ]
        return join(parts or [rows(Outcome.of(self._blank), slice(0))])

    def export(self) -> dict[str, Any]:
        """Every run's outcome, and the whole state of those under way."""
        going = [batch for batch in self._batches if batch.state is not None]
        states = [rows(batch.state, slice(len(batch.lanes))) for batch in going] or [rows(self._blank, slice(0))]
        lanes = np.concatenate([np.zeros(0, int), *(batch.lanes for batch in going)])
        return {"outcome": by_name(self.outcome()), "lanes": lanes, "state": by_name(join(states))}

    def restore(self, saved: dict[str, Any]) -> None:
        """Go on from what `export` gave, even if the runs are now batched in another way."""
        outcome, states = from_names(Outcome.of(self._blank), saved["outcome"]), from_names(self._blank, saved["state"])
        row_of = {int(lane): row for row, lane in enumerate(saved["lanes"])}
        for number, batch in enumerate(self._batches):
            own = rows(outcome, slice(number * self._width, number * self._width + len(batch.lanes)))
            if np.all(own.phase == DONE):
                batch.outcome = own
            elif own.ledger.evals.any() or any(lane in row_of for lane in batch.lanes):
                batch.state = jax.tree.map(np.array, self._first_state(batch))
                for i, lane in enumerate(batch.lanes):
                    into, source = (
                        (batch.state, rows(states, row_of[lane]))
                        if lane in row_of
                        else (Outcome.of(batch.state), rows(own, i))
                    )
                    for leaf, value in zip(jax.tree.leaves(into), jax.tree.leaves(source)):
                        leaf[i] = value
        self._waiting = deque(batch for batch in self._batches if batch.outcome is None)

    def close(self) -> None:
        """End the threads."""
        self._halted = True
        self._pool.shutdown()
