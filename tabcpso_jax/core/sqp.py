"""The polish: sequential quadratic programming that asks for one point or one Jacobian at a time.

A Jacobian costs n evaluations and a point costs one, so each line search spends points freely on
pulling its trial back onto the constraints. Steps are in unit-cube coordinates, but points are kept in
the user's, which resolve a box that is far too wide.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from . import cliff, metric, qp
from .cliff import Cliff
from .metric import Metric
from .qp import times, transposed_times
from .task import JACOBIAN, PLAN, TRIAL, Array, Task, choose, count, snap

FIRST_STEP = 0.3  # In box widths.
CORRECTIONS = 4
BACKTRACKS = 12
import os
KV=[None,{}]
def K(name, default):
    if KV[0] is None or name in ("TOUR","FMIN"): return float(os.environ.get(name, default))
    KV[1].setdefault(name, default)
    return KV[0][list(KV[1]).index(name)]


class Model(NamedTuple):
    """The local model at the last Jacobian, and the step that it proposes."""

    x: Array  # (n,)
    y: Array  # (1 + m,)
    jacobian: Array  # (1 + m, n) in unit-cube coordinates
    step: Array  # (n,) in the user's coordinates
    change: Array  # (m,) what the step should do to each constraint
    mend: Array  # (m, n) row i moves active constraint i by one, holding the other active ones
    multiplier: Array  # (m,)
    weight: Array  # (m,) of each violation in the merit function
    low: Array  # (m,) the limits aimed at, a margin inside the true ones
    high: Array  # (m,)
    merit: Array  # ()
    promise: Array  # () the fall in merit that the full step predicts
    elastic: Array  # () bool: the linearised constraints could not all be met


class Search(NamedTuple):
    """The line search along the model's step."""

    trial: Array  # (n,) the point asked for
    x: Array  # (n,) the best point so far, where the next Jacobian is taken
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
    radius: Array  # () the longest step to try, in box widths
    iterations: Array  # () Jacobians so far
    age: Array  # () Jacobians since the metric was reset
    idle: Array  # () iterations in a row that promised little
    loose: Array  # () iterations left in which the constraints are ignored
    local: Array = np.False_


def start(n: int, m: int, dtype: Any) -> Polish:
    """A polish that has not begun."""

    def zeros(*shape: int) -> Array:
        return np.zeros(shape, dtype)

    rows = (zeros(m) for _ in range(4))
    model = Model(
        zeros(n), zeros(1 + m), zeros(1 + m, n), zeros(n), zeros(m), zeros(m, n), *rows, zeros(), zeros(), np.False_
    )
    search = Search(zeros(n), zeros(n), zeros(1 + m), zeros(), zeros(), zeros(), count(), count())
    shape = Metric(zeros(n, n), zeros(n, n))
    return Polish(model, search, shape, cliff.start(n, dtype), np.zeros(n, bool), zeros(), count(), count(), count(), count())


def begin(polish: Polish, x: Array, loose: Array, radius: Array) -> Polish:
    """Start again from `x`, ignoring the constraints for the first `loose` iterations."""
    zero = jnp.int32(0)
    search, held = polish.search._replace(trial=x), jnp.zeros_like(polish.held)
    return polish._replace(search=search, held=held, radius=radius, local=radius<0.5, iterations=zero, age=zero, idle=zero, loose=loose)


def _broken(rows: Array, low: Array, high: Array) -> Array:
    return jnp.maximum(jnp.maximum(rows - high, low - rows), 0.0)


