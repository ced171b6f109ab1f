"""The default method's steps. docs/method.md gives the whole as pseudocode."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array

from .. import incumbent
from ..arrays import barrier, counter
from ..de import selection
from ..discrete import presolve
from ..incumbent import RUNNING
from ..local.solvers import solver_of
from ..method import Method
from ..steps import DONE, GENERATION, JACOBIAN, PLAN, TRIAL, Query, Step
from ..tabc import stages
from ..task import Task
from . import generation, lanes, local_swarm, refills, schedule, scheduler, searches
from .state import State


def start(method: Method, task: Task, stream: Array) -> State:
    """The run before its first evaluation. It opens with a local search, unless it has several `x0` to compare."""
    local_first, members = method.local is not None and len(task.x0) <= 1, generation.members(method)
    return State(
        stream,
        counter(PLAN if local_first else GENERATION),
        counter(RUNNING),
        incumbent.start(task),
        stages.start(task),
        local_swarm.start(method.particles - members, task),
        selection.start(max(members, 1), task),
        solver_of(method).start(task) if method.local and task.lanes is None else None,
        schedule.start(task.dtype, local_first, 1 + sum(len(move.SHARES) for move in method.moves)),
        {move.name: move.start(task) for move in method.moves},
        presolve.start(task) if any(move.presolves for move in method.moves) else None,
        None if task.lanes is None else lanes.start(method, task),
    )


def _ask_jacobian(task: Task, run: State) -> Query:
    """Where a Jacobian costs a call for each variable, what is switched off is left out, except at the incumbent."""
    search = run.local.search
    query = Query(search.x, search.y, multipliers=run.local.duals.multipliers if task.newton else None)
    if run.reduced is None or task.relaxes:
        return query
    by_calls = task.jacobian_cost < task.n  # With integers, it would otherwise be charged for those too.
    sparing = by_calls & (run.schedule.origin != schedule.AT_BEST)
    return query._replace(skipped=run.reduced.pinned & task.movable & sparing[..., None])


def _planning(phase: int, plan_fn: Callable[[Method, Task, State], State], method: Method, work: int = 0) -> Step:
    return Step(phase, None, lambda task, run, *_: plan_fn(method, task, run), work)


def _wide_steps(method: Method, task: Task, work: int) -> list[Step]:
    """A round of the lanes, and the plan after a global phase."""
    assert task.lanes is not None
    trials = Step(TRIAL, lanes.ask_trials, partial(lanes.tell_trials, method), 2 * len(task.lanes))
    searching = [
        *[trials] * lanes.TRIALS,
        Step(TRIAL, lanes.ask_jacobians, partial(lanes.tell_jacobians, method), work * len(task.lanes)),
    ]
    if task.structure is not None:
        return [*searching, _planning(TRIAL, refills.plan_one, method), _planning(PLAN, refills.resume, method)]
    reviews = [_planning(phase, refills.review, method) for phase in (TRIAL, PLAN)]
    return [_planning(TRIAL, refills.refill, method), *searching, *reviews]


def steps(method: Method, task: Task) -> list[Step]:
    """The method's table."""
    work = 4 * task.n if task.structure is None else task.structure.work
    generating = Step(GENERATION, partial(generation.ask, method), partial(tell_generation, method), method.particles)
    if task.lanes is not None:
        return [*_wide_steps(method, task, work), generating]
    planning = work * any(move.presolves for move in method.moves)  # These plans can follow each other.
    local = [
        Step(TRIAL, lambda _, run: Query(run.local.search.trial), partial(tell_trial, method), 2),
        Step(JACOBIAN, _ask_jacobian, partial(tell_jacobian, method), work),
    ]
    return [
        *(local if method.local else []),
        _planning(PLAN, scheduler.plan, method, planning),
        generating,
    ]


def _proceed(run: State, task: Task, wants: Array) -> State:
    """Go on to what is wanted, if the budget and the target allow."""
    wants = barrier(wants)
    status = barrier(incumbent.status(run.incumbent, task, settled=wants >= PLAN))
    # What is too little for a Jacobian is still spent, on points.
    too_dear = (wants == JACOBIAN) & (task.budget - run.incumbent.evals <= task.iteration_cost)
    wants = schedule.held(run.schedule, task, run.incumbent, jnp.where(too_dear, GENERATION, wants))
    return run._replace(status=status, phase=jnp.where(status == RUNNING, wants, DONE))


def tell_generation(method: Method, task: Task, run: State, query: Query, y: Array) -> State:
    """Take in a generation's values, and go on with the global phase if it has more."""
    run = generation.tell(method, task, run, query, y)
    return _proceed(run, task, jnp.where(run.stages.generation < run.schedule.until, jnp.int32(GENERATION), PLAN))


def _local_task(task: Task, run: State) -> Task:
    own = task if run.reduced is None else presolve.local_task(task, run.reduced)
    return searches.own_task(own, run.schedule.searches)


def _whole(task: Task, x: Array) -> Array | bool:
    return jnp.all((x == jnp.round(x)) | ~task.integers) if task.relaxes else True


def tell_trial(method: Method, task: Task, run: State, query: Query, y: Array) -> State:
    """Take in the values at the local search's point. One with a fraction for an integer is charged, but not kept."""
    x = query.x
    best = incumbent.record(run.incumbent, task, x[:, None], y[:, None], jnp.ones(1, bool), _whole(task, x))
    local, wants = solver_of(method).tell_trial(run.local, own := _local_task(task, run), y)
    wants = wants if task.relaxes else jnp.where(jnp.any(own.movable), wants, PLAN)
    told, wants = scheduler.offer_trial(method, task, run, run._replace(incumbent=best, local=local), y, wants)
    return _proceed(told, task, wants)


def tell_jacobian(method: Method, task: Task, run: State, query: Query, jacobian: Any) -> State:
    """Take in the (1 + m, n) Jacobian, or the sparse derivatives, that the local search asked for."""
    best, x, y, lead, booked = run.incumbent, query.x, run.local.search.y, scheduler.lead_of(method), run.schedule
    run = lead.watch(run, x, y, jacobian)
    jacobian, noise = searches.with_noise(task, x, y, jacobian)
    rival = searches.near_best(run, y)
    if best.bands is not None:
        best = incumbent.measured(best, task, x, y, searches.sizes(task, x, jacobian), noise, rival, _whole(task, x))
        task = incumbent.resolvable(best, task)
    own, goal = _local_task(task, run), lead.goal(run._replace(incumbent=best))
    local, wants = solver_of(method).tell_jacobian(run.local, own, jacobian, noise, goal, run.phase == JACOBIAN)
    if (enough := lead.ends(own, run, local)) is None:
        enough = searches.returning(task, lead.centre(run), x, y, booked.origin, booked.distance)
    saved = 0 if query.skipped is None else jnp.sum(query.skipped, dtype=jnp.int32)
    best = best._replace(
        noise=jnp.where(rival, noise, best.noise),
        evals=best.evals + task.iteration_cost - saved,
        jacobians=best.jacobians + 1 + task.newton,
    )
    return _proceed(run._replace(incumbent=best, local=local), task, jnp.where(enough, PLAN, wants))
