"""Where the next polish starts."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from . import integers, scouts
from .archives import CAPACITY, Archives
from .qp import times
from .random import Draw, index, take
from .scouts import Scouts
from .task import Array, Task, once, sample, snap

SPARE_DRAWS = 5
# RANDOM: anywhere in the box. LOOSE: the same, but the polish ignores the constraints at first.
# LEAD and SCOUT: one of the best scouts, and any. BEYOND: a member of `arc_s` with a lower objective than
# the best point. BEST: the best point. HOP: that point with a few variables moved. CROSS: that point with a few
# variables from a good scout.
RANDOM, LOOSE, LEAD, SCOUT, BEYOND, BEST, HOP, CROSS = range(8)
_KINDS = np.arange(CROSS + 1, dtype=np.int32)
_SHARES = (3.0, 2.0, 1.0, 0.7, 0.7, 0.2, 1.0, 6.0)  # Of the polish's evaluations, before any gain.


class Credit(NamedTuple):
    """Each kind of start is given evaluations in proportion to what it has lately earned."""

    earned: Array  # (kinds,) gains, each older one counting for less
    debt: Array  # (kinds,) evaluations spent, over the share at the time; the least goes next


def no_credit(dtype: Any) -> Credit:
    """Before any polish. Random starts go first."""
    return Credit(np.zeros(CROSS + 1, dtype), np.array([0, 7, 1, 4, 5, 6, 2, 3], dtype))


def charge(credit: Credit, kind: Array, evals: Array, gained: Array) -> Credit:
    """Book a polish of this `kind` (none, if it is -1)."""
    own = (kind == _KINDS).astype(credit.debt.dtype)
    earned = jnp.where(gained & (kind >= 0) & (kind != BEST), 0.7 * credit.earned + own, credit.earned)
    debt = credit.debt + own * evals.astype(own.dtype) / (np.array(_SHARES, own.dtype) + 15.0 * earned)
    # A gain that the generations made is polished at once.
    return Credit(earned, jnp.where(gained & (kind < 0) & (_KINDS == BEST), jnp.min(debt) - 1, debt))


def _hop(task: Task, best: Array, each: Draw, a: Array) -> Array:
    """`best` with a few variables, or now and then all, moved by a length of any scale."""
    picked = (
        (each.first * best.size < 0.8) | (np.arange(best.size, dtype=np.int32) == index(a[0], best.size)) | (a[2] < 0.2)
    )
    reach = 0.5 * 0.02 ** a[1] * jnp.where(each.second < 0.5, 2 * each.second - 1.5, 2 * each.second - 0.5)
    moved = best + jnp.where(picked, (task.upper - task.lower) * reach, 0.0)
    moved = jnp.where(
        moved > task.upper, 2 * task.upper - moved, jnp.where(moved < task.lower, 2 * task.lower - moved, moved)
    )
    if task.integer is None:
        return moved
    return jnp.where(a[2] > 0.4, integers.nudge(task, best, each, a[3]), moved)


def _cross(task: Task, base: Array, donor: Array, each: Draw) -> Array:
    """`base` with a few of the variables in which `donor` differs most from it."""
    gap = jnp.abs(donor - base) / task.scale
    lot = once(jnp.where(gap > 0.3 * jnp.max(gap), each.first, -1.0))
    picked = (lot == jnp.max(lot)) | ((lot > 0) & (each.second * jnp.sum(lot > 0, dtype=lot.dtype) < 0.7))
    return jnp.where(picked, donor, base)


def _rival_value(task: Task, best: Array, group: Scouts, a: Array) -> Array:
    """`best` with one variable, any one, set as the best scout that disagrees about it has it."""
    variable = np.arange(best.size, dtype=np.int32) == index(a[0], best.size)
    gap = once(times(jnp.abs(group.x - best[None]), variable.astype(best.dtype)))
    disagreeing = jnp.where(gap >= (0.1 + 0.3 * a[1]) * jnp.max(gap), scouts.standing(group), jnp.inf)
    return jnp.where(variable, take(group.x, jax.lax.argmin(disagreeing, 0, jnp.int32)), best)


def next_kind(credit: Credit, early: Array) -> Array:
    """The kind of start whose turn it is. While it is `early`, before any generation, that is a random one."""
    return once(jnp.where(early, RANDOM, jax.lax.argmin(credit.debt, 0, jnp.int32)))


def choose(
    kind: Array, task: Task, best: Array, record: Array, group: Scouts, archives: Archives, numbers: Draw
) -> tuple[Array, Array]:
    """A start of this kind, and for how many iterations its polish ignores the constraints."""
    n, members = best.size, archives.members
    each, (a, b) = numbers.part(slice(n)), once((numbers.first[n:], numbers.second[n:]))
    scout = take(
        group.x, scouts.best_of(group, b[2] * jnp.where(kind == LEAD, 1.0, 0.2 * (kind == CROSS).astype(b.dtype)), b[1])
    )
    # A golden-ratio sequence from one random number gives each member of `arc_s` a lot.
    lots = b[0] + (np.arange(CAPACITY) * 0.618034 % 1).astype(best.dtype)
    lots = once(jnp.where(members.f[CAPACITY:] < record, lots - jnp.floor(lots), 2.0))
    member = jnp.where(jnp.min(lots) < 2, take(members.x, CAPACITY + jax.lax.argmin(lots, 0, jnp.int32)), scout)
    anywhere, hop = sample(task, each.fine), _hop(task, best, each, a)
    # Some local optima are left only by changing two variables at once, so the two changes also combine.
    cross = once(jnp.where(b[3] < 0.2, best, _cross(task, best, scout, each)))
    cross = jnp.where(b[3] < 0.6, _rival_value(task, cross, group, a), cross)
    x = jax.lax.select_n(kind, anywhere, anywhere, scout, scout, member, best, hop, cross)
    return snap(task, x), jnp.where(kind == LOOSE, 1 + index(a[4] ** 3, 16 * (n + 10)), 0)
