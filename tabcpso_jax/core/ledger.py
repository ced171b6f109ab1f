"""What a run has spent and the best that it has seen, held apart from the search.

Two evaluations of one formula can differ in their last bits, so a point on a constraint's very edge may
be infeasible when the user recomputes it. The ledger therefore prefers, at a negligible cost in the
objective, points that keep clear of the edge. It cannot simply demand a margin: some optima need `g == 0`.
It also holds two points to fall back on: one clear of every edge, and one far clear, for a formula whose
terms cancel so well that its noise is underestimated.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .random import take
from .task import BUDGET, RUNNING, TARGET, Array, Task, count, once
from .violation import overshoot

BEST, CLEAR, FAR_CLEAR = range(3)
HISTORY = 124  # Four entries for each doubling of the evaluations, up to 2**31.
ROUNDINGS = 4.0  # A value is trusted to this many roundings of the size of its terms.
HANDICAP = 256.0  # What lying on one edge adds to the objective, in units of the objective's noise.


def caution(dtype: Any) -> float:
    """By how much margins exceed the noise: slopes hide terms that cancel, and float64 has digits to spare."""
    return 64.0 if dtype == np.float64 else 1.0


class Ledger(NamedTuple):
    """Rows BEST, CLEAR and FAR_CLEAR hold the very points that were evaluated."""

    x: Array  # (3, n)
    y: Array  # (3, 1 + m)
    rank: Array  # (3, 2) the largest violation, then the objective with its handicap
    noise: Array  # (1 + m,) how far rounding may move each value
    history: Array  # (HISTORY, 2) the best objective and violation
    history_evals: Array  # (HISTORY,) 0 where nothing was recorded
    evals: Array  # () what the budget has been charged
    jacobians: Array  # ()
    failed: Array  # ()


def start(n: int, m: int, dtype: Any) -> Ledger:
    """A ledger with nothing in it."""
    return Ledger(
        np.zeros((3, n), dtype),
        np.full((3, 1 + m), np.nan, dtype),
        np.full((3, 2), np.inf, dtype),
        np.zeros(1 + m, dtype),
        np.zeros((HISTORY, 2), dtype),
        np.zeros(HISTORY, np.int32),
        count(),
        count(),
        count(),
    )


def affordable(ledger: Ledger, task: Task, points: int) -> Array:
    """The mask of those of the next `points` that the budget still covers."""
    return jnp.arange(points, dtype=jnp.int32) < task.budget - ledger.evals


def record(ledger: Ledger, task: Task, x: Array, y: Array, live: Array) -> Ledger:
    """Charge for the `live` rows of `x`, and keep the best of them."""
    over = overshoot(task, y)
    worst = jnp.max(over, axis=1, initial=0.0)
    usable = live & jnp.isfinite(y[:, 0]) & ~jnp.any(jnp.isnan(over), axis=1) & (worst < jnp.inf)
    room = margins(ledger, task)
    edges = jnp.sum(over > -room[:1], axis=1, dtype=y.dtype)
    allowed = jnp.stack([usable, usable & (edges == 0), usable & jnp.all(over <= -room[1:], axis=1)])
    violation = once(jnp.where(allowed, worst[None], jnp.inf))
    least = jnp.min(violation, axis=1, keepdims=True)
    cost = y[:, 0] + jnp.where(worst == 0, edges * (HANDICAP * caution(y.dtype)) * ledger.noise[0], 0.0)
    cost = once(jnp.where((violation == least) & (least < jnp.inf), cost[None], jnp.inf))
    pick = jax.lax.argmin(cost, 1, jnp.int32)
    new, old = jnp.concatenate([least, jnp.min(cost, axis=1, keepdims=True)], axis=1), ledger.rank
    better = (new[:, :1] < old[:, :1]) | ((new[:, :1] == old[:, :1]) & (new[:, 1:] < old[:, 1:]))
    better |= ledger.evals == 0  # Even a run that meets no finite value returns a point that it tried.
    better = once(better)
    rank, values = jnp.where(better, new, old), jnp.where(better, take(y, pick), ledger.y)

    evals = ledger.evals + jnp.sum(live, dtype=jnp.int32)
    now = jnp.arange(HISTORY, dtype=jnp.int32) == once((4 * jnp.log2(evals.astype(jnp.float32))).astype(jnp.int32))
    return ledger._replace(
        x=jnp.where(better, take(x, pick), ledger.x),
        y=values,
        rank=rank,
        history=jnp.where(now[:, None], jnp.stack([values[BEST, 0], rank[BEST, 0]])[None], ledger.history),
        history_evals=jnp.where(now, evals, ledger.history_evals),
        evals=evals,
        failed=ledger.failed + jnp.sum(live & ~usable, dtype=jnp.int32),
    )


def margins(ledger: Ledger, task: Task) -> Array:
    """(2, m) how far inside each limit a value must be to count as clear of the edge, and as far clear."""
    factor = caution(ledger.noise.dtype)
    wanted = np.array([[factor], [30 * factor**2]], ledger.noise.dtype) * ledger.noise[None, 1:]
    return once(jnp.minimum(wanted, 0.25 * (task.ceiling - task.floor)[None]))


def noise_from_slopes(x: Array, y: Array, jacobian: Array) -> Array:
    """Each value's rounding noise, with the size of its terms taken as sum |x dy/dx| + |y|."""
    terms = jnp.sum(jnp.abs(jacobian * x[None]), axis=1) + jnp.abs(y)
    return jnp.where(terms < jnp.inf, ROUNDINGS * jnp.finfo(x.dtype).eps * terms, 0.0)


def sense_noise(ledger: Ledger, task: Task, x: Array, y: Array) -> Ledger:
    """Estimate the noise without derivatives, from the secant between one point and the best."""
    width = jnp.where(task.upper > task.lower, task.upper - task.lower, jnp.inf)
    size, distance = jnp.sum(jnp.abs(ledger.x[BEST]) / width), jnp.sum(jnp.abs(x - ledger.x[BEST]) / width)
    terms = 8 * jnp.abs(y - ledger.y[BEST]) * (size / distance) + jnp.abs(ledger.y[BEST])
    noise = ROUNDINGS * jnp.finfo(x.dtype).eps * terms
    # One secant may run along a constraint and see no slope, so the estimate falls only slowly.
    return ledger._replace(noise=jnp.where(noise < jnp.inf, jnp.maximum(noise, 0.9 * ledger.noise), ledger.noise))


def status(ledger: Ledger, task: Task, settled: Array | bool = True) -> Array:
    """Whether the target or the budget ends the run. A point on an edge counts once `settled`."""
    reached = (ledger.rank[:, 0] == 0) & (ledger.y[:, 0] <= task.target)
    ended = jnp.where(ledger.evals >= task.budget, jnp.int32(BUDGET), jnp.int32(RUNNING))
    return jnp.where(reached[CLEAR] | (reached[BEST] & (settled | (ended == BUDGET))), TARGET, ended)
