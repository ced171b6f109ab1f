"""The answers to a front's stages for a model that is called from Python. Its tables of steps are compiled alone."""

from __future__ import annotations

import time
from typing import Any

import jax
import numpy as np

from ...core.arrays import constant, tree_where
from ...core.front import evolution, projection
from ...core.method import Method
from ...core.steps import DONE, GENERATION, TRIAL, Step, Waits
from ...core.task import Task
from ...problem.spec import Spec
from .. import programs
from ..host.kept_calls import KeptCalls
from ..options import Options


class Called(KeptCalls):
    """An `Engine`."""

    def __init__(self, spec: Spec, task: Task, method: Method, options: Options) -> None:
        super().__init__(spec, task, options.max_time is not None)
        self._method, self._options = method, options

    def _told(self, step: Step, task: Task, states: Any, answer: np.ndarray) -> Any:
        """The states after one step of those that are in its phase."""

        def tell(task: Task, state: Any, answer: Any) -> Any:
            return tree_where(state.phase == step.phase, step.tell(task, state, step.ask(task, state), answer), state)

        began, inputs, device = time.perf_counter(), (task, states, answer), self._options.devices[0]
        with programs.scope(self._options.dtype, device):
            key = "front", step.phase, self._method, programs.signature(inputs)
            program = programs.executable(key, lambda _: (jax.vmap(tell, (None, 0, 0)), inputs), device)
            self.compile_seconds += time.perf_counter() - began
            return jax.tree.map(np.array, program.call(*inputs))

    def evolved(self, task: Task, runs: evolution.Run) -> Waits[evolution.Run]:
        """See `Engine`."""
        (step,), (count, n, particles) = evolution.table(self._method), runs.children.shape
        while np.all(runs.phase == GENERATION):
            x = self.inside(np.asarray(runs.children).mT.reshape(-1, n))
            y = (yield from self.values(x)).reshape(count, particles, -1).mT
            runs = self._told(step, task, runs._replace(children=constant(x.reshape(count, particles, n).mT)), y)
            yield
        return runs

    def searched(self, task: Task, searches: projection.Search) -> Waits[projection.Search]:
        """See `Engine`. A batch for the ends begins by checking the user's slopes, within what it is charged."""
        trial, jacobian = projection.table()
        searches = jax.tree.map(np.array, searches)
        searches = searches._replace(aim=searches.aim._replace(x=self.inside(np.asarray(searches.aim.x))))
        while (phase := searches.phase.min()) != DONE:
            own, search = np.asarray(searches.phase == phase), jax.tree.map(np.asarray, searches.local.search)
            if phase == TRIAL:
                search.trial[own, :-1] = self.inside(search.trial[own, :-1])
                x = np.where((searches.points == 0)[:, None], searches.aim.x, search.trial[:, :-1])
                answer = np.zeros_like(searches.y)
                answer[own] = yield from self.values(x[own])
            else:
                checked = bool(searches.aim.end[0] and not searches.jacobians.any())
                answer = np.zeros((*searches.y.shape, task.n), task.dtype)
                answer[own] = yield from self.jacobians(search.x[own, :-1], np.asarray(searches.y)[own], checked)
            searches = self._told(trial if phase == TRIAL else jacobian, task, searches, answer)
            yield
        return searches
