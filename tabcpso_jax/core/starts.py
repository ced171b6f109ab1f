"""Where the next polish starts."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np

from . import integers, scouts
from .archives import CAPACITY, Archives
from .random import Draw, index, take
from .scouts import Scouts
from .task import Array, Task, sample, snap
import os
from .sqp import K
SPARE_DRAWS = 3
# RANDOM: anywhere in the box. LOOSE: the same, but the polish ignores the constraints at first.
# LEAD and SCOUT: the best scout and any scout. BEYOND: a member of `arc_s` with a lower objective
# than the best point. BEST: the best point. HOP: that point with a few variables changed.
RANDOM, LOOSE, LEAD, SCOUT, BEYOND, BEST, HOP, CROSS = range(8)
_TURNS = np.array([RANDOM, LEAD, RANDOM, HOP, SCOUT, CROSS, BEYOND, CROSS, LOOSE, CROSS, LEAD, HOP, CROSS, BEST, CROSS, HOP, CROSS], np.int32)
if "TURNS" in os.environ: _TURNS = np.array([int(c) for c in os.environ["TURNS"]], np.int32)


def _hop(task: Task, best: Array, numbers: Draw, spare: Draw) -> Array:
    """`best` with one to three variables, or now and then all, moved by a length of any scale."""
    n = best.size
    picked = jnp.any(np.arange(n, dtype=np.int32)[None] == index(spare.first, n)[:, None], axis=0, where=np.array([0.0, 0.4, 0.8], best.dtype)[:, None] < spare.second[0])
    reach = K("RE",0.5) * K("RE2",0.02) ** spare.second[1]
    picked |= spare.second[2] < 0.2
    moved = best + jnp.where(picked, (task.upper - task.lower) * reach * jnp.sign(numbers.first - 0.5) * (0.5 + numbers.second) , 0.0)
    moved = jnp.where(moved > task.upper, 2 * task.upper - moved, jnp.where(moved < task.lower, 2 * task.lower - moved, moved))
    if task.integer is None:
        return moved
    return jnp.where(spare.second[2] > 0.4, integers.nudge(task, best, numbers, spare.second[0]), moved)


def choose(
    turn: Array, task: Task, best: Array, best_f: Array, group: Scouts, archives: Archives, numbers: Draw, early: Array
) -> tuple[Array, Array, Array]:
    """The start of polish number `turn`, its kind, and for how many iterations it ignores the constraints.

    While it is `early`, before the first generation, only random starts can be had.
    """
    n = best.size
    each, spare = numbers.part(slice(n)), numbers.part(slice(n, None))
    kind = jnp.where(early, RANDOM, take(jnp.asarray(_TURNS), turn % _TURNS.size))
    scout = take(group.x, jnp.where(kind == LEAD, scouts.best(group), index(spare.first[0], group.f.size)))
    members = archives.members
    beyond = jnp.where(members.f < best_f, members.v, jnp.inf)[CAPACITY:]
    kind = jnp.where((kind == BEYOND) & ~jnp.any(beyond < jnp.inf), SCOUT, kind)
    # A golden-ratio sequence from one random number gives each member a lot.
    lots = (spare.first[1] + np.arange(CAPACITY, dtype=best.dtype) * 0.618034) % 1.0
    member = take(members.x, CAPACITY + jax.lax.argmin(jnp.where(beyond < jnp.inf, lots, 2.0), 0, jnp.int32))
    anywhere = sample(task, each.fine)
    if task.x0.shape[0]:
        anywhere = jnp.where(turn == 0, task.x0[0], anywhere)
    slot = jax.lax.argmin(jnp.where(archives.live[:CAPACITY], lots, 2.0), 0, jnp.int32)
    donor = jnp.where(archives.live[0] & (spare.second[1] < K("ARC",0.5)), take(members.x, slot), scout)
    gap = jnp.abs(donor - best) / jnp.where(task.upper > task.lower, task.upper - task.lower, 1.0)
    far = gap > K("FAR",0.3) * jnp.max(gap)
    lot = jnp.where(far, each.first, -1.0)
    picked = (lot == jnp.max(lot)) | (far & (each.second * jnp.sum(far) < K("MORE",0.7)))
    x = jax.lax.select_n(kind, anywhere, anywhere, scout, scout, member, best, _hop(task, best, each, spare), jnp.where(picked, donor, best))
    loose = jnp.where(kind == LOOSE, 1 + index(spare.second[0] ** 2, 4 * (n + 10)), 0)
    return snap(task, x), kind, loose
