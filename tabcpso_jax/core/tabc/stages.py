"""One generation of the stage machine: divide, prune, choose leaders, switch (Algorithms 1 and 2)."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..arrays import barrier, by_platform, counter, full, take, tree_where
from ..method import Method
from ..task import Task
from ..violation import Scored
from . import archives, leaders, regions
from .archives import CAPACITY, Archives
from .regions import MOST_REGIONS
from .scaling import scaled_objective, scaled_violation

PATIENCE = 10  # Generations without a new feasible area that end stage I, as in the paper.


class View(NamedTuple):
    """One generation's plane of objective and violation, as the paper draws it."""

    plane: Array  # (2, 100) each archive slot's scaled violation and objective; -1 if it is empty
    leaders: Array  # (2,) their slots
    regions: Array  # () how many equal regions there were, before any was halved


class Stages(NamedTuple):
    """The paper's memory, apart from the swarm."""

    archives: Archives
    now: View
    first_stage: View  # its last generation so far
    generation: Array  # () generations so far
    widest: Array  # () the most members that `arc_p` has had
    grown_at: Array  # () the generation in which it first had so many
    switched_at: Array  # () the last generation of stage I; 0 during it

    @property
    def leader_points(self) -> Array:
        """(n, 2) where the two leaders are."""
        return take(self.archives.members.x, self.now.leaders)

    def leaders_of(self, particles: int) -> Array:
        """(n, 2, particles) the same for each particle. An accelerator reads them in flight, which saves a kernel."""
        x, slots = self.archives.members.x, jnp.broadcast_to(self.now.leaders[:, None], (2, particles))
        return by_platform(
            lambda: jnp.broadcast_to(barrier(self.leader_points)[..., None], (len(x), *slots.shape)),
            lambda: take(x, slots),
        )


def start(task: Task) -> Stages:
    """Stage I, before any point is known."""
    view = View(full((2, 2 * CAPACITY), -1, task.dtype), full(2, 0, np.int32), counter())
    return Stages(archives.empty(task), view, view, counter(), counter(), counter(), counter())


def step(state: Stages, task: Task, points: Scored, method: Method) -> Stages:
    """Take in a generation's points. The two stages differ only in data, so they share one program.

    The default's population is scattered by restarts, so it scales by the archives too, ranks violations by Eq. 3,
    and looks for sparse regions before they are pruned.
    """
    pool, published, parts = archives.pooled(state.archives, points), method.published, method.parts
    known, population = pool.f < jnp.inf, points if published else pool
    feasible = known & (pool.v == 0)
    f, v = barrier((scaled_objective(pool.f, population), scaled_violation(pool.excess, population, task.constraints)))
    angles = barrier(jnp.where(known, regions.angle(f, v), 0.0))

    second_stage = state.switched_at > 0
    archived = jnp.sum(state.archives.live, dtype=jnp.int32)
    first_count = regions.region_count(archived, method.regions)
    cut = barrier(regions.region(angles, barrier(jnp.where(second_stage, MOST_REGIONS, first_count))))
    offset = regions.offset_from_leader(cut, feasible)
    near = (offset >= 0) & (offset <= 2)
    region = regions.merge_halves(cut, near | ~second_stage) if parts.angles else jnp.zeros_like(cut)

    violation = v if published else pool.v
    cost = jnp.where(feasible, pool.f, jnp.where(known, violation, jnp.inf))
    if not parts.second_archive:
        cost = jnp.where(feasible | ~jnp.any(feasible), cost, jnp.inf)
    cost, region = barrier((cost, region))
    source = archives.prune(cost, region, feasible)
    kept = archives.gather(pool, source)

    member = jnp.minimum(source, known.size - 1)
    in_sparse = None if published else take(leaders.sparse(region, known), take(region, member))
    slots = leaders.select(
        kept.members.f, take(violation, member), take(angles, member), in_sparse, take(near, member), second_stage
    )

    generation = state.generation + 1
    width = jnp.sum(kept.live[:CAPACITY], dtype=jnp.int32)
    grown_at = jnp.where(width > state.widest, generation, state.grown_at)
    # The wait starts at the first feasible point, or stage II could begin without a leader.
    switch = (width == CAPACITY) | ((width > 0) & (generation - grown_at >= PATIENCE))
    plane = jnp.where(kept.live, take(jnp.stack([v, f]), member), -1.0)
    view = View(plane, slots, jnp.where(second_stage, MOST_REGIONS // 2, first_count))
    return Stages(
        archives=kept,
        now=view,
        first_stage=tree_where(second_stage, state.first_stage, view),
        generation=generation,
        widest=jnp.maximum(width, state.widest),
        grown_at=grown_at,
        switched_at=jnp.where(switch & ~second_stage & parts.second_stage, generation, state.switched_at),
    )
