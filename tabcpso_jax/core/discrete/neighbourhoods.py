"""Which integers of a point to free, as in large neighbourhood search (Shaw, 1998). The rest are held.

NEAR       those that the linear rows tie most closely to one or two of them
SCATTERED  any
UNUSED     all that are at their lower bound, and some others: what is given up may be replaced by anything
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array

from ..arrays import argmin, barrier, indices, inlined, take
from ..task import LOW_BITS
from .propagation import Rows, by_row

SHAPES = 3
NEAR, SCATTERED, UNUSED = range(SHAPES)
# Tuned by trial.
REACH, UNTIED = 4, 1e3  # Rows between two variables that count as tied; and the distance of those that are not.
SHORTEST = 0.25  # A row's length is drawn from this to one more, times its log size.
JITTER = 0.3  # The noise that is added to a distance.


def _distances(rows: Rows, seeds: Array, uniforms: Array) -> Array:
    """From the `seeds` to each variable, through rows that are the longer the more entries they have."""
    column, live = rows.signed % seeds.size, (rows.size > 0) & (take(rows.limit, rows.row) < jnp.inf)
    count, uniform = by_row(rows, jnp.stack([live, live * take(uniforms, column)], axis=1).astype(uniforms.dtype)).T
    length = jnp.log1p(count) * (SHORTEST + uniform * LOW_BITS % 1)

    def spread(_: Array, distance: Array) -> Array:
        through = jnp.full_like(length, jnp.inf).at[rows.row].min(jnp.where(live, take(distance, column), jnp.inf))
        return distance.at[column].min(jnp.where(live, take(through + length, rows.row), jnp.inf))

    with inlined(False):
        return jax.lax.fori_loop(0, REACH, spread, jnp.where(seeds, 0, jnp.full_like(uniforms, jnp.inf)))


def freed(shape: Array, share: Array, rows: Rows, loose: Array, used: Array, uniforms: Array) -> Array:
    """The mask of about this `share` of the `loose` integers, of which the `used` are above their lower bound.

    `uniforms` are (2, n) random numbers.
    """
    n, pool = loose.size, jnp.where(shape == UNUSED, loose & used, loose)
    order = uniforms[0]
    if rows.row.size:
        first, second = (indices(n) == argmin(jnp.where(loose, side, jnp.inf)) for side in (uniforms[1], -uniforms[1]))
        distance = _distances(rows, first | (second & (jnp.sum(uniforms[0]) % 1 < 0.5)), uniforms[1])
        order = jnp.where(shape == NEAR, jnp.minimum(distance, UNTIED) + JITTER * order, order)
    order = barrier(jnp.where(pool, order, jnp.inf))
    count = jnp.maximum(share * jnp.sum(pool, dtype=share.dtype), 2 - (shape == UNUSED).astype(share.dtype))
    last = jnp.sort(order)[jnp.minimum(jnp.ceil(count).astype(jnp.int32), n) - 1]
    return loose & (~pool | (order <= last))
