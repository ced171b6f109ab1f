"""Tighten a box by the linear rows, and round with the rows propagated (Savelsbergh, 1994; Achterberg, 2007).

Each row is one-sided, and is written in the signed variables (x, -x), so that its coefficients are all positive:

    sum_k size_k s_k <= limit        hence        s_k <= least s_k + (limit - sum_j size_j least s_j) / size_k

A box is (2, n): the lower bounds, then the upper.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..arrays import argmin, barrier, epsilon, indices, inlined, take
from ..task import Task

OPEN = 1e15  # A bound beyond this counts as missing.
ROUNDINGS = 64  # A row's limit is eased by so many roundings of its terms.
# Tuned by trial.
SLIGHT = 2e-5  # A tolerance under this is not a band to search in.
ROUNDS, WORTHWHILE = 12, 0.1  # The most rounds; and the share of a real variable's range that earns another.
STEPS_PER_VARIABLE = 4  # Of rounding, which could otherwise cut a wide range one value at a time.


class Rows(NamedTuple):
    """The entries of the linear rows. Row j is constraint j's upper side, and row m + j its lower side."""

    row: Array  # (entries,)
    signed: Array  # (entries,) the variable, plus n if the coefficient is negative
    size: Array  # (entries,) of the coefficient; 0 pads
    limit: Array  # (2 m,) infinite for a row that is not linear, or not known to be
    tolerance: Array  # (2 m,) by which a row may pass its limit, though no real variable's bound is drawn from that


class Domain(NamedTuple):
    """What the rows leave of a box."""

    box: Array  # (2, n)
    empty: Array  # () bool
    rounds: Array  # () that it took


def rows_of(task: Task, row: Array, column: Array, slope: Array, offset: Array, terms: Array) -> Rows:
    """The rows in which constraint j is `offset[j]` plus its slopes times x. A NaN offset leaves it out.

    The offsets are as exact as sums of `terms` of these sizes can be.
    """
    tolerance = jnp.tile(jnp.where(task.c_upper < SLIGHT, task.c_upper, 0.0), 2)
    limit = jnp.concatenate([task.c_upper - offset, offset - task.c_lower]) - tolerance
    slope = jnp.where(row < task.m, slope, -slope)
    noise = jnp.tile(jnp.where(jnp.isfinite(terms), ROUNDINGS * epsilon(terms) * terms, 0.0), 2)
    signed = jnp.where(slope < 0, column + task.n, column)
    return barrier(Rows(row, signed, jnp.abs(slope), jnp.where(jnp.isnan(limit), jnp.inf, limit), tolerance + noise))


def by_row(rows: Rows, terms: Array) -> Array:
    """The sums of `terms`, whose first axis is the entries."""
    return jax.ops.segment_sum(terms, rows.row, rows.limit.size, mode="promise_in_bounds")


def _least(box: Array) -> Array:
    return jnp.concatenate([box[0], -box[1]])


def _round(rows: Rows, integer: Array, whole: Array, box: Array) -> tuple[Array, Array]:
    """The box after one pass over the rows, and whether any cannot be met. `whole` marks the entries of integers."""
    n, least = integer.size, _least(box)
    own = take(least, rows.signed)
    missing = (own < -OPEN) & (rows.size > 0)
    own = barrier(jnp.where(missing, 0.0, own))
    term = rows.size * own
    total, terms, missed = by_row(rows, jnp.stack([term, jnp.abs(term), missing.astype(own.dtype)], axis=1)).T
    slack = barrier(rows.limit - total + ROUNDINGS * epsilon(box) * (terms + jnp.abs(rows.limit)))
    room = jnp.maximum(take(slack, rows.row) + jnp.where(whole, take(rows.tolerance, rows.row), 0.0), 0.0)
    most = own + room / rows.size
    most = jnp.where((take(missed, rows.row) == missing.astype(own.dtype)) & (rows.size > 0), most, jnp.inf)
    most = jnp.concatenate([box[1], -box[0]]).at[rows.signed].min(most, mode="promise_in_bounds").reshape(2, n)
    most = jnp.where(integer, jnp.floor(most), most)
    lower, upper = 0.0 - most[1], most[0] + 0.0
    # Real bounds that have crossed meet half way. The next pass tells whether the rows' tolerances allow that.
    new = jnp.where(lower > upper, 0.5 * lower + 0.5 * upper, jnp.stack([lower, upper]))
    return new, jnp.any((slack < -rows.tolerance) & (missed == 0)) | jnp.any(integer & (lower > upper))


