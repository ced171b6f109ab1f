"""Where to take derivatives, so that no function is called outside the box.

dy/dx_i = (y(x + h_i e_i) - y(x)) / h_i        h_i = +-sqrt(eps) * the size of x_i
"""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
from jax import Array

from ..arrays import epsilon
from ..task import Task

# Our own choices.
HAIR_DIGITS = 0.75  # Automatic derivatives are taken eps to this power, in box widths, inside a bound.
WIDE_HAIR_DIGITS = 0.5  # A wide range may be no scale at all, so at most eps to this power, in its variable's sizes.
WIDTH_POWER = 0.25  # A variable near 0 has the size of its range, or of this power of a wide one.


def off_the_bounds(task: Task, x: Array) -> Array:
    """`x`, a hair inside any bound that it lies on. Derivatives are often infinite on the bound itself."""
    hair = epsilon(x) ** HAIR_DIGITS * task.trusting(True).around(x).width
    if task.unscaled is not None:
        hair = jnp.minimum(hair, epsilon(x) ** WIDE_HAIR_DIGITS * task.around(x).width)
    hair = jnp.where(task.movable, hair, 0.0)
    return jnp.where(x == task.lower, x + hair, jnp.where(x == task.upper, x - hair, x))


def sizes(task: Task, x: Any, xp: Any) -> Any:
    """What steps are relative to. Near 0 a variable's size says nothing of its scale, nor does a box far too wide."""
    width = task.around(x, xp).width
    return xp.maximum(xp.abs(x), xp.minimum(width, width**WIDTH_POWER))


def probes(task: Task, x: Any, relative_step: Any, xp: Any) -> tuple[Any, Any]:
    """The n points of a one-sided difference, and their steps. `xp` is NumPy or `jax.numpy`.

    The step is 0 for a variable that cannot move.
    """
    relative_step = epsilon(x) ** 0.5 if relative_step is None else relative_step
    size = xp.minimum(relative_step * sizes(task, x, xp), 0.5 * task.around(x, xp).width)
    moved = xp.where(x + size <= task.upper, x + size, xp.maximum(x - size, task.lower))
    moved = xp.where(task.movable, moved, x)
    return xp.where(xp.eye(x.size, dtype=bool), moved[None], x[None]), moved - x


def jacobian(y: Any, probed: Any, steps: Any, xp: Any) -> Array:
    """The Jacobian from the values at x and, one a row, at its probes. All are arrays of `xp`."""
    return xp.where(steps[None] != 0, (probed - y[None]).T / xp.where(steps != 0, steps, 1)[None], 0.0)
