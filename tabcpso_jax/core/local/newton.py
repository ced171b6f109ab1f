"""The Newton system of the interior-point method, with the slacks and the multipliers eliminated.

    (H + diag(d) + J' D J) u = -(g + J' D r)

The matrix is positive definite just when the step is one of descent along the constraints, so one Cholesky
factorisation both solves and tests it. It goes block by block along the band. The border's variables, and the
dense rows, whose products would fill the band, are brought in by Schur complements.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..arrays import barrier, epsilon, inlined, matmul, matvec, vecmat
from . import sparse
from .pattern import Band, Pattern
from .sparse import Derivatives, gathered, summed

ROUNDINGS = 8  # The diagonal is raised by so many, so that rounding alone does not make the matrix indefinite.


def _cholesky(lower_triangle: Array) -> Array:
    return jax.lax.linalg.cholesky(lower_triangle, symmetrize_input=False)


def _divided(factor: Array, rows: Array, transposed: bool = False) -> Array:
    """Each of the `rows` with inv(factor) applied, or its transpose."""
    return jax.lax.linalg.triangular_solve(factor, rows, lower=True, transpose_a=not transposed)


def _solved(factor: Array, vector: Array) -> Array:
    return _divided(factor, _divided(factor, vector[None]), True)[0]


def _forward(band: Band, stored: Array, sides: Array) -> tuple[Array, Array, Array]:
    """The factor's diagonal blocks, those under them, and inv(factor) applied to each row of `sides`."""
    size = band.block

    def eliminate(update: Array, given: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        diagonal, rest = given
        factor = _cholesky(diagonal - update[:size])
        rest = _divided(factor, rest - jnp.pad(update[size:], ((size, 0), (0, 0))))
        return matmul(rest, rest[:size].T), (factor, rest)

    under = jnp.concatenate([stored[1:, :, :size], jnp.zeros_like(stored[:1, :, :size])])
    rest = jnp.concatenate([under, sides.reshape(-1, band.blocks, size).swapaxes(0, 1)], axis=1)
    with inlined(False):
        factors, rest = jax.lax.scan(eliminate, jnp.zeros_like(rest[0]), (stored[:, :, size:], rest))[1]
    return factors, rest[:, :size], rest[:, size:].swapaxes(0, 1).reshape(sides.shape)


def _backward(factors: Array, under: Array, side: Array) -> Array:
    """The transposed factor's inverse applied to `side`."""

    def substitute(later: Array, given: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        factor, under, side = given
        solved = _divided(factor, (side - vecmat(later, under))[None], True)[0]
        return solved, solved

    side = side.reshape(len(factors), -1)
    with inlined(False):
        return jax.lax.scan(substitute, jnp.zeros_like(side[0]), (factors, under, side), reverse=True)[1].ravel()


def _assembled(pattern: Pattern, found: Derivatives, diagonal: Array, weight: Array) -> Array:
    """H + diag(d) + J' D J over the thin rows, as the band stores it."""
    band, places, (first, second) = pattern.band, pattern.places, pattern.pairs
    rooted = barrier(found.thin * gathered(jnp.sqrt(weight), pattern.rows))
    extra = 1 + ROUNDINGS * epsilon(diagonal) * (first == second)
    products = gathered(rooted, first) * gathered(rooted, second) * extra.astype(diagonal.dtype)
    on_diagonal, entry_places = (
        np.concatenate([places, np.setdiff1d(np.arange(band.size), places)]),
        places[pattern.columns],
    )
    slots = [
        band.slots(entry_places[first], entry_places[second]),
        band.slots(*places[pattern.hessian]),
        band.slots(on_diagonal, on_diagonal),
    ]
    padded = jnp.pad(diagonal, (0, band.size - places.size), constant_values=1)
    return summed(jnp.concatenate([products, found.hessian, padded]), np.concatenate(slots), band.entries)


def solve(pattern: Pattern, found: Derivatives, diagonal: Array, weight: Array, gradient: Array, miss: Array) -> Array:
    """The step u for d, D, g and r. It is NaN if the matrix is not positive definite."""
    band, banded = pattern.band, pattern.band.block * pattern.band.blocks
    stored = _assembled(pattern, found, diagonal, weight)
    blocks = stored[: banded * band.stride].reshape(band.blocks, band.block, band.stride)
    side = -(gradient + sparse.thin_transposed_times(pattern, found, weight * miss))
    root = jnp.sqrt(gathered(weight, pattern.dense))
    dense, dense_miss = found.dense * root[:, None], gathered(miss, pattern.dense) * root
    if band.blocks == 1:  # The variables are in their own order, and there is no border.
        gram = dense.T @ dense * (1 + ROUNDINGS * epsilon(side) * jnp.eye(banded, dtype=side.dtype))
        return _solved(_cholesky(blocks[0] + gram), side - vecmat(dense_miss, dense))

    order = np.full(band.size, side.size)
    order[pattern.places] = np.arange(side.size)
    ordered = jnp.pad(jnp.concatenate([side[None], dense]), ((0, 0), (0, 1)))[:, order]
    border = stored[banded * band.stride :].reshape(band.border, band.size)
    factors, under, sides = _forward(band, blocks, jnp.concatenate([ordered, border])[:, :banded])
    side, rows, columns = sides[0], sides[1 : 1 + len(dense)], sides[1 + len(dense) :]
    last = ordered[0, banded:] - matvec(columns, side)
    corner = border[:, banded:] - columns @ columns.T
    if len(dense):
        # Each dense row brings one unknown: its miss after the step, times the root of its weight.
        factor = _cholesky(jnp.eye(len(dense), dtype=side.dtype) + rows @ rows.T)
        coupling, dense_miss = ordered[1:, banded:].T - columns @ rows.T, dense_miss + matvec(rows, side)
        reduced = _divided(factor, jnp.concatenate([coupling, dense_miss[None]]))
        corner, last = corner + reduced[:-1] @ reduced[:-1].T, last - matvec(reduced[:-1], reduced[-1])
    if band.border:
        last = _solved(_cholesky(corner), last)
        side -= vecmat(last, columns)
    if len(dense):
        side -= vecmat(_solved(factor, dense_miss + vecmat(last, coupling)), rows)
    return gathered(jnp.concatenate([_backward(factors, under, side), last]), pattern.places)
