"""Tabu search (Glover, 1989) on the quadratic model of a problem whose variables are all integers.

Where the objective is not convex, as that of a cut or an assignment is not, a tree has no bound worth having. Here each
step takes the best unit move that has not been made lately, even uphill. Broken constraints are weighed in, and a
weight grows while its constraint stays broken, so that two steps make a swap and more make a chain.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..arrays import argmin, barrier, epsilon, indices, inlined
from ..local.sparse import gathered, summed
from ..random import GOLDEN, Draw
from ..task import Task
from ..violation import outside
from . import quadratic, visited
from .quadratic import Expansion

# Tuned by trial.
LONGEST_TENURE, TENURE_SHARE = 14, 0.25  # Steps for which a variable may not move back, and at most this share of n.
OWN_RISE, RISE, FALL, WEIGHT_RANGE = 1.2, 1.02, 0.97, 1e6  # Of a broken row's weight; of all; and of all when none is.
JITTER = 1e-3  # Of a typical move's gain: it breaks ties.
MET_DIGITS = 0.7  # A row is met within eps to this power of its slopes.


class _Walk(NamedTuple):
    x: Array  # (n,)
    f: Array  # ()
    gradient: Array  # (n,)
    c: Array  # (m,)
    weight: Array  # (m,)
    until: Array  # (2, n) the step until which each move down and up is forbidden
    astray: Array  # () steps since the rows were all met
    best: tuple[Array, Array]  # x and f
    step: Array  # ()


def search(task: Task, at: Expansion, box: Array, known: Array, uniforms: Draw, steps: Array) -> tuple[Array, Array]:
    """The best point met in so many `steps` whose hash is not `known`, and the model's value; infinite if none was."""
    n, pattern, dtype = task.n, task.pattern, task.dtype
    found = jax.tree.map(lambda entries: jnp.where(jnp.isfinite(entries), entries, 0.0), at.found)
    by_column, bends = quadratic.jacobian(pattern, found, task.m).T, quadratic.hessian(pattern, found)
    row = np.concatenate([pattern.rows, np.repeat(pattern.dense, n)])
    column = np.concatenate([pattern.columns, np.tile(np.arange(n), pattern.dense.size)])
    slopes, signs = jnp.concatenate([found.thin, found.dense.ravel()]), np.array([[-1], [1]], dtype)
    steepest, own_bend = jnp.max(jnp.abs(by_column), axis=0), 0.5 * jnp.diagonal(bends)
    typical = jnp.mean(jnp.abs(found.gradient) + jnp.max(jnp.abs(bends), axis=0))
    first_weight = jnp.where(typical > 0, typical, 1.0) / jnp.where(steepest > 0, steepest, 1.0)
    leeway = epsilon(box) ** MET_DIGITS * steepest
    low, high = task.c_lower - leeway, task.c_upper + leeway
    entry_limits = gathered(low, row), gathered(high, row)

    def step(walk: _Walk) -> _Walk:
        values, noise = gathered(walk.c, row), uniforms.first + (walk.step.astype(dtype) * GOLDEN) * uniforms.second
        change = outside(values + signs * slopes, *entry_limits) - outside(values, *entry_limits)
        change, noise = barrier(change * gathered(walk.weight, row)), noise - jnp.floor(noise)
        rise = signs * walk.gradient + own_bend
        score = rise + jnp.stack([summed(side, column, n) for side in change]) + JITTER * typical * noise
        score = jnp.where(jnp.stack([walk.x > box[0], walk.x < box[1]]) & (walk.until <= walk.step), score, jnp.inf)
        move = barrier(argmin(score.ravel()))
        variable, sign = move % n, jnp.where(score.ravel()[move] < jnp.inf, 2 * (move // n) - 1, 0).astype(dtype)
        chosen, tenure = indices(n) == variable, 2 + noise * min(LONGEST_TENURE, TENURE_SHARE * n)
        x, f, c = (
            walk.x + sign * chosen.astype(dtype),
            walk.f + sign**2 * rise.ravel()[move],
            walk.c + sign * by_column[variable],
        )
        broken = barrier((c < low) | (c > high))
        astray = jnp.where(jnp.any(broken), walk.astray + 1, 0)
        rate = jnp.where(astray > 1, jnp.where(broken, OWN_RISE, RISE), jnp.where(astray == 0, FALL, 1.0))
        better = barrier((astray == 0) & (f < walk.best[1]) & ~visited.has(known, task, x))
        return _Walk(
            x,
            f,
            walk.gradient + sign * bends[variable],
            c,
            jnp.clip(walk.weight * rate, first_weight / WEIGHT_RANGE, first_weight * WEIGHT_RANGE),
            jnp.where(chosen & (signs * sign < 0), walk.step + 1 + tenure.astype(jnp.int32), walk.until),
            astray,
            (jnp.where(better, x, walk.best[0]), jnp.where(better, f, walk.best[1])),
            walk.step + 1,
        )

    zero, none = jnp.int32(0), (at.x, jnp.full((), jnp.inf, dtype))
    first = _Walk(at.x, at.y[0], found.gradient, at.y[1:], first_weight, jnp.zeros((2, n), jnp.int32), zero, none, zero)
    with inlined(False):
        return jax.lax.while_loop(lambda walk: walk.step < steps, step, first).best
