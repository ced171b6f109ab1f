"""The quadratic model of a problem at one point, on which integers are searched without calling the problem.

    minimise  f + g.d + d' H d / 2    subject to    c_lower <= c + A d <= c_upper,    x + d in a box

H is the Lagrangian's Hessian, as in the mixed-integer SQP of Exler and Schittkowski (2007). The model is exact for a
quadratic objective under linear rows, except that H is made positive definite.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..arrays import barrier, epsilon, inlined
from ..local.pattern import Pattern
from ..local.sparse import Derivatives, summed
from ..task import Task
from .active_set import Programme

# Tuned by trial.
MET_DIGITS = 0.45  # A row is met within eps to this power, in box widths.
NARROW_DIGITS = 0.3  # A tolerance under eps to this power, likewise, is not aimed at.
FIRST_DAMPING, MORE_DAMPING = 0.01, 3.2  # Of an indefinite H, in its rows' sums of sizes. At 1 it always suffices.
LEAST_FORCE = 1e-3  # The ridge goes by the slopes' geometric mean, but by at least this share of the steepest.
CEILING = 1e3  # No point of the box is this many times the model's terms above it.


class Expansion(NamedTuple):
    """A point with its values and derivatives."""

    x: Array  # (n,)
    y: Array  # (1 + m,)
    found: Derivatives


class Whitened(NamedTuple):
    """The model in coordinates z in which H is the identity. Its rows are the constraints, then the variables."""

    programme: Programme
    origin: Array  # (m + n,) their values at z = 0
    norm: Array  # (m + n,) what one unit of a row adds to that
    limits: Array  # (2, m) of the constraints
    constant: Array  # () the objective at z = 0
    ceiling: Array  # () of the programme's objective


def jacobian(pattern: Pattern, found: Derivatives, m: int) -> Array:
    """(m, n) the constraints' slopes."""
    n = found.gradient.size
    thin = summed(found.thin, pattern.rows * n + pattern.columns, m * n).reshape(m, n)
    return thin.at[pattern.dense].set(found.dense)


def hessian(pattern: Pattern, found: Derivatives) -> Array:
    """(n, n) the Lagrangian's second derivatives."""
    n, (first, second) = found.gradient.size, pattern.hessian
    half = summed(
        found.hessian * np.where(first == second, 0.5, 1).astype(found.hessian.dtype), first * n + second, n * n
    )
    return half.reshape(n, n) + half.reshape(n, n).T


def _factor(matrix: Array, ridge: Array, wanted: Array) -> Array:
    """Cholesky's factor of the matrix, once its negative curvature is gone and it has been damped enough."""
    eye = jnp.eye(len(matrix), dtype=matrix.dtype)
    matrix -= eye * jnp.minimum(jnp.diagonal(matrix), 0)
    sizes = jnp.sum(jnp.abs(matrix), axis=1)

    def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        damped = matrix + eye * (ridge + (carry[1] + epsilon(matrix) ** 0.5) * sizes)
        return jax.lax.linalg.cholesky(damped, symmetrize_input=False), jnp.maximum(
            MORE_DAMPING * carry[1], FIRST_DAMPING
        )

    def failed(carry: tuple[Array, Array]) -> Array:
        return wanted & ~jnp.isfinite(carry[0][-1, -1]) & (carry[1] < 2 * MORE_DAMPING)

    with inlined(False):
        return jax.lax.while_loop(failed, attempt, (jnp.full_like(matrix, jnp.nan), jnp.zeros_like(ridge)))[0]


def whitened(task: Task, at: Expansion, box: Array, width: Array, ridge: Array, wanted: Array) -> Whitened:
    """The model in a box. The `ridge` is added to H, in units of a typical slope over the variables' `width`."""
    found = jax.tree.map(lambda entries: jnp.where(jnp.isfinite(entries), entries, 0.0), at.found)
    slopes, bends, free = jacobian(task.pattern, found, task.m), hessian(task.pattern, found), box[0] < box[1]
    shift, width = barrier((jnp.where(free, 0.0, box[0] - at.x), jnp.where(free, width, 0.0)))
    bent = bends @ shift
    gradient, bends = (found.gradient + bent) * width, bends * width * width[:, None]
    steep = jnp.abs(gradient) + jnp.maximum(jnp.diagonal(bends), 0)
    force = jnp.exp(jnp.sum(jnp.log(jnp.where(steep > 0, steep, 1))) / jnp.maximum(jnp.sum(steep > 0), 1))
    force = jnp.maximum(force, LEAST_FORCE * jnp.max(jnp.abs(gradient)))
    factor = _factor(bends, ridge * force, wanted)
    rows = jnp.concatenate([gradient[None], slopes * width, jnp.diag(width)])
    reach = jnp.sqrt(jnp.sum(rows[1:] ** 2, axis=1))
    rows = jax.lax.linalg.triangular_solve(factor, rows, lower=True, transpose_a=True)
    norm = jnp.sqrt(jnp.sum(rows[1:] ** 2, axis=1))
    per_norm, eps = barrier(jnp.where(norm > 0, 1 / norm, 0.0)), epsilon(width)

    narrow = task.c_upper < eps**NARROW_DIGITS * reach[: task.m]
    limits = jnp.stack([task.c_lower, task.c_upper])
    limits = jnp.where(
        jnp.isfinite(at.y[1:]),
        jnp.where(narrow & jnp.isfinite(limits), 0.0, limits),
        np.array([[-np.inf], [np.inf]], width.dtype),
    )
    tolerance = eps**MET_DIGITS * reach + jnp.pad(jnp.where(narrow, task.c_upper, 0.0), (0, task.n))
    return Whitened(
        Programme(rows[0], rows[1:] * per_norm[:, None], tolerance * per_norm),
        jnp.concatenate([jnp.nan_to_num(at.y[1:]) + slopes @ shift, jnp.where(free, at.x, box[0])]),
        norm,
        limits,
        at.y[0] + jnp.sum(shift * (found.gradient + 0.5 * bent)),
        CEILING * (jnp.sum(steep) + force),
    )
