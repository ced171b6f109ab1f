"""The wide schedule: a run's local searches side by side, one a lane.

In a round every lane is offered a few trials and then one Jacobian, and takes those that it wants. No part of a
round has a loop of unknown length, so an accelerator runs it without waiting for the host.
"""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import incumbent
from ..arrays import argmin, barrier, constant, counter, full, indices, running_count, tree_where
from ..incumbent import BEST
from ..local.protocol import UNFINISHED
from ..local.solvers import solver_of
from ..method import Method
from ..steps import JACOBIAN, PLAN, TRIAL, Query
from ..task import Task
from . import schedule, scheduler, searches
from .state import Lanes, State

# Tuned by trial.
TRIALS = 3  # In a round.
LANE_ITERATIONS = 500  # A budget opens one lane for each so many iterations that it would pay for.


def start(method: Method, task: Task) -> Lanes:
    """Lanes that are all free."""
    assert task.lanes is not None
    zero = full((), 0, task.dtype)
    slopes = full((1 + task.m, task.n), 0, task.dtype) if method.local == "sqp" else None
    record = (
        counter(schedule.GENERATIONS),
        counter(schedule.NONE),
        counter(),
        zero,
        zero,
        full((), np.nan, task.dtype),
        constant(False),
    )
    one = Lanes(solver_of(method).start(task), counter(PLAN), *record, slopes)
    count = len(task.lanes)
    return jax.tree.map(lambda leaf: leaf[None].repeat(count, axis=0), one)


def opened(task: Task) -> Array:
    """The mask of the lanes in use. A small budget is better spent on a few searches that can end."""
    assert task.lanes is not None
    return task.lanes * (LANE_ITERATIONS * (task.iteration_cost + 1)) < task.budget


def leading(run: State) -> Array:
    """The mask of the lanes whose search found the incumbent."""
    assert run.lanes is not None
    return run.lanes.found == run.incumbent.y[BEST, 0]


def _served(run: State, task: Task, wanting: Array, cost: Array | int) -> Array:
    """Those of the lanes `wanting` something that the budget covers, lowest first."""
    return barrier(wanting & (running_count(wanting) * cost <= task.budget - run.incumbent.evals))


def _or_incumbent(run: State, wanting: Array, x: Array) -> Array:
    """An idle lane is evaluated too. Its last point may be one at which the model is slow, so it gets the best."""
    return jnp.where(wanting[:, None], x, run.incumbent.x[BEST])


def ask_trials(task: Task, run: State) -> Query:
    """Each lane's trial."""
    assert run.lanes is not None
    return Query(_or_incumbent(run, run.lanes.wants == TRIAL, run.lanes.local.search.trial))


def tell_trials(method: Method, task: Task, run: State, query: Query, y: Array) -> State:
    """Take in the values at the trials, one row a lane."""
    lanes = run.lanes
    assert lanes is not None
    live = _served(run, task, lanes.wants == TRIAL, 1)
    best = incumbent.record(run.incumbent, task, query.x.T, y.T, live)

    def tell(lane: Lanes, y: Array, live: Array) -> Lanes:
        local, wants = solver_of(method).tell_trial(lane.local, searches.own_task(task, lane.number), y)
        found = jnp.where((y[0] == best.y[BEST, 0]) & (y[0] != run.incumbent.y[BEST, 0]), y[0], lane.found)
        wants = jnp.where(jnp.any(task.movable), wants, PLAN)
        return tree_where(live, lane._replace(local=local, wants=wants, found=found, time=lane.time + 1), lane)

    return run._replace(incumbent=best, lanes=jax.vmap(tell)(lanes, y, live))


def ask_jacobians(task: Task, run: State) -> Query:
    """Where each lane's search stands."""
    assert run.lanes is not None
    local = run.lanes.local
    x = _or_incumbent(run, run.lanes.wants == JACOBIAN, local.search.x)
    return Query(x, local.search.y, multipliers=local.duals.multipliers if task.newton else None)


def tell_jacobians(method: Method, task: Task, run: State, query: Query, jacobians: Any) -> State:
    """Take in the derivatives. A lane whose quadratic programme is unfinished goes on with those that it had."""
    lanes = run.lanes
    assert lanes is not None
    best, fresh = run.incumbent, _served(run, task, lanes.wants == JACOBIAN, task.iteration_cost)
    centre = scheduler.lead_of(method).centre(run)

    def tell(lane: Lanes, jacobian: Any, fresh: Array) -> tuple[Lanes, Array, Array, Any]:
        (_, x, y, *_), live = lane.local.search, fresh | (lane.wants == UNFINISHED)
        jacobian = jacobian if lane.slopes is None else jnp.where(fresh, jacobian, lane.slopes)
        jacobian, noise = searches.with_noise(task, x, y, jacobian)
        own = searches.own_task(task, lane.number)
        local, wants = solver_of(method).tell_jacobian(lane.local, own, jacobian, noise, best.f_best, live)
        told = lane._replace(
            local=local,
            wants=jnp.where(searches.returning(task, centre, x, y, lane.origin, lane.distance), PLAN, wants),
            time=lane.time if task.structure is None else lane.time + task.structure.work,
            slopes=None if lane.slopes is None else jacobian,
        )
        away = jnp.where(live & searches.near_best(run, y), searches.distance(task, x, centre), jnp.inf)
        return tree_where(live, told, lane), noise, away, best.bands and (x, y, searches.sizes(task, x, jacobian))

    lanes, noise, away, shown = jax.vmap(tell)(lanes, jacobians, fresh)
    if best.bands is not None:
        x, y, sizes, own = (each[argmin(away)] for each in (*shown, noise))
        best = incumbent.measured(best, task, x, y, sizes, own, jnp.min(away) < jnp.inf, True)
    nearest, count = (indices(away.size) == argmin(away))[:, None], jnp.sum(fresh, dtype=jnp.int32)
    best = best._replace(
        noise=jnp.where(jnp.min(away) < jnp.inf, jnp.max(jnp.where(nearest, noise, 0.0), axis=0), best.noise),
        evals=best.evals + count * task.iteration_cost,
        jacobians=best.jacobians + count * (1 + task.newton),
    )
    return run._replace(incumbent=best, lanes=lanes)
