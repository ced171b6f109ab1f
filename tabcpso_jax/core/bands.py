"""The tolerance of an equality for which the caller gave none. It follows the size of the row's own terms.

    size_j = sum_i |x_i dy_j/dx_i|        band_j = max(share_j min(1, size_j), rounding_j)

A run learns the sizes as it goes. A point beside its last Jacobian is judged by that. Any other is judged by the least
size that the run has seen, which without Jacobians is how much the row has varied.

Local searches aim at 0, and not at the band's edge. What a point misses by is priced far above any multiplier, as in
an exact penalty function, so nothing is gained from the band, and yet a row that cannot be met exactly may use it.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .arrays import full
from .task import Task

# Our own choices.
LEAST_LENGTH = 1e-6  # In a size, a variable counts as at least this, or this share of a range under 1.
NEARBY = 1e-2  # Beside a point is within this share of each variable's length.
ABOUT_ZERO = 1e-2  # The least length, where only the point's rounding is carried over.
NOISES = {"float64": 16.0, "float32": 4.0}  # What rounding may miss by, in units of the incumbent's noise.
UNVARYING = 1e-9  # The size of a row that has never varied, whose band is then the rounding of terms near 1.
DEARER = 100.0  # A price is this many times the multiplier that the row would have alone.


class Allowance(NamedTuple):
    """What a Jacobian has shown that the points beside it may miss by. The last axis is over the constraints."""

    band: Array
    rounding: Array  # a miss up to this has no price


class Bands(NamedTuple):
    """What a run has learnt. Rows with a tolerance of the caller's have no price and no allowance."""

    most: Array  # (m,) the largest size that each row has shown
    least: Array  # (m,) and the least at a point that nearly met it
    price: Array  # (m,) what a unit of miss adds to the objective
    at: Array  # (n,) the last Jacobian's point
    last: Allowance  # (m,) there
    kept: Allowance  # (3, m) of each point of the incumbent


def start(task: Task) -> Bands | None:
    """Nothing is known; or there is no such equality."""
    if task.relative is None:
        return None
    zeros, three = full(task.m, 0, task.dtype), full((3, task.m), 0, task.dtype)
    nowhere, ones = full(task.n, np.inf, task.dtype), full(task.m, 1, task.dtype)
    return Bands(zeros, ones, zeros, nowhere, Allowance(zeros, zeros), Allowance(three, three))


def band(bands: Bands, share: Any, allowed: Any, xp: Any) -> Array:
    """(..., m) for such equalities, at points that are `allowed` so much. `xp` is NumPy or `jax.numpy`."""
    return xp.maximum(share * xp.where(bands.most > 0, xp.minimum(bands.most, bands.least), UNVARYING), allowed)


def tolerances(bands: Bands, task: Task, allowed: Any, xp: Any = jnp) -> Array:
    """(..., m) that, or the caller's tolerance for a constraint that has one."""
    return xp.where(task.centred, band(bands, task.relative, allowed, xp), task.c_upper)


def widest(bands: Bands, task: Task) -> Array:
    """(m,) the tolerances that steer populations and walks. Terms vanish at some points, and not at others."""
    return tolerances(bands._replace(least=jnp.ones_like(bands.least)), task, bands.last.band)


def with_tolerances(task: Task, tolerance: Array) -> Task:
    """The task in which those hold."""
    return task._replace(c_lower=jnp.where(task.c_lower > -np.inf, -tolerance, task.c_lower), c_upper=tolerance)


def penalty(price: Any, c: Any, rounding: Any, xp: Any = jnp) -> Array:
    """What constraints with the values `c`, along the last axis, add to the objective."""
    missed = (price > 0) & (xp.abs(c) > rounding)
    return xp.sum(price * xp.where(missed, xp.abs(c) - rounding, 0.0), axis=-1)


def lengths(task: Task, x: Array, least: float = LEAST_LENGTH) -> Array:
    """What each variable counts as. A fixed one counts by its own size."""
    return jnp.maximum(jnp.abs(x), least * jnp.minimum(task.upper - task.lower, 1))


def allowance_at(bands: Bands, task: Task, x: Array) -> Allowance:
    """(points, m) for the columns of `x`. A last step takes variables to 0, and leaves the rounding as it was."""
    beside, about = (
        jnp.all(jnp.abs(x.T - bands.at) <= NEARBY * lengths(task, x.T, least), axis=1, keepdims=True)
        for least in (LEAST_LENGTH, ABOUT_ZERO)
    )
    rounding = jnp.where(about, bands.last.rounding, 0.0)
    return Allowance(jnp.where(beside, bands.last.band, rounding), rounding)


def varied(bands: Bands, c: Array, usable: Array, best: Array) -> Bands:
    """After the constraints had the values in the `usable` columns of `c`, beside those of the `best` point."""
    change = jnp.where(usable, jnp.abs(c - jnp.where(jnp.isfinite(best), best, c[:, 0])[:, None]), 0.0)
    return bands._replace(most=jnp.maximum(bands.most, jnp.max(jnp.where(change < jnp.inf, change, 0.0), axis=1)))


def measured(bands: Bands, task: Task, x: Array, y: Array, sizes: Array, noise: Array) -> Bands:
    """After a Jacobian at a point that rivals the best, which showed this `noise`.

    `sizes` is (2, 1 + m): with each variable counted by its `lengths`, and by its width.
    """
    assert task.relative is not None
    miss, size, tiny = jnp.abs(y[1:]), sizes[0, 1:], float(jnp.finfo(y.dtype).tiny)
    shown = (task.relative > 0) & (size > 0) & (size < jnp.inf)
    rounding = jnp.where(task.relative > 0, NOISES[np.dtype(y.dtype).name] * noise[1:], 0.0)
    last = Allowance(jnp.maximum(jnp.where(shown, task.relative * jnp.minimum(size, 1), 0.0), rounding), rounding)
    bands = bands._replace(most=jnp.where(shown, jnp.maximum(bands.most, size), bands.most), at=x, last=last)
    # Even an objective without slope has a price, so that the nearer of two points wins.
    worth = DEARER * sizes[:, :1] + jnp.abs(y[0]) + tiny**0.5
    price = jnp.max(jnp.where(sizes[:, 1:] > 0, worth / sizes[:, 1:], 0.0), axis=0)
    return bands._replace(
        least=jnp.where(shown & (miss <= widest(bands, task)), jnp.minimum(bands.least, size + miss), bands.least),
        price=jnp.where(shown & (price < jnp.inf), price, bands.price),
    )
