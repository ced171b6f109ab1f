"""Searches on the host from format version 1, which kept no ledger, nor the points that it had handed out."""

from __future__ import annotations

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ...core.arrays import inlined
from ...core.hybrid.method import propose
from ...core.method import Method
from ...core.random import draw
from ...core.steps import DONE, numpy_rules
from ...core.task import Task, project, sample
from .. import programs
from ..search import rows
from .core_run import CoreRun
from .ledger import Entry
from .run import ENDED, HostRun


def fill_ledger(run: HostRun, core: CoreRun, incumbent: Any, row: int, given: list[Any]) -> None:
    """From what there was: the core's counts, its best point, and the values that were `given` for each x0."""
    ledger = run.ledger
    ledger.calls = ledger.charged = ledger.mark = int(incumbent.evals[row])
    ledger.failed, run.notes.obedient = int(incumbent.failed[row]), True
    if core.best is not None:
        ledger.offer(Entry(*core.best))
    for x, (_, y) in zip(run.model.task.x0, given):
        ledger.offer(Entry(x, run.model.spec.signed(y)))
    if core.phase == DONE:
        run.notes.stage = ENDED


def _words(stream: jax.Array, step: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    key = jax.random.wrap_key_data(stream + np.array([0, 1], np.uint32) * step.astype(np.uint32), impl="philox4x32")
    return jax.random.bits(key, shape[::-1], np.uint32).T


def _flown(task: Task, run: Any) -> np.ndarray:
    """The paper's method then: each leader had half of the swarm, c1 and c2 were drawn, and r was for each variable."""
    swarm, box, (n, size) = run.swarm, task.columns, run.swarm.x.shape
    first, second, fine = draw(_words(run.stream, run.stages.generation, (n + 1, size)), task.dtype)
    leader = np.asarray(run.stages.leader_points)[:, np.arange(size) % 2]
    inertia = 0.4 + 0.5 * (1 - run.incumbent.evals.astype(task.dtype) / task.budget.astype(task.dtype))
    pull = 2 * first[n] * first[:n] * (swarm.best_x - swarm.x) + 2 * second[n] * second[:n] * (leader - swarm.x)
    x = np.array(
        swarm.x + (inertia * swarm.velocity + pull) if run.stages.archives.live.any() else sample(box, fine[:n])
    )
    if run.stages.generation == 0:
        x[:, : len(task.x0)] = task.x0.T
    return np.asarray(project(box, jnp.asarray(x)))


def _proposed(method: Method, task: Task, run: Any) -> jax.Array:
    return propose(method, task, run, functools.partial(_words, run.stream, run.stages.generation)).x


def generations(method: Method, task: Task, runs: Any, device: Any) -> np.ndarray:
    """(runs, n, particles) the generation that each run would have asked for. An `AskTell` may be waiting for it."""
    with programs.scope(task.dtype, device):
        if method.published:
            return np.stack([_flown(task, rows(runs, i)) for i in range(len(runs.phase))])
        with numpy_rules(), inlined():
            return np.asarray(jax.jit(jax.vmap(functools.partial(_proposed, method), (None, 0)))(task, runs))
