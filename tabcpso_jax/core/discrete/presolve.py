"""The problem that a local search is given, once the linear rows have been propagated through its integers.

A variable that is switched off has no room, where a barrier cannot work, so it is pinned. Rows that then cannot bind
are lifted. The other variables keep a little more than the range that the rows leave, which tells their scale.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..arrays import barrier, epsilon, full
from ..task import WIDE, Task
from .propagation import ROUNDINGS, Rows, redundant

# Tuned by trial.
PINNED_DIGITS = 0.5  # A range under eps to this power, of the variable's size or its widest range, is none.
SPARE = 0.02  # Of a range: so that a row binds, and not the bound that was drawn from it.


class Reduced(NamedTuple):
    """What differs from the task."""

    lower: Array  # (n,)
    upper: Array  # (n,)
    lifted: Array  # (m,) bool

    @property
    def box(self) -> Array:
        """(2, n) both bounds."""
        return jnp.stack([self.lower, self.upper])

    @property
    def pinned(self) -> Array:
        """Which variables have no room."""
        return self.lower == self.upper


def start(task: Task) -> Reduced:
    """Nothing is reduced."""
    return Reduced(task.lower, task.upper, full(task.m, False, bool))


def reduced(task: Task, rows: Rows, root: Array, box: Array) -> Reduced:
    """For a propagated `box`, inside the `root` that the rows leave of the task's own."""
    (lower, upper), width = box, box[1] - box[0]
    size = jnp.minimum(root[1] - root[0], jnp.maximum(jnp.max(jnp.abs(box), axis=0), 1))
    hair = jnp.maximum(epsilon(box) ** PINNED_DIGITS * size, ROUNDINGS * epsilon(box) * jnp.abs(upper))
    pinned, pin = width <= hair, jnp.where(upper + hair >= task.upper, task.upper, 0.5 * lower + 0.5 * upper)
    pin = jnp.where(lower - hair <= task.lower, task.lower, pin)
    spare = SPARE * jnp.minimum(width, WIDE * jnp.maximum(jnp.abs(box), 1))
    eased = jnp.clip(jnp.stack([lower - spare[0], upper + spare[1]]), task.lower, task.upper)
    box = barrier(jnp.where(task.integers, box, jnp.where(pinned, pin, eased)))
    holds = redundant(rows, box).reshape(2, task.m) & (rows.limit[: task.m] < jnp.inf)
    return Reduced(box[0], box[1], holds[0] & holds[1])


def narrowed(task: Task, box: Array) -> Task:
    """The task in a smaller box, in which some variables may be wide no more."""
    task = task._replace(lower=box[0], upper=box[1])
    if task.unscaled is None:
        return task
    wide = box[1] - box[0] > WIDE * jnp.maximum(jnp.abs(jnp.clip(0, *box)), 1)
    centre = jnp.clip(task.unscaled.centre, *box)
    return task._replace(unscaled=task.unscaled._replace(decades=task.unscaled.decades * wide, centre=centre)).around(
        centre
    )


def local_task(task: Task, reduced: Reduced) -> Task:
    """What the local solver sees. An integer that may be relaxed is whole only where its bounds fix it."""
    c_lower, c_upper = (
        jnp.where(reduced.lifted, -jnp.inf, task.c_lower),
        jnp.where(reduced.lifted, jnp.inf, task.c_upper),
    )
    return narrowed(task, reduced.box)._replace(integer=task.always_whole, c_lower=c_lower, c_upper=c_upper)
