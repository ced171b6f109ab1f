"""A local search that puts one point on the front, as a table of steps around SQP.

With g = (f - anchor) / span, it solves Pascoletti and Serafini's problem (1984), with a slight sum that rules out a
point which is only weakly efficient:

    minimise  t + weights . g    subject to    g <= t    and the model's constraints

Its multipliers and the weights are together the front's normal. For an end of the front, t and its rows are left out.
Integers are held.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import bands, incumbent, ranking
from ..arrays import matvec, tree_where, vecmat
from ..local import sqp
from ..steps import DONE, JACOBIAN, PLAN, TRIAL, Query, Step
from ..task import Task, Unscaled
from ..violation import overshoot
from .evolution import FrontStep

# Our own choices.
REACH = 2.0  # t keeps within so many spans.
LAST_STEPS = 4  # In a row, that gain next to nothing.
SETTLED, NEGLIGIBLE = 2e-7, 1e-9  # A search ends at this residual, if it also predicts a gain of under so many spans.


class Aim(NamedTuple):
    """Where a search begins, and what it is after."""

    x: Array  # (n,)
    anchor: Array  # (k,)
    span: Array  # (k,)
    weights: Array  # (k,)
    end: Array  # () bool: it minimises the weighted sum alone


class Found(NamedTuple):
    """A point, with its values."""

    x: Array  # (n,)
    y: Array  # (k + m,)
    rank: Array  # (2,) its violation, and its value in the problem above


class Search(NamedTuple):
    """One under way."""

    phase: Array
    aim: Aim
    allowed: Array  # () evaluations
    points: Array  # () so far
    jacobians: Array  # ()
    failed: Array  # ()
    local: sqp.State  # its variables are the model's and then t
    y: Array  # (k + m,) the model's values at its point
    best: Found
    last: Found  # where the last Jacobian was taken
    band: Array  # (2, m) there: what an equality with the default tolerance may miss by, and its rounding
    normal: Array  # (k,) there, for the scaled objectives
    residual: Array  # () the share of their weighted slopes that the multipliers leave unexplained
    restarted: Array  # () bool


def _augmented(task: Task, k: int, end: Array, band: Array) -> Task:
    """The task of the problem above."""

    def with_t(vector: Array, value: Array | float) -> Array:
        return jnp.concatenate([vector, jnp.full(1, value, vector.dtype)])

    def with_g(vector: Array, value: Array | float) -> Array:
        return jnp.concatenate([jnp.full(k, value, vector.dtype), vector])

    task = task if task.relative is None else bands.with_tolerances(task, jnp.where(task.centred, band, task.c_upper))
    reach = jnp.where(end, 0.0, REACH)
    return task._replace(
        lower=with_t(task.lower, -reach),
        upper=with_t(task.upper, reach),
        integer=None if task.integer is None else with_t(task.integer, False),
        c_lower=with_g(task.c_lower, -np.inf),
        c_upper=with_g(task.c_upper, jnp.where(end, np.inf, 0.0)),
        unscaled=task.unscaled and Unscaled(*map(with_t, task.unscaled, (0, 0, 2 * REACH, True))),
        relative=None if task.relative is None else with_g(task.relative, 0),
    )


def _scaled(aim: Aim, y: Array) -> Array:
    return (y[: aim.span.size] - aim.anchor) / aim.span


def _found(task: Task, aim: Aim, x: Array, y: Array, band: Array) -> Found:
    g = _scaled(aim, y)
    task = task if task.relative is None else task._replace(c_upper=jnp.where(task.centred, band, task.c_upper))
    value = jnp.where(aim.end, 0.0, jnp.max(g)) + jnp.sum(aim.weights * g)
    return Found(x, y, jnp.stack(ranking.rank(value, overshoot(task, y[g.size - 1 :]))))


def _next(search: Search, task: Task, wants: Array) -> Search:
    """In the phase that it wants, if it can afford that."""
    spent = search.points + search.jacobians * task.jacobian_cost
    affords = spent + jnp.where(wants == JACOBIAN, task.jacobian_cost, 1) <= search.allowed
    return search._replace(phase=jnp.where(affords & (wants != PLAN), wants, DONE))


def _ask_trial(_: Task, search: Search) -> Query:
    return Query(jnp.where(search.points == 0, search.aim.x, search.local.search.trial[:-1]))


def _tell_trial(task: Task, search: Search, query: Query, y: Array) -> Search:
    aim, g = search.aim, _scaled(search.aim, y)
    own = _augmented(task, g.size, aim.end, search.band[0])
    first = jnp.append(aim.x, jnp.clip(jnp.nan_to_num(jnp.max(g)), own.lower[-1], own.upper[-1]))
    opening = search.local._replace(search=search.local.search._replace(trial=first))
    local = tree_where(search.points == 0, opening, search.local)
    trial = local.search.trial
    values = jnp.concatenate([(trial[-1] + jnp.sum(aim.weights * g))[None], g - trial[-1], y[g.size :]])
    local, wants = sqp.tell_trial(local, own, values)
    new = _found(task, aim, query.x, y, search.band[1])
    search = search._replace(
        points=search.points + 1,
        failed=search.failed + (new.rank[0] == jnp.inf),
        local=local,
        y=jnp.where(jnp.all(local.search.x[:-1] == trial[:-1]), y, search.y),
        best=tree_where(ranking.Rank(*new.rank).beats(ranking.Rank(*search.best.rank)), new, search.best),
    )
    return _next(search, task, wants)


def _ask_jacobian(_: Task, search: Search) -> Query:
    return Query(search.local.search.x[:-1], search.y)


def held(task: Task, x: Array, slope: Array, xp: Any) -> Array:
    """The variables whose bounds take up the Lagrangian's `slope`."""
    near = np.finfo(x.dtype).eps ** 0.6 * task.around(x, xp).width
    return ((x - task.lower <= near) & (slope > 0)) | ((task.upper - x <= near) & (slope < 0))


