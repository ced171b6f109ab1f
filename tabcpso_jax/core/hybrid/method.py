"""The default method's steps. docs/method.md gives the whole as pseudocode."""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .. import incumbent
from ..arrays import barrier, counter, take, tree_where
from ..de import mutation, selection
from ..de.population import Population
from ..incumbent import BEST, CONVERGED, RUNNING, Incumbent
from ..local import sparse
from ..local.protocol import Start
from ..local.solvers import DENSE_LIMIT, solver_for
from ..random import draw, words
from ..settings import Hybrid
from ..steps import DONE, GENERATION, JACOBIAN, PLAN, TRIAL, Query, Step
from ..tabc import stages, swarm
from ..tabc.stages import Stages
from ..tabc.swarm import Swarm
from ..task import Task
from ..violation import outside, score
from . import hopping, local_swarm, schedule, starts
from .hopping import Walk
from .schedule import Schedule

# Tuned by trial.
HOMING = 0.15  # A local search has come back to the incumbent within this share of the distance it began at.
NEAR_BEST = 0.1  # Its Jacobians tell the incumbent's noise while its objective is within this share of the best.

DOUBT_EVERY = 4  # One local search in so many measures a wide variable by its size, and not by its range.


class State(NamedTuple):
    """All of one run, a local search under way included."""

    stream: Array
    phase: Array
    status: Array
    incumbent: Incumbent
    stages: Stages
    swarm: Swarm
    population: Population
    local: Any  # a `LocalSolver`'s state, or None without `polish`
    schedule: Schedule
    walk: Walk | None = None  # for a model with a profile


def _members(settings: Hybrid) -> int:
    return settings.particles - round(settings.particles * settings._ablation.swarm_share)


def start(settings: Hybrid, task: Task, stream: Array) -> State:
    """The run before its first evaluation. It opens with a local search, unless it has several `x0` to compare."""
    local_first = settings.polish and len(task.x0) <= 1
    return State(
        stream,
        counter(PLAN if local_first else GENERATION),
        counter(RUNNING),
        incumbent.start(task),
        stages.start(task),
        swarm.start(settings.particles - _members(settings), task),
        selection.start(max(_members(settings), 1), task),
        solver_for(task).start(task) if settings.polish else None,
        schedule.start(task.dtype, local_first),
        None if task.profile is None else hopping.start(task),
    )


def _ask_jacobian(task: Task, run: State) -> Query:
    return Query(
        run.local.search.x, run.local.search.y, multipliers=run.local.duals.multipliers if task.newton else None
    )


def steps(settings: Hybrid, task: Task) -> list[Step]:
    """The method's table."""
    work, plan_fn = (4 * task.n, plan) if task.profile is None else (task.profile.work, plan_hop)
    local = [
        Step(TRIAL, lambda _, run: Query(run.local.search.trial), tell_trial, 2),
        Step(JACOBIAN, _ask_jacobian, tell_jacobian, work),
    ]
    return [
        *(local if settings.polish else []),
        Step(PLAN, None, lambda task, run, *_: plan_fn(settings, task, run), 0),
        Step(GENERATION, partial(ask, settings), partial(tell, settings), settings.particles),
    ]


def _proceed(run: State, task: Task, wants: Array) -> State:
    """Go on to what is wanted, if the budget and the target allow."""
    wants = barrier(wants)
    status = barrier(incumbent.status(run.incumbent, task, settled=wants >= PLAN))
    # What is too little for a Jacobian is still spent, on points.
    too_dear = (wants == JACOBIAN) & (task.budget - run.incumbent.evals <= (1 + task.newton) * task.jacobian_cost)
    return run._replace(status=status, phase=jnp.where(status == RUNNING, jnp.where(too_dear, GENERATION, wants), DONE))


def _distance(task: Task, x: Array, run: State) -> Array:
    """How far `x` is from the point that hops set out from, in box widths."""
    base = run.incumbent.x[BEST] if run.walk is None else run.walk.x
    return jnp.max(jnp.abs(x - base) / task.around(base).scale)


