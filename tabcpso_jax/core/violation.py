"""Violation and scaling: the paper's Eq. 2 to 5."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp

from .task import Array, Task, once, spread


class Scored(NamedTuple):
    """Evaluated points. One that failed, or was not evaluated, has `f` and `v` infinite."""

    x: Array  # (points, n)
    f: Array  # (points,)
    excess: Array  # (points, m) Eq. 2; 0 for a point that failed
    v: Array  # (points,) Eq. 3


def overshoot(task: Task, y: Array) -> Array:
    """How far each constraint is past its limit: negative inside, NaN for NaN."""
    rows = y[..., 1:]
    over = jnp.where(spread(task.floor > -jnp.inf, rows), jnp.abs(rows), rows) - spread(task.ceiling, rows)
    return jnp.where(spread(task.ceiling < jnp.inf, rows), over, -jnp.inf)


def score(task: Task, x: Array, y: Array, live: Array) -> Scored:
    """Eq. 2 and 3. This is the one place where NaN is met, and it leaves as infinity."""
    excess = jnp.maximum(overshoot(task, y), 0.0)
    v = jnp.sum(excess, axis=-1)
    usable = once(live & jnp.isfinite(y[:, 0]) & jnp.isfinite(v))
    return Scored(
        x,
        jnp.where(usable, y[:, 0], jnp.inf),
        jnp.where(usable[:, None], excess, 0.0),
        jnp.where(usable, v, jnp.inf),
    )


def scaled_violation(excess: Array, counted: Array) -> Array:
    """Eq. 4, with each maximum over the `counted` points. A constraint that none breaks adds 0."""
    worst = jnp.max(jnp.where(counted[:, None], excess, 0.0), axis=0, keepdims=True)
    shares = jnp.minimum(excess / once(jnp.where(worst > 0, worst, 1.0)), 1.0)
    return jnp.sum(shares, axis=1) / max(excess.shape[1], 1)


def scaled_objective(f: Array, counted: Array) -> Array:
    """Eq. 5, with the range over the `counted` points. A flat objective scales to 0."""
    half = 0.5 * f  # The range of two finite values can overflow; that of their halves cannot.
    low = jnp.min(jnp.where(counted, half, jnp.inf))
    span = jnp.max(jnp.where(counted, half, -jnp.inf)) - low
    return jnp.where(span > 0, jnp.clip((half - low) / span, 0.0, 1.0), 0.0)
