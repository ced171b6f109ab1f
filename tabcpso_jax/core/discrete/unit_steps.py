"""Moves for integer variables, where a difference of two points is too coarse or is zero."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

from ..random import Draw
from ..task import Task

# Where each kind of move ends on the unit interval; the rest is two up and one down. Tuned by trial.
ONE_DOWN, ONE_UP, SWAP, ONE_UP_TWO_DOWN, DOUBLE_SWAP = 0.15, 0.3, 0.65, 0.7, 0.95


def unit_steps(task: Task, x: Array, numbers: Draw, kind: Array) -> Array:
    """Step one integer up or down, or one of each, or two of each, as `kind` in (0, 1) says.

    On binaries these are a flip, a swap and a double swap. The swaps keep a count unchanged. `x` is one point,
    or with `task.columns` several.
    """

    def two_of(able: Array, uniform: Array) -> tuple[Array, Array]:
        able &= jnp.asarray(task.integer)
        highest = jnp.max(jnp.where(able, uniform, 0.0), axis=0, keepdims=True)
        lowest = jnp.min(jnp.where(able, uniform, 1.0), axis=0, keepdims=True)
        return able & (uniform == highest), able & (uniform == lowest)

    up, second_up = two_of(x < task.upper, numbers.first)
    down, second_down = two_of(x > task.lower, numbers.second)
    up = (up & (kind > ONE_DOWN)) | (second_up & (kind > ONE_UP_TWO_DOWN))
    down = (down & ((kind < ONE_DOWN) | (kind > ONE_UP))) | (second_down & (kind > SWAP) & (kind < DOUBLE_SWAP))
    return x + up.astype(x.dtype) - down.astype(x.dtype)
