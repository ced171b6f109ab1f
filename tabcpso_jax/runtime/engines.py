"""The two ways to advance a batch of runs with a compiled model. Both follow the method's one table of steps.

Fused: the whole stage machine and the model are one program. It runs fastest, and each new model pays seconds
to compile it. Stepwise: the host calls the steps, which are on disk, and between them the model, which alone
is new. Which one runs depends only on the counts of the call, so the same call gives the same bits.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Protocol

import jax
import numpy as np

from .._compat import xla
from ..core import loop
from ..core.hybrid.schedule import least_evals
from ..core.methods import method_of
from ..core.settings import Hybrid, Settings
from ..core.steps import DONE, GENERATION, JACOBIAN, PLAN, TRIAL, Query
from ..core.task import Task
from . import programs
from .model import Data, Model
from .options import Options
from .programs import Executable
from .step_programs import StepPrograms
from .task import first_states

LONG_BUDGET = 50_000  # From this budget a run is too long to carry padded constraints or idle neighbours.
REPAYING_EVALS = 2_500_000  # Over all runs: from here a fused search saves seconds each time that it is made.


def _effort(options: Options) -> xla.Effort:
    stops_early = options.self_stop and isinstance(options.method, Hybrid)
    return "short" if stops_early or options.budget < LONG_BUDGET else "long"


def is_short(options: Options) -> bool:
    """Whether each run is one that the steps on disk are made for.

    Such runs have their constraints padded, and a wider batch. Both change the last bits of a run, so the
    number of runs has no say here.
    """
    return _effort(options) == "short" and isinstance(options.method, Hybrid) and options.devices[0].platform == "cpu"


def wants_fusing(options: Options, n: int, runs: int) -> bool:
    """Whether a search is fused. One that stops by itself is expected to do so soon."""
    if not isinstance(options.method, Hybrid) or options.devices[0].platform != "cpu":
        return True
    return runs * (least_evals(n) if options.self_stop else options.budget) >= REPAYING_EVALS


class Engine(Protocol):
    """Compiled programs for one task on one device. Making one and calling it both need the `programs.scope`."""

    with_model: list[Executable]

    def __init__(self, options: Options, model: Model, task: Task, data: Data, width: int, device: Any) -> None: ...

    def advance(self, data: Data, runs: Any, chunk: int) -> Any:
        """Do about as much work as `chunk` evaluations a run."""


def fused_function(settings: Settings, model: Model, notes: set[str]) -> Callable[..., Any]:
    """The `(task, data, runs, chunk) -> runs` that a fused engine compiles."""

    def advance(task: Task, data: Data, runs: Any, chunk: Any) -> Any:
        steps = method_of(settings).steps(settings, task.n)
        return loop.advance(steps, model.oracle(notes), task, data, runs, chunk, model.data_axes)

    return advance


class Fused:
    """One `while_loop`."""

    def __init__(self, options: Options, model: Model, task: Task, data: Data, width: int, device: Any) -> None:
        def recipe(notes: set[str]) -> tuple[Callable[..., Any], tuple[Any, ...]]:
            inputs = task, data, first_states(options.method, task, [0] * width), np.int32(0)
            return fused_function(options.method, model, notes), inputs

        self._task = jax.device_put(task, device)
        key = options.method, model, programs.signature((task, data)), width
        self.with_model = [programs.executable(key, recipe, device, model.program.primitives, _effort(options))]

    def advance(self, data: Data, runs: Any, chunk: int) -> Any:
        """Do about as much work as `chunk` evaluations a run."""
        return self.with_model[0].call(self._task, data, runs, np.int32(chunk))


class Stepwise:
    """The host's loop over the steps."""

    def __init__(self, options: Options, model: Model, task: Task, data: Data, width: int, device: Any) -> None:
        steps = self._steps = StepPrograms(options.method, task, width, device, _effort(options))
        self._device, self._task = device, jax.device_put(steps.tasks.pack(task), device)

        def answering(phase: int) -> Executable:
            step = steps.table[phase]

            def recipe(notes: set[str]) -> tuple[Callable[..., Any], tuple[Any, ...]]:
                def answer(data: Data, packed_task: list[Any], given: Any) -> Any:
                    task = steps.tasks.unpack(packed_task)
                    query = Query(given) if phase == GENERATION else step.ask(task, steps.runs.unpack(given))
                    return step.answer(model.oracle(notes), task, data, query)

                packed_task, runs = steps.examples
                inputs = data, packed_task, steps.points if phase == GENERATION else runs
                return jax.vmap(answer, (model.data_axes, None, 0)), inputs

            key = steps.key, phase, model, programs.signature(data)
            return programs.executable(key, recipe, device, model.program.primitives, _effort(options))

        def scoped(job: Callable[[], Any]) -> Any:
            with programs.scope(task.dtype, device):
                return job()

        # The shortest to trace goes first, and then the longest to compile, so that no core stands idle.
        own = [(phase, telling) for phase, telling in _ORDER if phase in steps.table]
        asking = [phase for phase, step in steps.table.items() if step.ask_fn]
        jobs = [
            *(functools.partial(steps.prepare, *pair) for pair in own),
            *(functools.partial(answering, p) for p in asking),
        ]
        with ThreadPoolExecutor(len(jobs), thread_name_prefix="tabcpso-compile") as pool:
            self.with_model = list(pool.map(scoped, jobs))[len(own) :]
        self._answers = {phase: program.call for phase, program in zip(asking, self.with_model)}

    def advance(self, data: Data, runs: Any, chunk: int) -> Any:
        """Do about as much work as `chunk` evaluations a run."""
        steps, packed_task = self._steps, self._task
        packed = jax.device_put(steps.runs.pack(runs), self._device)
        while chunk > 0 and (phase := min(steps.phases(packed))) != DONE:
            generation = steps.ask(packed_task, packed) if phase == GENERATION else None
            answer_fn = self._answers.get(phase)
            answer = answer_fn and answer_fn(data, packed_task, generation.x if generation else packed)
            steps.tell(phase, packed_task, packed, generation, answer)
            chunk -= steps.table[phase].work
        return steps.runs.unpack([np.asarray(buffer) for buffer in packed])


_ORDER = (GENERATION, False), (GENERATION, True), (JACOBIAN, True), (PLAN, True), (TRIAL, True)
