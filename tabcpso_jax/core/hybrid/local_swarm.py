"""The default method's swarm, which refines the leaders while differential evolution looks elsewhere.

A plain swarm of twenty stalls on the first active constraint. So each particle sets out from its personal
best, with the difference of two others' as its velocity in the paper's Eq. 6:

    x = pbest + w (pbest_r1 - pbest_r2) + r (leader - pbest)

That velocity shrinks as the particles gather, and lies along whatever edge they have gathered on.
"""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

from ..arrays import barrier, epsilon, indices, take
from ..random import Draw, index
from ..settings import Hybrid
from ..tabc import swarm
from ..tabc.stages import Stages
from ..tabc.swarm import Swarm
from ..task import Task, project
from ..violation import Scored

# Each particle takes these roles in turn. One that always followed the infeasible leader would never improve.
ROLES = 4
SECOND_LEADER, EXCHANGE = 0, 1
LEAST_INERTIA, INERTIA_RANGE = 0.4, 0.5  # w is uniform over the range that the paper's method runs through.
COLLAPSE_DIGITS = 0.6  # The swarm is drawn anew when it agrees in this share of the digits. Tuned by trial.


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
    settings: Hybrid, particles: Swarm, stages: Stages, task: Task, numbers: Draw, reinitialise: Array
) -> tuple[Array, Swarm]:
    """The points to evaluate, and the moved swarm. It is drawn anew if told to, and when it has gathered."""
    (n, size), box = particles.x.shape, task.columns
    role, leaders = _roles(size, stages), stages.leader_points
    others, inertia_lot, exchange_lots = (
        index(numbers.first[n : n + 2], size),
        numbers.second[n],
        numbers.second[n + 1 : n + 4],
    )
    velocity = barrier(take(particles.best_x, others[0]) - take(particles.best_x, others[1]))
    gathered = jnp.all(jnp.abs(velocity) <= epsilon(velocity) ** COLLAPSE_DIGITS * box.width)
    reinitialise = barrier(reinitialise | gathered)
    leader = jnp.where(role == SECOND_LEADER, leaders[:, 1:], leaders[:, :1])
    inertia = LEAST_INERTIA + INERTIA_RANGE * inertia_lot
    at_pbest = particles._replace(x=particles.best_x, velocity=velocity)
    moved = swarm.move(at_pbest, leader, stages, task, numbers, inertia, reinitialise, settings._variant)
    x = moved.x
    if settings._ablation.exchanges:
        led = ~reinitialise & jnp.any(stages.archives.live)
        x = jnp.where((role == EXCHANGE) & led, exchange(task, leaders[:, 0], exchange_lots), x)
    # Only the personal bests carry over to the next generation.
    return project(box, x), particles._replace(best_f=moved.best_f, best_v=moved.best_v)


def update_pbest(settings: Hybrid, particles: Swarm, stages: Stages, points: Scored) -> Swarm:
    """An exchange feeds only the archives, or it would scatter the swarm."""
    skipped = (_roles(points.f.size, stages) == EXCHANGE) & (particles.best_f < jnp.inf) & settings._ablation.exchanges
    return swarm.update_pbest(particles, points._replace(v=jnp.where(skipped, jnp.inf, points.v)), settings._variant)
