"""The generation that an `AskTell` of format version 1 was waiting for. It kept only the state that had led to it."""

from __future__ import annotations

import functools
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..core.arrays import inlined
from ..core.hybrid.generation import propose
from ..core.method import Method
from ..core.random import draw
from ..core.steps import GENERATION, numpy_rules
from ..core.task import Task, project, sample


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


def handed_out(method: Method, task: Task, runs: Any) -> dict[str, Any]:
    """What to replace in the upgraded search, whose state is `runs`. The caller has entered the precision's scope."""
    if not (due := np.flatnonzero(runs.phase == GENERATION).tolist()):
        return {}
    if not method.published:
        with numpy_rules(), inlined():
            made = np.asarray(jax.jit(jax.vmap(functools.partial(_proposed, method), (None, 0)))(task, runs))
        return {"handed_out": {run: made[run] for run in due}}
    flown = {run: _flown(task, jax.tree.map(operator.itemgetter(run), runs)) for run in due}
    # That is half of today's generation, so it is asked for alone.
    points = [x.T[: task.budget - runs.incumbent.evals[run]] for run, x in flown.items()]
    return {"handed_out": flown, "request": [np.concatenate(points), np.repeat(due, [len(own) for own in points])]}
