"""Selection under a shrinking epsilon (after Takahama and Sakai, 2006), and the test for a restart.

    u replaces x  if  (max(v(u), epsilon), f(u)) <= (max(v(x), epsilon), f(x))  in lexicographic order

v is the sum of the violations, each over its mean in the first generation. Where the original lowers epsilon
by the clock, here it falls only while most members meet it, so it follows progress and needs no budget.
"""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..arrays import barrier, counter, epsilon, full, matvec, vecmat
from ..method import Ablation
from ..task import Task
from ..violation import Scored
from . import mutation, repair
from .mutation import Recipe
from .population import Population

# Tuned by trial. Times are in generations, for n variables.
FIRST_EPSILON = 0.5  # Of the first generation's mean violation.
QUORUM = 0.5  # The share of members that must meet epsilon for it to fall,
SHRINK_OFFSET = 5  # and it then falls by 1 / (n + this) of itself.
LEAST_EPSILON = 1e-12
UNCONSTRAINED_TIME = 10  # Every other restart ignores the constraints for this times (n + SHRINK_OFFSET).
STALL_TIME, STALL_OFFSET = 4, 10  # Restart after 4 (n + 10) without progress,
PROGRESS, PROGRESS_ROUNDINGS = 0.5, 64  # which is a mean's moving by this share of the spread, plus rounding.
BEHIND = 0.02  # Objectives agree if their spread is this share of what the best of them is behind by,
SETTLED_EXTENT = 1e-3  # and that ends a population that is no wider than this, in box widths.
COLLAPSE_DIGITS = 0.7  # So does agreement in this share of the variables' digits.


def start(size: int, task: Task) -> Population:
    """A population that is about to be drawn."""
    n, m, dtype = task.n, task.m, task.dtype
    x, nothing = full((n, size), 0, dtype), full(size, np.inf, dtype)
    constraints = full((m, size), 0, dtype), full((m * repair.affordable(task), n), 0, dtype), full(m, 1, dtype)
    progress = full((), 0, dtype), counter(), counter(), full(2, 0, dtype), counter()
    return Population(x, x, x, nothing, nothing, *constraints, mutation.first_parameters(task), *progress)


def _weights(points: Scored, c: Array) -> Array:
    """One over each constraint's mean violation, or over its mean size if no point breaks it."""
    terms = points.excess, (points.excess > 0).astype(c.dtype), jnp.where(jnp.isfinite(c), jnp.abs(c), 0.0)
    total, violated, size = (jnp.sum(term, axis=1) for term in terms)
    return jnp.where(total > 0, violated / total, jnp.where(size > 0, points.f.size / size, 1.0))


def _next_epsilon(old: Population, v: Array, meeting: Array, mean_v: Array) -> Array:
    """Every other restart begins by ignoring the constraints, and so comes at them from the far side."""
    time = len(old.x) + SHRINK_OFFSET
    widest = jnp.max(jnp.where(v <= old.epsilon, v, 0.0))
    level = jnp.where(meeting >= QUORUM, (1 - 1 / time) * widest, old.epsilon)
    level = jnp.where(old.age == 0, FIRST_EPSILON * mean_v, level)
    level = jnp.where(level >= LEAST_EPSILON, level, 0.0)
    return jnp.where(((old.restarts & 1) == 1) & (old.age < UNCONSTRAINED_TIME * time), jnp.finfo(v.dtype).max, level)


def select(
    old: Population, task: Task, recipe: Recipe, points: Scored, c: Array, f_best: Array, ablation: Ablation
) -> Population:
    """Keep each trial that is no worse than its parent, shrink epsilon, and restart a spent population.

    `points` are the trials as evaluated, `c` their constraints' values, and `f_best` the run's best objective.
    """
    fresh, dtype, eps = old.age == 0, task.dtype, epsilon(old.f)
    weight = barrier(jnp.where(fresh, _weights(points, c), old.weight)) if task.m else old.weight
    v = barrier(jnp.where(points.f < jnp.inf, vecmat(weight, points.excess), jnp.inf))
    new_level, old_level = jnp.maximum(v, old.epsilon), jnp.maximum(old.v, old.epsilon)
    won = (new_level < old_level) | ((new_level == old_level) & (points.f < old.f))
    won, keep = barrier((won, fresh | won | ((new_level == old_level) & (points.f == old.f))))
    x = barrier(jnp.where(keep, points.x, old.x))
    f, v = barrier((jnp.where(keep, points.f, old.f), jnp.where(keep, v, old.v)))

    terms = jnp.stack([v, f, (v <= old.epsilon).astype(dtype), jnp.ones_like(f)])
    totals = jnp.sum(terms := barrier(jnp.where(f < jnp.inf, terms, 0.0)), axis=1)
    mean = barrier(totals[:3] / totals[3])
    spread = matvec(jnp.abs(terms[:2] - mean[:2, None]), terms[3]) / totals[3]

    # A population is spent when its means have stopped moving, or it has met in one place or at one value.
    progress = jnp.abs(mean[:2] - old.mark) > PROGRESS * spread + PROGRESS_ROUNDINGS * eps * jnp.abs(mean[:2])
    moved = barrier(fresh | jnp.any(progress))
    marked_at = jnp.where(moved, old.age, old.marked_at)
    extent = jnp.max(jnp.abs(x - x[:, :1]) / task.columns.scale)
    settled = (mean[0] == 0) & (spread[1] < jnp.maximum(BEHIND * (jnp.min(f) - f_best), eps**0.5 * jnp.abs(mean[1])))
    met = (extent < eps**COLLAPSE_DIGITS) | (settled & (extent < SETTLED_EXTENT))
    spent = (met | (old.age - marked_at > STALL_TIME * (task.n + STALL_OFFSET))) & ablation.restarts
    lost = totals[3] == 0  # With no finite value there is nothing to work from, so the members are drawn again.
    jacobian = repair.fit(old.jacobian, task, points.x - old.x, c - old.c) if repair.affordable(task) else old.jacobian
    parameters = mutation.adapt(old.parameters, recipe, won.astype(dtype))
    return Population(
        x=x,
        archive=jnp.where(fresh, x, jnp.where(won, old.x, old.archive)),
        slack=jnp.where(keep, recipe.slack, old.slack),
        f=f,
        v=v,
        c=jnp.where(keep, c, old.c),
        jacobian=jnp.where(fresh, 0.0, jacobian),
        weight=weight,
        parameters=jnp.where(fresh, mutation.first_parameters(task), parameters),
        epsilon=_next_epsilon(old, v, mean[2], mean[0]) if ablation.epsilon else old.epsilon,
        age=jnp.where(spent | lost, 0, old.age + 1),
        restarts=old.restarts + (spent & ~lost).astype(jnp.int32),
        mark=jnp.where(moved, mean[:2], old.mark),
        marked_at=marked_at,
    )
