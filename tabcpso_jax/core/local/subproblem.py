"""SQP's model at one Jacobian, and the step that its quadratic programme proposes.

    minimise  g.d + d' B d / 2    subject to    low <= c + A d <= high,    lower <= x + d <= upper

With d = J z from `bfgs`, B becomes the identity. The step is judged by the l1 merit function

    phi(x) = f(x) + sum_j weight_j * outside(c_j(x), low_j, high_j)

whose weights follow the multipliers by Powell's rule (1978).
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..arrays import barrier, constant, epsilon, full, inner, matmul, matvec, vecmat
from ..task import Task
from ..violation import outside
from . import qp

# Tuned by trial.
WEIGHT_MARGIN = 1.1  # A weight exceeds its multiplier by this, so that the penalty is exact.
ELASTIC_DIGITS = 0.35  # A constraint gives way at a multiplier of the step's natural size over eps to this power.


class Model(NamedTuple):
    """What the line search needs of the model."""

    x: Array  # (n,)
    y: Array  # (1 + m,)
    jacobian: Array  # (1 + m, n) in unit-cube coordinates
    step: Array  # (n,) in the user's coordinates
    change: Array  # (m,) what the step should do to each constraint
    correction: Array  # (m, n) row i moves active constraint i by one, holding the other active ones
    multiplier: Array  # (m,)
    weight: Array  # (m,)
    low: Array  # (m,) the limits aimed at, a margin inside the true ones
    high: Array  # (m,)
    merit: Array  # ()
    predicted: Array  # () the reduction in merit that the full step predicts
    elastic: Array  # () bool: the linearised constraints could not all be met

    def merit_of(self, y: Array) -> Array:
        """The merit function at a point with the values `y`."""
        return y[0] + jnp.sum(self.weight * outside(y[1:], self.low, self.high))


def blank(task: Task) -> Model:
    """A model of the right shapes."""
    n, m = task.n, task.m
    shapes = [(1 + m,), (1 + m, n), (n,), (m,), (m, n), (m,), (m,), (m,), (m,), (), ()]
    return Model._make([task.home, *(full(shape, 0, task.dtype) for shape in shapes), constant(False)])


def build(
    task: Task,
    x: Array,
    y: Array,
    jacobian: Array,
    factor: Array,
    limits: tuple[Array, Array],
    old_weight: Array,
    wanted: Array,
    so_far: qp.Solution | None = None,
) -> tuple[Model, qp.Solution]:
    """The model at `x`, for this `factor` of the inverse Hessian, and the solution that it rests on.

    `jacobian` is in unit-cube coordinates. `wanted` and `so_far` are as for `qp.solve`.
    """
    m, (low, high), (width, per_width) = task.m, limits, task.spans
    c = jnp.maximum(y[1:], -jnp.finfo(x.dtype).max)
    whitened = matmul(jacobian, factor)
    rows = jnp.concatenate([whitened[1:], factor])
    norm = jnp.sqrt(jnp.sum(rows * rows, axis=1))
    per_norm = barrier(jnp.where(norm > 0, 1 / norm, 0.0))
    room = jnp.concatenate([jnp.stack([low, high]) - c, (jnp.stack([task.lower, task.upper]) - x) * per_width], axis=1)
    below, above = barrier(jnp.where(per_norm > 0, room * per_norm, np.array([[-np.inf], [np.inf]], x.dtype)))
    # A constraint gives way at a multiplier far beyond any that the objective or the others could need. No bound does.
    size = jnp.sqrt(jnp.sum(whitened[0] ** 2)) + jnp.max(outside(0.0, below, above))
    cap = barrier(jnp.where(np.arange(norm.size) < m, epsilon(x) ** -ELASTIC_DIGITS * size, jnp.inf))
    rows = barrier(rows * per_norm[:, None])
    answer = qp.solve(whitened[0], rows, below, above, cap, wanted, so_far)

    # One round of refinement puts the active rows on their limits to rounding.
    binding = answer.active & (answer.multiplier != 0)
    residual = jnp.where(binding, jnp.where(answer.multiplier > 0, above, below) - matvec(rows, answer.z), 0.0)
    free_step = matvec(factor, answer.z + vecmat(residual, answer.inverse)) * width
    step = barrier(jnp.where(binding[m:], jnp.where(answer.multiplier[m:] > 0, task.upper, task.lower) - x, free_step))
    change = matvec(jacobian, step * per_width)
    multiplier = (answer.multiplier * per_norm)[:m]
    least = WEIGHT_MARGIN * jnp.abs(multiplier)
    weight = barrier(jnp.maximum(least, 0.5 * (least + old_weight)))
    before, after = barrier(matvec(outside(jnp.stack([c, c + change[1:]]), low, high), weight))
    model = Model(
        x=x,
        y=y,
        jacobian=jacobian,
        step=step,
        change=change[1:],
        correction=inner(answer.inverse[:m], factor) * per_norm[:m, None] * jnp.where(binding[m:], 0.0, width),
        multiplier=multiplier,
        weight=weight,
        low=low,
        high=high,
        merit=y[0] + before,
        predicted=before - after - change[0],
        elastic=jnp.any(jnp.abs(answer.multiplier) >= cap),
    )
    return model, answer
