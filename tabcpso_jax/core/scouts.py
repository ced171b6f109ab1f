"""The scouts: a population that selects under a shrinking tolerance, and restarts when it is spent.

Scouts draw only on each other. Fed with the swarm's or the polish's results, they would all be dragged
into the first good basin.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from . import moves, repair
from .moves import Proposal
from .random import index
from .settings import Parts
from .task import Array, Task, count, once
from .violation import Scored


class Scouts(NamedTuple):
    """One epoch of the scouts, from one scattering to the next."""

    x: Array  # (scouts, n)
    former: Array  # (scouts, n) each one's last replaced point
    slack: Array  # (scouts, n) its order of preference for slack variables
    f: Array  # (scouts,)
    v: Array  # (scouts,) weighted violation
    rows: Array  # (scouts, m) the constraints' values
    slopes: Array  # (m, n) their slopes, fitted to the scouts' steps
    weight: Array  # (m,) of each constraint
    tuning: Array  # (moves, 3)
    level: Array  # () violations under this count as none
    age: Array  # () generations in this epoch; 0 scatters the scouts
    epoch: Array  # ()
    mark: Array  # (2,) the mean violation and objective at the last real progress
    marked_at: Array  # ()


def start(size: int, task: Task) -> Scouts:
    """Scouts that are about to be scattered."""
    dtype: Any = task.lower.dtype
    n, m = task.lower.size, task.floor.size
    x, nothing = np.zeros((size, n), dtype), np.full(size, np.inf, dtype)
    constraints = np.zeros((size, m), dtype), np.zeros((m, n), dtype), np.ones(m, dtype)
    progress = np.zeros((), dtype), count(), count(), np.zeros(2, dtype), count()
    return Scouts(x, x, x, nothing, nothing, *constraints, moves.first_tuning(task), *progress)


def standing(scouts: Scouts) -> Array:
    """A number that orders the scouts, lowest first: by objective within the tolerance, then by violation."""
    within = scouts.v <= scouts.level
    return once(jnp.where(within, scouts.f - jnp.max(jnp.where(within, scouts.f, -jnp.inf)), scouts.v))


def best_of(scouts: Scouts, share: Array, uniform: Array) -> Array:
    """The index of the best scout in a random stretch that holds this `share` of them, and at least one."""
    size = scouts.f.size
    place = np.arange(size, dtype=np.int32) - index(uniform, size)
    drawn = jnp.where(place < 0, place + size, place) <= index(share, size)
    return jax.lax.argmin(jnp.where(drawn, standing(scouts), jnp.inf), 0, jnp.int32)


def _weights(points: Scored, rows: Array) -> Array:
    """One over each constraint's mean violation, or over its mean size if no point breaks it."""
    ones = jnp.ones((1, len(rows)), rows.dtype)
    size = jnp.where(jnp.isfinite(rows), jnp.abs(rows), 0.0)
    total, broken, size = (ones @ jnp.concatenate([points.excess, jnp.sign(points.excess), size], axis=1)).reshape(
        3, -1
    )
    return jnp.where(total > 0, broken / total, jnp.where(size > 0, len(rows) / size, 1.0))


def _next_level(scouts: Scouts, v: Array, meeting: Array, mean_v: Array) -> Array:
    """The tolerance falls only while most scouts meet it, so it follows progress and needs no budget.

    Every other epoch begins by ignoring the constraints, and so comes at them from the far side.
    """
    n = scouts.x.shape[1]
    widest = jnp.max(jnp.where(v <= scouts.level, v, 0.0))
    level = jnp.where(meeting >= 0.5, (1 - 1 / (n + 5)) * widest, scouts.level)
    level = jnp.where(scouts.age == 0, 0.5 * mean_v, level)
    level = jnp.where(level >= 1e-12, level, 0.0)
    return jnp.where(((scouts.epoch & 1) == 1) & (scouts.age < 10 * (n + 5)), jnp.finfo(v.dtype).max, level)


def select(
    scouts: Scouts, task: Task, proposal: Proposal, points: Scored, rows: Array, record: Array, parts: Parts
) -> Scouts:
    """Keep each trial that is no worse than its scout, shrink the tolerance, and end a spent epoch.

    `rows` are the trials' constraint values, and `record` is the run's best feasible objective.
    """
    fresh, dtype, n = scouts.age == 0, points.f.dtype, scouts.x.shape[1]
    weight = once(jnp.where(fresh, _weights(points, rows), scouts.weight)) if rows.size else scouts.weight
    v = once(jnp.where(points.f < jnp.inf, jnp.sum(points.excess * weight[None], axis=1), jnp.inf))
    new, old = jnp.maximum(v, scouts.level), jnp.maximum(scouts.v, scouts.level)
    won = (new < old) | ((new == old) & (points.f < scouts.f))
    won, keep = once((won, fresh | won | ((new == old) & (points.f == scouts.f))))
    x, f, v = once(
        (
            jnp.where(keep[:, None], points.x, scouts.x),
            jnp.where(keep, points.f, scouts.f),
            jnp.where(keep, v, scouts.v),
        )
    )

    known = once((f < jnp.inf).astype(dtype))
    columns = once(
        jnp.where(known[:, None] > 0, jnp.stack([v, f, (v <= scouts.level).astype(dtype), known], axis=1), 0.0)
    )
    totals = known @ columns
    mean = once(totals[:3] / totals[3])
    scatter = known @ jnp.abs(columns[:, :2] - mean[None, :2]) / totals[3]

    # An epoch is spent when the scouts' means have stopped moving, or they have met in one place or at
    # one value. They need not agree as closely on a value that the run has beaten already.
    extent = jnp.max(jnp.abs(x - x[:1]) / task.scale[None])
    progress = jnp.abs(mean[:2] - scouts.mark) > 0.5 * scatter + 64 * jnp.finfo(dtype).eps * jnp.abs(mean[:2])
    moved = once(fresh | jnp.any(progress))
    marked_at = jnp.where(moved, scouts.age, scouts.marked_at)
    eps = float(jnp.finfo(dtype).eps)
    settled = (mean[0] == 0) & (scatter[1] < jnp.maximum(0.02 * (jnp.min(f) - record), eps**0.5 * jnp.abs(mean[1])))
    met = (extent < eps**0.7) | (settled & (extent < 1e-3))
    spent = (met | (scouts.age - marked_at > 4 * (n + 10))) & parts.restarts
    # With no finite value there is nothing to work from, so the scouts keep scattering.
    lost = totals[3] == 0
    slopes = repair.fit(scouts.slopes, task, points.x - scouts.x, rows - scouts.rows) if rows.size else scouts.slopes
    return Scouts(
        x=x,
        former=jnp.where(fresh, x, jnp.where(won[:, None], scouts.x, scouts.former)),
        slack=jnp.where(keep[:, None], proposal.slack, scouts.slack),
        f=f,
        v=v,
        rows=jnp.where(keep[:, None], rows, scouts.rows),
        slopes=jnp.where(fresh, 0.0, slopes),
        weight=weight,
        tuning=jnp.where(fresh, moves.first_tuning(task), moves.adapt(scouts.tuning, proposal, won.astype(dtype))),
        level=_next_level(scouts, v, mean[2], mean[0]) if parts.tolerance else scouts.level,
        age=jnp.where(spent | lost, 0, scouts.age + 1),
        epoch=scouts.epoch + (spent & ~lost).astype(jnp.int32),
        mark=jnp.where(moved, mean[:2], scouts.mark),
        marked_at=marked_at,
    )
