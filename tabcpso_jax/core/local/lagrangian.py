"""An augmented Lagrangian (Powell, Hestenes and Rockafellar) on optax's L-BFGS, as a `LocalSolver`.

    L(x) = f(x) + sum_j estimate_j(x)^2 / (2 rho_j)        estimate = rho (s - clip(s, low, high))
                                                           s = c(x) + multiplier / rho

It keeps no n-by-n matrix, and so serves hundreds of variables. The line search is our own, since optax's
knows neither the box nor the budget. The iterates reach feasibility only in the limit, so each update of the
multipliers is followed by one Newton step onto the constraints, whose point the incumbent can keep.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from ..arrays import counter, full, inlined, matvec, tree_where, vecmat
from ..steps import JACOBIAN, PLAN, TRIAL
from ..task import Task, project
from ..violation import outside
from . import qp
from .protocol import Start, inner_limits

ARMIJO = 1e-4  # The usual value.
# Tuned by trial.
MEMORY, ITERATIONS = 20, 3_000
BACKTRACKS, SHRINK, RETREAT = 16, (0.1, 0.5), 0.3  # The most; the limits of a parabola's; and after a NaN.
FIRST_STEP = 0.1  # In box widths, while L-BFGS has no memory.
FIRST_RHO, RHO_GROWTH, ENOUGH_PROGRESS = 10.0, 4.0, 0.3  # rho grows unless the error has fallen to this share.
FIRST_TOLERANCE, TOLERANCE_DECAY, TOLERANCE_SHARE = 1e-4, 0.1, 0.01  # The last is of what an update moved L by.
CRAWL, BEHIND, IDLE_LIMIT = 1e3, 0.02, 3  # It idles under this times its noise, or this share of its gap to the best.
UNCONSTRAINED_BEHIND = 1e-3  # The share where there is no constraint.
INSET, DEEPEST_INSET, ELASTIC = 0.1, 0.25, 1e4  # Of the Newton step: by its length, and by an equality's band.

_LBFGS = optax.scale_by_lbfgs(memory_size=MEMORY)


class Penalty(NamedTuple):
    """The augmented Lagrangian that is being minimised."""

    multiplier: Array  # (m,)
    rho: Array  # (m,)
    low: Array  # (m,) the limits aimed at, a margin inside the true ones
    high: Array  # (m,)
    error: Array  # () how far the multipliers moved at the last update, in unit-cube lengths
    tolerance: Array  # () the inner search ends when a step predicts less than this


class Search(NamedTuple):
    """The line search."""

    trial: Array  # (n,)
    x: Array  # (n,) the current point
    y: Array  # (1 + m,)
    step: Array  # (n,)
    gradient: Array  # (n,) of L, in the user's coordinates
    backtracks: Array  # () -1 while the Newton step onto the constraints is being tried


class State(NamedTuple):
    """A search under way."""

    search: Search
    penalty: Penalty
    memory: Any  # optax's `ScaleByLBFGSState`, whose documented fields `_direction` sets
    origin: Array  # (n,) where it began, and so where a badly scaled variable's width is taken
    iterations: Array  # ()
    idle: Array  # () updates of the multipliers in a row that changed nothing


def start(task: Task) -> State:
    """A search that has not begun."""
    dtype = task.dtype
    point, rows, zero = full(task.n, 0, dtype), full(task.m, 0, dtype), full((), 0, dtype)
    memory = jax.tree.map(
        lambda leaf: full(leaf.shape, 0, dtype if leaf.ndim else np.int32), jax.eval_shape(_LBFGS.init, point)
    )
    search = Search(task.home, task.home, full(1 + task.m, 0, dtype), point, point, counter())
    return State(search, Penalty(rows, rows + 1, rows, rows, zero, zero), memory, task.home, counter(), counter())


def begin(state: State, start: Start) -> State:
    """Start again. The penalty starts soft, so every start is relaxed in its way."""
    return state._replace(search=state.search._replace(trial=start.x), iterations=jnp.int32(0), idle=jnp.int32(0))


def _estimate(penalty: Penalty, y: Array) -> Array:
    """Each constraint's weight in the gradient of L, which is also its next multiplier."""
    shifted = jnp.maximum(y[1:], -jnp.finfo(y.dtype).max) + penalty.multiplier / penalty.rho
    return penalty.rho * (shifted - jnp.clip(shifted, penalty.low, penalty.high))


