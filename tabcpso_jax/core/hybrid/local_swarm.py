"""The default method's swarm, which refines the leaders while differential evolution looks elsewhere.

A plain swarm of twenty stalls on the first active constraint. So each particle sets out from its personal
best, with the difference of two others' as its velocity in the paper's Eq. 6:

    x = pbest + w (pbest_r1 - pbest_r2) + r (leader - pbest)

That velocity shrinks as the particles gather, and lies along whatever edge they have gathered on.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..arrays import barrier, epsilon, full, indices, take
from ..method import Method
from ..random import Draw, index
from ..tabc.stages import Stages
from ..task import Task, project, sample
from ..violation import Scored

# Each particle takes these roles in turn. One that always followed the infeasible leader would never improve.
ROLES = 4
SECOND_LEADER, EXCHANGE = 0, 1
LEAST_INERTIA, INERTIA_RANGE = 0.4, 0.5  # w is uniform over the range that swarms commonly run through.
COLLAPSE_DIGITS = 0.6  # The swarm is drawn anew when it agrees in this share of the digits. Tuned by trial.


class Swarm(NamedTuple):
    """The personal bests, which are all that carries over to the next generation."""

    best_x: Array  # (n, particles)
    best_f: Array  # (particles,)
    best_v: Array  # (particles,)


def start(particles: int, task: Task) -> Swarm:
    """A swarm that remembers nothing."""
    nothing = full(particles, np.inf, task.dtype)
    return Swarm(full((task.n, particles), 0, task.dtype), nothing, nothing)


def _roles(size: int, stages: Stages) -> Array:
    return (indices(size) + stages.generation) & (ROLES - 1)


def exchange(task: Task, x: Array, numbers: Array) -> Array:
    """For each column of three `numbers`, `x` with two variables in each other's place in their ranges.

    Where parts are nearly alike, the next best optimum often has two of them the wrong way round. Half of
    the exchanges read one range backwards, so it does not matter which way a variable was defined.
    """
    pair, forwards, box = barrier(index(numbers[:2], x.size)), numbers[2] < 0.5, task.columns
    place = take((x - task.corner) / task.scale, pair)
    place = barrier(jnp.where(forwards, place, 1 - place))
    first, second = (indices(x.size)[:, None] == chosen for chosen in pair)
    return jnp.where(first | second, box.corner + box.width * jnp.where(first, place[1], place[0]), x[:, None])


def move(
    method: Method, particles: Swarm, stages: Stages, task: Task, numbers: Draw, reinitialise: Array
) -> tuple[Array, Swarm]:
    """The points to evaluate, and the moved swarm. It is drawn anew if told to, and when it has gathered."""
    (n, size), box = particles.best_x.shape, task.columns
    role, leaders = _roles(size, stages), stages.leader_points
    others, inertia_lot, exchange_lots = (
        index(numbers.first[n : n + 2], size),
        numbers.second[n],
        numbers.second[n + 1 : n + 4],
    )
    velocity = barrier(take(particles.best_x, others[0]) - take(particles.best_x, others[1]))
    gathered = jnp.all(jnp.abs(velocity) <= epsilon(velocity) ** COLLAPSE_DIGITS * box.width)
    reinitialise = barrier(reinitialise | gathered) | ~jnp.any(stages.archives.live)
    leader = jnp.where(role == SECOND_LEADER, leaders[:, 1:], leaders[:, :1])
    inertia = LEAST_INERTIA + INERTIA_RANGE * inertia_lot
    step = barrier(numbers.second[0] * (leader - particles.best_x) + inertia * velocity)
    x = jnp.clip(particles.best_x + step, box.lower, box.upper)
    if method.parts.exchanges:
        x = jnp.where(role == EXCHANGE, exchange(task, leaders[:, 0], exchange_lots), x)
    f, v = (jnp.where(reinitialise, jnp.inf, kept) for kept in (particles.best_f, particles.best_v))
    return project(box, jnp.where(reinitialise, sample(box, numbers.fine[:n]), x)), Swarm(particles.best_x, f, v)


def update_pbest(method: Method, particles: Swarm, stages: Stages, points: Scored) -> Swarm:
    """Less violation wins, and then a lower objective. An exchange feeds only the archives, or it would scatter."""
    skipped = (_roles(points.f.size, stages) == EXCHANGE) & (particles.best_f < jnp.inf) & method.parts.exchanges
    v = jnp.where(skipped, jnp.inf, points.v)
    better = barrier((v < particles.best_v) | ((v == particles.best_v) & (points.f <= particles.best_f)))
    return Swarm(*(jnp.where(better, new, old) for new, old in zip((points.x, points.f, v), particles)))
