"""The core's state for all the runs of a model that is called from Python, and its steps for those that want one.

Runs drift apart, so most steps are for a few of them. Only those are copied to the compiled step and back.
"""

from __future__ import annotations

import contextlib
import operator
import time
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from ...core.steps import GENERATION, JACOBIAN, PLAN, TRIAL
from .. import programs
from ..step_programs import StepPrograms
from ..strategy import Strategy
from ..task import first_states

WIDTH = 8  # Our own choice. Several runs take a step in turns of so many, so every number of them has one compile.


class CoreBatch:
    """`state` is a tree of NumPy arrays with one row a run. It may be written to, and each step changes it in place."""

    def __init__(self, strategy: Strategy, seeds: list[int], device: Any) -> None:
        method, task = strategy.method, strategy.task
        self._task, self._device, self._width = task, device, 1 if len(seeds) == 1 else WIDTH
        self.steps = StepPrograms(method, task, self._width, device)
        self._packed_task = self.steps.tasks.pack(task)
        self._buffers = self.steps.runs.pack(first_states(method, task, seeds))
        self.state = self.steps.runs.unpack(self._buffers)
        self.compile_seconds = 0.0  # Each step compiles when it is first taken.
        self.handed_out: dict[int, np.ndarray] = {}  # By run: points that take the place of its next generation's.
        self._generations: dict[int, Any] = {}  # By run. Each holds until its run takes a step.
        self._shapes = {TRIAL: (), JACOBIAN: (task.n,), GENERATION: (method.points,), PLAN: (0,)}

    @contextlib.contextmanager
    def _ready(self, phase: int, telling: bool) -> Iterator[None]:
        with programs.scope(self._task.dtype, self._device):
            began = time.perf_counter()
            self.steps.prepare(phase, telling)
            self.compile_seconds += time.perf_counter() - began
            yield

    def _filled(self, runs: list[int]) -> list[int]:
        """The last run is repeated in the rows that are left."""
        return runs + runs[-1:] * (self._width - len(runs))

    def generation(self, run: int) -> np.ndarray:
        """(points, n) what a run in the phase GENERATION wants. Others in that phase get theirs at the same time."""
        if run not in self._generations:
            due = np.flatnonzero(self.state.phase == GENERATION).tolist()
            runs = [run, *(other for other in due if other != run and other not in self._generations)][: self._width]
            with self._ready(GENERATION, False):
                made = self.steps.ask(self._packed_task, [buffer[self._filled(runs)] for buffer in self._buffers])
            made = jax.tree.map(np.array, made)
            for row, own in enumerate(runs):
                query = self._generations[own] = jax.tree.map(operator.itemgetter(row), made)
                if (x := self.handed_out.get(own)) is not None:
                    query.x[:, : x.shape[1]] = x
        return self._generations[run].x.T

    def answer(self, phase: int, given: np.ndarray | None, rows: int) -> np.ndarray:
        """An answer as its step takes it. The model has so many `rows` of values, and the rest are padding."""
        whole = np.full((1 + self._task.m, *self._shapes[phase]), np.nan, self._task.dtype)
        whole[rows:] = 0.0
        if given is not None:
            given = given.T if phase == GENERATION else given
            with np.errstate(over="ignore"):
                whole[tuple(map(slice, given.shape))] = given
        return whole

    def step(self, phase: int, answers: dict[int, np.ndarray]) -> None:
        """Take the step of these runs, which are all in this phase."""
        due = list(answers)
        for first in range(0, len(due), self._width):
            filled, query = self._filled(runs := due[first : first + self._width]), None
            if phase == GENERATION:
                query = jax.tree.map(lambda *leaves: np.stack(leaves), *(self._generations[run] for run in filled))
            packed = list(before := [buffer[filled] for buffer in self._buffers])
            with self._ready(phase, True):
                answer = None if phase == PLAN else np.stack([answers[run] for run in filled])
                self.steps.tell(phase, self._packed_task, packed, query, answer)
            changed = [
                (into, np.asarray(new)) for into, old, new in zip(self._buffers, before, packed) if new is not old
            ]
            for into, new in changed:
                into[runs] = new[: len(runs)]
            for run in runs:
                self._generations.pop(run, None)
                self.handed_out.pop(run, None)