def _merit(penalty: Penalty, y: Array) -> Array:
    return y[0] + 0.5 * jnp.sum(_estimate(penalty, y) ** 2 / penalty.rho)


def _onto_constraints(penalty: Penalty, y: Array, rows: Array, wanted: Array) -> Array:
    """The shortest unit-cube step that the linearised constraints allow, aimed a little inside them."""
    norm = jnp.sqrt(jnp.sum(rows * rows, axis=1))
    per_norm = jnp.where(norm > 0, 1 / norm, 0.0)
    c = jnp.maximum(y[1:], -jnp.finfo(y.dtype).max)
    distance = jnp.max(outside(c, penalty.low, penalty.high) * per_norm)
    inset = jnp.minimum(INSET * distance * norm, DEEPEST_INSET * (penalty.high - penalty.low))
    below = jnp.where(norm > 0, (penalty.low + inset - c) * per_norm, -jnp.inf)
    above = jnp.where(norm > 0, (penalty.high - inset - c) * per_norm, jnp.inf)
    cap = jnp.full_like(norm, ELASTIC * distance)
    return qp.solve(jnp.zeros_like(rows[0]), rows * per_norm[:, None], below, above, cap, wanted).z


def _direction(memory: Any, unit: Array, projected: Array, free: Array) -> tuple[Array, Any]:
    """L-BFGS's ascent direction in the `free` variables, and its new memory."""
    # optax learns from the change in what it is handed. A variable on a bound must show no change, and a
    # pair with no curvature would spoil the memory, so it is made to look like no step at all.
    last = jnp.where(free & (unit != memory.params), memory.updates, projected)
    curved = jnp.sum((unit - memory.params) * (projected - last)) > 0
    memory = memory._replace(
        updates=last,
        count=jnp.where(curved, memory.count, 0),
        weights_memory=jnp.where(curved, memory.weights_memory, 0.0),
    )
    with inlined(False):
        direction, memory = _LBFGS.update(projected, memory, unit)
    steepest = FIRST_STEP * projected / jnp.maximum(jnp.linalg.norm(projected), jnp.finfo(unit.dtype).tiny)
    return jnp.where(memory.count > 1, jnp.where(free, direction, 0.0), steepest), memory


