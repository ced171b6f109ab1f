"""The default method's steps. docs/method.md gives the whole as pseudocode."""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .. import incumbent
from ..arrays import barrier, counter, take, tree_where
from ..de import mutation, selection
from ..de.population import Population
from ..incumbent import BEST, CONVERGED, RUNNING, Incumbent
from ..local.solvers import solver_for
from ..random import draw, words
from ..settings import Hybrid
from ..steps import DONE, GENERATION, JACOBIAN, PLAN, TRIAL, Query, Step
from ..tabc import stages, swarm
from ..tabc.stages import Stages
from ..tabc.swarm import Swarm
from ..task import Task
from ..violation import score
from . import local_swarm, schedule, starts
from .schedule import Schedule

# Tuned by trial.
HOMING = 0.15  # A local search has come back to the incumbent within this share of the distance it began at.
NEAR_BEST = 0.1  # Its Jacobians tell the incumbent's noise while its objective is within this share of the best.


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
        solver_for(task.n).start(task) if settings.polish else None,
        schedule.start(task.dtype, local_first),
    )


def steps(settings: Hybrid, n: int) -> list[Step]:
    """The method's table."""
    local = [
        Step(TRIAL, lambda _, run: Query(run.local.search.trial), tell_trial, 2),
        Step(JACOBIAN, lambda _, run: Query(run.local.search.x, run.local.search.y), tell_jacobian, 4 * n),
    ]
    return [
        *(local if settings.polish else []),
        Step(PLAN, None, lambda task, run, *_: plan(settings, task, run), 0),
        Step(GENERATION, partial(ask, settings), partial(tell, settings), settings.particles),
    ]


def _proceed(run: State, task: Task, wants: Array) -> State:
    """Go on to what is wanted, if the budget and the target allow."""
    wants = barrier(wants)
    status = barrier(incumbent.status(run.incumbent, task, settled=wants >= PLAN))
    # What is too little for a Jacobian is still spent, on points.
    too_dear = (wants == JACOBIAN) & (task.budget - run.incumbent.evals <= task.jacobian_cost)
    return run._replace(status=status, phase=jnp.where(status == RUNNING, jnp.where(too_dear, GENERATION, wants), DONE))


def _distance(task: Task, x: Array, best: Incumbent) -> Array:
    """How far `x` is from the best point, in box widths."""
    return jnp.max(jnp.abs(x - best.x[BEST]) / task.scale)


def plan(settings: Hybrid, task: Task, run: State) -> State:
    """Between local searches and global phases: review the last, and choose the next."""
    best, generation = run.incumbent, run.stages.generation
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
        run = run._replace(local=solver_for(task.n).begin(run.local, x, relaxed, kind > starts.RELAXED))
        begun = reviewed._replace(searches=reviewed.searches + 1, kind=kind, distance=_distance(task, x, best))
        following, wants = tree_where(searching, begun, following), jnp.where(searching, TRIAL, wants)
    return run._replace(
        schedule=following, phase=jnp.where(ended, DONE, wants), status=jnp.where(ended, CONVERGED, run.status)
    )


def ask(settings: Hybrid, task: Task, run: State) -> Query:
    """The next generation's points: the population's trial vectors, then the swarm's."""
    size, generation = _members(settings), run.stages.generation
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


def tell_trial(task: Task, run: State, query: Query, y: Array) -> State:
    """Take in the values at the local search's point."""
    best = incumbent.record(run.incumbent, task, query.x[:, None], y[:, None], jnp.ones(1, bool))
    local, wants = solver_for(task.n).tell_trial(run.local, task, y)
    return _proceed(run._replace(incumbent=best, local=local), task, jnp.where(jnp.any(task.movable), wants, PLAN))


def tell_jacobian(task: Task, run: State, query: Query, jacobian: Array) -> State:
    """Take in the (1 + m, n) Jacobian that the local search asked for."""
    best, f_best, x, y = run.incumbent, run.incumbent.f_best, query.x, run.local.search.y
    jacobian = jnp.where(jnp.isfinite(jacobian), jacobian, 0.0)
    noise = barrier(incumbent.noise_from_jacobian(x, y, jacobian))
    local, wants = solver_for(task.n).tell_jacobian(run.local, task, jacobian, noise, f_best, run.phase == JACOBIAN)
    # A search that is heading back to the incumbent would only find it again.
    homing = (run.schedule.kind > starts.RELAXED) & (y[0] > f_best)
    homing &= _distance(task, x, best) < HOMING * run.schedule.distance
    near_best = (y[0] < f_best) | (jnp.abs(y[0] - f_best) <= NEAR_BEST * jnp.abs(f_best))
    best = best._replace(
        noise=jnp.where(near_best, noise, best.noise),
        evals=best.evals + task.jacobian_cost,
        jacobians=best.jacobians + 1,
    )
    return _proceed(run._replace(incumbent=best, local=local), task, jnp.where(homing, PLAN, wants))
