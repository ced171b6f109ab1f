"""Sparse first and second derivatives, by colouring (Curtis, Powell and Reid, 1974), and products with them.

One forward pass for each colour through the values and the Lagrangian's gradient gives both the thin rows of the
Jacobian and the Hessian. The objective and the dense rows take a reverse pass each.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..arrays import barrier, indices, matvec, take, vecmat
from .pattern import Pattern


class Derivatives(NamedTuple):
    """The entries that a `Pattern` lists."""

    gradient: Array  # (n,) of the objective
    thin: Array  # (entries,)
    dense: Array  # (k, n)
    hessian: Array  # (entries,)


def gathered(vector: Array, where: np.ndarray) -> Array:
    """`vector[where]`, for fixed places."""
    return take(vector, jnp.asarray(where, np.int32)) if where.size else jnp.zeros(0, vector.dtype)


def summed(terms: Array, where: np.ndarray, size: int) -> Array:
    """A vector of this size, with the `terms` added up at fixed places."""
    numbers = jax.lax.ScatterDimensionNumbers((), (0,), (0,))
    zeros, places = jnp.zeros(size, terms.dtype), jnp.asarray(where[:, None], np.int32)
    return jax.lax.scatter_add(zeros, places, terms, numbers, mode="promise_in_bounds") if where.size else zeros


def _passes(function: Callable[[Array], Any], count: int, at_once: int | None) -> Any:
    numbers: Any = np.arange(count, dtype=np.int32)
    return jax.vmap(function)(numbers) if at_once is None else jax.lax.map(function, numbers, batch_size=at_once)


def derivatives(
    pattern: Pattern, values_fn: Callable[[Array], Array], multipliers: Array | None, at_once: int | None, x: Array
) -> Derivatives:
    """The derivatives at `x`, `at_once` passes at a time if memory is short. The Hessian needs `multipliers`."""
    n, colours, (first, second) = x.size, pattern.colours, pattern.hessian
    count, whole_rows = int(colours.max()) + 1, np.concatenate([[0], 1 + pattern.dense])

    def with_gradient(x: Array) -> tuple[Array, Array]:
        if multipliers is None:
            return values_fn(x), x
        y, pull_fn = jax.vjp(values_fn, x)
        return y, pull_fn(jnp.concatenate([jnp.ones(1, y.dtype), multipliers]))[0]

    def forward(colour: Array) -> tuple[Array, Array]:
        return jax.jvp(with_gradient, (x,), ((colours.astype(np.int32) == colour).astype(x.dtype),))[1]

    slopes, bends = barrier(_passes(forward, count, at_once))
    if count == n:
        dense = slopes[:, whole_rows][colours].T
    else:
        y, pull_fn = jax.vjp(values_fn, x)

        def reverse(i: Array) -> Array:
            return pull_fn((indices(y.size) == jnp.asarray(whole_rows, np.int32)[i]).astype(y.dtype))[0]

        dense = _passes(reverse, whole_rows.size, at_once)
    thin = gathered(slopes.ravel(), colours[pattern.columns] * slopes.shape[1] + 1 + pattern.rows)
    hessian = thin[:0] if multipliers is None else gathered(bends.ravel(), colours[second] * n + first)
    return Derivatives(dense[0], thin, dense[1:], hessian)


def places(pattern: Pattern) -> tuple[np.ndarray, np.ndarray]:
    """The row, with 0 for the objective, and the variable of each of the Jacobian's `entries`."""
    n, whole_rows = pattern.colours.size, np.concatenate([[0], 1 + pattern.dense])
    rows = np.concatenate([np.repeat(whole_rows, n), 1 + pattern.rows])
    return rows, np.concatenate([np.tile(np.arange(n), whole_rows.size), pattern.columns])


def entries(found: Derivatives) -> np.ndarray:
    """Of the Jacobian, on the host."""
    return np.concatenate([found.gradient, found.dense.ravel(), found.thin], dtype=np.float64)


def scaled(pattern: Pattern, found: Derivatives, width: Array) -> Derivatives:
    """The derivatives by variables that are measured in these widths."""
    across = gathered(width, pattern.hessian[0]) * gathered(width, pattern.hessian[1])
    thin = found.thin * gathered(width, pattern.columns)
    return barrier(Derivatives(found.gradient * width, thin, found.dense * width, found.hessian * across))


def row_sums(pattern: Pattern, thin: Array, dense: Array, m: int) -> Array:
    """(m,) from a term for each thin entry, and a sum for each dense row."""
    return summed(jnp.concatenate([thin, dense]), np.concatenate([pattern.rows, pattern.dense]), m)


def times(pattern: Pattern, found: Derivatives, vector: Array, m: int) -> Array:
    """The constraints' Jacobian times a vector."""
    return row_sums(pattern, found.thin * gathered(vector, pattern.columns), matvec(found.dense, vector), m)


def thin_transposed_times(pattern: Pattern, found: Derivatives, weights: Array) -> Array:
    """The sum of the thin rows, each times its constraint's weight."""
    return summed(found.thin * gathered(weights, pattern.rows), pattern.columns, found.gradient.size)


def terms(pattern: Pattern, found: Derivatives, x: Array, m: int) -> Array:
    """(1 + m,) each value's sum of |x_i dy/dx_i|."""
    sizes = jax.tree.map(jnp.abs, found)
    return jnp.concatenate([vecmat(jnp.abs(x), sizes.gradient[:, None]), times(pattern, sizes, jnp.abs(x), m)])