def plan(settings: Hybrid, task: Task, run: State) -> State:
    """Between local searches and global phases: review the last, and choose the next."""
    best, generation, task = run.incumbent, run.stages.generation, task.around(run.incumbent.x[BEST])
    local_f = run.local.search.y[0] if settings.polish else jnp.full((), jnp.nan, task.dtype)
    reviewed = barrier(schedule.review(run.schedule, task, best, run.population, local_f))
    ended = barrier(schedule.converged(reviewed, task, best.evals, run.population.restarts))
    following, wants = schedule.next_phase(reviewed, generation), jnp.int32(GENERATION)
    if settings.polish:
        first = run.schedule.kind == starts.NONE
        searching = barrier(schedule.may_search(reviewed, task, best.evals, generation, settings.particles, first))
        numbers = draw(words(run.stream, ~reviewed.searches, (task.n + starts.SPARE_DRAWS,)), task.dtype)
        kind = starts.next_kind(reviewed.operators, generation == 0)
        x, relaxed = starts.point(kind, task, best, run.population, run.stages.archives, numbers)
        if len(task.x0):
            x = jnp.where(reviewed.searches == 0, task.x0[0], x)
        run = run._replace(
            local=solver_for(task).begin(run.local, Start(x, relaxed, kind > starts.RELAXED, numbers.fine[-2:]))
        )
        begun = reviewed._replace(searches=reviewed.searches + 1, kind=kind, distance=_distance(task, x, run))
        following, wants = tree_where(searching, begun, following), jnp.where(searching, TRIAL, wants)
    return run._replace(
        schedule=following, phase=jnp.where(ended, DONE, wants), status=jnp.where(ended, CONVERGED, run.status)
    )


