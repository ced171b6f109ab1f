"""A few steps of Newton's method on the KKT conditions, from an optimum whose data has changed a little.

It begins with the last multipliers and the last active set, and nothing pushes it away from the bounds. The Hessian is
exact, and is shifted until it is positive along what binds. A search counts only if it ends with no shift, so a point
that has become a saddle does not pass for an optimum.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..arrays import epsilon, tree_where
from ..fit import gauss_newton
from ..fit.gauss_newton import Normal
from ..task import Task
from ..violation import outside
from . import kkt_step

# Our own choices. Steps are in the variables' lengths, and the powers are of the machine epsilon.
ITERATIONS, PASSES, BACKTRACKS = 30, 25, 12
LAST_STEP, TRUSTED_STEP = 0.38, 1e-3  # A power: so little to go ends a search. A step under the second needs no gain.
LEAST_SHIFT, STIFFNESS, FIRST_SHIFT = 0.58, -0.38, 1e-4  # Two powers; and the first shift that is more than rounding.
ARMIJO, LANDED = 1e-4, 1e-3  # The second is the share of its tolerance that an equality may be missed by.


class Point(NamedTuple):
    """With what a search needs to go on from it."""

    x: Array  # (n,)
    multipliers: Array  # (m,)
    sides: Array  # (m + n,) see `kkt_step`


class Followed(NamedTuple):
    """Where a search has come."""

    at: Point
    y: Array  # (1 + m,)
    tolerance: Array  # (m,) of each constraint there
    noise: Array  # (1 + m,)
    converged: Array  # () bool: to a feasible local optimum
    iterations: Array  # () each with a Jacobian and a Hessian
    points: Array  # ()


class _State(NamedTuple):
    followed: Followed
    penalties: Array
    shift: Array  # () the least for the next step
    length: Array  # () of the last step
    stuck: Array


def _convex(hessian: Array, held: Array, least: Array) -> Array:
    """The least shift, from this one, that makes the Hessian positive across the `held` unit rows (Debreu, 1952)."""
    stiff, eye = hessian + epsilon(hessian) ** STIFFNESS * held, np.eye(len(hessian), dtype=hessian.dtype)

    def tried(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        shift = state[1]
        return shift, jnp.maximum(10 * shift, FIRST_SHIFT), jnp.isnan(jnp.linalg.cholesky(stiff + shift * eye)[-1, -1])

    return jax.lax.while_loop(lambda state: state[2] & (state[0] < 1e6), tried, (least, least, jnp.ones((), bool)))[0]


def _iterated(values_fn: Callable[[Array], Array], task: Task, state: _State) -> _State:
    before, (x, multipliers, sides), m, eps = state.followed, state.followed.at, task.m, epsilon(state.shift)

    def first_order(at: Array) -> tuple[tuple[Array, Array], Array]:
        y, pull_fn = jax.vjp(values_fn, at)
        return (y, pull_fn(jnp.concatenate([jnp.ones(1, y.dtype), multipliers]))[0]), y

    (jacobian, hessian), y = jax.jacfwd(first_order, has_aux=True)(x)
    lengths = jnp.where(task.movable, jnp.minimum(jnp.maximum(jnp.abs(x), 1), task.upper - task.lower), 1)
    hessian, gradient, rows = hessian * lengths * lengths[:, None], jacobian[0] * lengths, jacobian[1:] * lengths
    size = jnp.maximum(jnp.max(jnp.abs(hessian)), jnp.max(jnp.abs(gradient)))  # 0 on a plateau, which then fails.
    units = rows * (sides[:m] != 0)[:, None] / jnp.linalg.norm(rows, axis=1, keepdims=True).clip(eps**2)
    shift = _convex(hessian / size, units.T @ units + jnp.diag((sides[m:] != 0) | ~task.movable), state.shift)
    at = Normal(y[0], jacobian[0], hessian, y[1:], jacobian[1:], y[0])
    noise = 4 * eps * (jnp.abs(y) + jnp.abs(jacobian) @ jnp.abs(x))
    low, high = gauss_newton.aimed_at(jnp, task, y[1:], noise[1:])
    room = [(side - x) / lengths for side in task[:2]]
    shifted = hessian / size + shift * np.eye(task.n, dtype=x.dtype)
    programme = kkt_step.Programme(shifted, gradient / size, rows, low - y[1:], high - y[1:], *room)
    answer = kkt_step.solve(jnp, programme, sides, multipliers / size, PASSES)

    step, multipliers = jnp.clip(answer.step, *room), answer.multipliers * size
    full = jnp.where(step <= room[0], task.lower, jnp.where(step >= room[1], task.upper, x + step * lengths))
    penalties = jnp.maximum(2 * jnp.abs(multipliers), state.penalties / 2)

    def merit(y: Array) -> Array:
        return y[0] + penalties @ outside(y[1:], low, high)

    slope, length = merit(y + jacobian @ (full - x)) - merit(y), jnp.max(jnp.abs(step))

    def backtracked(search: tuple[Array, ...]) -> tuple[Array, ...]:
        share = jnp.asarray(0.5, x.dtype) ** search[0]
        trial = jnp.where(search[0] == 0, full, jnp.clip(x + share * (full - x), task.lower, task.upper))
        values = values_fn(trial)
        gains = (merit(values) <= merit(y) + ARMIJO * share * jnp.minimum(slope, 0)) | (
            answer.settled & (length <= TRUSTED_STEP)
        )
        return search[0] + 1, gains & jnp.isfinite(merit(values)), trial, values

    first: tuple[Array, ...] = jnp.int32(0), jnp.zeros((), bool), x, y
    trials, gained, trial, values = jax.lax.while_loop(lambda own: ~own[1] & (own[0] < BACKTRACKS), backtracked, first)
    tolerance = gauss_newton.tolerances(jnp, task, trial, at)
    equal = task.c_lower > -np.inf
    met = jnp.where(
        equal,
        jnp.abs(values[1:]) <= jnp.maximum(LANDED * tolerance, 16 * noise[1:]).clip(max=tolerance),
        values[1:] <= tolerance,
    )
    # Once steps shrink fast, what is left to go is under the step times their ratio, so none is spent on confirming.
    to_go = jnp.where(
        (length < state.length) & (length <= TRUSTED_STEP) & (trials == 1), length**2 / state.length, length
    )
    still = gained & answer.settled & (to_go <= eps**LAST_STEP) & jnp.all(met)
    pure = shift <= eps**LEAST_SHIFT
    moved = tree_where(gained, (Point(trial, multipliers, answer.sides), values), (before.at, y))
    followed = Followed(*moved, tolerance, noise, still & pure, before.iterations + 1, before.points + trials + 1)
    least = jnp.where(gained, eps**LEAST_SHIFT, jnp.maximum(100 * shift, FIRST_SHIFT))
    # With no multipliers yet, a shift says nothing.
    stuck = (still & (before.iterations > 0)) | ~(least < 1e4) | ~(size > 0)
    return _State(followed, jnp.nan_to_num(penalties), least, length, stuck)


def followed(values_fn: Callable[[Array], Array], task: Task, start: Point) -> Followed:
    """The search from this point."""
    zero, no, c = jnp.int32(0), jnp.zeros((), bool), jnp.zeros_like(start.multipliers)
    y = jnp.full(1 + task.m, np.nan, c.dtype)
    shift = jnp.asarray(epsilon(c) ** LEAST_SHIFT, c.dtype)
    first = _State(Followed(start, y, c, y, no, zero, zero), c, shift, 0 * shift, no)

    def going(state: _State) -> Array:
        return ~state.followed.converged & ~state.stuck & (state.followed.iterations < ITERATIONS)

    return jax.lax.while_loop(going, lambda state: _iterated(values_fn, task, state), first).followed
