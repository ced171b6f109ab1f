"""Put a scout's trial back on the constraints by moving one slack variable, at no cost in evaluations.

Changing a few variables nearly always breaks an equality, so without this such moves are wasted. The
slopes are fitted to the scouts' own steps. They need no derivative, cover integers, and are exact for a
linear constraint.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp

from .random import take
from .task import Array, Task, once, snap

ROUNDS = 2


def fit(slopes: Array, task: Task, steps: Array, changes: Array) -> Array:
    """One exact descent step of the least-squares fit of `changes` (points, m) to `steps` (points, n)."""
    per_width = jnp.where(task.upper > task.lower, 1 / (task.upper - task.lower), 0.0)[None]
    unit = steps * per_width
    length = jnp.sqrt(jnp.sum(unit * unit, axis=1, keepdims=True))
    per_length = once(jnp.where(length > 0, 1 / jnp.maximum(length, jnp.mean(length)), 0.0))
    miss = (changes - steps @ slopes.T) * per_length
    unit, miss = once((unit * per_length, jnp.where(jnp.isfinite(miss), miss, 0.0)))
    descent = miss.T @ unit
    size = jnp.sum(descent**2, axis=1, keepdims=True) / jnp.sum((descent @ unit.T) ** 2, axis=1, keepdims=True)
    return slopes + jnp.where(size < jnp.inf, size * descent * per_width, 0.0)


def mend(task: Task, slopes: Array, weight: Array, x: Array, rows: Array, trial: Array, lots: Array) -> Array:
    """`trial` with its worst constraints mended, as predicted from the values `rows` at `x`.

    Of the variables that can mend a constraint, the one with the lowest of `lots` is moved. One that the
    trial has changed already is left alone, or the repair would only undo the move.
    """
    columns = jnp.arange(x.shape[1], dtype=jnp.int32)[None]

    def mend_one(_: Array, trial: Array) -> Array:
        predicted = rows + (trial - x) @ slopes.T
        # Aim at the middle of an equality's band.
        need = once(jnp.where((predicted < task.floor[None]) | (predicted > task.ceiling[None]), predicted, 0.0))
        worst = jax.lax.argmax(jnp.abs(need) * weight[None], 1, jnp.int32)
        need = jnp.take_along_axis(need, worst[:, None], axis=1, mode="promise_in_bounds")
        need, slope = once((need, take(slopes, worst)))
        moved = once(snap(task, trial - jnp.where(slope != 0, need / slope, 0.0)))
        left = jnp.abs(1 + slope * (moved - trial) / need)
        merit = once(jnp.where((trial == x) & (left < 0.999), left + 1e-3 * lots, jnp.inf))
        slack = once(jax.lax.argmin(merit, 1, jnp.int32))
        return jnp.where((columns == slack[:, None]) & (merit < jnp.inf), moved, trial)

    return jax.lax.fori_loop(0, ROUNDS, mend_one, trial)
