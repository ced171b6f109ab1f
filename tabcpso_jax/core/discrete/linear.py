"""A model's linear rows, read from its derivatives. The traced program has told which they are.

They are read during the run, and not before it, since the runs of a sweep or under `vmap` have data of their own.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..arrays import barrier, full
from ..local import sparse
from ..local.pattern import Pattern
from ..task import Task
from . import propagation
from .propagation import Rows
from .quadratic import Expansion


class Linear(NamedTuple):
    """Constraint j is `offsets[j]` plus its slopes times x."""

    slopes: Array  # (entries,) of the `Relaxation`
    offsets: Array  # (m,) NaN for a row that is not linear, or has not been read
    terms: Array  # (m,) the size of those from which its offset was worked out


def start(task: Task) -> Linear:
    """Before any derivative."""
    slopes = full(task.relaxation.row.size, 0, task.dtype)
    return Linear(slopes, full(task.m, np.nan, task.dtype), full(task.m, np.inf, task.dtype))


def _places(pattern: Pattern, row: np.ndarray, column: np.ndarray, n: int) -> np.ndarray:
    """Where these entries of the Jacobian are, among the thin ones followed by the dense rows."""
    stored = np.concatenate([pattern.rows * n + pattern.columns, (pattern.dense[:, None] * n + np.arange(n)).ravel()])
    order = np.argsort(stored)
    return order[np.searchsorted(stored, row * n + column, sorter=order)]


def read(linear: Linear, task: Task, at: Expansion) -> Linear:
    """Take each row from here if its terms are the smallest yet, and so its offset the most exact."""
    (x, y, found), pattern, relaxation = at, task.pattern, task.relaxation
    constraint = relaxation.row % max(task.m, 1)
    terms = jnp.abs(y[1:]) + sparse.terms(pattern, found, x, task.m)[1:]
    better = barrier(relaxation.linear & (terms < linear.terms))
    entries = jnp.concatenate([found.thin, found.dense.ravel()])
    slopes = sparse.gathered(entries, _places(pattern, constraint, relaxation.column, task.n))
    return Linear(
        jnp.where(sparse.gathered(better, constraint), slopes, linear.slopes),
        jnp.where(better, y[1:] - sparse.times(pattern, found, x, task.m), linear.offsets),
        jnp.where(better, terms, linear.terms),
    )


def rows(linear: Linear, task: Task) -> Rows:
    """In the form that is propagated."""
    row, column = (jnp.asarray(side, np.int32) for side in (task.relaxation.row, task.relaxation.column))
    return propagation.rows_of(task, row, column, *linear)
