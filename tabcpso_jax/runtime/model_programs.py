"""The programs in which a model answers the stepwise engine's steps. They alone are new for a new model."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..core.steps import GENERATION, JACOBIAN, TRIAL, Query
from ..core.task import Task, project
from . import programs
from .model import Data, Model
from .programs import Executable
from .step_programs import StepPrograms

Function = tuple[Callable[..., Any], tuple[Any, ...]]  # With example inputs.


class ModelPrograms:
    """One program for each step, over all the runs and points at once.

    A model that goes `in_turn` is called only for the runs that want it, and has one program for all its values.
    """

    def __init__(self, steps: StepPrograms, model: Model, data: Data, device: Any) -> None:
        self._steps, self._model, self._data, self._device = steps, model, data, device
        wanted = (JACOBIAN, GENERATION) if model.in_turn else (JACOBIAN, GENERATION, TRIAL)
        self.phases = [phase for phase in wanted if phase in steps.table]  # The longest to compile is first.
        self._calls: dict[int, Callable[..., Any]] = {}
        self._no_points = np.zeros(steps.points.shape, steps.points.dtype)

    def _at_once(self, phase: int, notes: set[str]) -> Function:
        steps, step, (packed_task, runs) = self._steps, self._steps.table[phase], self._steps.examples

        def answer(data: Data, packed_task: list[Any], given: Any) -> Any:
            task = steps.tasks.unpack(packed_task)
            query = Query(given) if phase == GENERATION else step.ask(task, steps.runs.unpack(given))
            return step.answer(self._model.oracle(notes), task, data, query)

        inputs = self._data, packed_task, steps.points if phase == GENERATION else runs
        return jax.vmap(answer, (self._model.data_axes, None, 0)), inputs

    def _in_turn(self, phase: int, notes: set[str]) -> Function:
        steps, oracle = self._steps, self._model.oracle(notes)

        def jacobian(data: Data, task: Task, run: Any, *_: Any) -> Any:
            x, y = project(task, run.local.search.x), run.local.search.y
            nothing = np.zeros((1 + task.m, task.n), task.dtype)
            return jax.lax.cond(run.phase == JACOBIAN, lambda: oracle.jacobian_fn(data, task, x, y), lambda: nothing)

        def values(data: Data, task: Task, run: Any, points: Any, wanted: Any) -> Any:
            y, left = np.full((1 + task.m, points.shape[1]), np.nan, task.dtype), task.budget - run.incumbent.evals
            if TRIAL in steps.table:
                points = jnp.where(wanted == TRIAL, project(task, run.local.search.trial)[:, None], points)
            count = jnp.where(run.phase == wanted, jnp.where(wanted == TRIAL, 1, jnp.minimum(left, points.shape[1])), 0)
            y = jax.lax.fori_loop(0, count, lambda i, y: y.at[:, i].set(oracle.values_fn(data, points[:, i])), y)
            return y[:, 0], y

        def answer(data: Data, packed_task: list[Any], packed: list[Any], points: Any, wanted: Any) -> Any:
            def one(given: tuple[Any, list[Any], Any]) -> Any:
                own = self._model.data_of(data, given[0]), steps.tasks.unpack(packed_task), steps.runs.unpack(given[1])
                return (jacobian if phase == JACOBIAN else values)(*own, given[2], wanted)

            return jax.lax.map(one, (np.arange(len(points), dtype=np.int32), packed, points))

        return answer, (self._data, *steps.examples, steps.points, np.int32(0))

    def prepare(self, phase: int) -> Executable:
        """Compile or find the program for one of the `phases`. The caller has entered the scope."""
        model, made_fn = self._model, self._in_turn if self._model.in_turn else self._at_once
        key = self._steps.key, phase, model, programs.signature(self._data)
        found = programs.executable(key, lambda notes: made_fn(phase, notes), self._device, model.program.primitives)
        self._calls[phase] = found.call
        return found

    def answer(self, phase: int, data: Data, task: list[Any], runs: list[Any], generation: Query | None) -> Any:
        """What the model says to the packed `runs`, or of the points of their `generation`."""
        if not self._model.in_turn:
            return self._calls[phase](data, task, generation.x if generation else runs)
        inputs = data, task, runs, generation.x if generation else self._no_points, np.int32(phase)
        if phase == JACOBIAN:
            return self._calls[JACOBIAN](*inputs)
        return self._calls[GENERATION](*inputs)[phase == GENERATION]
