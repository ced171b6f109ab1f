"""Moves for integer variables, where a difference of two scouts is too coarse or is zero."""

from __future__ import annotations

import jax.numpy as jnp

from .random import Draw
from .task import Array, Task, spread


def nudge(task: Task, x: Array, numbers: Draw, kind: Array) -> Array:
    """Step one integer up or down, or one of each, or two of each, as `kind` in (0, 1) says.

    On binaries these are a flip, a swap and a double swap. The swaps keep a count unchanged.
    """

    def extremes(able: Array, lot: Array) -> tuple[Array, Array]:
        able &= spread(task.integer, x)
        highest = jnp.max(jnp.where(able, lot, 0.0), axis=-1, keepdims=True)
        lowest = jnp.min(jnp.where(able, lot, 1.0), axis=-1, keepdims=True)
        return able & (lot == highest), able & (lot == lowest)

    up, second_up = extremes(x < spread(task.upper, x), numbers.first)
    down, second_down = extremes(x > spread(task.lower, x), numbers.second)
    kind = kind[..., None]
    up = (up & (kind > 0.15)) | (second_up & (kind > 0.7))
    down = (down & ((kind < 0.15) | (kind > 0.3))) | (second_down & (kind > 0.65) & (kind < 0.95))
    return x + up.astype(x.dtype) - down.astype(x.dtype)
