"""The particles' flight and their personal bests: the paper's Eq. 6."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from .random import Draw
from .settings import Reading
from .stages import Stages
from .task import Array, Task, once, sample, spread
from .violation import Scored

SPARE_DRAWS = 1  # Random numbers a particle, besides one a variable.


class Swarm(NamedTuple):
    """The particles. Positions are real even in an integer variable, and are rounded to be evaluated."""

    x: Array  # (particles, n)
    velocity: Array  # (particles, n)
    best_x: Array  # (particles, n)
    best_f: Array  # (particles,)
    best_v: Array  # (particles,)


def start(particles: int, n: int, dtype: Any) -> Swarm:
    """A swarm that remembers nothing."""
    zeros, nothing = np.zeros((particles, n), dtype), np.full(particles, np.inf, dtype)
    return Swarm(zeros, zeros, zeros, nothing, nothing)


def share_out(swarm: Swarm, stages: Stages, reading: Reading) -> Array:
    """Each particle's leader."""
    leaders = stages.leader_points
    if reading.take_turns:
        return spread(leaders[stages.generation % 2], swarm.x)
    return jnp.where((np.arange(len(swarm.x)) % 2 == 0)[:, None], leaders[:1], leaders[1:])


def fly(
    swarm: Swarm,
    leader: Array,
    stages: Stages,
    task: Task,
    numbers: Draw,
    inertia: Array,
    scatter: Array,
    reading: Reading,
) -> Swarm:
    """Move every particle by Eq. 6, or to a random point if `scatter` is set or there is no leader yet."""
    n = swarm.x.shape[1]
    r = numbers.part(slice(None), slice(n if reading.per_variable else 1))
    c1, c2 = reading.learning, reading.learning
    if reading.learning is None:
        c1, c2 = 2 * numbers.first[:, n : n + 1], 2 * numbers.second[:, n : n + 1]
    velocity = inertia * swarm.velocity + c1 * r.first * (swarm.best_x - swarm.x) + c2 * r.second * (leader - swarm.x)
    velocity = once(velocity)
    aim = swarm.x + velocity
    x = jnp.clip(aim, task.lower[None], task.upper[None])
    velocity = jnp.where(x == aim, velocity, -0.5 * velocity if reading.bounce else 0.0)

    scatter = scatter | ~jnp.any(stages.archives.live)
    return swarm._replace(
        x=jnp.where(scatter, sample(task, numbers.fine[:, :n]), x),
        velocity=jnp.where(scatter, 0.0, velocity),
        best_f=jnp.where(scatter, jnp.inf, swarm.best_f),
        best_v=jnp.where(scatter, jnp.inf, swarm.best_v),
    )


def remember(swarm: Swarm, points: Scored, reading: Reading) -> Swarm:
    """Update the personal bests: less violation wins, and then a lower objective."""
    better = (points.v < swarm.best_v) | ((points.v == swarm.best_v) & (points.f <= swarm.best_f))
    if reading.pareto_memory:
        better = (points.v <= swarm.best_v) & (points.f <= swarm.best_f)
    better = once(better)
    return swarm._replace(
        best_x=jnp.where(better[:, None], points.x, swarm.best_x),
        best_f=jnp.where(better, points.f, swarm.best_f),
        best_v=jnp.where(better, points.v, swarm.best_v),
    )
