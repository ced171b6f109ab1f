"""The default method's steps. docs/method.md gives the whole as pseudocode."""

from __future__ import annotations

from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array

from .. import incumbent
from ..arrays import barrier, counter, take, tree_where
from ..de import mutation, selection
from ..discrete import corners, presolve, survey
from ..discrete.quadratic import Expansion
from ..incumbent import BEST, RUNNING
from ..local.solvers import solver_for
from ..random import draw
from ..settings import Finish, Hybrid
from ..steps import DONE, GENERATION, JACOBIAN, PLAN, TRIAL, Query, Step
from ..tabc import stages
from ..task import Task
from ..violation import score
from . import diving, hopping, lanes, local_swarm, plans, refills, schedule, searches, starts
from .state import Discrete, State

WITNESSES = 2  # Points of each generation against which a survey's rows are checked.


def _members(settings: Hybrid) -> int:
    return settings.particles - round(settings.particles * settings._ablation.swarm_share)


def start(settings: Hybrid, task: Task, stream: Array) -> State:
    """The run before its first evaluation. It opens with a local search, unless it has several `x0` to compare."""
    local_first = settings.polish and len(task.x0) <= 1
    surveyed = settings.polish and survey.applies(task)
    discrete = Discrete(
        diving.start(task) if task.relaxes else None,
        survey.start(task) if surveyed else None,
        presolve.start(task) if surveyed or task.relaxes else None,
        None if task.kinked is None else corners.start(task),
    )
    return State(
        stream,
        counter(PLAN if local_first else GENERATION),
        counter(RUNNING),
        incumbent.start(task),
        stages.start(task),
        local_swarm.start(settings.particles - _members(settings), task),
        selection.start(max(_members(settings), 1), task),
        solver_for(task).start(task) if settings.polish and task.lanes is None else None,
        schedule.start(task.dtype, local_first),
        None if task.profile is None or task.relaxes else hopping.start(task),
        Discrete(None, None, None, None) if isinstance(settings, Finish) else discrete,
        None if task.lanes is None else lanes.start(task),
    )


def _ask_jacobian(task: Task, run: State) -> Query:
    """Where a Jacobian costs a call for each variable, what is switched off is left out, except at the incumbent."""
    query = Query(
        run.local.search.x, run.local.search.y, multipliers=run.local.duals.multipliers if task.newton else None
    )
    if run.discrete.survey is None or run.discrete.reduced is None:
        return query
    by_calls = task.jacobian_cost < task.n  # With integers, it would otherwise be charged for those too.
    return query._replace(
        skipped=run.discrete.reduced.pinned
        & task.movable
        & (by_calls & (run.schedule.kind != starts.INCUMBENT))[..., None]
    )


def _planning(phase: int, plan_fn: plans.Plan, settings: Hybrid, work: int = 0) -> Step:
    return Step(phase, None, lambda task, run, *_: plan_fn(settings, task, run), work)


def _wide_steps(settings: Hybrid, task: Task, work: int) -> list[Step]:
    """A round of the lanes, and the plan after a global phase."""
    assert task.lanes is not None
    trials = Step(TRIAL, lanes.ask_trials, lanes.tell_trials, 2 * len(task.lanes))
    searching = [
        *[trials] * lanes.TRIALS,
        Step(TRIAL, lanes.ask_jacobians, lanes.tell_jacobians, work * len(task.lanes)),
    ]
    if task.profile is not None:
        return [*searching, _planning(TRIAL, refills.hop, settings), _planning(PLAN, refills.resume, settings)]
    reviews = [_planning(phase, refills.review, settings) for phase in (TRIAL, PLAN)]
    return [_planning(TRIAL, refills.refill, settings), *searching, *reviews]


def steps(settings: Hybrid, task: Task) -> list[Step]:
    """The method's table."""
    work = 4 * task.n if task.profile is None else task.profile.work
    generation = Step(GENERATION, partial(ask, settings), partial(tell, settings), settings.particles)
    if task.lanes is not None:
        return [*_wide_steps(settings, task, work), generation]
    planning = work if task.relaxes or survey.applies(task) else 0  # These plans can follow each other.
    local = [
        Step(TRIAL, lambda _, run: Query(run.local.search.trial), tell_trial, 2),
        Step(JACOBIAN, _ask_jacobian, tell_jacobian, work),
    ]
    return [
        *(local if settings.polish else []),
        _planning(PLAN, plans.plan_for(settings, task), settings, planning),
        generation,
    ]


