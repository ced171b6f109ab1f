"""The polish: sequential quadratic programming that asks for one point or one Jacobian at a time.

A Jacobian costs n evaluations and a point costs one, so each line search spends points freely on
pulling its trial back onto the constraints. Steps are in unit-cube coordinates, but points are kept in
the user's, which resolve a box that is far too wide.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from . import cliff, metric, subproblem
from .cliff import Cliff
from .metric import Metric
from .qp import transposed_times
from .subproblem import Model, broken
from .task import JACOBIAN, PLAN, TRIAL, Array, Task, choose, count, once, snap

FIRST_STEP = 0.3  # In box widths.
LOCAL_STEP = 0.03  # The same for a start that was chosen for its basin, which a long step would leave.
CORRECTIONS = 4
BACKTRACKS = 12


class Search(NamedTuple):
    """The line search along the model's step."""

    trial: Array  # (n,) the point asked for
    x: Array  # (n,) the best point so far, or one just past a kink: where the next Jacobian is taken
    y: Array  # (1 + m,)
    merit: Array  # ()
    length: Array  # () the share of the step being tried
    error: Array  # () the merit lost to the constraints' curvature in the last trial
    corrections: Array  # ()
    backtracks: Array  # ()


class Polish(NamedTuple):
    """A polish under way."""

    model: Model
    search: Search
    metric: Metric
    cliff: Cliff
    held: Array  # (n,) bool: variables kept at the edge of a jump
    mark: Array  # (1 + m,) the values at the last check of progress
    radius: Array  # () the longest step to try, in box widths
    iterations: Array  # () Jacobians so far; the loose ones count as one
    age: Array  # () Jacobians since the metric was reset
    idle: Array  # () iterations in a row that promised little
    loose: Array  # () iterations left in which the constraints are ignored
    local: Array  # () bool: the start was chosen for its basin


def start(n: int, m: int, dtype: Any) -> Polish:
    """A polish that has not begun."""
    model, zero, square = subproblem.blank(n, m, dtype), np.zeros((), dtype), np.zeros((n, n), dtype)
    search = Search(model.x, model.x, model.y, zero, zero, zero, count(), count())
    parts = model, search, Metric(square, square), cliff.start(n, dtype)
    return Polish(*parts, np.zeros(n, bool), model.y, zero, count(), count(), count(), count(), np.False_)


def begin(polish: Polish, x: Array, loose: Array, local: Array) -> Polish:
    """Start again from `x`, ignoring the constraints for the first `loose` iterations."""
    zero, radius = jnp.int32(0), jnp.where(local, LOCAL_STEP, jnp.ones_like(polish.radius))
    polish = polish._replace(search=polish.search._replace(trial=x), held=jnp.zeros_like(polish.held), radius=radius)
    return polish._replace(iterations=zero, age=zero, idle=zero, loose=loose, local=local)


def _learn(polish: Polish, task: Task, jacobian: Array) -> Metric:
    """The metric after the last step. An elastic step's multipliers are arbitrary, so it teaches nothing."""
    old = polish.model
    pull = jnp.concatenate([jnp.ones(1, jacobian.dtype), old.multiplier])
    moved = jnp.where(old.elastic, 0.0, (polish.search.x - old.x) * task.spans[1])
    learnt = metric.update(polish.metric, once(moved), transposed_times(jacobian - old.jacobian, pull), polish.age == 1)
    slope = jnp.sqrt(jnp.sum(jacobian[0] ** 2))
    scale = jnp.sqrt(jnp.minimum(FIRST_STEP, polish.radius) / jnp.where(slope > 0, slope, 1.0))
    return once(choose(polish.age == 0, metric.diagonal(jnp.where(task.movable & ~polish.held, scale, 0.0)), learnt))


