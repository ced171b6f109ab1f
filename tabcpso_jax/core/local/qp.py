"""SQP's quadratic programme, by a dual active-set method with elastic rows.

    minimise |z|^2 / 2 + gradient . z    subject to    low <= rows @ z <= high

The method is Goldfarb and Idnani's (1983), with two changes. The active rows' pseudo-inverse is kept by
Greville's rank-one updates, so all shapes are fixed and nothing is factorised. And each multiplier has a
cap, at which its row gives way, so the programme always has an answer.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from ..arrays import (
    argmin,
    counter,
    epsilon,
    full,
    indices,
    inlined,
    iterated,
    loop_barrier,
    matvec,
    tree_where,
    vecmat,
)

# Our own tolerances, in roundings: of a row that is met, and of a direction that the active rows leave free.
MET, DEPENDENT = 16, 1e3
STEPS_PER_VARIABLE, SPARE_STEPS = 4, 20  # A limit against cycling.
TURN = 12  # Steps in one turn of a lane, at most. Tuned by trial.


class Solution(NamedTuple):
    """The answer, or the state on the way to it. `rows` has r rows of unit or zero length."""

    z: Array  # (n,)
    multiplier: Array  # (r,) positive at `high`, negative at `low`
    active: Array  # (r,) bool
    inverse: Array  # (r, n) row i moves active row i by one and holds the others; 0 if inactive
    need: Array  # (r,) the change that would put each row right
    steps: Array  # ()

    @property
    def unfinished(self) -> Array:
        """Whether it needs, and may have, another step."""
        return jnp.any(jnp.abs(self.need) > 0) & (self.steps < STEPS_PER_VARIABLE * self.z.size + SPARE_STEPS)


def blank(size: int, n: int, dtype: DTypeLike) -> Solution:
    """Of a programme with `size` rows that has not been begun."""
    rows = full(size, 0, dtype)
    return Solution(full(n, 0, dtype), rows, full(size, False, bool), full((size, n), 0, dtype), rows, counter())


def solve(
    gradient: Array, rows: Array, low: Array, high: Array, cap: Array, wanted: Array, so_far: Solution | None = None
) -> Solution:
    """Solve the programme. Unless it is `wanted`, no step is taken, so the rest of a batch does not wait.

    With `so_far`, take only one turn of fixed length: from there if it has taken any step, and else from the start.
    """
    size, n = rows.shape
    eps = epsilon(rows)
    number, barrier = indices(size), loop_barrier(rows)

    def needs(z: Array, multiplier: Array, active: Array) -> Array:
        value = matvec(rows, z)
        # A row with a multiplier belongs on its limit. Any other only has to be between its limits.
        goal = jnp.where(multiplier > 0, high, jnp.where(multiplier < 0, low, jnp.clip(value, low, high)))
        need = goal - value
        given_way = (jnp.abs(multiplier) >= cap) & (need * multiplier <= 0)
        return jnp.where(active | given_way | (jnp.abs(need) <= MET * eps * jnp.abs(value)), 0.0, need)

    def step(state: Solution) -> Solution:
        z, multiplier, active, inverse, need, steps = state
        # A row that is part of the way in goes on; else the most broken row enters.
        urgency = jnp.where((multiplier != 0) & (need != 0), jnp.inf, jnp.abs(need))
        entering = number == jax.lax.argmax(urgency, 0, jnp.int32)
        sign = jnp.where(entering, -jnp.sign(need), 0.0)
        normal = vecmat(sign, rows)
        # Projecting twice keeps the direction square to the active rows when they are nearly dependent.
        rate = sign - matvec(inverse, normal)
        direction = vecmat(rate, rows)
        rate -= matvec(inverse, direction)
        direction = vecmat(rate, rows)
        curvature = jnp.sum(direction * direction)
        independent = curvature > (DEPENDENT * eps) ** 2 * jnp.sum(rate * rate)

        shrinking = multiplier * rate < 0
        stop = jnp.where(shrinking, 0.0, jnp.sign(rate) * cap)
        room = jnp.where(rate != 0, (stop - multiplier) / rate, jnp.inf)
        whole = jnp.where(independent, jnp.sum(-need * sign) / curvature, jnp.inf)
        blocked = jnp.min(room)
        joins = whole <= blocked
        length = jnp.minimum(whole, blocked)
        length = jnp.where(length < jnp.inf, length, 0.0)
        joins, length = barrier((joins, length))
        blocking = (number == argmin(room)) & ~joins
        multiplier = jnp.where(blocking, stop, multiplier + length * rate)
        z = z - jnp.where(independent, length, 0.0) * direction

        leaving = vecmat(blocking.astype(z.dtype), inverse)
        weight = jnp.sum(leaving * leaving)
        left = jnp.where(joins, rate, -matvec(inverse, leaving))
        right = jnp.where(joins, direction / curvature, leaving / jnp.where(weight > 0, weight, 1.0))
        left, right, active = barrier((left, right, jnp.where(joins, active | entering, active & ~blocking)))
        inverse = jnp.where(active[:, None], inverse + left[:, None] * right, 0.0)
        return Solution(z, multiplier, active, inverse, needs(z, multiplier, active), steps + 1)

    multiplier, active = jnp.zeros_like(low), jnp.zeros(size, bool)
    first = Solution(
        -gradient, multiplier, active, jnp.zeros_like(rows), needs(-gradient, multiplier, active), jnp.int32(0)
    )
    if so_far is not None:
        first = tree_where(so_far.steps > 0, so_far, first)
        return iterated(min(TURN, n + 1), lambda now: tree_where(now.unfinished, step(now), now), first, unrolled=True)
    with inlined(False):
        return jax.lax.while_loop(lambda state: wanted & state.unfinished, step, first)
