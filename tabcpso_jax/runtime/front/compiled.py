"""A traced model's answers to a front's stages. Each table of steps is fused with it in one `while_loop`."""

from __future__ import annotations

import time
from collections.abc import Callable
from concurrent.futures import wait
from typing import Any

import jax
import numpy as np

from ..._compat import jaxprs, xla
from ...core import loop
from ...core.front import evolution, projection
from ...core.front.books import Waits
from ...core.method import Method
from ...core.steps import DONE, Oracle, Step
from ...core.task import Task
from ...problem.tracing import Traced
from .. import programs, watchdog
from ..batches import CALL_SECONDS, GROWTH, LARGEST_CHUNK
from ..model import Data, Model
from ..options import Options

POLL_SECONDS = 0.02
BRIEF = 300  # Entries of SQP's matrix. Measured on a CPU.
BLOCK = 1_024  # Points in a call for many values of a cheap model.


def fused(steps: list[Step], oracle: Oracle, in_turn: bool) -> Callable[..., Any]:
    """The `(task, data, states, chunk) -> states` of a table. A batch that goes `in_turn` has no waiting in it."""

    def advance(task: Task, data: Data, states: Any, chunk: Any) -> Any:
        if in_turn:
            return jax.lax.map(lambda one: loop.advance(steps, oracle, task, data, one, chunk), states)
        return loop.advance(steps, oracle, task, data, states, chunk)

    return advance


class Compiled:
    """An `Engine` on one device."""

    def __init__(self, traced: Traced, task: Task, method: Method, options: Options) -> None:
        spec, primitives = traced.spec, traced.program.primitives
        self._method, self._options, self._device = method, options, options.devices[0]
        self.compile_seconds, self.notes = 0.0, set[str]()
        self._on_cpu = self._device.platform == "cpu"
        self._may_hang = "while" in primitives or any(map(jaxprs.calls_out, primitives))
        self._signs = spec.signs(traced.layout).astype(options.dtype)
        in_turn = self._on_cpu and "while" in primitives
        self._model = Model(traced.program, 1.0, tuple(spec.space.log.tolist()), 0, in_turn=in_turn)
        # A small search that stops by itself spends longer on optimising its code than that could save.
        brief = options.self_stop and self._model.cheap and task.n * (task.n + task.m) <= BRIEF
        self._effort: xla.Effort = "once" if brief else "short"
        with self._scope():
            self.data = xla.placed(Data.of(spec, traced, task), self._device)
        self._programs, self._chunks = dict[str, Any](), dict[str, int]()

    def _scope(self) -> Any:
        return programs.scope(self._options.dtype, self._device)

    def oracle(self, notes: set[str]) -> Oracle:
        """With every objective to be minimised."""
        plain, signs = self._model.oracle(notes), self._signs
        return Oracle(
            lambda data, x: plain.values_fn(data, x) * signs,
            lambda data, x: plain.generation_fn(data, x) * signs[:, None],
            lambda data, task, x, y: plain.jacobian_fn(data, task, x, y * signs) * signs[:, None],
        )

    def _program(self, name: str, function_fn: Callable[[Oracle], Any], *inputs: Any) -> Waits[Any]:
        """Compiled on a thread of its own, so that the caller's stays free to stop."""

        def recipe(notes: set[str]) -> Any:
            return function_fn(self.oracle(notes)), inputs

        def compiled() -> programs.Executable:
            key = "front", name, self._method, self._model, self._signs.tobytes(), programs.signature(inputs)
            with self._scope():
                return programs.executable(key, recipe, self._device, self._model.program.primitives, self._effort)

        if name not in self._programs:
            compiling = watchdog.started(compiled, awaited=True)
            while not compiling.done():
                began = time.perf_counter()
                wait([compiling], POLL_SECONDS)
                self.compile_seconds += time.perf_counter() - began
                yield
            self._programs[name] = compiling.result().call
            self.notes |= compiling.result().notes
        return self._programs[name]

    def _called(self, program: Any, *inputs: Any) -> Waits[Any]:
        """Its results, once they are there. A model that may never return is called on a thread that can be left."""

        def call() -> Any:
            with self._scope():
                results = program(*inputs)
            np.asarray(jax.tree.leaves(results)[0])
            return results

        if self._may_hang:
            under_way = watchdog.started(call)
            while not wait([under_way], POLL_SECONDS).done:
                yield
            return under_way.result()
        results = call()
        yield
        return results

    def values(self, x: np.ndarray) -> Waits[np.ndarray]:
        """See `Engine`."""
        size = self._method.particles if self._method.particles >= len(x) or not self._model.cheap else BLOCK
        blocks = np.resize(x, (-(-len(x) // size), size, x.shape[1])).swapaxes(1, 2)
        program = yield from self._program(f"values {size}", lambda oracle: oracle.generation_fn, self.data, blocks[0])
        found = []
        for block in blocks:
            found.append(np.asarray((yield from self._called(program, self.data, block))).T)
        return np.concatenate(found)[: len(x)]

    def _advanced(self, name: str, steps: list[Step], task: Task, states: Any) -> Waits[Any]:
        inputs = task, self.data, states, np.int32(0)
        program = yield from self._program(name, lambda oracle: fused(steps, oracle, self._on_cpu), *inputs)
        while np.any(np.asarray(states.phase) != DONE):
            chunk, began = self._chunks.get(name, 1), time.perf_counter()
            states = yield from self._called(program, task, self.data, states, np.int32(chunk))
            fits = chunk / (time.perf_counter() - began) * CALL_SECONDS
            self._chunks[name] = int(min(fits, GROWTH * chunk, LARGEST_CHUNK)) + 1
        return jax.tree.map(np.asarray, states)

    def evolved(self, task: Task, runs: evolution.Run) -> Waits[evolution.Run]:
        """See `Engine`."""
        return self._advanced("evolution", evolution.table(self._method), task, runs)

    def searched(self, task: Task, searches: projection.Search) -> Waits[projection.Search]:
        """See `Engine`."""
        return self._advanced("projection", projection.table(), task, searches)