def propagate(rows: Rows, integer: Array, box: Array, wanted: Array | bool = True) -> Domain:
    """The box without what the rows rule out. Unless it is `wanted`, the rest of a batch does not wait."""

    def step(carry: tuple[Domain, Array]) -> tuple[Domain, Array]:
        old = carry[0].box
        new, empty = _round(rows, integer, whole, old)
        cut = (new[0] - old[0]) + (old[1] - new[1])
        gained = jnp.any(cut > jnp.where(integer, 0.0, WORTHWHILE * (old[1] - old[0])))
        rounds = carry[0].rounds + 1
        return Domain(jnp.where(empty, old, new), empty, rounds), gained & ~empty & (rounds < ROUNDS)

    first = Domain(box, jnp.zeros((), bool), jnp.int32(0))
    if not rows.row.size:
        return first
    whole = take(jnp.tile(integer, 2), rows.signed)
    with inlined(False):
        return jax.lax.while_loop(lambda carry: carry[1], step, (first, jnp.asarray(wanted)))[0]


def redundant(rows: Rows, box: Array) -> Array:
    """(2 m,) the rows that hold throughout the box."""
    term = rows.size * take(_least(box[::-1]), rows.signed)
    total, terms = by_row(rows, jnp.stack([term, jnp.abs(term)], axis=1)).T
    return total <= rows.limit + rows.tolerance + ROUNDINGS * epsilon(box) * terms


def order(box: Array, base: Array, target: Array, uniforms: Array) -> Array:
    """In which to round: first what the `target` changes in `base`, and what is in use, and what is nearly whole."""
    whole = jnp.round(target)
    return jnp.where(target != base, -1.0, 2 * jnp.abs(target - whole)) + 0.5 * uniforms + (whole <= box[0])


def rounded(rows: Rows, integer: Array, box: Array, target: Array, order: Array, wanted: Array) -> Domain:
    """Fix each integer in turn, lowest `order` first, as near to its `target` as the rows still allow.

    A value that proves impossible is cut from the domain. If that empties it too, the result is `empty`.
    """
    n = integer.size
    in_rows = jnp.zeros(n, box.dtype).at[rows.signed % n].add(rows.size * (take(rows.limit, rows.row) < jnp.inf)) > 0
    box = jnp.where(integer & ~in_rows, jnp.clip(jnp.round(target), *box) + 0.0, box)

    def going(carry: tuple[Domain, Array, Array]) -> Array:
        (box, empty, _), _, steps = carry
        return wanted & ~empty & ((steps == 0) | jnp.any(integer & (box[0] < box[1])))

    def step(carry: tuple[Domain, Array, Array]) -> tuple[Domain, Array, Array]:
        (box, _, rounds), retreat, steps = carry
        # The first step only propagates the box as it is given.
        chosen = (steps > 0) & (indices(n) == argmin(jnp.where(integer & (box[0] < box[1]), order, jnp.inf)))
        value = jnp.clip(jnp.round(target), *box) + 0.0
        upwards = (value == box[0]) | ((value < box[1]) & (target > value))
        rest = jnp.where(upwards, jnp.stack([value + 1, box[1]]), jnp.stack([box[0], value - 1]))
        tried = propagate(rows, integer, jnp.where(chosen, jnp.where(retreat, rest, value), box), going(carry))
        failed = (tried.empty & (retreat | (steps == 0))) | (steps > STEPS_PER_VARIABLE * n)
        domain = Domain(jnp.where(tried.empty, box, tried.box), failed, rounds + tried.rounds)
        return domain, tried.empty, steps + 1

    with inlined(False):
        first = Domain(box, jnp.zeros((), bool), jnp.int32(0))
        return jax.lax.while_loop(going, step, (first, jnp.zeros((), bool), jnp.int32(0)))[0]
