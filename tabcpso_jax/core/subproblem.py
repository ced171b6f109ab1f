"""The polish's local model at one Jacobian, and the step that its quadratic programme proposes."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from . import qp
from .ledger import caution
from .qp import times, transposed_times
from .task import Array, Task, once


class Model(NamedTuple):
    """The model, with the l1 merit function by which its step is judged."""

    x: Array  # (n,)
    y: Array  # (1 + m,)
    jacobian: Array  # (1 + m, n) in unit-cube coordinates
    step: Array  # (n,) in the user's coordinates
    change: Array  # (m,) what the step should do to each constraint
    mend: Array  # (m, n) row i moves active constraint i by one, holding the other active ones
    multiplier: Array  # (m,)
    weight: Array  # (m,) of each violation in the merit function
    low: Array  # (m,) the limits aimed at, a margin inside the true ones
    high: Array  # (m,)
    merit: Array  # ()
    promise: Array  # () the fall in merit that the full step predicts
    elastic: Array  # () bool: the linearised constraints could not all be met

    def merit_of(self, y: Array) -> Array:
        """The merit function at a point with the values `y`."""
        return y[0] + jnp.sum(self.weight * broken(y[1:], self.low, self.high))


def blank(n: int, m: int, dtype: Any) -> Model:
    """A model of the right shapes."""
    shapes = [(n,), (1 + m,), (1 + m, n), (n,), (m,), (m, n), (m,), (m,), (m,), (m,), (), ()]
    return Model._make([*(np.zeros(shape, dtype) for shape in shapes), np.False_])


def broken(rows: Array, low: Array, high: Array) -> Array:
    """How far each row is outside its limits."""
    return jnp.maximum(jnp.maximum(rows - high, low - rows), 0.0)


def aims(task: Task, y: Array, noise: Array) -> tuple[Array, Array]:
    """The limits to aim at: further in than the ledger demands, so that a polish ends clear of the edges.

    A constraint that is met exactly is left so, since a bound may leave it no room.
    """
    inset = jnp.where(
        y[1:] == task.ceiling,
        0.0,
        jnp.minimum((2 + caution(y.dtype) * 1.25) * noise[1:], 0.4 * (task.ceiling - task.floor)),
    )
    return task.floor + inset, task.ceiling - inset


def build(
    task: Task,
    x: Array,
    y: Array,
    jacobian: Array,
    root: Array,
    limits: tuple[Array, Array],
    old_weight: Array,
    wanted: Array,
) -> Model:
    """The model at `x`, for the metric with this `root`. `jacobian` is in unit-cube coordinates."""
    m, (low, high), (width, per_width) = task.floor.size, limits, task.spans
    values = jnp.maximum(y[1:], -jnp.finfo(x.dtype).max)
    whitened = jacobian @ root
    rows = jnp.concatenate([whitened[1:], root])
    norm = jnp.sqrt(jnp.sum(rows * rows, axis=1))
    per_norm = once(jnp.where(norm > 0, 1 / norm, 0.0))
    room = jnp.concatenate(
        [jnp.stack([low, high]) - values[None], (jnp.stack([task.lower, task.upper]) - x[None]) * per_width[None]],
        axis=1,
    )
    below, above = once(jnp.where(per_norm[None] > 0, room * per_norm[None], np.array([[-np.inf], [np.inf]], x.dtype)))
    # A constraint gives way at a pull far beyond any that the objective or the others could need. Bounds never do.
    reach = jnp.sqrt(jnp.sum(whitened[0] ** 2)) + jnp.max(broken(0.0, below, above))
    cap = once(jnp.where(np.arange(norm.size) < m, float(jnp.finfo(x.dtype).eps) ** -0.35 * reach, jnp.inf))
    rows = once(rows * per_norm[:, None])
    answer = qp.solve(whitened[0], rows, below, above, cap, wanted)

    # One round of refinement puts the active rows on their limits to rounding.
    pulling = answer.active & (answer.multiplier != 0)
    residual = jnp.where(pulling, jnp.where(answer.multiplier > 0, above, below) - times(rows, answer.z), 0.0)
    free_step = times(root, answer.z + transposed_times(answer.inverse, residual)) * width
    step = once(jnp.where(pulling[m:], jnp.where(answer.multiplier[m:] > 0, task.upper, task.lower) - x, free_step))
    change = times(jacobian, step * per_width)
    multiplier = (answer.multiplier * per_norm)[:m]
    size = 1.1 * jnp.abs(multiplier)
    weight = once(jnp.maximum(size, 0.5 * (size + old_weight)))  # Powell's rule.
    before, after = once(times(broken(jnp.stack([values, values + change[1:]]), low[None], high[None]), weight))
    mend = (answer.inverse[:m] @ root.T) * per_norm[:m, None] * jnp.where(pulling[m:], 0.0, width)[None]
    elastic = jnp.any(jnp.abs(answer.multiplier) >= cap)
    return Model(
        x,
        y,
        jacobian,
        step,
        change[1:],
        mend,
        multiplier,
        weight,
        low,
        high,
        y[0] + before,
        before - after - change[0],
        elastic,
    )
