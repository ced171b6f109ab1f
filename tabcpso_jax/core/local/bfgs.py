"""Damped BFGS on a factor J of the inverse Hessian, H = J J', so that nothing is factorised.

In the coordinates z = inv(J) x the Hessian is the identity. With the step s and the change of gradient y in
those coordinates, and rho = s.y / s.s, the BFGS update is

    J <- J (I + s u')        u = (s / sqrt(rho) - y / rho) / s.s
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..arrays import barrier, matvec, vecmat

DAMPING = 0.2  # Powell's (1978): the least curvature that an update may show, as a share of the model's.
FIRST_SCALING, LEAST_SCALING = (0.01, 1e6), 0.5  # Limits of the rescaling below. Tuned by trial.


class Factor(NamedTuple):
    """A step is `matrix @ z`."""

    matrix: Array  # (n, n) J
    inverse: Array  # (n, n)


def diagonal(scale: Array) -> Factor:
    """A factor without memory. A variable whose scale is 0 never moves."""
    eye = jnp.eye(scale.size, dtype=scale.dtype)
    return Factor(eye * scale, eye * jnp.where(scale > 0, 1 / scale, 0.0))


def update(factor: Factor, step: Array, change: Array, first: Array) -> Factor:
    """Learn from the `change` of the Lagrangian's gradient over `step`.

    The whole Hessian is rescaled on the `first` update, and after that whenever it proves too large:
    BFGS corrects too little curvature in a few steps, but too much only slowly (Al-Baali, 1998).
    """
    s, y = matvec(factor.inverse, step), vecmat(change, factor.matrix)
    ss = jnp.sum(s * s)
    rho = jnp.sum(s * y) / ss
    later = jnp.where(rho > 0, jnp.clip(rho, LEAST_SCALING, 1.0), 1.0)
    scaling = jnp.where(first, jnp.clip(jnp.abs(rho), *FIRST_SCALING), later)
    y, rho = y / scaling, rho / scaling
    theta = jnp.where(rho < DAMPING, (1 - DAMPING) / (1 - rho), 1.0)
    y, rho = theta * y + (1 - theta) * s, jnp.maximum(rho, DAMPING)
    u, size, rho = barrier(((s / jnp.sqrt(rho) - y / rho) / ss, jnp.sqrt(scaling), rho))
    matrix = (factor.matrix + matvec(factor.matrix, s)[:, None] * u) / size
    inverse = (factor.inverse - jnp.sqrt(rho) * s[:, None] * vecmat(u, factor.inverse)) * size
    sound = jnp.isfinite(jnp.sum(u * u)) & (ss > 0)
    return Factor(jnp.where(sound, matrix, factor.matrix), jnp.where(sound, inverse, factor.inverse))
