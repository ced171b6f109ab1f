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

from ..core.task import Array, Task
from ..core.violation import overshoot
from ..result import kkt
from . import setup
from .setup import Data, Model

FACTORISES = frozenset({"svd", "eigh", "lu"})  # The derivatives call these, whatever the model does.


class Conditions(NamedTuple):
    """The first-order picture, with variables in units of `scale` and each binding row of unit length."""

    scale: Array  # (n,) 0 for a variable that is held
    per_norm: Array  # (m,) 0 for a constraint that does not bind
    inverse: Array  # (n, m + n) pseudo-inverse of the binding constraints and bounds
    along: Array  # (n, n) projects onto the directions that keep them bound
    pull: Array  # (1 + m,) the Lagrangian's weights
    sound: Array  # () the value has a derivative
    strict: Array  # () and no limit is on the verge of letting go


def _conditions(values_fn: Callable[[Array], Array], task: Task, z: Array, y: Array) -> Conditions:
    m, near = task.floor.size, kkt.reach(np.dtype(z.dtype))
    width = task.upper - task.lower
    scale = jnp.where(task.movable, jnp.minimum(width, jnp.maximum(jnp.abs(z), jnp.sqrt(width))), 0.0)
    offsets = (near * np.array([0, 1, -1, 100, -100])[:, None] * kkt.direction(z.size)[None]).astype(z.dtype)
    probes = jnp.clip(z[None] + offsets * scale[None], task.lower[None], task.upper[None])
    jacobians = jax.vmap(lambda at: setup.autodiff(values_fn, at))(probes)
    jacobians = jnp.where(scale[None, None] > 0, jacobians * scale[None, None], 0.0)
    norms = jnp.linalg.norm(jacobians[0], axis=1)
    close, far = (jnp.linalg.norm(jacobians[i] - jacobians[i + 1], axis=1) for i in (1, 3))

    over, equality = overshoot(task, y), task.floor > -jnp.inf
    binds = (equality | ~(over < -near * jnp.nan_to_num(norms[1:], posinf=0.0))) & (norms[1:] != 0)
    side = jnp.where(z - task.lower <= near * scale, -1.0, jnp.where(task.upper - z <= near * scale, 1.0, 0.0))
    per_norm = jnp.where(binds, 1 / norms[1:], 0.0)
    rows = jnp.concatenate([jnp.where(binds[:, None], jacobians[0, 1:] * per_norm[:, None], 0.0), jnp.diag(side)])
    active = jnp.concatenate([binds, side != 0])
    signed = active & jnp.concatenate([~equality, task.movable])
    inverse = jnp.linalg.pinv(jnp.nan_to_num(rows), rtol=near)
    multipliers, along = -jacobians[0, 0] @ inverse, jnp.eye(z.size, dtype=z.dtype) - inverse @ rows

    size = jnp.maximum(norms[0], far[0] / (200 * near))
    kinked = ~jnp.isfinite(norms) | ((close > 0.3 * far) & (close > 100 * near * norms))
    independent = jnp.abs(z.size - jnp.trace(along) - jnp.sum(active, dtype=z.dtype)) < 0.5
    stationary = jnp.linalg.norm(along @ jacobians[0, 0]) <= 100 * near * size
    sound = (
        jnp.all(over <= 0) & jnp.isfinite(y[0]) & independent & stationary & ~kinked[0] & ~jnp.any(kinked[1:] & binds)
    )
    sound &= jnp.all(~signed | (multipliers >= -10 * near * size))
    strict = jnp.all(~signed | (multipliers > 10 * near * size))
    pull = jnp.concatenate([jnp.ones(1, z.dtype), multipliers[:m] * per_norm])
    return Conditions(scale, per_norm, inverse, along, pull, sound, strict)


def _or_nan(exists: Array, tangent: Array) -> Array:
    return jnp.where(exists, 1.0, jnp.nan).astype(tangent.dtype) * tangent  # A product, so that it transposes.


def attach(model: Model, task: Task, data: Data, z: Array, y: Array) -> tuple[Array, Array]:
    """`z` and `y[0]` as they are, but with their derivatives with respect to `data`."""

    def conditions(data: Data, task: Task, z: Array, y: Array) -> Conditions:
        try:
            return _conditions(lambda at: model.values(data, at), task, z, y)
        except setup.NotDifferentiable:
            raise TypeError(
                "The optimum has no derivative here, since JAX cannot differentiate the problem's functions."
            ) from None

    def lagrangian(data: Data, z: Array, pull: Array) -> Array:
        return jnp.sum(jnp.where(pull != 0, model.values(data, z), 0.0) * pull)

    @jax.custom_jvp
    def value(data: Data, task: Task, z: Array, y: Array) -> Array:
        return y[0]

    @value.defjvp
    def value_rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
        data, task, z, y = primals
        z = point(*primals)  # With this, second derivatives follow the moving optimum too.
        found = conditions(data, task, z, y)
        change = jax.jvp(lambda data: lagrangian(data, z, found.pull), (data,), (tangents[0],))[1]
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

        def slope(data: Data, z: Array) -> Array:
            return jnp.where(moving, setup.autodiff(lambda at: lagrangian(data, at, found.pull), z) * found.scale, 0.0)

        hessian = jnp.where(moving[None], setup.autodiff(lambda at: slope(data, at), z) * found.scale[None], 0.0)
        size = jnp.max(jnp.abs(hessian))
        size = jnp.where(size > 0, size, 1.0)
        reduced = found.along @ hessian @ found.along / size + (eye - found.along)
        isolated = jnp.linalg.eigvalsh(jnp.nan_to_num(reduced))[0] > 0.01 * kkt.reach(np.dtype(z.dtype))

        d_slope, d_values = jax.jvp(lambda data: (slope(data, z), model.values(data, z)), (data,), (tangents[0],))[1]
        across = -found.inverse[:, : task.floor.size] @ jnp.where(
            found.per_norm > 0, d_values[1:] * found.per_norm, 0.0
        )
        step = across - jnp.linalg.inv(reduced) @ found.along @ (hessian @ across + d_slope) / size
        return z, _or_nan(found.sound & found.strict & isolated, step * found.scale)

    return point(data, task, z, y), value(data, task, z, y)
