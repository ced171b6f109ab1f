"""The default method's swarm, which works on the leaders while the scouts look elsewhere.

A plain swarm of twenty stalls on the first active constraint. So each particle sets out from its personal
best, with the difference of two others' as its velocity in Eq. 6. That shrinks as they gather, and lies
along whatever edge they have gathered on.
"""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np

from . import swarm
from .random import Draw, index, take
from .settings import Parts, Reading
from .stages import Stages
from .swarm import Swarm
from .task import Array, Task, once, snap
from .violation import Scored

# Each particle takes these parts in turn. One that always followed the infeasible leader would never improve.
ROLES = 4
SECOND_LEADER, EXCHANGE = 0, 1


def _roles(size: int, stages: Stages) -> Array:
    return (np.arange(size, dtype=np.int32) + stages.generation) & (ROLES - 1)


def exchange(task: Task, x: Array, numbers: Array) -> Array:
    """For each row of three `numbers`, `x` with two variables in each other's place in their ranges.

    Where parts are nearly alike, the next best optimum often has two of them the wrong way round. Half of
    the exchanges read one range backwards, so it does not matter which way a variable was defined.
    """
    width, pair = task.upper - task.lower, once(index(numbers[:, :2], x.size))
    place = take((x - task.lower) / task.scale, pair)
    place = once(jnp.where(numbers[:, 2:3] < 0.5, place, 1 - place))
    first, second = (np.arange(x.size, dtype=np.int32)[None] == pair[:, i : i + 1] for i in (0, 1))
    return jnp.where(
        first | second, task.lower[None] + width[None] * jnp.where(first, place[:, 1:], place[:, :1]), x[None]
    )


def fly(
    group: Swarm, stages: Stages, task: Task, numbers: Draw, scatter: Array, reading: Reading, parts: Parts
) -> tuple[Array, Swarm]:
    """The points to evaluate, and the moved swarm. It scatters if told to, and when it has gathered."""
    size, n = group.x.shape
    role, leaders = _roles(size, stages)[:, None], stages.leader_points
    others = once(index(numbers.first[:, n : n + 2], size))
    velocity = once(take(group.best_x, others[:, 0]) - take(group.best_x, others[:, 1]))
    gathered = jnp.all(
        jnp.abs(velocity) <= float(jnp.finfo(velocity.dtype).eps) ** 0.6 * (task.upper - task.lower)[None]
    )
    scatter = once(scatter | gathered)
    leader = jnp.where(role == SECOND_LEADER, leaders[1:], leaders[:1])
    inertia = 0.4 + 0.5 * numbers.second[:, n : n + 1]
    moved = swarm.fly(
        group._replace(x=group.best_x, velocity=velocity), leader, stages, task, numbers, inertia, scatter, reading
    )
    x = moved.x
    if parts.exchanges:
        led = ~scatter & jnp.any(stages.archives.live)
        x = jnp.where((role == EXCHANGE) & led, exchange(task, leaders[0], numbers.second[:, n + 1 : n + 4]), x)
    return once((snap(task, x), moved))


def remember(group: Swarm, stages: Stages, points: Scored, reading: Reading, parts: Parts) -> Swarm:
    """Update the personal bests. An exchange feeds only the archives, or it would scatter the swarm."""
    skipped = (_roles(points.f.size, stages) == EXCHANGE) & (group.best_f < jnp.inf) & parts.exchanges
    return swarm.remember(group, points._replace(v=jnp.where(skipped, jnp.inf, points.v)), reading)
