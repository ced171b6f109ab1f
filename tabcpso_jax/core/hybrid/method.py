"""The default method's steps. docs/method.md gives the whole as pseudocode."""

from __future__ import annotations

from collections.abc import Callable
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
from ..local.solvers import solver_of
from ..method import Method
from ..random import draw, words
from ..steps import DONE, GENERATION, JACOBIAN, PLAN, TRIAL, Query, Step
from ..tabc import stages
from ..task import Task
from ..violation import score
from . import diving, hopping, lanes, local_swarm, plans, refills, schedule, searches, starts
from .state import Discrete, State

WITNESSES = 2  # Points of each generation against which a survey's rows are checked.


def _members(method: Method) -> int:
    return method.particles - round(method.particles * method.parts.swarm_share)


def start(method: Method, task: Task, stream: Array) -> State:
    """The run before its first evaluation. It opens with a local search, unless it has several `x0` to compare."""
    local_first = method.local is not None and len(task.x0) <= 1
    discrete = Discrete(
        diving.start(task) if task.relaxes else None,
        survey.start(task) if method.surveys else None,
        presolve.start(task) if method.surveys or task.relaxes else None,
        None if task.kinked is None else corners.start(task),
    )
    return State(
        stream,
        counter(PLAN if local_first else GENERATION),
        counter(RUNNING),
        incumbent.start(task),
        stages.start(task),
        local_swarm.start(method.particles - _members(method), task),
        selection.start(max(_members(method), 1), task),
        solver_of(method).start(task) if method.local and task.lanes is None else None,
        schedule.start(task.dtype, local_first),
        None if task.profile is None or task.relaxes else hopping.start(task),
        Discrete(None, None, None, None) if method.plan == "finish" else discrete,
        None if task.lanes is None else lanes.start(method, task),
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


def _planning(phase: int, plan_fn: plans.Plan, method: Method, work: int = 0) -> Step:
    return Step(phase, None, lambda task, run, *_: plan_fn(method, task, run), work)


def _wide_steps(method: Method, task: Task, work: int) -> list[Step]:
    """A round of the lanes, and the plan after a global phase."""
    assert task.lanes is not None
    trials = Step(TRIAL, lanes.ask_trials, partial(lanes.tell_trials, method), 2 * len(task.lanes))
    searching = [
        *[trials] * lanes.TRIALS,
        Step(TRIAL, lanes.ask_jacobians, partial(lanes.tell_jacobians, method), work * len(task.lanes)),
    ]
    if task.profile is not None:
        return [*searching, _planning(TRIAL, refills.hop, method), _planning(PLAN, refills.resume, method)]
    reviews = [_planning(phase, refills.review, method) for phase in (TRIAL, PLAN)]
    return [_planning(TRIAL, refills.refill, method), *searching, *reviews]


def steps(method: Method, task: Task) -> list[Step]:
    """The method's table."""
    work = 4 * task.n if task.profile is None else task.profile.work
    generation = Step(GENERATION, partial(ask, method), partial(tell, method), method.particles)
    if task.lanes is not None:
        return [*_wide_steps(method, task, work), generation]
    planning = work if task.relaxes or method.surveys else 0  # These plans can follow each other.
    local = [
        Step(TRIAL, lambda _, run: Query(run.local.search.trial), partial(tell_trial, method), 2),
        Step(JACOBIAN, _ask_jacobian, partial(tell_jacobian, method), work),
    ]
    return [
        *(local if method.local else []),
        _planning(PLAN, plans.PLANS[method.plan], method, planning),
        generation,
    ]


def _proceed(run: State, task: Task, wants: Array) -> State:
    """Go on to what is wanted, if the budget and the target allow."""
    wants = barrier(wants)
    status = barrier(incumbent.status(run.incumbent, task, settled=wants >= PLAN))
    # What is too little for a Jacobian is still spent, on points.
    too_dear = (wants == JACOBIAN) & (task.budget - run.incumbent.evals <= task.iteration_cost)
    return run._replace(status=status, phase=jnp.where(status == RUNNING, jnp.where(too_dear, GENERATION, wants), DONE))


def ask(method: Method, task: Task, run: State) -> Query:
    """The next generation's points."""
    return propose(method, task, run, partial(words, run.stream, run.stages.generation))


def propose(method: Method, task: Task, run: State, words_fn: Callable[[tuple[int, ...]], Array]) -> Query:
    """The population's trial vectors, then the swarm's points. `words_fn` gives random words of a shape."""
    size, generation, task = _members(method), run.stages.generation, task.around(run.incumbent.x[BEST])
    numbers = draw(words_fn((task.n + mutation.SPARE_DRAWS, method.particles)), task.dtype)
    trials, recipe = mutation.propose(run.population, task, numbers.part(..., slice(max(size, 1))))
    reinitialise = (run.population.age if size else generation) == 0
    own, moved = local_swarm.move(
        method, run.swarm, run.stages, task, numbers.part(..., slice(size, None)), reinitialise
    )
    x = jnp.concatenate(barrier([trials[:, :size], own]), axis=1)
    # A single x0 has been evaluated already, as the start of the first local search.
    if (given := len(task.x0)) > bool(method.local):
        x = x.at[:, :given].set(jnp.where(generation == 0, task.x0.T, x[:, :given]))
    return barrier(Query(x, memo=(recipe, moved.best_f, moved.best_v)))


def tell(method: Method, task: Task, run: State, query: Query, y: Array) -> State:
    """Take in the values `y` at the points that `ask` gave."""
    size, x, best, (recipe, pbest_f, pbest_v) = _members(method), query.x, run.incumbent, query.memo
    task = task.around(best.x[BEST])
    live = incumbent.affordable(best, task, method.particles)
    # The incumbent joins the archives, so that the swarm searches around what local search has found.
    joined = (
        jnp.concatenate(pair, -1) for pair in ((x, best.x[:1].T), (y, best.y[:1].T), (live, best.evals[None] > 0))
    )
    points, best = barrier(score(task, *joined)), incumbent.record(best, task, x, y, live)
    if not method.local or task.integer is not None:  # There may be no Jacobian to tell the noise from.
        witness = run.stages.generation % method.particles
        noise = incumbent.noise_from_secant(best, task, take(x, witness), take(y, witness))
        best = best._replace(noise=jnp.where(best.jacobians == 0, noise, best.noise))
    if run.discrete.survey is not None:
        run = run.with_discrete(survey=survey.checked(run.discrete.survey, task, x[:, :WITNESSES], y[:, :WITNESSES]))
    members, moved = slice(max(size, 1)), run.swarm._replace(best_f=pbest_f, best_v=pbest_v)
    run = run._replace(
        incumbent=best,
        stages=stages.step(run.stages, task, points, method),
        swarm=local_swarm.update_pbest(method, moved, run.stages, points.part(slice(size, -1))),
        population=selection.select(
            run.population, task, recipe, points.part(members), y[1:, members], best.f_best, method.parts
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


def tell_trial(method: Method, task: Task, run: State, query: Query, y: Array) -> State:
    """Take in the values at the local search's point. One with a fraction for an integer is charged, but not kept."""
    x = query.x
    best = incumbent.record(run.incumbent, task, x[:, None], y[:, None], jnp.ones(1, bool), _whole(task, x))
    local, wants = solver_of(method).tell_trial(run.local, own := _local_task(task, run), y)
    told = run._replace(incumbent=best, local=local)
    wants = wants if task.relaxes else jnp.where(jnp.any(own.movable), wants, PLAN)
    if run.discrete.survey is not None:
        told, wants = _surveyed(task, run, told, y, wants)
    if run.discrete.scan is not None:
        told, wants = _scanned(task, run, told, y, wants)
    return _proceed(told, task, wants)


def tell_jacobian(method: Method, task: Task, run: State, query: Query, jacobian: Any) -> State:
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
    local, wants = solver_of(method).tell_jacobian(run.local, own, jacobian, noise, goal, run.phase == JACOBIAN)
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