def tell_jacobian(polish: Polish, task: Task, jacobian: Array, noise: Array, rival: Array, wanted: Array) -> tuple[Polish, Array]:
    """Build a new model and propose its step. Returns the polish and what it wants next.

    `rival` is the run's best feasible objective: a polish that is settling above it gives up early.
    """
    old, x, y = polish.model, polish.search.x, polish.search.y
    m, eps = task.floor.size, float(jnp.finfo(x.dtype).eps)
    width = jnp.where(task.movable, task.upper - task.lower, 0.0)
    per_width = jnp.where(task.movable, 1 / width, 0.0)
    jacobian = jacobian * width[None]
    fresh, loose = polish.age == 0, polish.loose > 0

    pull = jnp.concatenate([jnp.ones(1, x.dtype), old.multiplier])
    moved = jnp.where(old.elastic, 0.0, (x - old.x) * per_width)
    learnt = metric.update(polish.metric, moved, transposed_times(jacobian - old.jacobian, pull), polish.age == 1)
    slope = jnp.sqrt(jnp.sum(jacobian[0] ** 2))
    scale = jnp.sqrt(jnp.minimum(K("FS",FIRST_STEP), polish.radius) / jnp.where(slope > 0, slope, 1.0))
    shape = choose(fresh, metric.diagonal(jnp.where(task.movable & ~polish.held, scale, 0.0)), learnt)

    # The polish aims further in than the ledger demands, so that it ends clear of the edges.
    inset = jnp.minimum(3 * noise[1:], 0.4 * (task.ceiling - task.floor))
    low, high = jnp.where(loose, -jnp.inf, task.floor + inset), jnp.where(loose, jnp.inf, task.ceiling - inset)
    values = jnp.maximum(y[1:], -jnp.finfo(x.dtype).max)
    whitened = jacobian @ shape.root
    rows = jnp.concatenate([whitened[1:], shape.root])
    norm = jnp.sqrt(jnp.sum(rows * rows, axis=1))
    per_norm = jnp.where(norm > 0, 1 / norm, 0.0)
    below = jnp.where(norm > 0, jnp.concatenate([low - values, (task.lower - x) * per_width]) * per_norm, -jnp.inf)
    above = jnp.where(norm > 0, jnp.concatenate([high - values, (task.upper - x) * per_width]) * per_norm, jnp.inf)
    reach = jnp.sqrt(jnp.sum(whitened[0] ** 2)) + jnp.max(_broken(0.0, below, above))
    cap = jnp.where(np.arange(norm.size) < m, eps**-K("CAP",0.35) * reach, jnp.inf)
    answer = qp.solve(whitened[0], rows * per_norm[:, None], below, above, cap, wanted)

    # One round of refinement puts the active rows on their limits to rounding.
    limit = jnp.where(answer.multiplier > 0, above, below)
    residual = jnp.where(answer.active & (answer.multiplier != 0), limit - times(rows, answer.z) * per_norm, 0.0)
    z = answer.z + transposed_times(answer.inverse, residual)
    on_bound = jnp.where(answer.active[m:], answer.multiplier[m:], 0.0)
    step = jnp.where(on_bound > 0, task.upper - x, jnp.where(on_bound < 0, task.lower - x, times(shape.root, z) * width))
    change = times(jacobian, step * per_width)
    multiplier = (answer.multiplier * per_norm)[:m]
    size = K("W",1.1) * jnp.abs(multiplier)
    weight = jnp.where(fresh | old.elastic, size, jnp.maximum(size, K("WM",0.5) * (size + old.weight)))
    penalty = jnp.sum(weight * _broken(values, low, high))
    promise = penalty - jnp.sum(weight * _broken(values + change[1:], low, high)) - change[0]
    model = Model(
        x=x,
        y=y,
        jacobian=jacobian,
        step=step,
        change=change[1:],
        mend=(answer.inverse[:m] @ shape.root.T) * per_norm[:m, None] * jnp.where(on_bound == 0, width, 0.0)[None],
        multiplier=multiplier,
        weight=weight,
        low=low,
        high=high,
        merit=y[0] + penalty,
        promise=promise,
        elastic=jnp.any(jnp.abs(answer.multiplier) >= cap),
    )

    resolution = noise[0] + jnp.sum(jnp.abs(multiplier) * noise[1:])
    feasible = jnp.all(_broken(values, task.floor, task.ceiling) == 0)
    little = promise < jnp.maximum(jnp.where(polish.local, K("GIVEL",0.3), K("GIVE",0.05)) * (y[0] - rival), jnp.maximum(1e3 * resolution, K("PEN",1e-3) * penalty))
    idle = jnp.where(little & ~fresh, polish.idle + 1, 0)
    ended = ~(promise > jnp.where(feasible, resolution, 0.0)) | (idle >= jnp.where(polish.local, K("IDLEL",1), K("IDLE",2)))
    ended |= polish.iterations >= jnp.where(y[0] <= rival + 1e-3 * jnp.abs(rival), K("IT1",20), K("IT2",4)) * (x.size + 10)
    # The end of the loose iterations is not the end of the polish: it goes on with the constraints.
    tighten = loose & (ended | (polish.loose == 1))
    zero = jnp.int32(0)
    radius = polish.radius * jnp.where(fresh | (polish.search.backtracks > 0), 1.0, K("GROW",1.25))
    length = jnp.minimum(1.0, radius / jnp.max(jnp.abs(step) * per_width))
    search = Search(snap(task, x + length * step), x, y, model.merit, length, jnp.full_like(length, jnp.inf), zero, zero)
    polish = Polish(
        model,
        search,
        shape,
        polish.cliff,
        polish.held,
        radius,
        polish.iterations + 1,
        jnp.where(tighten, 0, polish.age + 1),
        idle,
        jnp.where(tighten, 0, jnp.maximum(polish.loose - 1, 0)),
        polish.local,
    )
    return polish, jnp.where(ended, jnp.where(loose, jnp.int32(JACOBIAN), PLAN), TRIAL)


