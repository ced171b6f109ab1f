"""TABC-PSO as published: every step is a generation of the swarm."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp

from . import ledger, stages, swarm
from .ledger import Ledger
from .random import draw
from .settings import Paper
from .stages import Stages
from .swarm import Swarm
from .task import DONE, GENERATION, RUNNING, Array, Task, count, once, snap
from .violation import score


class State(NamedTuple):
    """All of one run."""

    stream: Array  # (2,) uint32, from the seed
    phase: Array
    status: Array
    ledger: Ledger
    stages: Stages
    swarm: Swarm


def start(method: Paper, task: Task, stream: Array) -> State:
    """The run before its first evaluation."""
    n, m, dtype = task.lower.size, task.floor.size, task.lower.dtype
    return State(
        stream,
        count(GENERATION),
        count(RUNNING),
        ledger.start(n, m, dtype),
        stages.start(n, m, dtype),
        swarm.start(method.particles, n, dtype),
    )


def ask(method: Paper, task: Task, state: State) -> tuple[Array, Any]:
    """The next generation's points, and what `tell` needs to know of how they were made."""
    import optax  # Here, since importing it takes a noticeable part of a cold start.

    reading, dtype, generation = method._reading, task.lower.dtype, state.stages.generation
    numbers = draw(state.stream, generation, (method.particles, task.lower.size + swarm.SPARE_DRAWS), dtype)
    progress = state.ledger.evals.astype(dtype) / task.budget.astype(dtype)
    inertia = optax.linear_schedule(*reading.inertia, transition_steps=1)(progress)
    leader = swarm.share_out(state.swarm, state.stages, reading)
    moved = swarm.fly(state.swarm, leader, state.stages, task, numbers, inertia, generation == 0, reading)
    if given := task.x0.shape[0]:
        moved = moved._replace(x=moved.x.at[:given].set(jnp.where(generation == 0, task.x0, moved.x[:given])))
    moved = once(moved)
    return moved.x if task.integer is None else snap(task, moved.x), moved


def tell(method: Paper, task: Task, state: State, x: Array, moved: Swarm, y: Array) -> State:
    """Take in the values `y` at the points `x` that `ask` gave."""
    live = ledger.affordable(state.ledger, task, method.particles)
    points = once(score(task, x, y, live))
    books = ledger.record(state.ledger, task, x, y, live)
    witness = state.stages.generation % method.particles
    books = ledger.sense_noise(books, task, x[witness], y[witness])
    status = ledger.status(books, task)
    return state._replace(
        phase=jnp.where(status == RUNNING, state.phase, DONE),
        status=status,
        ledger=books,
        stages=stages.step(state.stages, points, method.regions, method._reading),
        swarm=swarm.remember(moved, points, method._reading),
    )
