"""A short memory of assignments of the integers, each kept as a hash. A rare collision only skips one."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..arrays import full, indices
from ..random import mix
from ..task import Task

KNOWN = 256  # Tuned by trial.


def none() -> Array:
    """An empty memory."""
    return full(KNOWN, 0, np.uint32)


def _hash(task: Task, x: Array) -> Array:
    values = jnp.where(task.integers, jnp.round(x), 0).astype(jnp.int32).astype(jnp.uint32)
    return jnp.sum(mix(values + mix(indices(x.size).astype(jnp.uint32) + 1)), dtype=jnp.uint32)


def has(known: Array, task: Task, x: Array) -> Array:
    """Whether it holds the assignment in `x`."""
    return jnp.any(known == _hash(task, x))


def added(known: Array, task: Task, x: Array) -> Array:
    """With that assignment in place of the oldest."""
    return jnp.concatenate([_hash(task, x)[None], known[:-1]])
