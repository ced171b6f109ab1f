"""The polish's quadratic programme, by a dual active-set method with elastic rows.

    minimise |z|^2 / 2 + gradient . z    subject to    low <= rows @ z <= high

The method is Goldfarb and Idnani's (1983), with two changes. The active rows' pseudo-inverse is kept by
Greville's rank-one updates, so all shapes are fixed and nothing is factorised. And each multiplier has a
cap, at which its row gives way, so the programme always has an answer.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp

from .task import Array, once


class Solution(NamedTuple):
    """The answer, or the state on the way to it. `rows` has r rows of unit or zero length."""

    z: Array  # (n,)
    multiplier: Array  # (r,) positive at `high`, negative at `low`
    active: Array  # (r,) bool
    inverse: Array  # (r, n) row i moves active row i by one and holds the others; 0 if inactive
    need: Array  # (r,) the change that would put each row right
    steps: Array  # ()


def times(matrix: Array, vector: Array) -> Array:
    """`matrix @ vector`, as a sum: it fuses with its neighbours, and wakes no BLAS threads."""
    return jnp.sum(matrix * vector[None, :], axis=1)


def transposed_times(matrix: Array, vector: Array) -> Array:
    """`matrix.T @ vector`."""
    return jnp.sum(matrix * vector[:, None], axis=0)


def solve(gradient: Array, rows: Array, low: Array, high: Array, cap: Array, wanted: Array) -> Solution:
    """Solve the programme. Unless it is `wanted`, no step is taken, so the rest of a batch does not wait."""
    size, n = rows.shape
    eps = float(jnp.finfo(rows.dtype).eps)
    number = jnp.arange(size, dtype=jnp.int32)

    def needs(z: Array, multiplier: Array, active: Array) -> Array:
        value = times(rows, z)
        # A row that pulls belongs on its limit. Any other only has to be between its limits.
        goal = jnp.where(multiplier > 0, high, jnp.where(multiplier < 0, low, jnp.clip(value, low, high)))
        need = goal - value
        given_way = (jnp.abs(multiplier) >= cap) & (need * multiplier <= 0)
        return jnp.where(active | given_way | (jnp.abs(need) <= 16 * eps * jnp.abs(value)), 0.0, need)

    def step(state: Solution) -> Solution:
        z, multiplier, active, inverse, need, steps = state
        # A row that is part of the way in goes on; else the most broken row enters.
        urgency = jnp.where((multiplier != 0) & (need != 0), jnp.inf, jnp.abs(need))
        entering = number == jax.lax.argmax(urgency, 0, jnp.int32)
        sign = jnp.where(entering, -jnp.sign(need), 0.0)
        normal = transposed_times(rows, sign)
        # Projecting twice keeps the direction square to the active rows when they are nearly dependent.
        rate = sign - times(inverse, normal)
        direction = transposed_times(rows, rate)
        rate -= times(inverse, direction)
        direction = transposed_times(rows, rate)
        curvature = jnp.sum(direction * direction)
        independent = curvature > (1e3 * eps) ** 2 * jnp.sum(rate * rate)

        shrinking = multiplier * rate < 0
        stop = jnp.where(shrinking, 0.0, jnp.sign(rate) * cap)
        room = jnp.where(rate != 0, (stop - multiplier) / rate, jnp.inf)
        full = jnp.where(independent, jnp.sum(-need * sign) / curvature, jnp.inf)
        blocked = jnp.min(room)
        joins = full <= blocked
        length = jnp.minimum(full, blocked)
        length = jnp.where(length < jnp.inf, length, 0.0)
        joins, length = once((joins, length))
        blocking = (number == jax.lax.argmin(room, 0, jnp.int32)) & ~joins
        multiplier = jnp.where(blocking, stop, multiplier + length * rate)
        z = z - jnp.where(independent, length, 0.0) * direction

        leaving = transposed_times(inverse, blocking.astype(z.dtype))
        weight = jnp.sum(leaving * leaving)
        left = jnp.where(joins, rate, -times(inverse, leaving))
        right = jnp.where(joins, direction / curvature, leaving / jnp.where(weight > 0, weight, 1.0))
        left, right, active = once((left, right, jnp.where(joins, active | entering, active & ~blocking)))
        inverse = jnp.where(active[:, None], inverse + left[:, None] * right[None, :], 0.0)
        return Solution(z, multiplier, active, inverse, needs(z, multiplier, active), steps + 1)

    def unfinished(state: Solution) -> Array:
        return wanted & jnp.any(jnp.abs(state.need) > 0) & (state.steps < 4 * n + 20)

    multiplier, active = jnp.zeros_like(low), jnp.zeros(size, bool)
    first = Solution(
        -gradient, multiplier, active, jnp.zeros_like(rows), needs(-gradient, multiplier, active), jnp.int32(0)
    )
    return jax.lax.while_loop(unfinished, step, first)