def _review(polish: Polish, task: Task, model: Model, noise: Array, rival: Array) -> tuple[Array, Array, Array]:
    """The new count of idle iterations, whether to end, and whether progress was checked against the mark."""
    y, n, fresh, loose = model.y, model.x.size, polish.age == 0, polish.loose > 0
    penalty, resolution = model.merit - y[0], noise[0] + jnp.sum(jnp.abs(model.multiplier) * noise[1:])
    feasible = jnp.all(broken(y[1:], task.floor, task.ceiling) == 0)
    # It ends when it promises no more than rounding, or little beside what it is behind by. Without the
    # constraints it is the most patient, so that some polishes follow a long valley to its end.
    patience = jnp.where(polish.local, 0.6, jnp.where(loose, 0.002, 0.05)).astype(y.dtype)
    behind = ~fresh & (model.promise < patience * (y[0] - rival))
    crawling = ~fresh & (
        model.promise < jnp.maximum(float(jnp.finfo(y.dtype).eps) ** -0.19 * resolution, 1e-3 * penalty)
    )
    idle = jnp.where(behind | crawling, polish.idle + 1, 0)
    ended = ~(model.promise > jnp.where(feasible, resolution, 0.0)) | (idle >= 2) | (behind & polish.local)

    # Near a local minimum of the violation the model goes on promising to remove it all, so look at what it did.
    check = loose | (jax.lax.rem(polish.iterations, jnp.int32(10 + n // 3)) == 0)
    fall = model.merit_of(polish.mark) - model.merit
    stalled = check & (polish.iterations > 0) & (penalty > 0.5 * model.promise) & (fall < 0.2 * penalty)
    leading = y[0] - model.promise <= rival + 1e-3 * jnp.abs(rival)
    tired = polish.iterations >= jnp.where(leading, jnp.int32(20), 4) * (n + 10)
    return idle, ended | (~loose & (stalled | tired)), check


def tell_jacobian(
    polish: Polish, task: Task, jacobian: Array, noise: Array, rival: Array, wanted: Array
) -> tuple[Polish, Array]:
    """Build a new model and propose its step. Returns the polish and what it wants next.

    `rival` is the run's best feasible objective: a polish that is settling above it gives up early.
    """
    x, y, fresh, loose = polish.search.x, polish.search.y, polish.age == 0, polish.loose > 0
    width, per_width = task.spans
    jacobian = once(jacobian * width[None])
    shape, (low, high) = _learn(polish, task, jacobian), subproblem.aims(task, y, noise)
    limits = once((jnp.where(loose, -jnp.inf, low), jnp.where(loose, jnp.inf, high)))
    old_weight = jnp.where(fresh | polish.model.elastic, 0.0, polish.model.weight)
    model = once(subproblem.build(task, x, y, jacobian, shape.root, limits, old_weight, wanted))

    idle, ended, check = _review(polish, task, model, noise, rival)
    radius = jnp.where(fresh | (polish.search.backtracks > 0), polish.radius, 1.25 * polish.radius)
    length = jnp.minimum(1.0, radius / jnp.max(jnp.abs(model.step) * per_width))
    idle, ended, length = once((idle, ended, length))
    # The end of the loose iterations is not the end of the polish: it goes on with the constraints.
    tighten, zero = loose & (ended | (polish.loose == 1)), jnp.int32(0)
    # A first step that mostly mends the constraints says nothing of the basin's curvature or depth.
    restoring = polish.local & (polish.iterations == 0) & (model.merit - y[0] > 0.5 * model.promise)
    polish = polish._replace(
        model=model,
        search=Search(
            snap(task, x + length * model.step), x, y, model.merit, length, jnp.full_like(length, jnp.inf), zero, zero
        ),
        metric=shape,
        mark=jnp.where(check, y, polish.mark),
        radius=jnp.minimum(radius, 1.0),
        iterations=jnp.where(loose, 1, polish.iterations + 1),
        age=jnp.where(tighten | restoring, 0, polish.age + 1),
        idle=idle,
        loose=jnp.where(tighten, 0, jnp.maximum(polish.loose - 1, 0)),
    )
    return polish, jnp.where(ended, jnp.where(loose, jnp.int32(JACOBIAN), PLAN), TRIAL)


def _correction(model: Model, search: Search, task: Task, y: Array, merit: Array) -> tuple[Array, Array, Array]:
    """Undo what the active constraints' curvature did to the step: the point, the error, and if it is worth it."""
    promise, active = search.length * model.promise, jnp.any(model.mend != 0, axis=1)
    miss = once(jnp.where(active, y[1:] - model.y[1:] - search.length * model.change, 0.0))
    error = jnp.sum(model.weight * jnp.abs(miss))
    # Near the end, aim a little inside at the cost of a hundredth of the gain, to have a feasible point sooner.
    fine = once((model.promise < 1e-4 * jnp.abs(model.merit)) & jnp.any(broken(y[1:], task.floor, task.ceiling) > 0))
    inward = jnp.minimum(0.01 * promise / model.weight, 0.25 * (model.high - model.low))
    inward = jnp.where(active & fine & (model.weight > 0), jnp.sign(model.multiplier) * inward, 0.0)
    worthwhile = (error > jnp.where(fine, 0.0, 0.1 * promise)) & (merit - 2 * error < model.merit)
    worthwhile &= (error < 0.5 * search.error) & (search.corrections < CORRECTIONS)
    return search.trial - transposed_times(model.mend, miss + inward), error, worthwhile


def tell_trial(polish: Polish, task: Task, y: Array) -> tuple[Polish, Array]:
    """Take in the trial's values, and correct it, shorten it or accept it."""
    model, search = polish.model, polish.search
    opening, at_cliff, promise = polish.iterations == 0, polish.cliff.steps > 0, search.length * model.promise
    merit = jnp.where(opening, 0.0, model.merit_of(y))
    merit = once(jnp.where(jnp.isfinite(y[0]) & jnp.all(y[1:] < jnp.inf) & jnp.isfinite(merit), merit, jnp.inf))
    finite, better, best_merit = merit < jnp.inf, opening | (merit < search.merit), jnp.minimum(merit, search.merit)
    corrected, error, worthwhile = _correction(model, search, task, y, merit)
    searching = ~opening & ~at_cliff
    correct, enough = searching & finite & worthwhile, best_merit < model.merit - 0.05 * promise
    correct, accepted, failed = once((correct, searching & ~correct & enough, searching & ~correct & ~enough))
    # A first failure is most often a pole on a bound, from which a small retreat is enough.
    retreat = jnp.where(search.backtracks == 0, 0.9, 0.3).astype(y.dtype)
    shrink = jnp.where(finite, jnp.clip(0.5 * promise / (merit - model.merit + promise), 0.1, 0.5), retreat)
    length = once(jnp.where(failed, search.length * shrink, search.length))

    # A step that gains all that it promised, after a longer one failed, stopped short of a kink or a jump.
    # The small retreat from a pole is no such sign.
    suspect = accepted & (search.backtracks > 0) & (best_merit < model.merit - 0.9 * promise)
    suspect &= (search.length < 0.35) | (polish.cliff.merit < jnp.inf)
    onward, found, crossed = cliff.tell(polish.cliff, search.trial, merit, best_merit, model.merit - best_merit)
    better |= at_cliff & crossed
    x = jnp.where(better, search.trial, search.x)
    beyond = choose(failed, (search.trial, merit), (polish.cliff.beyond, polish.cliff.merit))
    noted = Cliff(*beyond, suspect.astype(jnp.int32), jnp.int32(0), jnp.int32(x.size))
    edge, found = once((choose(at_cliff, onward, noted), at_cliff & found))
    trial = jnp.where(edge.steps > 0, cliff.ask(edge, x), jnp.where(correct, corrected, model.x + length * model.step))

    # When a search fails, the metric is the first suspect, and the polish goes on once without it.
    stuck = failed & (search.backtracks >= BACKTRACKS)
    retry = stuck & ((polish.age > 3) | (polish.loose > 0)) & (polish.idle == 0)
    moved_on = ((accepted | at_cliff) & (edge.steps == 0)) | retry | (opening & finite)
    search = Search(
        trial=snap(task, trial),
        x=x,
        y=jnp.where(better, y, search.y),
        merit=best_merit,
        length=length,
        error=jnp.where(correct, error, jnp.inf),
        corrections=jnp.where(correct, search.corrections + 1, 0),
        backtracks=search.backtracks + failed.astype(jnp.int32),
    )
    age, loose = jnp.where(retry | jnp.any(found), 0, polish.age), jnp.where(retry, 0, polish.loose)
    polish = polish._replace(search=search, cliff=edge, held=polish.held | found, age=age, loose=loose)
    return polish, jnp.where(moved_on, JACOBIAN, jnp.where(stuck | opening, jnp.int32(PLAN), TRIAL))
