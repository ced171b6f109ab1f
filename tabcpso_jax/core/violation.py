"""How far a point is from feasible: Eq. 2 and 3 of Feng et al. (2020).

v_j(x) = max(0, g_j(x))  or  max(0, |h_j(x)| - delta_j)        v(x) = sum_j v_j(x)
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from . import ranking
from .arrays import barrier
from .task import Task


class Scored(NamedTuple):
    """Evaluated points. One that failed, or was not evaluated, has `f` and `v` infinite."""

    x: Array  # (n, points)
    f: Array  # (points,)
    excess: Array  # (m, points) Eq. 2; 0 for a point that failed
    v: Array  # (points,) Eq. 3

    def part(self, which: slice) -> Scored:
        """Some of the points."""
        return Scored(*(field[..., which] for field in self))


def overshoot(task: Task, y: Array, xp: Any = jnp) -> Array:
    """How far each constraint is past its limit: negative inside, NaN for NaN, and -inf if it is lifted."""
    c = y[1:]
    return xp.where(task.c_upper < xp.inf, xp.where(task.c_lower > -xp.inf, xp.abs(c), c) - task.c_upper, -xp.inf)


def outside(c: Array | float, low: Array, high: Array, xp: Any = jnp) -> Array:
    """How far each value is outside its limits."""
    return xp.maximum(xp.maximum(c - high, low - c), 0.0)


def rank(task: Task, y: Array) -> ranking.Rank:
    """Of one point."""
    return ranking.rank(y[0], outside(y[1:], task.c_lower, task.c_upper))


def score(task: Task, x: Array, y: Array, live: Array) -> Scored:
    """Eq. 2 and 3. This is the one place where a population meets NaN, and it leaves as infinity."""
    excess = jnp.maximum(overshoot(task.columns, y), 0.0)
    v = jnp.sum(excess, axis=0)
    usable = barrier(live & jnp.isfinite(y[0]) & jnp.isfinite(v))
    return Scored(
        x,
        jnp.where(usable, y[0], jnp.inf),
        jnp.where(usable, excess, 0.0),
        jnp.where(usable, v, jnp.inf),
    )
