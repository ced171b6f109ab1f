"""TABC-PSO as published: every step is a generation of the swarm."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .. import incumbent
from ..arrays import barrier, counter
from ..incumbent import BEST, RUNNING, Incumbent
from ..method import Method
from ..random import draw, words
from ..steps import DONE, GENERATION, Query, Step
from ..task import Task, project
from ..violation import score
from . import stages, swarm
from .stages import Stages
from .swarm import Swarm


class State(NamedTuple):
    """All of one run."""

    stream: Array
    phase: Array
    status: Array
    incumbent: Incumbent
    stages: Stages
    swarm: Swarm


def start(method: Method, task: Task, stream: Array) -> State:
    """The run before its first evaluation."""
    parts = incumbent.start(task), stages.start(task), swarm.start(method.particles, task)
    return State(stream, counter(GENERATION), counter(RUNNING), *parts)


def steps(method: Method, task: Task) -> list[Step]:
    """The method's table."""
    return [Step(GENERATION, partial(ask, method), partial(tell, method), method.points)]


def ask(method: Method, task: Task, run: State) -> Query:
    """The next generation's points, with the flight that led to them."""
    generation = run.stages.generation
    numbers = draw(words(run.stream, generation, (task.n + swarm.SPARE_DRAWS, method.points)), task.dtype)
    progress = run.incumbent.evals.astype(task.dtype) / task.budget.astype(task.dtype)
    flight = swarm.fly(run.swarm, run.stages.leaders_of(method.particles), task, numbers, progress)
    if given := len(task.x0):
        flight = flight._replace(
            x=flight.x.at[:, :given].set(jnp.where(generation == 0, task.x0.T, flight.x[:, :given]))
        )
    # Without a barrier an accelerator would fly again in the exchange, and copy the swarm to do so.
    x, velocity = jax.lax.optimization_barrier((flight.x, flight.velocity))
    flight = swarm.Flight(x, velocity, barrier(flight.uniforms))
    return Query(flight.x if task.integer is None else barrier(project(task.columns, flight.x)), memo=flight)


def tell(method: Method, task: Task, run: State, query: Query, y: Array) -> State:
    """Take in the values `y` at the points that `ask` gave."""
    x, live = query.x, incumbent.affordable(run.incumbent, task, method.points)
    points = barrier(score(task, x, y, live))._replace(x=x)
    best = incumbent.record(run.incumbent, task, x, y, live)
    witness, before = method.particles - 1, run.incumbent
    noise = incumbent.noise_from_secant(before, task, x[:, witness], y[:, witness])
    # A swarm gathers to the last bit, and a secant that shows no change would then wear the margins away.
    # The default restarts its population before that.
    best = best._replace(noise=jnp.where(y[:, witness] == before.y[BEST], jnp.maximum(noise, before.noise), noise))
    status = incumbent.status(best, task)
    return run._replace(
        phase=jnp.where(status == RUNNING, run.phase, DONE),
        status=status,
        incumbent=best,
        stages=stages.step(run.stages, task, points, method),
        swarm=swarm.exchange(run.swarm, query.memo, points),
    )
