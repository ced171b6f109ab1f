"""Objective and violation scaled to the unit square: the paper's Eq. 4 and 5.

v'(x) = (1/m) sum_j v_j(x) / max v_j        f'(x) = (f(x) - min f) / (max f - min f)
"""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

from ..arrays import barrier


def scaled_violation(excess: Array, counted: Array, constraints: Array) -> Array:
    """Eq. 4, with each maximum over the `counted` points. A constraint that none breaks adds 0."""
    worst = jnp.max(jnp.where(counted, excess, 0.0), axis=1, keepdims=True)
    shares = jnp.minimum(excess / barrier(jnp.where(worst > 0, worst, 1.0)), 1.0)
    return jnp.sum(shares, axis=0) / jnp.maximum(constraints, 1).astype(excess.dtype)


def scaled_objective(f: Array, counted: Array) -> Array:
    """Eq. 5, with the range over the `counted` points. A flat objective scales to 0."""
    half = 0.5 * f  # The range of two finite values can overflow; that of their halves cannot.
    low = jnp.min(jnp.where(counted, half, jnp.inf))
    span = jnp.max(jnp.where(counted, half, -jnp.inf)) - low
    return jnp.where(span > 0, jnp.clip((half - low) / span, 0.0, 1.0), 0.0)