def tell_jacobian(
    state: State, task: Task, jacobian: Array, noise: Array, f_best: Array, wanted: Array
) -> tuple[State, Array]:
    """Take a quasi-Newton step, or update the multipliers if the last inner search has settled."""
    x, y, fresh, stuck = state.search.x, state.search.y, state.iterations == 0, state.search.backtracks >= BACKTRACKS
    origin = jnp.where(fresh, x, state.origin)
    width, per_width = task.around(origin).spans
    scaled = jacobian * width
    norms = jnp.sqrt(jnp.sum(scaled * scaled, axis=1))
    norms = jnp.where(norms > 0, norms, 1.0)
    low, high = inner_limits(task, y, noise)
    rho, no_error = FIRST_RHO * norms[0] / norms[1:] ** 2, jnp.full_like(y[0], jnp.inf)
    opening = Penalty(jnp.zeros_like(low), rho, low, high, no_error, FIRST_TOLERANCE * norms[0])
    penalty = tree_where(fresh, opening, state.penalty)._replace(low=low, high=high)

    estimate = _estimate(penalty, y)
    gradient = scaled[0] + vecmat(estimate, scaled[1:])
    free = ~(((x <= task.lower) & (gradient > 0)) | ((x >= task.upper) & (gradient < 0))) & task.movable
    memory = tree_where(fresh, jax.tree.map(jnp.zeros_like, state.memory), state.memory)
    projected = jnp.where(free, gradient, 0.0)
    direction, memory = _direction(memory, (x - origin) * per_width, projected, free)
    predicted = jnp.sum(direction * projected)

    resolution = noise[0] + jnp.sum(jnp.abs(estimate) * noise[1:])
    settled = ~fresh & (~(predicted > jnp.maximum(penalty.tolerance, resolution)) | stuck)
    shift = (estimate - penalty.multiplier) / penalty.rho
    error = jnp.max(jnp.abs(shift) / norms[1:], initial=0.0)
    updated = penalty._replace(
        multiplier=estimate,
        rho=penalty.rho * jnp.where(error > ENOUGH_PROGRESS * penalty.error, RHO_GROWTH, 1.0).astype(x.dtype),
        error=error,
        tolerance=jnp.minimum(TOLERANCE_DECAY * penalty.tolerance, TOLERANCE_SHARE * jnp.sum(shift**2 * penalty.rho)),
    )
    at_stake = jnp.sum(jnp.abs(shift * estimate)) + predicted
    spent = (at_stake < jnp.maximum(CRAWL * resolution, BEHIND * (y[0] - f_best))) | stuck
    idle = jnp.where(settled, jnp.where(spent, state.idle + 1, 0), state.idle)
    if not task.m:  # There are no multipliers to wait for.
        idle = jnp.where(
            settled & spent | (~fresh & (predicted < UNCONSTRAINED_BEHIND * (y[0] - f_best))), state.idle + 1, 0
        )
    penalty = tree_where(settled, updated, penalty)
    # What optax compares the next gradient with must belong to the new multipliers too.
    renewed = scaled[0] + vecmat(_estimate(penalty, y), scaled[1:])
    kick = jnp.where(free, -0.5 * (renewed - gradient), 0.0)
    curvature = jnp.sum(penalty.rho * matvec(scaled[1:], kick) ** 2) / jnp.sum(kick**2)
    kick /= jnp.maximum(curvature, jnp.finfo(x.dtype).tiny)
    step = (jnp.where(settled & jnp.isfinite(kick), kick, 0.0) - direction) * width
    trial = x + step
    if task.m:
        interior = jnp.where((x > task.lower) & (x < task.upper), scaled[1:], 0.0)
        trial = jnp.where(settled, x + width * _onto_constraints(penalty, y, interior, wanted & settled), trial)
    search = Search(project(task, trial), x, y, step, renewed * per_width, -(settled & (task.m > 0)).astype(jnp.int32))
    ended = (idle >= IDLE_LIMIT) | (state.iterations >= ITERATIONS) | ~jnp.all(jnp.isfinite(trial))
    state = State(search, penalty, memory._replace(updates=renewed), origin, state.iterations + 1, idle)
    return state, jnp.where(ended, jnp.int32(PLAN), TRIAL)


def tell_trial(state: State, task: Task, y: Array) -> tuple[State, Array]:
    """Accept the trial, or shorten the step along its projection on the box."""
    search, opening = state.search, state.iterations == 0
    finite, aside = jnp.isfinite(y[0]) & jnp.all(y[1:] < jnp.inf), search.backtracks < 0
    predicted = -jnp.sum(search.gradient * (search.trial - search.x))
    actual = _merit(state.penalty, search.y) - _merit(state.penalty, y)
    accepted = finite & (opening | (~aside & (actual > 0) & (actual >= ARMIJO * predicted)))
    parabola = jnp.where(finite & (predicted > 0), 0.5 * predicted / (predicted - actual), RETREAT)
    step = search.step * jnp.where(aside, 1.0, jnp.clip(jnp.nan_to_num(parabola), *SHRINK))
    backtracks = jnp.where(accepted, 0, search.backtracks + 1)
    x = jnp.where(accepted, search.trial, search.x)
    search = Search(project(task, x + step), x, jnp.where(accepted, y, search.y), step, search.gradient, backtracks)
    wants = jnp.where(accepted | (backtracks >= BACKTRACKS), jnp.int32(JACOBIAN), TRIAL)
    return state._replace(search=search), jnp.where(opening & ~finite, PLAN, wants)
