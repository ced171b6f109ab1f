"""Where to take derivatives, so that no function is called outside the box."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp

from .task import Array, Task


def off_the_bounds(task: Task, x: Array) -> Array:
    """`x`, a hair inside any bound that it lies on. Slopes are often infinite on the bound itself."""
    hair = jnp.where(task.movable, float(jnp.finfo(x.dtype).eps) ** 0.75 * (task.upper - task.lower), 0.0)
    return jnp.where(x == task.lower, x + hair, jnp.where(x == task.upper, x - hair, x))


def probes(task: Task, x: Array, relative_step: float | None, xp: Any) -> tuple[Array, Array]:
    """The n points of a one-sided difference, and their steps. `xp` is NumPy or `jax.numpy`.

    The step is 0 for a variable that cannot move.
    """
    width = task.upper - task.lower
    relative_step = relative_step or float(jnp.finfo(x.dtype).eps) ** 0.5
    # Near 0 a variable's size says nothing of its scale, and nor does a box that is far too wide.
    size = xp.minimum(relative_step * xp.maximum(xp.abs(x), xp.minimum(width, width**0.25)), 0.5 * width)
    moved = xp.where(x + size <= task.upper, x + size, xp.maximum(x - size, task.lower))
    moved = xp.where(task.movable, moved, x)
    return xp.where(xp.eye(x.size, dtype=bool), moved[None], x[None]), moved - x


def slopes(y: Array, probed: Array, steps: Array, xp: Any) -> Array:
    """The Jacobian from the values at x and, one a row, at its probes."""
    return xp.where(steps[None] != 0, (probed - y[None]).T / xp.where(steps != 0, steps, 1)[None], 0.0)
