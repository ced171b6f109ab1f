"""The particles: the paper's Eq. 6, and its "information exchange" (section III.B).

Every particle flies once under each leader, and so has two children:

    velocity <- w * velocity + c1 r1 (another's pbest - x) + c2 r2 (leader - x)        x <- x + velocity

The other particle is its neighbour in the first flight, and any in the second.
Its first child then meets the second child of any particle, and the better goes on in its place.
docs/paper.md gives the sentence behind each of these choices.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..arrays import barrier, full, indices, take, tree_where
from ..random import Draw, index
from ..task import Task, sample
from ..violation import Scored
from .scaling import worst_excess

# Chosen on CEC 2006 and half of CEC 2017, with experiments/paper/readings.py.
FIRST_INERTIA, LAST_INERTIA = 0.7, 0.5  # At the start and at the end of the budget.
C1, C2 = 1.5, 0.75
# r1 and r2 are one number a child, so that steps follow an edge or an equality. With 30 variables such a swarm soon
# lies in a subspace, so this share of it draws r2 for each variable under the second leader.
MIXED_SHARE = 0.1
SPARE_DRAWS = 1  # Random words a child, besides one a variable.


class Swarm(NamedTuple):
    """The particles. Positions are real even in an integer variable, and are rounded to be evaluated."""

    x: Array  # (n, particles)
    velocity: Array  # (n, particles)
    best_x: Array  # (n, particles)
    best_f: Array  # (particles,)
    best_v: Array  # (particles,) Eq. 3
    best_excess: Array  # (m, particles) Eq. 2; infinite where it is not known, as from a version 1 file
    worst: Array  # (m, 1) the maxima of Eq. 4, each from the last generation that broke its constraint


class Flight(NamedTuple):
    """The children under the first leader, and then those under the second."""

    x: Array  # (n, 2 particles)
    velocity: Array  # (n, 2 particles)
    uniforms: Array  # (2 particles,) for the exchange


def start(particles: int, task: Task) -> Swarm:
    """A swarm that remembers nothing."""
    zeros, nothing = full((task.n, particles), 0, task.dtype), full(particles, np.inf, task.dtype)
    unknown = full((task.m, particles), np.inf, task.dtype)
    return Swarm(zeros, zeros, zeros, nothing, nothing, unknown, full((task.m, 1), 1, task.dtype))


def fly(swarm: Swarm, leaders: Array, task: Task, numbers: Draw, progress: Array) -> Flight:
    """Eq. 6, under (n, 2, particles) `leaders`. While no particle has had a finite value, the children are random."""
    (n, size), box = swarm.x.shape, task.columns
    x, lower, upper = swarm.x[:, None], box.lower[:, None], box.upper[:, None]
    child = indices(2 * size)
    partner = jnp.where(child < size, jnp.where(child + 1 < size, child + 1, 0), index(numbers.first[n], size))
    partner, r1, r2 = (own.reshape(2, size) for own in barrier((partner, numbers.first[0], numbers.second[0])))
    mixed = (indices(2)[:, None] == 1) & (indices(size) < math.ceil(MIXED_SHARE * size))
    r2 = jnp.where(mixed, numbers.second[:n].reshape(n, 2, size), r2)
    pull = C1 * r1 * (barrier(take(swarm.best_x, partner)) - x) + C2 * r2 * (leaders - x)
    velocity = ((1 - progress) * FIRST_INERTIA + progress * LAST_INERTIA) * swarm.velocity[:, None] + pull
    aim = x + velocity
    edge = jnp.clip(aim, lower, upper)
    reflected = jnp.clip(2 * edge - aim, lower, upper)
    anywhere, towards = (sample(box, uniform[:n]).reshape(aim.shape) for uniform in (numbers.fine, numbers.second))
    flown = reflected, jnp.where(aim == edge, velocity, reflected - x)
    moved = barrier(tree_where(barrier(jnp.all(swarm.best_f == jnp.inf)), (anywhere, towards - anywhere), flown))
    return Flight(moved[0].reshape(n, -1), moved[1].reshape(n, -1), numbers.second[n])


def exchange(swarm: Swarm, flight: Flight, children: Scored) -> Swarm:
    """Of two children the one of less violation goes on, or else of lower objective.

    It replaces a personal best that it dominates in both, and by lot one where neither dominates.
    """
    size, worst = swarm.best_f.size, worst_excess(children)
    worst = barrier(jnp.where(worst > 0, worst, swarm.worst))

    def scaled(excess: Array, v: Array) -> Array:
        return barrier(jnp.where((v > 0) & (v < jnp.inf), jnp.sum(excess / worst, axis=0), v))

    standing = jax.lax.optimization_barrier(jnp.stack([scaled(children.excess, children.v), children.f, children.v]))
    own, other = standing[:, :size], take(standing, rival := size + index(flight.uniforms[:size], size))
    won = (own[0] < other[0]) | ((own[0] == other[0]) & (own[1] <= other[1]))
    chosen, (v, f, plain_v) = barrier((jnp.where(won, indices(size), rival), jnp.where(won, own, other)))
    best_v = scaled(swarm.best_excess, swarm.best_v)
    dominates, undominated = (v <= best_v) & (f <= swarm.best_f), (v < best_v) | (f < swarm.best_f)
    better = barrier(dominates | (undominated & (flight.uniforms[size:] < 0.5)))
    x = barrier(take(flight.x, chosen))
    new = x if children.x is flight.x else take(children.x, chosen), f, plain_v, take(children.excess, chosen)
    best = (jnp.where(better, *pair) for pair in zip(new, swarm[2:]))
    return Swarm._make([x, take(flight.velocity, chosen), *best, worst])
