"""A traced model's answers to a front's stages. Each table of steps is fused with it in one `while_loop`."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ..._compat import xla
from ...core import loop
from ...core.front import evolution, projection
from ...core.method import Method
from ...core.steps import DONE, Oracle, Step, Waits
from ...core.task import Task
from ...problem.tracing import Traced
from ..batches import CALL_SECONDS, GROWTH, LARGEST_CHUNK
from ..jobs import Programs
from ..model import Data, Model
from ..options import Options

BRIEF = 300  # Entries of SQP's matrix. Measured on a CPU.
BLOCK = 1_024  # Points in a call for many values of a cheap model.


def fused(steps: list[Step], oracle: Oracle, in_turn: bool) -> Callable[..., Any]:
    """The `(task, data, states, chunk) -> states` of a table. A batch that goes `in_turn` has no waiting in it."""

    def advance(task: Task, data: Data, states: Any, chunk: Any) -> Any:
        if in_turn:
            return jax.lax.map(lambda one: loop.advance(steps, oracle, task, data, one, chunk), states)
        return loop.advance(steps, oracle, task, data, states, chunk)

    return advance


class Compiled(Programs):
    """An `Engine` on one device."""

    def __init__(self, traced: Traced, task: Task, method: Method, options: Options) -> None:
        super().__init__(traced, options)
        spec, self._method = traced.spec, method
        self._signs = spec.signs(traced.layout).astype(options.dtype)
        self._model = Model(traced.program, 1.0, tuple(spec.space.log.tolist()), 0, in_turn=self.in_turn)
        # A small search that stops by itself spends longer on optimising its code than that could save.
        brief = options.self_stop and self._model.cheap and task.n * (task.n + task.m) <= BRIEF
        self._effort: xla.Effort = "once" if brief else "short"
        self.data, self._chunks = self.placed(Data.of(spec, traced, task)), dict[str, int]()

    def oracle(self, notes: set[str]) -> Oracle:
        """With every objective to be minimised."""
        plain, signs = self._model.oracle(notes), self._signs
        return Oracle(
            lambda data, x: plain.values_fn(data, x) * signs,
            lambda data, x: plain.generation_fn(data, x) * signs[:, None],
            lambda data, task, x, y: plain.jacobian_fn(data, task, x, y * signs) * signs[:, None],
        )

    def _program(self, name: str, function_fn: Callable[[Oracle], Any], *inputs: Any) -> Waits[Any]:
        key = "front", name, self._method, self._model, self._signs.tobytes()
        return self.compiled(key, lambda notes: function_fn(self.oracle(notes)), self._effort, *inputs)

    def values(self, x: np.ndarray) -> Waits[np.ndarray]:
        """See `Engine`."""
        size = self._method.particles if self._method.particles >= len(x) or not self._model.cheap else BLOCK
        blocks = np.resize(x, (-(-len(x) // size), size, x.shape[1])).swapaxes(1, 2)
        program = yield from self._program(f"values {size}", lambda oracle: oracle.generation_fn, self.data, blocks[0])
        found = []
        for block in blocks:
            found.append(np.asarray((yield from self.called(program, self.data, block))).T)
        return np.concatenate(found)[: len(x)]

    def _advanced(self, name: str, steps: list[Step], task: Task, states: Any) -> Waits[Any]:
        inputs = task, self.data, states, np.int32(0)
        program = yield from self._program(name, lambda oracle: fused(steps, oracle, self.on_cpu), *inputs)
        while np.any(np.asarray(states.phase) != DONE):
            chunk, began = self._chunks.get(name, 1), time.perf_counter()
            states = yield from self.called(program, task, self.data, states, np.int32(chunk))
            fits = chunk / (time.perf_counter() - began) * CALL_SECONDS
            self._chunks[name] = int(min(fits, GROWTH * chunk, LARGEST_CHUNK)) + 1
        return jax.tree.map(np.asarray, states)

    def evolved(self, task: Task, runs: evolution.Run) -> Waits[evolution.Run]:
        """See `Engine`."""
        return self._advanced("evolution", evolution.table(self._method), task, runs)

    def searched(self, task: Task, searches: projection.Search) -> Waits[projection.Search]:
        """See `Engine`."""
        return self._advanced("projection", projection.table(), task, searches)
