"""Where the next polish starts."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from . import integers, scouts
from .archives import CAPACITY, Archives
from .random import Draw, index, take
from .scouts import Scouts
from .task import Array, Task, once, sample, snap
import os
from .sqp import K

SPARE_DRAWS = 5
# RANDOM: anywhere in the box. LOOSE: the same, but the polish ignores the constraints at first.
# LEAD and SCOUT: the best scout and any scout. BEYOND: a member of `arc_s` with a lower objective than
# the best point. BEST: the best point. HOP: that point with a few variables moved. CROSS: that point with a few
# variables from a scout or a member of `arc_p`.
RANDOM, LOOSE, LEAD, SCOUT, BEYOND, BEST, HOP, CROSS = range(8)


class Credit(NamedTuple):
    """Each kind of start is given evaluations in proportion to what it has lately earned."""

    earned: Array  # (kinds,) gains, each older one counting for less
    debt: Array  # (kinds,) evaluations spent, over the share at the time; the least goes next


def no_credit(dtype: Any) -> Credit:
    """Before any polish. Random starts go first."""
    return Credit(np.zeros(CROSS + 1, dtype), np.array([0, 7, 1, 4, 5, 6, 2, 3], dtype))


def charge(credit: Credit, kind: Array, evals: Array, gained: Array) -> Credit:
    """Book a polish of this `kind` (none, if it is -1)."""
    own = (np.arange(CROSS + 1, dtype=np.int32) == kind).astype(credit.debt.dtype)
    earned = jnp.where(gained & (kind >= 0) & (kind != BEST), K("DEC",0.7) * credit.earned + own, credit.earned)
    prior = jnp.stack([K("K0",2.),K("K1",.7),K("K2",1.),K("K3",.7),K("K4",.7),K("K5",.2),K("K6",1.),K("K7",6.)])
    return Credit(earned, credit.debt + own * evals.astype(own.dtype) / (prior + K("EARN",4.) * earned))


def _hop(task: Task, best: Array, each: Draw, a: Array) -> Array:
    """`best` with a few variables, or now and then all, moved by a length of any scale."""
    picked = (each.first * best.size < 0.8) | (np.arange(best.size, dtype=np.int32) == index(a[0], best.size)) | (a[2] < 0.2)
    reach = K("RE",0.5) * K("RE2",0.02) ** a[1] * jnp.where(each.second < 0.5, 2 * each.second - 1.5, 2 * each.second - 0.5)
    moved = best + jnp.where(picked, (task.upper - task.lower) * reach, 0.0)
    moved = jnp.where(moved > task.upper, 2 * task.upper - moved, jnp.where(moved < task.lower, 2 * task.lower - moved, moved))
    if task.integer is None:
        return moved
    return jnp.where(a[2] > 0.4, integers.nudge(task, best, each, a[3]), moved)


def _cross(task: Task, base: Array, donor: Array, each: Draw) -> Array:
    """`base` with a few of the variables in which `donor` differs most from it."""
    gap = jnp.abs(donor - base) / jnp.where(task.upper > task.lower, task.upper - task.lower, 1.0)
    lot = once(jnp.where(gap > K("FAR",0.3) * jnp.max(gap), each.first, -1.0))
    picked = (lot == jnp.max(lot)) | ((lot > 0) & (each.second * jnp.sum(lot > 0, dtype=lot.dtype) < K("MORE",.7)))
    return jnp.where(picked, donor, base)


def choose(
    turn: Array, early: Array, task: Task, best: Array, best_f: Array, credit: Credit, group: Scouts, archives: Archives, numbers: Draw
) -> tuple[Array, Array, Array]:
    """The start of polish number `turn`, its kind, and for how many iterations it ignores the constraints.

    While it is `early`, before the first generation, only random starts can be had.
    """
    n, members = best.size, archives.members
    each, a, b = numbers.part(slice(n)), numbers.first[n:], numbers.second[n:]
    # A golden-ratio sequence from one random number gives each member of `arc_s` a lot.
    lots = b[0] + (np.arange(CAPACITY) * 0.618034 % 1).astype(best.dtype)
    lots = once(jnp.where(members.f[CAPACITY:] < best_f, lots - jnp.floor(lots), 2.0))
    kind = jnp.where(early, RANDOM, jax.lax.argmin(credit.debt, 0, jnp.int32))
    scout = take(group.x, scouts.best_of(group, b[4] * jnp.where(kind == LEAD, K("QL",1.), jnp.where(kind == CROSS, K("QC",.2), 0.0)), b[1]))
    member = jnp.where(jnp.min(lots) < 2, take(members.x, CAPACITY + jax.lax.argmin(lots, 0, jnp.int32)), scout)
    anywhere = sample(task, each.fine)
    if task.x0.shape[0]:
        anywhere = jnp.where(turn == 0, task.x0[0], anywhere)
    x = jax.lax.select_n(kind, anywhere, anywhere, scout, scout, member, best, _hop(task, best, each, a), _cross(task, best, scout, each))
    return snap(task, x), kind, jnp.where(kind == LOOSE, 1 + index(a[4] ** 2, 4 * (n + 10)), 0)