def _proceed(run: State, task: Task, wants: Array) -> State:
    """Go on to what is wanted, if the budget and the target allow."""
    wants = barrier(wants)
    status = barrier(incumbent.status(run.incumbent, task, settled=wants >= PLAN))
    # What is too little for a Jacobian is still spent, on points.
    too_dear = (wants == JACOBIAN) & (task.budget - run.incumbent.evals <= task.iteration_cost)
    return run._replace(status=status, phase=jnp.where(status == RUNNING, jnp.where(too_dear, GENERATION, wants), DONE))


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
    if run.discrete.survey is not None:
        run = run.with_discrete(survey=survey.checked(run.discrete.survey, task, x[:, :WITNESSES], y[:, :WITNESSES]))
    members, moved = slice(max(size, 1)), run.swarm._replace(best_f=pbest_f, best_v=pbest_v)
    run = run._replace(
        incumbent=best,
        stages=stages.step(run.stages, task, points, settings),
        swarm=local_swarm.update_pbest(settings, moved, run.stages, points.part(slice(size, -1))),
        population=selection.select(
            run.population, task, recipe, points.part(members), y[1:, members], best.f_best, settings._ablation
        ),
    )
    return _proceed(run, task, jnp.where(run.stages.generation < run.schedule.until, jnp.int32(GENERATION), PLAN))


def _local_task(task: Task, run: State) -> Task:
    if run.discrete.reduced is not None:
        task = presolve.local_task(task, run.discrete.reduced)
    return searches.own_task(task, run.schedule.searches)


def _surveyed(task: Task, before: State, run: State, y: Array, wants: Array) -> tuple[State, Array]:
    """The run after a trial that its survey may take over. The local search that was begun is then planned again."""
    assert before.discrete.survey is not None
    taken = survey.takes(before.discrete.survey, task, y)
    surveyed = survey.tell(before.discrete.survey, task, before.local.search.trial, y, taken)
    over, booked = taken & survey.finished(surveyed, task), run.schedule
    run = run.with_discrete(survey=surveyed)._replace(
        local=tree_where(taken, before.trying(survey.ask(surveyed, task), taken).local, run.local),
        schedule=booked._replace(searches=booked.searches - over, kind=jnp.where(over, starts.NONE, booked.kind)),
    )
    return run, jnp.where(over, PLAN, jnp.where(taken, TRIAL, wants))


def _scanned(task: Task, before: State, run: State, y: Array, wants: Array) -> tuple[State, Array]:
    """The run after a trial that may belong to its scan for corners."""
    assert before.discrete.scan is not None
    taken = corners.under_way(before.discrete.scan)
    scan, x = corners.tell(before.discrete.scan, task, before.local.search.trial, y)
    local = tree_where(taken, before.trying(x, taken).local, run.local)
    wants = jnp.where(corners.under_way(scan), TRIAL, jnp.where(taken, PLAN, wants))
    return run.with_discrete(scan=scan)._replace(local=local), wants


def _whole(task: Task, x: Array) -> Array | bool:
    return jnp.all((x == jnp.round(x)) | ~task.integers) if task.relaxes else True


def tell_trial(task: Task, run: State, query: Query, y: Array) -> State:
    """Take in the values at the local search's point. One with a fraction for an integer is charged, but not kept."""
    x = query.x
    best = incumbent.record(run.incumbent, task, x[:, None], y[:, None], jnp.ones(1, bool), _whole(task, x))
    local, wants = solver_for(task).tell_trial(run.local, own := _local_task(task, run), y)
    told = run._replace(incumbent=best, local=local)
    wants = wants if task.relaxes else jnp.where(jnp.any(own.movable), wants, PLAN)
    if run.discrete.survey is not None:
        told, wants = _surveyed(task, run, told, y, wants)
    if run.discrete.scan is not None:
        told, wants = _scanned(task, run, told, y, wants)
    return _proceed(told, task, wants)


def tell_jacobian(task: Task, run: State, query: Query, jacobian: Any) -> State:
    """Take in the (1 + m, n) Jacobian, or the sparse derivatives, that the local search asked for."""
    best, f_best, x, y, dives = run.incumbent, run.incumbent.f_best, query.x, run.local.search.y, run.discrete.dives
    if dives is not None:
        run = run.with_discrete(dives=dives._replace(last=Expansion(x, y, jacobian)))
    jacobian, noise = searches.with_noise(task, x, y, jacobian)
    rival = searches.near_best(run, y)
    if best.bands is not None:
        best = incumbent.measured(best, task, x, y, searches.sizes(task, x, jacobian), noise, rival, _whole(task, x))
        task, f_best = incumbent.resolvable(best, task), best.f_best
    own, goal = _local_task(task, run), f_best if dives is None else diving.goal(dives)
    local, wants = solver_for(task).tell_jacobian(run.local, own, jacobian, noise, goal, run.phase == JACOBIAN)
    if dives is not None:
        enough = diving.enough(dives, own, local)
    else:
        enough = searches.homing(task, run, x, y, run.schedule.kind, run.schedule.distance)
    saved = 0 if query.skipped is None else jnp.sum(query.skipped, dtype=jnp.int32)
    best = best._replace(
        noise=jnp.where(rival, noise, best.noise),
        evals=best.evals + task.iteration_cost - saved,
        jacobians=best.jacobians + 1 + task.newton,
    )
    return _proceed(run._replace(incumbent=best, local=local), task, jnp.where(enough, PLAN, wants))
