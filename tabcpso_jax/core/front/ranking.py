"""The paper's two archives and angle regions, with true objectives on the axes.

Each archive keeps one point a region: the one of least violation, and then of least Tchebycheff distance along the
region's direction. `arc_p` counts every violation. `arc_s` forgives any under epsilon, so it can cross infeasible
ground, as in C-TAEA (Li, Chen, Fu and Yao, 2019). Each scales the objectives by its own members.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..arrays import barrier, full, indices, take
from ..method import Ablation
from ..tabc.archives import CAPACITY, prune
from ..task import Task
from .spread import farthest

# Our own choices.
LEAST_WEIGHT = 1e-2  # Of an objective in a direction.
FAR = 10.0  # A weighted violation. Past it an objective may run away, so `arc_s` stops there, and it sets no scale.
TRADE_OFF = 1e-2  # A member sets no scale if another beats it but for this share of its gain in the other objectives.


class Members(NamedTuple):
    """Evaluated points, one a column. In the archives, `arc_p` has the first 50 slots."""

    x: Array  # (n, points)
    f: Array  # (k, points) 0 for a point that failed
    v: Array  # (points,) the weighted violation; infinite for such a point, and in an empty slot


class Frame(NamedTuple):
    """What takes the objectives of each archive's front to the unit cube."""

    ideal: Array  # (2, k, 1)
    span: Array  # (2, k, 1)

    def scaled(self, f: Array) -> Array:
        """(2, k, points)."""
        return (f - self.ideal) / self.span


def empty(task: Task, k: int) -> Members:
    """Archives with no members."""
    slots = 2 * CAPACITY
    return Members(
        full((task.n, slots), 0, task.dtype), full((k, slots), 0, task.dtype), full(slots, np.inf, task.dtype)
    )


@functools.cache
def directions(k: int, count: int = CAPACITY) -> np.ndarray:
    """(count, k) points that are spread over the unit simplex, and hold its corners."""
    if k == 2:
        return np.linspace([1.0, 0.0], [0.0, 1.0], count)
    drawn = np.random.default_rng(0).dirichlet(np.full(k, 0.7), 20 * count)
    candidates = np.r_[np.eye(k), drawn]
    return candidates[farthest(candidates, np.arange(k), count)]


def _frame(pool: Members, excess: Array, before: Frame) -> Frame:
    """From the members that no feasible member beats. The new points may lower the ideal."""
    k, own = len(pool.f), excess[:, : 2 * CAPACITY].reshape(2, 2, CAPACITY)
    own = jnp.stack([own[0, 0], own[1, 1]])
    f = pool.f[:, : 2 * CAPACITY].reshape(k, 2, CAPACITY).swapaxes(0, 1)
    tilted = barrier(f / before.span + TRADE_OFF * jnp.sum(f / before.span, axis=1, keepdims=True))
    gaps = [tilted[:, j, :, None] - tilted[:, j, None, :] for j in range(k)]
    beaten = jnp.any((functools.reduce(jnp.minimum, gaps) > 0) & (own == 0)[:, None], axis=2)
    near = (own < jnp.inf) & (own <= FAR + 2 * jnp.min(own, axis=1, keepdims=True))
    counted = barrier(near & ~beaten)[:, None]
    ideal = jnp.minimum(
        jnp.min(jnp.where(counted, f, jnp.inf), axis=2, keepdims=True),
        jnp.min(jnp.where(excess[:, None] == 0, pool.f, jnp.inf), axis=2, keepdims=True),
    )
    span = jnp.max(jnp.where(counted, f, -jnp.inf), axis=2, keepdims=True) - ideal
    return Frame(jnp.where(ideal < jnp.inf, ideal, before.ideal), jnp.where(span > 0, span, before.span))


def pruned(archives: Members, points: Members, epsilon: Array, frame: Frame, parts: Ablation) -> tuple[Members, Frame]:
    """The archives after these points. Without regions a place is drawn by lot, as for an ablation."""
    pool = barrier(Members(*(jnp.concatenate(pair, -1) for pair in zip(archives, points))))
    size, k = pool.v.size, len(pool.f)
    excess = barrier(jnp.stack([pool.v, jnp.where(pool.v <= epsilon, 0.0, pool.v) if parts.second_archive else pool.v]))
    frame = barrier(_frame(pool, excess, frame))
    f, weights = barrier(frame.scaled(pool.f)), np.maximum(directions(k), LEAST_WEIGHT).astype(pool.f.dtype)
    units = weights / np.linalg.norm(weights, axis=1, keepdims=True)
    along = sum(f[:, j, :, None] * units[:, j] for j in range(k))
    region = barrier(jnp.argmax(along, axis=2).astype(jnp.int32))
    distance = jnp.max(f * take(jnp.asarray(1 / weights.T), region).swapaxes(0, 1), axis=1)
    # One number holds both: a violation is positive, and this form of a distance is negative.
    cost = jnp.where(excess > 0, excess, -1 / (1 + jnp.maximum(distance + LEAST_WEIGHT * jnp.sum(f, axis=1), 0)))
    if not parts.angles:
        region = jnp.broadcast_to(indices(size) % CAPACITY, region.shape)
    source = prune(barrier(cost.ravel()), region.ravel(), indices(2 * size) < size)
    kept = Members(*(take(field, source % size) for field in pool))
    return kept._replace(v=jnp.where(source < 2 * size, kept.v, jnp.inf)), frame
