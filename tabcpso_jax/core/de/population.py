"""The population of differential evolution, and the order of its members."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..arrays import argmin, barrier, indices
from ..random import index


class Population(NamedTuple):
    """The members since the last restart, and what has been learnt from them.

    They draw only on each other. Fed with the swarm's or a local search's results, they would all be dragged
    into the first good basin.
    """

    x: Array  # (n, members)
    archive: Array  # (n, members) the external archive: each member's last replaced point
    slack: Array  # (n, members) its order of preference for slack variables
    f: Array  # (members,)
    v: Array  # (members,) weighted violation
    c: Array  # (m, members) the constraints' values
    jacobian: Array  # (m, n) fitted to the members' steps
    weight: Array  # (m,) of each constraint
    parameters: Array  # (strategies, 3) each one's mean F, mean CR and recent rate of success
    epsilon: Array  # () violations under this count as none
    age: Array  # () generations since the last restart; at 0 the members are drawn anew
    restarts: Array  # ()
    mark: Array  # (2,) the mean violation and objective at the last real progress
    marked_at: Array  # () the age at that time


def fitness(population: Population) -> Array:
    """A number that orders the members, lowest first: by objective within epsilon, then by violation."""
    f, within = population.f, population.v <= population.epsilon
    return barrier(jnp.where(within, f - jnp.max(jnp.where(within, f, -jnp.inf)), population.v))


def best_of(population: Population, share: Array, uniform: Array) -> Array:
    """The index of the best member in a random stretch that holds this `share` of them, and at least one."""
    size = population.f.size
    place = indices(size) - index(uniform, size)
    drawn = jnp.where(place < 0, place + size, place) <= index(share, size)
    return argmin(jnp.where(drawn, fitness(population), jnp.inf))