def _residual(task: Task, model: sqp.Model, normal: Array) -> Array:
    """Of the KKT conditions at the model's point, by the multipliers of its programme."""
    k, x, slopes = normal.size, model.x[:-1], model.jacobian[:, :-1]
    left = slopes[0] + vecmat(model.multiplier, slopes[1:])
    size = jnp.sum(jnp.abs(slopes[1 : 1 + k]), axis=1)
    share = jnp.sum(jnp.abs(jnp.where(held(task, x, left, jnp), 0.0, left))) / jnp.maximum(
        jnp.sum(normal * size), jnp.sum(normal)
    )
    return jnp.where(model.elastic, jnp.inf, share)


def _tell_jacobian(task: Task, search: Search, query: Query, jacobian: Array) -> Search:
    aim, x, y, k, band = search.aim, query.x, search.y, search.aim.span.size, search.band
    jacobian = jnp.where(jnp.isfinite(jacobian), jacobian, 0.0)
    noise = incumbent.noise_from_terms(y, matvec(jnp.abs(jacobian), jnp.abs(x)))
    if task.relative is not None:
        rounding = bands.NOISES[np.dtype(y.dtype).name] * noise[k:]
        sizes = matvec(jnp.abs(jacobian[k:]), bands.lengths(task, x))
        band = jnp.stack([jnp.maximum(task.relative * jnp.minimum(sizes, 1), rounding), rounding])
    slopes, blur = jacobian[:k] / aim.span[:, None], noise[:k] / aim.span
    rows = jnp.concatenate([vecmat(aim.weights, slopes)[None], slopes, jacobian[k:]])
    rows = jnp.concatenate([rows, np.r_[1, [-1] * k, [0] * task.m].astype(y.dtype)[:, None]], axis=1)
    noise = jnp.concatenate([jnp.sum((aim.weights + ~aim.end) * blur)[None], blur, noise[k:]])
    own, no_rival = _augmented(task, k, aim.end, band[0]), jnp.full((), np.inf, y.dtype)
    local, wants = sqp.tell_jacobian(search.local, own, rows, noise, no_rival, search.phase == JACOBIAN)
    normal = aim.weights + local.model.multiplier[:k]
    search = search._replace(
        jacobians=search.jacobians + 1,
        local=local,
        last=_found(task, aim, x, y, band[0]),
        band=band,
        normal=normal,
        residual=_residual(task, local.model, normal),
    )
    feasible, predicted = _found(task, aim, x, y, band[1]).rank[0] == 0, local.model.predicted
    settled = feasible & (search.residual <= SETTLED) & (predicted <= NEGLIGIBLE)
    # SQP ends where the value has all its digits, and the slopes may need another step or two.
    wants = jnp.where((predicted > noise[0]) & (local.idle > 0) & (local.idle < LAST_STEPS), TRIAL, wants)
    # A curvature that has grown ill-conditioned can spoil the programme's answer. It is dropped, once.
    spoilt = (wants == PLAN) & ~settled & (predicted < -noise[0]) & ~search.restarted
    zero = jnp.int32(0)
    local = local._replace(age=jnp.where(spoilt, zero, local.age), idle=jnp.where(spoilt, zero, local.idle))
    search = search._replace(local=local, restarted=search.restarted | spoilt)
    return _next(search, task, jnp.where(settled, PLAN, jnp.where(spoilt, JACOBIAN, wants)))


def table() -> list[Step]:
    """The steps."""
    return [FrontStep(TRIAL, _ask_trial, _tell_trial, 1), FrontStep(JACOBIAN, _ask_jacobian, _tell_jacobian, 1)]
