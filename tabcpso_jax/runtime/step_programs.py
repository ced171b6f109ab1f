"""A method's steps, each compiled on its own for a batch of runs. They know the sizes, but not the model.

They take the task and the runs packed into a few buffers.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..core import tables
from ..core.arrays import repeated
from ..core.method import Method
from ..core.steps import GENERATION, JACOBIAN, Query
from ..core.task import Task
from . import programs
from .packing import Packing
from .search import rows
from .task import first_states

_BULK = ("stages", "swarm", "population")  # Large, and changed only by a generation.


class StepPrograms:
    """The steps for `width` runs of tasks like this one. Each is compiled, or loaded, when it is first wanted."""

    def __init__(self, method: Method, task: Task, width: int, device: Any) -> None:
        self.table = {step.phase: step for step in tables.steps(method, task)}
        self.key = method, programs.signature(task), width
        self._task, self._one, self._device = task, rows(first_states(method, task, [0]), 0), device
        self.tasks, self.runs = Packing(task, task.dtype), Packing(self._one, task.dtype, _BULK)
        self.points = jax.ShapeDtypeStruct((width, task.n, method.points), task.dtype)
        self._phase = self.runs.places.phase
        self._calls: dict[tuple[int, bool], Callable[..., Any]] = {}

    @functools.cached_property
    def examples(self) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """A packed task and packed runs."""
        return self.tasks.pack(self._task), self.runs.pack(repeated(self._one, self.points.shape[0]))

    def phases(self, runs: list[Any]) -> list[int]:
        """The phase of each packed run. It waits for the step that is under way."""
        return np.asarray(runs[self._phase.buffer])[:, self._phase.span.start].tolist()

    @functools.cached_property
    def _ask(self) -> Callable[..., Any]:
        """One function object, so that JAX traces it once for both of a generation's programs."""
        ask = jax.vmap(self.table[GENERATION].ask, (None, 0))
        return jax.jit(lambda task, runs: ask(self.tasks.unpack(task), self.runs.unpack(runs)), inline=True)

    def _telling(self, phase: int, _: set[str]) -> tuple[Callable[..., Any], tuple[Any, ...]]:
        step, (width, n, points), values = self.table[phase], self.points.shape, 1 + self._task.m

        def tell(packed_task: list[Any], packed: list[Any], query: Query | None, answer: Any) -> dict[int, Any]:
            task, run = self.tasks.unpack(packed_task), self.runs.unpack(packed)
            changed = self.runs.repack(packed, run, step.tell(task, run, query or step.ask(task, run), answer))
            return {number: jnp.where(run.phase == phase, new, packed[number]) for number, new in changed.items()}

        shape = {GENERATION: (values, points), JACOBIAN: (values, n)}.get(phase, (values,))
        answer = jax.ShapeDtypeStruct((width, *shape), self.points.dtype) if step.ask_fn else None
        query = jax.eval_shape(self._ask, *self.examples) if phase == GENERATION else None
        return jax.vmap(tell, (None, 0, 0, 0)), (*self.examples, query, answer)

    def prepare(self, phase: int, telling: bool) -> Callable[..., Any]:
        """One program. Only a generation has one for asking. The caller has entered the scope."""
        if (phase, telling) not in self._calls:
            recipe = functools.partial(self._telling, phase) if telling else lambda _: (self._ask, self.examples)
            self._calls[phase, telling] = programs.executable((*self.key, phase, telling), recipe, self._device).call
        return self._calls[phase, telling]

    def ask(self, task: list[Any], runs: list[Any]) -> Query:
        """A generation for every run, whether or not it wants one."""
        return self.prepare(GENERATION, False)(task, runs)

    def tell(self, phase: int, task: list[Any], runs: list[Any], generation: Query | None, answer: Any) -> None:
        """Take a step for the runs that want it, by replacing some of their buffers."""
        for number, buffer in self.prepare(phase, True)(task, runs, generation, answer).items():
            runs[number] = buffer