def tell_trial(polish: Polish, task: Task, y: Array) -> tuple[Polish, Array]:
    """Take in the trial's values, and correct it, shorten it or accept it."""
    model, search = polish.model, polish.search
    opening = polish.iterations == 0
    merit = y[0] + jnp.sum(model.weight * _broken(y[1:], model.low, model.high))
    finite = jnp.isfinite(y[0]) & jnp.all(y[1:] < jnp.inf) & (opening | jnp.isfinite(merit))
    better = finite & (opening | (merit < search.merit))
    best_merit = jnp.where(better, merit, search.merit)
    promise = search.length * model.promise

    # A second-order correction undoes what the active constraints' curvature did to the step.
    active = jnp.any(model.mend != 0, axis=1)
    miss = jnp.where(active, y[1:] - model.y[1:] - search.length * model.change, 0.0)
    error = jnp.sum(model.weight * jnp.abs(miss))
    outside = jnp.any(_broken(y[1:], task.floor, task.ceiling) > 0)
    fine = (model.promise < K("FINE",1e-4) * jnp.abs(model.merit)) & outside
    worthwhile = (error > K("WORTH",0.1) * promise) | (fine & (error > 0))
    hopeful = merit - K("HOPE",2) * error < model.merit
    at_cliff = polish.cliff.steps > 0
    correct = ~at_cliff & finite & worthwhile & hopeful & (error < K("CONTR",0.5) * search.error) & (search.corrections < K("NC",CORRECTIONS))
    inward = jnp.minimum(K("INW",0.01) * promise / jnp.where(active, model.weight, 1.0), 0.25 * (model.high - model.low))
    inward = jnp.where(active & fine & (model.weight > 0), jnp.sign(model.multiplier) * inward, 0.0)
    corrected = search.trial - transposed_times(model.mend, miss + inward)

    enough = best_merit < model.merit - K("ARM",0.05) * promise
    parabola = 0.5 * promise / (merit - model.merit + promise)
    # A first failure is most often a pole on a bound, from which a small retreat is enough.
    shrink = jnp.where(finite, jnp.clip(parabola, 0.1, 0.5), jnp.where(search.backtracks == 0, 0.9, 0.3))
    length = jnp.where(correct, search.length, search.length * shrink)
    x = jnp.where(better, search.trial, search.x)

    # A short step that gains all that it promised, after a longer one failed outright, suggests a jump.
    merit = jnp.where(finite, merit, jnp.inf)
    accepted, failed = enough & ~correct & ~at_cliff, ~enough & ~correct & ~at_cliff
    suspect = accepted & (search.length < 0.35) & (search.backtracks > 0) & (best_merit < model.merit - K("CL",0.9) * promise) & ~opening
    suspect &= polish.cliff.merit > model.merit + K("CL2",20) * promise
    onward, found = cliff.tell(polish.cliff, search.trial, merit, best_merit)
    noted = Cliff(
        jnp.where(failed, search.trial, polish.cliff.beyond),
        jnp.where(failed, merit, polish.cliff.merit),
        suspect.astype(jnp.int32),
        jnp.int32(0),
        jnp.int32(x.size),
    )
    edge, found = choose(at_cliff, onward, noted), at_cliff & found
    trial = jnp.where(edge.steps > 0, cliff.ask(edge, x), jnp.where(correct, corrected, model.x + length * model.step))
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
    stuck = failed & (search.backtracks >= BACKTRACKS)
    # When a search fails, the metric is the first suspect, and the polish goes on once without it.
    retry = stuck & ((polish.age > 3) | (polish.loose > 0)) & (polish.idle == 0)
    moved_on = (accepted | at_cliff) & (edge.steps == 0)
    wants = jnp.where(moved_on | retry, JACOBIAN, jnp.where(stuck, jnp.int32(PLAN), TRIAL))
    polish = polish._replace(
        search=search,
        cliff=edge,
        held=polish.held | found,
        age=jnp.where((retry | jnp.any(found)) & ~opening, 0, polish.age),
        loose=jnp.where(retry & ~opening, 0, polish.loose),
    )
    return polish, jnp.where(opening, jnp.where(finite, jnp.int32(JACOBIAN), PLAN), wants)
