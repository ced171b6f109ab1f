"""The polish for hundreds of variables: an augmented Lagrangian on optax's L-BFGS, with no n-by-n matrix.

It speaks the same protocol as `sqp`. The line search is our own, since optax's knows neither the box nor
the budget. The iterates reach feasibility only in the limit, so each update of the multipliers is followed
by one Newton step onto the constraints, whose point the ledger can keep.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from . import qp, subproblem
from .qp import times, transposed_times
from .task import JACOBIAN, PLAN, TRIAL, Array, Task, choose, count, snap

MEMORY = 20
BACKTRACKS = 16
ITERATIONS = 3_000
_LBFGS = optax.scale_by_lbfgs(memory_size=MEMORY)


class Penalty(NamedTuple):
    """The augmented Lagrangian that is being minimised."""

    multiplier: Array  # (m,)
    stiffness: Array  # (m,)
    low: Array  # (m,) the limits aimed at, a margin inside the true ones
    high: Array  # (m,)
    error: Array  # () how far the multipliers moved at the last update, in unit-cube lengths
    patience: Array  # () the inner search ends when a step promises less than this


class Search(NamedTuple):
    """The line search."""

    trial: Array  # (n,)
    x: Array  # (n,) the current point
    y: Array  # (1 + m,)
    step: Array  # (n,)
    gradient: Array  # (n,) of the merit, in the user's coordinates
    backtracks: Array  # () -1 while the Newton step onto the constraints is being tried


class Polish(NamedTuple):
    """A polish under way."""

    search: Search
    penalty: Penalty
    memory: Any  # optax's
    iterations: Array  # ()
    idle: Array  # () updates of the multipliers in a row that changed nothing


def start(n: int, m: int, dtype: Any) -> Polish:
    """A polish that has not begun."""
    point, rows, zero = np.zeros(n, dtype), np.zeros(m, dtype), np.zeros((), dtype)
    memory = jax.tree.map(
        lambda leaf: np.zeros(leaf.shape, np.int32 if leaf.ndim == 0 else dtype), jax.eval_shape(_LBFGS.init, point)
    )
    search = Search(point, point, np.zeros(1 + m, dtype), point, point, count())
    return Polish(search, Penalty(rows, rows + 1, rows, rows, zero, zero), memory, count(), count())


def begin(polish: Polish, x: Array, loose: Array, local: Array) -> Polish:
    """Start again from `x`. The penalty starts soft, so every start is `loose` in its way."""
    return polish._replace(search=polish.search._replace(trial=x), iterations=jnp.int32(0), idle=jnp.int32(0))


def _pull(penalty: Penalty, y: Array) -> Array:
    """Each constraint's weight in the merit's gradient, which is also its next multiplier."""
    shifted = jnp.maximum(y[1:], -jnp.finfo(y.dtype).max) + penalty.multiplier / penalty.stiffness
    return penalty.stiffness * (shifted - jnp.clip(shifted, penalty.low, penalty.high))


def _merit(penalty: Penalty, y: Array) -> Array:
    return y[0] + 0.5 * jnp.sum(_pull(penalty, y) ** 2 / penalty.stiffness)


def _onto_constraints(task: Task, penalty: Penalty, y: Array, rows: Array, wanted: Array) -> Array:
    """The shortest unit-cube step that the linearised constraints allow, aimed a little inside them."""
    norm = jnp.sqrt(jnp.sum(rows * rows, axis=1))
    per_norm = jnp.where(norm > 0, 1 / norm, 0.0)
    values = jnp.maximum(y[1:], -jnp.finfo(y.dtype).max)
    distance = jnp.max(jnp.abs(values - jnp.clip(values, penalty.low, penalty.high)) * per_norm)
    inset = jnp.minimum(0.1 * distance * norm, 0.25 * (penalty.high - penalty.low))
    below = jnp.where(norm > 0, (penalty.low + inset - values) * per_norm, -jnp.inf)
    above = jnp.where(norm > 0, (penalty.high - inset - values) * per_norm, jnp.inf)
    return qp.solve(
        jnp.zeros_like(task.lower), rows * per_norm[:, None], below, above, 1e4 * distance + 0 * norm, wanted
    ).z


def tell_jacobian(
    polish: Polish, task: Task, jacobian: Array, noise: Array, rival: Array, wanted: Array
) -> tuple[Polish, Array]:
    """Take a quasi-Newton step, or update the multipliers if the last inner search has settled."""
    x, y, fresh = polish.search.x, polish.search.y, polish.iterations == 0
    width, per_width = task.spans
    scaled = jacobian * width[None]
    norms = jnp.sqrt(jnp.sum(scaled * scaled, axis=1))
    norms = jnp.where(norms > 0, norms, 1.0)
    low, high = subproblem.aims(task, y, noise)
    opening = Penalty(
        jnp.zeros_like(low), 10 * norms[0] / norms[1:] ** 2, low, high, jnp.full_like(y[0], jnp.inf), 1e-4 * norms[0]
    )
    penalty = choose(fresh, opening, polish.penalty)._replace(low=low, high=high)

    pull = _pull(penalty, y)
    gradient = scaled[0] + transposed_times(scaled[1:], pull)
    free = ~(((x <= task.lower) & (gradient > 0)) | ((x >= task.upper) & (gradient < 0))) & task.movable
    memory = choose(fresh, jax.tree.map(jnp.zeros_like, polish.memory), polish.memory)
    # optax learns from the change in what it is handed. A variable on a bound must show no change, and a
    # pair with no curvature would spoil the memory, so it is made to look like no step at all.
    unit, projected = (x - task.lower) * per_width, jnp.where(free, gradient, 0.0)
    last_unit, last = memory.params, jnp.where(free & (unit != memory.params), memory.updates, projected)
    curved = jnp.sum((unit - last_unit) * (projected - last)) > 0
    memory = memory._replace(
        updates=last,
        count=jnp.where(curved, memory.count, 0),
        weights_memory=jnp.where(curved, memory.weights_memory, 0.0),
    )
    with jax.numpy_dtype_promotion("standard"):  # optax mixes integer widths, which a user may have forbidden.
        direction, memory = _LBFGS.update(projected, memory, unit)
    direction = jnp.where(free, direction, 0.0)
    direction = jnp.where(
        memory.count > 1, direction, 0.1 * projected / jnp.maximum(jnp.linalg.norm(projected), jnp.finfo(x.dtype).tiny)
    )
    promise = jnp.sum(direction * projected)

    resolution = noise[0] + jnp.sum(jnp.abs(pull) * noise[1:])
    settled = ~fresh & (
        ~(promise > jnp.maximum(penalty.patience, resolution)) | (polish.search.backtracks >= BACKTRACKS)
    )
    shift = (pull - penalty.multiplier) / penalty.stiffness
    error = jnp.max(jnp.abs(shift) / norms[1:], initial=0.0)
    at_stake = jnp.sum(jnp.abs(shift * pull))
    updated = penalty._replace(
        multiplier=pull,
        stiffness=penalty.stiffness * jnp.where(error > 0.3 * penalty.error, 4.0, 1.0).astype(x.dtype),
        error=error,
        patience=jnp.minimum(0.1 * penalty.patience, 0.01 * jnp.sum(shift**2 * penalty.stiffness)),
    )
    spent = (at_stake + promise < jnp.maximum(1e3 * resolution, 0.02 * (y[0] - rival))) | (
        polish.search.backtracks >= BACKTRACKS
    )
    idle = jnp.where(settled, jnp.where(spent, polish.idle + 1, 0), polish.idle)
    penalty = choose(settled, updated, penalty)
    # What optax compares the next gradient with must belong to the new multipliers too.
    renewed = scaled[0] + transposed_times(scaled[1:], _pull(penalty, y))
    memory = memory._replace(updates=renewed)
    kick = jnp.where(free, -0.5 * (renewed - gradient), 0.0)
    kick /= jnp.maximum(
        jnp.sum(penalty.stiffness * times(scaled[1:], kick) ** 2) / jnp.sum(kick**2), jnp.finfo(x.dtype).tiny
    )
    step = (jnp.where(settled & jnp.isfinite(kick), kick, 0.0) - direction) * width
    trial = x + step
    if task.floor.size:
        interior = (x > task.lower) & (x < task.upper)
        trial = jnp.where(
            settled,
            x
            + width * _onto_constraints(task, penalty, y, jnp.where(interior[None], scaled[1:], 0.0), wanted & settled),
            trial,
        )
    search = Search(
        snap(task, trial), x, y, step, renewed * per_width, -(settled & (task.floor.size > 0)).astype(jnp.int32)
    )
    ended = (idle >= 3) | (polish.iterations >= ITERATIONS) | ~jnp.all(jnp.isfinite(trial))
    return Polish(search, penalty, memory, polish.iterations + 1, idle), jnp.where(ended, jnp.int32(PLAN), TRIAL)


def tell_trial(polish: Polish, task: Task, y: Array) -> tuple[Polish, Array]:
    """Accept the trial, or shorten the step along its projection on the box."""
    search, opening = polish.search, polish.iterations == 0
    finite, aside = jnp.isfinite(y[0]) & jnp.all(y[1:] < jnp.inf), search.backtracks < 0
    promise = -jnp.sum(search.gradient * (search.trial - search.x))
    fall = _merit(polish.penalty, search.y) - _merit(polish.penalty, y)
    accepted = finite & (opening | (~aside & (fall > 0) & (fall >= 1e-4 * promise)))
    parabola = jnp.where(finite & (promise > 0), 0.5 * promise / (promise - fall), 0.3)
    step = search.step * jnp.where(aside, 1.0, jnp.clip(jnp.nan_to_num(parabola), 0.1, 0.5))
    backtracks = jnp.where(accepted, 0, search.backtracks + 1)
    x = jnp.where(accepted, search.trial, search.x)
    search = Search(snap(task, x + step), x, jnp.where(accepted, y, search.y), step, search.gradient, backtracks)
    wants = jnp.where(accepted | (backtracks >= BACKTRACKS), jnp.int32(JACOBIAN), TRIAL)
    return polish._replace(search=search), jnp.where(opening & ~finite, PLAN, wants)
