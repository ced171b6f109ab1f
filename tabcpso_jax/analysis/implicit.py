"""Derivatives of the optimum, from the Karush-Kuhn-Tucker conditions at it.

The optimal value follows the Lagrangian (the envelope theorem). The point follows from keeping the
binding limits bound and the Lagrangian stationary. Where the conditions for either fail, it is NaN.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.steps import numpy_rules
from ..core.task import Task
from ..core.violation import overshoot
from ..problem.space import lengths
from ..runtime.model import Data, Model, NotDifferentiable, autodiff
from . import kkt

# Our own tolerances, in multiples of `kkt.reach`.
STATIONARY = 100  # Of the gradient that the multipliers leave unexplained.
VERGE = 10  # Of a multiplier, under which its limit is about to let go.
ISOLATED = 0.01  # Of the reduced Hessian's least eigenvalue.


class Picture(NamedTuple):
    """What the derivatives need of `kkt.Conditions`."""

    scale: Array  # (n,) 0 for a variable that is held
    per_norm: Array  # (m,) 0 for a constraint that does not bind
    inverse: Array  # (n, m) pseudo-inverse of the binding constraints, over the variables that lie on no bound
    along: Array  # (n, n) projects onto the directions that keep them bound
    weights: Array  # (1 + m,) the Lagrangian's
    sound: Array  # () the value has a derivative
    strict: Array  # () and no limit is on the verge of letting go


def _picture(values_fn: Callable[[Array], Array], task: Task, z: Array, y: Array) -> Picture:
    near, scale = kkt.reach(z.dtype), lengths(jnp, task.upper - task.lower, z, kkt.LEAST_SCALE)
    moving, over = jnp.where(task.movable, scale, 0.0), overshoot(task, y)
    probes = jnp.clip(z + kkt.offsets(task.n, z.dtype).astype(z.dtype) * moving, task.lower, task.upper)
    jacobians = jax.vmap(lambda at: autodiff(values_fn, at))(probes) * scale
    slack = jnp.concatenate([-over, (z - task.lower) / scale, (task.upper - z) / scale])
    equality = jnp.concatenate([task.c_lower > -jnp.inf, np.zeros(2 * task.n, bool)])
    fine = lengths(jnp, task.upper - task.lower, z) / scale
    found = kkt.analyse(jnp, jacobians, slack, fine, equality, task.movable, near)

    along = jnp.diag(found.inside.astype(z.dtype)) - found.inverse @ (found.rows * found.inside)
    stationary = jnp.linalg.norm(along @ found.gradient) <= STATIONARY * near * found.size
    multipliers = jnp.concatenate([found.multipliers, found.left, -found.left])
    least = jnp.min(jnp.where(found.active & ~equality, multipliers, jnp.inf))
    sound = jnp.all(over <= 0) & jnp.isfinite(y[0]) & found.finite & ~found.kinked & found.independent & stationary
    verge, per_norm = VERGE * near * found.size, jnp.where(found.active[: task.m], 1 / found.norms[1:], 0.0)
    weights = jnp.concatenate([jnp.ones(1, z.dtype), found.multipliers * per_norm])
    return Picture(moving, per_norm, found.inverse, along, weights, sound & (least >= -verge), least > verge)


def _or_nan(exists: Array, tangent: Array) -> Array:
    return jnp.where(exists, 1.0, jnp.nan).astype(tangent.dtype) * tangent  # A product, so that it transposes.


def attach(model: Model, task: Task, data: Data, z: Array, y: Array) -> tuple[Array, Array]:
    """`z` and `y[0]` as they are, but with their derivatives with respect to `data`."""

    def conditions(data: Data, task: Task, z: Array, y: Array) -> Picture:
        try:
            with numpy_rules():
                return _picture(lambda at: model.values(data, at), task, z, y)
        except NotDifferentiable:
            raise TypeError(
                "The optimum has no derivative here, since JAX cannot differentiate the problem's functions."
            ) from None

    def lagrangian(data: Data, z: Array, weights: Array) -> Array:
        return jnp.sum(jnp.where(weights != 0, model.values(data, z), 0.0) * weights)

    @jax.custom_jvp
    def value(data: Data, task: Task, z: Array, y: Array) -> Array:
        return y[0]

    @value.defjvp
    def value_rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
        data, task, z, y = primals
        z = point(*primals)  # With this, second derivatives follow the moving optimum too.
        found = conditions(data, task, z, y)
        change = jax.jvp(lambda data: lagrangian(data, z, found.weights), (data,), (tangents[0],))[1]
        return value(*primals), _or_nan(found.sound, change)

    @jax.custom_jvp
    def point(data: Data, task: Task, z: Array, y: Array) -> Array:
        return z

    @point.defjvp
    def point_rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
        data, task, _, y = primals
        z = point(*primals)
        found = conditions(data, task, z, y)
        moving, eye = found.scale > 0, jnp.eye(z.size, dtype=z.dtype)

        def gradient(data: Data, z: Array) -> Array:
            return jnp.where(moving, autodiff(lambda at: lagrangian(data, at, found.weights), z) * found.scale, 0.0)

        hessian = jnp.where(moving[None], autodiff(lambda at: gradient(data, at), z) * found.scale[None], 0.0)
        size = jnp.max(jnp.abs(hessian))
        size = jnp.where(size > 0, size, 1.0)
        reduced = found.along @ hessian @ found.along / size + (eye - found.along)
        isolated = jnp.linalg.eigvalsh(jnp.nan_to_num(reduced))[0] > ISOLATED * kkt.reach(z.dtype)

        d_gradient, d_values = jax.jvp(
            lambda data: (gradient(data, z), model.values(data, z)), (data,), (tangents[0],)
        )[1]
        across = -found.inverse @ jnp.where(found.per_norm > 0, d_values[1:] * found.per_norm, 0.0)
        step = across - jnp.linalg.inv(reduced) @ found.along @ (hessian @ across + d_gradient) / size
        return z, _or_nan(found.sound & found.strict & isolated, step * found.scale)

    return point(data, task, z, y), value(data, task, z, y)