def plan_hop(settings: Hybrid, task: Task, run: State) -> State:
    """The same for a model with a profile, where `hopping` chooses."""
    assert run.walk is not None
    best, generation, (_, x, y, *_) = run.incumbent, run.stages.generation, run.local.search
    task, searches = task.around(run.walk.x), run.schedule.searches
    numbers = draw(words(run.stream, ~(searches + run.schedule.phases), (task.n + hopping.SPARE_DRAWS,)), task.dtype)
    reviewed = barrier(schedule.review(run.schedule, task, best, run.population, y[0]))
    gained = reviewed.gained_at != run.schedule.gained_at
    f = jnp.where(jnp.all(outside(y[1:], task.c_lower, task.c_upper) == 0) & jnp.isfinite(y[0]), y[0], jnp.inf)
    hop, hits = reviewed.distance, reviewed.hits
    walk = barrier(hopping.review(run.walk, task, best, x, f, hop, gained, hits, numbers.first[-1]))
    ended = hopping.converged(walk, task, hits, reviewed.misses, searches, best.jacobians // (1 + task.newton))
    generated, owed = generation.astype(task.dtype) * settings.particles, task.n <= DENSE_LIMIT and not task.newton
    walk = walk._replace(kind=hopping.next_kind(walk, task, best, searches, generated, owed))
    run, start = run._replace(walk=walk), hopping.next_start(walk, task.around(walk.x), best, run.population, numbers)
    if len(task.x0):
        start = start._replace(x=jnp.where(searches == 0, task.x0[0], start.x))
    kind = jnp.where(walk.kind == hopping.RANDOM, jnp.int32(starts.RANDOM), starts.HOP)
    begun = reviewed._replace(searches=searches + 1, kind=kind, distance=_distance(task, start.x, run))
    searching = walk.kind != hopping.GENERATIONS
    return run._replace(
        local=solver_for(task).begin(run.local, start),
        schedule=tree_where(searching, begun, schedule.next_phase(reviewed, generation)),
        phase=jnp.where(ended, DONE, jnp.where(searching, jnp.int32(TRIAL), GENERATION)),
        status=jnp.where(ended, CONVERGED, run.status),
    )


def ask(settings: Hybrid, task: Task, run: State) -> Query:
    """The next generation's points: the population's trial vectors, then the swarm's."""
    size, generation, task = _members(settings), run.stages.generation, task.around(run.incumbent.x[BEST])
    numbers = draw(
        settings._words_fn(run.stream, generation, (task.n + mutation.SPARE_DRAWS, settings.particles)), task.dtype
    )
    trials, recipe = mutation.propose(run.population, task, numbers.part(..., slice(max(size, 1))))
    reinitialise = (run.population.age if size else generation) == 0
    own, moved = local_swarm.move(
        settings, run.swarm, run.stages, task, numbers.part(..., slice(size, None)), reinitialise
    )
    x = jnp.concatenate(barrier([trials[:, :size], own]), axis=1)
    # A single x0 has been evaluated already, as the start of the first local search.
    if (given := len(task.x0)) > settings.polish:
        x = x.at[:, :given].set(jnp.where(generation == 0, task.x0.T, x[:, :given]))
    return barrier(Query(x, memo=(recipe, moved.best_f, moved.best_v)))


def tell(settings: Hybrid, task: Task, run: State, query: Query, y: Array) -> State:
    """Take in the values `y` at the points that `ask` gave."""
    size, x, best, (recipe, pbest_f, pbest_v) = _members(settings), query.x, run.incumbent, query.memo
    task = task.around(best.x[BEST])
    live = incumbent.affordable(best, task, settings.particles)
    # The incumbent joins the archives, so that the swarm searches around what local search has found.
    joined = (
        jnp.concatenate(pair, -1) for pair in ((x, best.x[:1].T), (y, best.y[:1].T), (live, best.evals[None] > 0))
    )
    points, best = barrier(score(task, *joined)), incumbent.record(best, task, x, y, live)
    if not settings.polish or task.integer is not None:  # There may be no Jacobian to tell the noise from.
        witness = run.stages.generation % settings.particles
        noise = incumbent.noise_from_secant(best, task, take(x, witness), take(y, witness))
        best = best._replace(noise=jnp.where(best.jacobians == 0, noise, best.noise))
    members, moved = slice(max(size, 1)), run.swarm._replace(best_f=pbest_f, best_v=pbest_v)
    run = run._replace(
        incumbent=best,
        stages=stages.step(run.stages, task, points, settings.regions, settings._variant),
        swarm=local_swarm.update_pbest(settings, moved, run.stages, points.part(slice(size, -1))),
        population=selection.select(
            run.population, task, recipe, points.part(members), y[1:, members], best.f_best, settings._ablation
        ),
    )
    return _proceed(run, task, jnp.where(run.stages.generation < run.schedule.until, jnp.int32(GENERATION), PLAN))


def _local_task(task: Task, run: State) -> Task:
    """Nothing tells whether a wide range is its variable's scale, so most local searches take it to be."""
    return task if task.wide is None else task.trusting(run.schedule.searches % DOUBT_EVERY != 0)


def tell_trial(task: Task, run: State, query: Query, y: Array) -> State:
    """Take in the values at the local search's point."""
    best = incumbent.record(run.incumbent, task, query.x[:, None], y[:, None], jnp.ones(1, bool))
    local, wants = solver_for(task).tell_trial(run.local, _local_task(task, run), y)
    return _proceed(run._replace(incumbent=best, local=local), task, jnp.where(jnp.any(task.movable), wants, PLAN))


def tell_jacobian(task: Task, run: State, query: Query, jacobian: Any) -> State:
    """Take in the (1 + m, n) Jacobian, or the sparse derivatives, that the local search asked for."""
    best, f_best, x, y = run.incumbent, run.incumbent.f_best, query.x, run.local.search.y
    jacobian = jax.tree.map(lambda entries: jnp.where(jnp.isfinite(entries), entries, 0.0), jacobian)
    terms = sparse.terms(task.pattern, jacobian, x, task.m) if task.newton else jnp.sum(jnp.abs(jacobian * x), axis=1)
    noise = barrier(incumbent.noise_from_terms(y, terms))
    wanted = run.phase == JACOBIAN
    local, wants = solver_for(task).tell_jacobian(run.local, _local_task(task, run), jacobian, noise, f_best, wanted)
    # A search that is heading back to the incumbent would only find it again.
    homing = (run.schedule.kind > starts.RELAXED) & (y[0] > (f_best if run.walk is None else run.walk.f))
    homing &= _distance(task, x, run) < HOMING * run.schedule.distance
    near_best = (y[0] < f_best) | (jnp.abs(y[0] - f_best) <= NEAR_BEST * jnp.abs(f_best))
    best = best._replace(
        noise=jnp.where(near_best, noise, best.noise),
        evals=best.evals + (1 + task.newton) * task.jacobian_cost,
        jacobians=best.jacobians + 1 + task.newton,
    )
    return _proceed(run._replace(incumbent=best, local=local), task, jnp.where(homing, PLAN, wants))
