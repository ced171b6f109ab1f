"""The two archives, pruned to one point a region: the paper's section III.A."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..arrays import barrier, by_platform, full, indices, running_count, take
from ..task import Task
from ..violation import Scored
from .regions import MOST_REGIONS

CAPACITY = 50  # Of each archive, as in the paper.


class Archives(NamedTuple):
    """`arc_p`, the feasible points, in the first 50 slots, and `arc_s`, the infeasible, in the rest."""

    members: Scored  # (..., 100) `f` is infinite in an empty slot

    @property
    def live(self) -> Array:
        """The mask of slots that hold a point."""
        return self.members.f < np.inf


def empty(task: Task) -> Archives:
    """Archives with no members."""
    slots = 2 * CAPACITY
    nothing = full(slots, np.inf, task.dtype)
    return Archives(
        Scored(full((task.n, slots), 0, task.dtype), nothing, full((task.m, slots), 0, task.dtype), nothing)
    )


def pooled(archives: Archives, points: Scored) -> Scored:
    """The members, and after them the points."""

    def in_one_array() -> Scored:
        n, parts = len(points.x), (jnp.vstack([one.x, one.f, one.excess, one.v]) for one in (archives.members, points))
        pool = jax.lax.optimization_barrier(jnp.hstack(list(parts)))
        return Scored(pool[:n], pool[n], pool[n + 1 : -1], pool[-1])

    return by_platform(
        lambda: barrier(Scored(*(jnp.concatenate(pair, -1) for pair in zip(archives.members, points)))), in_one_array
    )


def prune(cost: Array, region: Array, feasible: Array) -> Array:
    """For each of the 100 slots, the index of the candidate that fills it, or their number if none does.

    Each region keeps its feasible and its infeasible candidate of least finite `cost`; ties go to the
    lowest index. If more than 50 regions are held, `arc_p` gives up the shallowest, whose objective is
    highest, and `arc_s` the steepest, which lie furthest from the feasible axis.
    """
    size = cost.shape[0]
    cell = jnp.where(feasible, MOST_REGIONS - 1 - region, MOST_REGIONS + region)
    least = jax.ops.segment_min(cost, cell, 2 * MOST_REGIONS, mode="promise_in_bounds")
    # A second minimum breaks ties, so the order of a GPU's scatter cannot change the winner.
    tied = jnp.where((cost == take(least, cell)) & (cost < jnp.inf), indices(size), size)
    winner = jax.ops.segment_min(tied, cell, 2 * MOST_REGIONS, mode="promise_in_bounds").reshape(2, -1)
    held = winner < size
    place = barrier(jnp.where(held, running_count(held) - 1, -1))
    return jnp.min(jnp.where(place[:, None] == indices(CAPACITY)[:, None], winner[:, None], size), axis=2).ravel()


def gather(candidates: Scored, source: Array) -> Archives:
    """The archives whose slots hold the candidates that `prune` chose."""
    size = candidates.f.shape[0]
    members = Scored(*(take(field, jnp.minimum(source, size - 1)) for field in candidates))
    return Archives(members._replace(f=jnp.where(source < size, members.f, jnp.inf)))
