"""The two ways to advance a batch of runs with a compiled model. Both follow the method's one table of steps.

Fused: the whole stage machine and the model are one program. It runs fastest, and each new model pays seconds
to compile it. Stepwise: the host calls the steps, which are on disk, and between them the model, which alone
is new. `strategy` chooses by the counts of the call alone, so the same call gives the same bits.
A run that proves long changes to the fused engine at a step that its own counters fix.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Protocol

import jax
import numpy as np

from .._compat import lapack, xla
from ..core import loop, tables
from ..core.method import Method
from ..core.steps import BLOCK, DONE, GENERATION, JACOBIAN, PLAN, TRIAL, Step
from ..core.task import Task
from . import programs
from .model import Data, Model
from .model_programs import ModelPrograms
from .programs import Executable
from .step_programs import StepPrograms
from .strategy import LONG_BUDGET, Strategy
from .task import first_states

GENERATION_STEPS = 6  # Measured on two cores: a generation takes the host as long as so many other steps.


class Engine(Protocol):
    """Compiled programs for one task on one device. Making one and calling it both need the `programs.scope`."""

    with_model: list[Executable]

    def __init__(self, strategy: Strategy, model: Model, data: Data, width: int, device: Any) -> None: ...

    def advance(self, data: Data, runs: Any, chunk: int) -> Any:
        """Do about as much work as `chunk` evaluations a run."""

    def outgrown(self, runs: Any) -> np.ndarray:
        """Which of the runs this engine takes no further, though they may not have ended."""


def primitives(model: Model, task: Task) -> frozenset[str]:
    """Those of a fused search that a platform may have to adapt."""
    return model.program.primitives | (lapack.FACTORISES if task.newton else frozenset())


def table(method: Method, task: Task, model: Model, in_blocks: bool) -> list[Step]:
    """The steps of a fused search. `in_blocks`, a cheap model's generations come several to one test of their loop.

    That is only where they come in such numbers anyway, since the rest of a block is computed and thrown away.
    """
    steps = tables.steps(method, task)
    whole = method.published or (task.lanes is not None and task.structure is None)
    return steps + steps[-1:] * (BLOCK - 1) * (in_blocks and whole and model.cheap)


def fused_function(method: Method, model: Model, notes: set[str], platform: str) -> Callable[..., Any]:
    """The `(task, data, runs, chunk) -> runs` that a fused engine compiles."""

    def advance(task: Task, data: Data, runs: Any, chunk: Any) -> Any:
        steps = table(method, task, model, platform != "cpu")
        # Under `vmap`, each step of a tree would copy all of its nodes, and a model's loop would mask all of its state.
        if (task.relaxes or model.in_turn) and runs.phase.shape == (1,):
            one = jax.tree.map(lambda leaf: leaf[0], runs)
            one = loop.advance(steps, model.oracle(notes), task, model.data_of(data, 0), one, chunk)
            return jax.tree.map(lambda leaf: leaf[None], one)
        return loop.advance(steps, model.oracle(notes), task, data, runs, chunk, model.data_axes)

    return advance


class Fused:
    """One `while_loop`."""

    def __init__(self, strategy: Strategy, model: Model, data: Data, width: int, device: Any) -> None:
        method, task = strategy.method, strategy.task

        def recipe(notes: set[str]) -> tuple[Callable[..., Any], tuple[Any, ...]]:
            inputs = task, data, first_states(method, task, [0] * width), np.int32(0)
            return fused_function(method, model, notes, device.platform), inputs

        self._task = jax.device_put(task, device)
        effort: xla.Effort = "short" if method.published and task.budget < LONG_BUDGET else "long"
        key = method, model, programs.signature((task, data)), width
        self.with_model = [programs.executable(key, recipe, device, primitives(model, task), effort)]

    def advance(self, data: Data, runs: Any, chunk: int) -> Any:
        """Do about as much work as `chunk` evaluations a run."""
        return self.with_model[0].call(self._task, data, runs, np.int32(chunk))

    def outgrown(self, runs: Any) -> np.ndarray:
        """None of the runs."""
        return np.zeros(len(runs.phase), bool)


class Stepwise:
    """The host's loop over the steps."""

    def __init__(self, strategy: Strategy, model: Model, data: Data, width: int, device: Any) -> None:
        method, task, self._limit = strategy.method, strategy.task, strategy.fused_from
        steps = self._steps = StepPrograms(method, task, width, device)
        answers = self._answers = ModelPrograms(steps, model, data, device)
        self._weights = 1, 1 - int(task.jacobian_cost), GENERATION_STEPS - method.particles
        self._device, self._task = device, jax.device_put(steps.tasks.pack(task), device)

        def scoped(job: Callable[[], Any]) -> Any:
            with programs.scope(task.dtype, device):
                return job()

        # The shortest to trace goes first, and then the longest to compile, so that no core stands idle.
        own = [(phase, telling) for phase, telling in _ORDER if phase in steps.table]
        jobs = [
            *(functools.partial(steps.prepare, *pair) for pair in own),
            *(functools.partial(answers.prepare, phase) for phase in answers.phases),
        ]
        with ThreadPoolExecutor(len(jobs), thread_name_prefix="tabcpso-compile") as pool:
            self.with_model = list(pool.map(scoped, jobs))[len(own) :]

    def advance(self, data: Data, runs: Any, chunk: int) -> Any:
        """Do about as much work as `chunk` evaluations a run."""
        steps, packed_task = self._steps, self._task
        while chunk > 0 and np.any(going := (runs.phase != DONE) & ~self.outgrown(runs)):
            # No run can outgrow this engine in fewer steps, so none need be looked at until then.
            safe, before = (self._limit - self._steps_taken(runs)[going].max()) / GENERATION_STEPS, runs.phase
            packed = jax.device_put(steps.runs.pack(runs._replace(phase=np.where(going, before, DONE))), self._device)
            while chunk > 0 and safe > 0 and (phase := min(steps.phases(packed))) != DONE:
                generation = steps.ask(packed_task, packed) if phase == GENERATION else None
                answer = None if phase == PLAN else self._answers.answer(phase, data, packed_task, packed, generation)
                steps.tell(phase, packed_task, packed, generation, answer)
                chunk, safe = chunk - steps.table[phase].work, safe - 1
            runs = steps.runs.unpack([np.asarray(buffer) for buffer in packed])
            runs = runs._replace(phase=np.where(going, runs.phase, before))
        return runs

    def _steps_taken(self, runs: Any) -> np.ndarray:
        return np.dot(self._weights, [runs.incumbent.evals, runs.incumbent.jacobians, runs.stages.generation])

    def outgrown(self, runs: Any) -> np.ndarray:
        """The runs that have gone on long enough to repay a fused program."""
        return self._steps_taken(runs) >= self._limit


_ORDER = (GENERATION, False), (GENERATION, True), (JACOBIAN, True), (PLAN, True), (TRIAL, True)
