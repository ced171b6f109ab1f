"""The particles and their personal bests: the paper's Eq. 6.

velocity <- w * velocity + c1 r1 (pbest - x) + c2 r2 (leader - x)        x <- x + velocity
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..arrays import barrier, full, indices
from ..random import Draw
from ..settings import PaperVariant
from ..task import Task, sample
from ..violation import Scored
from .stages import Stages

SPARE_DRAWS = 1  # Random numbers a particle, besides one a variable: for c1 and c2.
MOST_LEARNING = 2.0  # The paper draws c1 and c2 from [0, 2].
BOUNCE = -0.5  # What a bound does to the velocity; chosen in experiments/readings.py.


class Swarm(NamedTuple):
    """The particles. Positions are real even in an integer variable, and are rounded to be evaluated."""

    x: Array  # (n, particles)
    velocity: Array  # (n, particles)
    best_x: Array  # (n, particles)
    best_f: Array  # (particles,)
    best_v: Array  # (particles,)


def start(particles: int, task: Task) -> Swarm:
    """A swarm that remembers nothing."""
    zeros, nothing = full((task.n, particles), 0, task.dtype), full(particles, np.inf, task.dtype)
    return Swarm(zeros, zeros, zeros, nothing, nothing)


def assign_leaders(swarm: Swarm, stages: Stages, variant: PaperVariant) -> Array:
    """Each particle's leader."""
    leaders = stages.leader_points
    if variant.take_turns:
        return leaders[:, stages.generation % 2, None]
    return jnp.where(indices(swarm.best_f.size) & 1 == 0, leaders[:, :1], leaders[:, 1:])


def move(
    swarm: Swarm,
    leader: Array,
    stages: Stages,
    task: Task,
    numbers: Draw,
    inertia: Array,
    reinitialise: Array,
    variant: PaperVariant,
) -> Swarm:
    """Move every particle by Eq. 6, or to a random point if told to `reinitialise` or there is no leader yet."""
    n, box = task.n, task.columns
    r = numbers.part(slice(n if variant.per_variable else 1))
    c1: Array | float = MOST_LEARNING * numbers.first[n] if variant.learning is None else variant.learning
    c2: Array | float = MOST_LEARNING * numbers.second[n] if variant.learning is None else variant.learning
    velocity = inertia * swarm.velocity + c1 * r.first * (swarm.best_x - swarm.x) + c2 * r.second * (leader - swarm.x)
    velocity = barrier(velocity)
    aim = swarm.x + velocity
    x = jnp.clip(aim, box.lower, box.upper)
    velocity = jnp.where(x == aim, velocity, BOUNCE * velocity if variant.bounce else 0.0)

    reinitialise = reinitialise | ~jnp.any(stages.archives.live)
    return swarm._replace(
        x=jnp.where(reinitialise, sample(box, numbers.fine[:n]), x),
        velocity=jnp.where(reinitialise, 0.0, velocity),
        best_f=jnp.where(reinitialise, jnp.inf, swarm.best_f),
        best_v=jnp.where(reinitialise, jnp.inf, swarm.best_v),
    )


def update_pbest(swarm: Swarm, points: Scored, variant: PaperVariant) -> Swarm:
    """Less violation wins, and then a lower objective."""
    better = (points.v < swarm.best_v) | ((points.v == swarm.best_v) & (points.f <= swarm.best_f))
    if variant.pareto_memory:
        better = (points.v <= swarm.best_v) & (points.f <= swarm.best_f)
    better = barrier(better)
    return swarm._replace(
        best_x=jnp.where(better, points.x, swarm.best_x),
        best_f=jnp.where(better, points.f, swarm.best_f),
        best_v=jnp.where(better, points.v, swarm.best_v),
    )
