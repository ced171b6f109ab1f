"""A quadratic programme that is solved again and again as its limits tighten, by Goldfarb and Idnani's method (1983).

    minimise |z|^2 / 2 + gradient . z    subject to    low <= rows @ z <= high

`local.qp` solves each programme afresh, and keeps a vector for every row. A tree must store many bases and change
them cheaply, so here a basis is n vectors. One that holds an active row moves that row by one and leaves the other
active ones. The rest are orthonormal, and span the directions that are still free.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..arrays import argmin, barrier, epsilon, indices, inlined

FREE = -1
DEPENDENT, BLOCKING = 1e3, 1e4  # Our own tolerances, in roundings: of a free direction, and of a multiplier's rate.


class Basis(NamedTuple):
    """The optimum under the active rows."""

    vectors: Array  # (n, n)
    row: Array  # (n,) that each vector holds, or FREE
    multiplier: Array  # (n,) infinite for a row whose limits are one, which never leaves
    z: Array  # (n,)


class Programme(NamedTuple):
    """What stays the same. The rows have unit or zero length."""

    gradient: Array  # (n,)
    rows: Array  # (r, n)
    tolerance: Array  # (r,)


class Solution(NamedTuple):
    """Where the method stopped."""

    basis: Basis
    values: Array  # (r,) of the rows
    objective: Array  # () a lower bound; infinite if the limits cannot be met
    steps: Array  # ()


def unconstrained(programme: Programme) -> Basis:
    """The first basis."""
    z = -programme.gradient
    return Basis(jnp.eye(z.size, dtype=z.dtype), jnp.full(z.size, FREE, jnp.int32), jnp.zeros_like(z), z)


def solve(programme: Programme, basis: Basis, low: Array, high: Array, cutoff: Array, most_steps: Array) -> Solution:
    """Go on from a basis of wider limits, until the optimum, or an objective over the `cutoff`."""
    gradient, rows, tolerance = programme
    slots, eps = indices(gradient.size), epsilon(gradient)

    def look(basis: Basis, entering: Array, pushed: Array, steps: Array) -> tuple[Solution, Array, Array, Array]:
        values = rows @ basis.z
        miss = jnp.maximum(low - values, values - high)
        worst = argmin(jnp.where(miss > tolerance, -miss, 0.0))
        entering = jnp.where(pushed > 0, entering, worst)  # A row that is part of the way in goes on.
        objective = jnp.sum(basis.z * (gradient + 0.5 * basis.z))
        broken = (pushed > 0) | (miss[entering] > tolerance[entering])
        return Solution(basis, values, objective, steps), entering, pushed, broken

    def step(carry: tuple[Solution, Array, Array, Array]) -> tuple[Solution, Array, Array, Array]:
        ((vectors, row, multiplier, z), values, _, steps), entering, pushed, _ = carry
        under, over = low[entering] - values[entering], values[entering] - high[entering]
        free, rate = row == FREE, barrier(vectors @ (jnp.where(under > over, 1, -1) * rows[entering]))
        along = jnp.where(free, rate, 0.0)
        curvature, steepest = jnp.sum(along * along), jnp.max(jnp.abs(rate))
        independent = curvature > (DEPENDENT * eps * steepest) ** 2
        full = jnp.where(independent, jnp.maximum(jnp.maximum(under, over), 0) / curvature, jnp.inf)
        room = jnp.where(~free & (rate > BLOCKING * eps * steepest), jnp.maximum(multiplier, 0) / rate, jnp.inf)
        joins = full <= jnp.min(room)
        slot = argmin(jnp.where(joins, -jnp.abs(along), room))
        joins, slot, length = barrier((joins, slot, jnp.minimum(full, jnp.min(room))))
        direction, own, chosen = barrier((along @ vectors, vectors[slot], slots == slot))

        # A row joins by a Householder reflection that gathers its free part in one vector. One leaves by projection.
        gathered = -jnp.sign(along[slot]) * jnp.sqrt(curvature)
        reflector = (along - jnp.where(chosen, gathered, 0.0)) / (curvature - gathered * along[slot])
        overlap, squared = vectors @ own, jnp.sum(own * own)
        by_direction = jnp.where(joins, jnp.where(free, reflector, rate / curvature), 0.0)
        by_own = jnp.where(free, jnp.where(joins, -gathered * reflector, 0.0), jnp.where(joins, 0.0, overlap / squared))
        by_direction = jnp.where(chosen & joins, -1 / curvature, by_direction)
        by_own = jnp.where(chosen, jnp.where(joins, 1.0, 1 - jax.lax.rsqrt(squared)), by_own)
        by_direction, by_own = barrier((by_direction, by_own))
        vectors = vectors - by_own[:, None] * own - by_direction[:, None] * direction

        held = jnp.where(low[entering] == high[entering], jnp.inf, pushed + length)
        multiplier = jnp.where(chosen, jnp.where(joins, held, 0.0), multiplier - length * (rate - along))
        row = jnp.where(chosen, jnp.where(joins, entering, FREE), row)
        # If nothing can give way the length is infinite, and the objective becomes NaN.
        basis = Basis(vectors, row, multiplier, z + length * jnp.where(independent, direction, 0.0))
        return look(barrier(basis), entering, jnp.where(joins, 0.0, pushed + length), steps + 1)

    def going(carry: tuple[Solution, Array, Array, Array]) -> Array:
        return carry[3] & (carry[0].objective < cutoff) & (carry[0].steps < most_steps)

    with inlined(False):
        first = look(basis, jnp.int32(0), jnp.zeros((), gradient.dtype), jnp.int32(0))
        solution, _, _, broken = jax.lax.while_loop(going, step, first)
    failed = jnp.isnan(solution.objective) | (broken & (solution.objective < cutoff))
    return solution._replace(objective=jnp.where(failed, jnp.inf, solution.objective))
