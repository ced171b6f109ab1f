"""The polish's curvature: damped BFGS on a square root of the inverse Hessian, so nothing is factorised."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp

from .qp import times, transposed_times
from .task import Array, once


class Metric(NamedTuple):
    """A step is `root @ z`, and the model's curvature in z is the identity."""

    root: Array  # (n, n)
    inverse: Array  # (n, n)


def diagonal(scale: Array) -> Metric:
    """A metric without memory. A variable whose scale is 0 never moves."""
    eye = jnp.eye(scale.size, dtype=scale.dtype)
    return Metric(eye * scale[None], eye * jnp.where(scale > 0, 1 / scale, 0.0)[None])


def update(metric: Metric, step: Array, change: Array, first: Array) -> Metric:
    """Learn from the `change` of the Lagrangian's gradient over `step`.

    The whole metric is rescaled on the `first` update, and after that whenever it proves too stiff:
    BFGS corrects too little curvature in a few steps, but too much only slowly (Al-Baali, 1998).
    """
    s, y = times(metric.inverse, step), transposed_times(metric.root, change)
    ss, sy = jnp.sum(s * s), jnp.sum(s * y)
    seen = sy / ss
    stiffness = jnp.where(first, jnp.clip(jnp.abs(seen), 0.01, 1e6), jnp.where(seen > 0, jnp.clip(seen, 0.5, 1.0), 1.0))
    y, seen = y / stiffness, seen / stiffness
    # Powell's damping keeps the curvature positive.
    trust = jnp.where(seen < 0.2, 0.8 / (1 - seen), 1.0)
    y, seen = trust * y + (1 - trust) * s, jnp.maximum(seen, 0.2)
    u, size, seen = once(((s / jnp.sqrt(seen) - y / seen) / ss, jnp.sqrt(stiffness), seen))
    root = (metric.root + times(metric.root, s)[:, None] * u[None]) / size
    inverse = (metric.inverse - jnp.sqrt(seen) * s[:, None] * transposed_times(metric.inverse, u)[None]) * size
    sound = jnp.isfinite(jnp.sum(u * u)) & (ss > 0)
    return Metric(jnp.where(sound, root, metric.root), jnp.where(sound, inverse, metric.inverse))
