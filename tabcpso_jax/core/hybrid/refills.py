"""The wide schedule's plans: review the searches that have ended, and give their lanes new ones.

Lanes take turns with global phases, as single searches do, and a search that is under way waits in its lane meanwhile.
A small model's lanes are all refilled at once. Each lane spends about as much as the next, so the kinds of start are
dealt out over the lanes by their shares. A large model's searches are long, so its walk takes in one of them a round.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import incumbent
from ..arrays import barrier, first_true, indices, tree_where
from ..incumbent import BEST, CONVERGED, RUNNING
from ..local.protocol import Start
from ..local.solvers import solver_of
from ..method import Method
from ..random import Draw, draw, words
from ..steps import BLOCK, DONE, GENERATION, PLAN, TRIAL
from ..task import Task
from . import hopping, lanes, plans, schedule, searches, starts
from .state import Lanes, State

# Tuned by trial.
FIRST_ROUNDS, FIRST_SHARE = 40, 0.04  # What the lanes may spend before the first generation; of a given budget.
STRAGGLERS = 0.5  # Once multistart suffices, so small a share of the lanes is not waited for.
SHORT_PHASES, LONGEST_PHASE = 5, 5  # So many global phases are one block long, and the rest grow to so many blocks.
QUIET_PHASES = 2  # Where multistart suffices, a run stops after so many, and as many evaluations without a gain.


def _proceed(run: State, task: Task, wants: Array, ended: Array) -> State:
    """Go on to what is wanted. What is too little for a Jacobian is spent on generations."""
    assert run.lanes is not None
    settled = ~jnp.any(lanes.leading(run) & (run.lanes.wants != PLAN))
    status = incumbent.status(run.incumbent, task, settled)
    status = jnp.where((status == RUNNING) & ended, CONVERGED, status)
    too_dear = (task.budget - run.incumbent.evals < task.iteration_cost) & (run.incumbent.evals > 0)
    return run._replace(status=status, phase=jnp.where(status == RUNNING, jnp.where(too_dear, GENERATION, wants), DONE))


def _hard(booked: schedule.Schedule) -> Array:
    """Whether multistart does not yet suffice. Lanes make many starts, so each further hit excuses more misses."""
    return booked._replace(misses=schedule.HITS * booked.misses // jnp.maximum(booked.hits, schedule.HITS)).hard


def _advance(task: Task) -> Array:
    """What the lanes may spend beyond their share: enough for a search to end, in each if there is no budget."""
    each = FIRST_ROUNDS * (task.n + lanes.TRIALS)
    most = jnp.where(task.self_stop, jnp.inf, FIRST_SHARE * task.budget.astype(task.dtype))
    return jnp.maximum(each, jnp.minimum(each * jnp.sum(lanes.opened(task), dtype=task.dtype), most))


def review(method: Method, task: Task, run: State) -> State:
    """After a round or a global phase of a small model: book what has ended, and choose which of the two is next."""
    own = run.lanes
    assert own is not None
    best, generation, leading = run.incumbent, run.stages.generation, lanes.leading(run)
    ended = jnp.where(own.wants == PLAN, own.kind, starts.NONE)
    booked, gained = schedule.noted(run.schedule, task, best, run.population, own.local.search.y[:, 0], ended)
    # A search earns if it has made a real gain, and ends with the incumbent still its own.
    worth = own.gained | (gained & leading)
    earned = jnp.any((ended == indices(starts.KINDS)[:, None]) & leading & worth, axis=1)
    # The kind INCUMBENT waits its turn for as long as a gain of the generations has not been refined.
    waiting = jnp.where(gained, jnp.where(jnp.any(leading), starts.NONE, jnp.int32(starts.INCUMBENT)), booked.kind)
    booked = barrier(booked._replace(kind=waiting, operators=starts.rewarded(booked.operators, earned)))

    hard, globally = _hard(booked), generation.astype(task.dtype) * method.particles
    locally, owed = best.evals.astype(task.dtype) - globally, _advance(task) + schedule.LOCAL_SHARE * globally
    polishing = (waiting != starts.NONE) | jnp.any(leading & worth & (own.wants != PLAN))
    crowded = STRAGGLERS * jnp.sum(lanes.opened(task), dtype=task.dtype) < jnp.sum(own.wants != PLAN, dtype=task.dtype)
    searching = ((hard | crowded) & jnp.any(task.movable) & (locally < owed)) | (best.evals == 0)
    searching = barrier(searching | (polishing & (locally < jnp.where(hard, 1, schedule.OVERDRAFT) * owed)))
    blocks = jnp.clip(booked.phases + 2 - SHORT_PHASES, 1, LONGEST_PHASE)
    following = booked._replace(phases=booked.phases + 1, until=generation + BLOCK * blocks)
    run = run._replace(
        schedule=tree_where(searching, booked, following),
        lanes=own._replace(kind=jnp.where(own.wants == PLAN, starts.NONE, own.kind), gained=worth),
    )
    quiet = best.evals - booked.gained_at >= QUIET_PHASES * BLOCK * method.particles
    converged = schedule.converged(booked, task, best.evals, run.population.restarts) | (task.self_stop & ~hard & quiet)
    converged &= booked.phases >= QUIET_PHASES
    return _proceed(run, task, jnp.where(searching, TRIAL, jnp.int32(GENERATION)), converged & ~polishing)


def refill(method: Method, task: Task, run: State) -> State:
    """Before a round of a small model: begin a search in each free lane, unless multistart suffices already."""
    own = run.lanes
    assert own is not None
    best, booked, opened = run.incumbent, run.schedule, lanes.opened(task)
    task, order = task.around(best.x[BEST]), indices(opened.size)
    numbers = draw(words(run.stream, ~booked.searches, (opened.size, task.n + starts.SPARE_DRAWS + 1)), task.dtype)
    shares = np.array(starts.SHARES, task.dtype) + starts.REWARD * booked.operators.reward
    edges = barrier(jnp.sum(np.tri(starts.KINDS, dtype=task.dtype) * shares, axis=1))
    place = (order.astype(task.dtype) + numbers.first[:, -1]) / jnp.sum(opened, dtype=task.dtype)
    kind = jnp.sum(place[:, None] * edges[-1] > edges[:-1], axis=1, dtype=jnp.int32)
    kind = jnp.where(run.stages.generation == 0, starts.RANDOM, kind)
    refining = (booked.kind == starts.INCUMBENT) & (order == 0)
    kind = barrier(jnp.where(refining, starts.INCUMBENT, kind))
    begins = barrier(refining | ((own.wants == PLAN) & opened & _hard(booked)))

    def begun(lane: Lanes, kind: Array, number: Array, numbers: Draw, begins: Array) -> Lanes:
        x, relaxed = starts.point(kind, task, best, run.population, run.stages.archives, numbers)
        if len(task.x0):
            x = jnp.where(number == 1, task.x0[0], x)
        local = solver_of(method).begin(lane.local, Start(x, relaxed, kind > starts.RELAXED, numbers.fine[-2:]))
        new = _filled(lane, local, kind, number, searches.distance(task, x, run))
        return tree_where(begins, new, lane)

    return run._replace(
        lanes=jax.vmap(begun)(own, kind, booked.searches + 1 + order, numbers, begins),
        schedule=booked._replace(searches=booked.searches + opened.size + 1, kind=jnp.int32(starts.NONE)),
    )


def _filled(lane: Lanes, local: object, kind: Array, number: Array, distance: Array) -> Lanes:
    zero = jnp.zeros_like(distance)
    return Lanes(
        local, jnp.int32(TRIAL), kind, number, distance, zero, zero + jnp.nan, jnp.zeros((), bool), lane.slopes
    )


def resume(method: Method, task: Task, run: State) -> State:
    """After a global phase of a large model, its lanes go on."""
    return _proceed(run, task, jnp.int32(TRIAL), jnp.zeros((), bool))


def hop(method: Method, task: Task, run: State) -> State:
    """After a round of a large model: plan for the first free lane, as if its search had been the only one."""
    own = run.lanes
    assert own is not None and task.lanes is not None and run.walk is not None
    free = (own.wants == PLAN) & lanes.opened(task)
    first = first_true(free)
    lane = jax.tree.map(lambda leaf: leaf[first], own)
    # A gain belongs to the search that is making it, so the plan is not shown it until that search has ended.
    noted, gained = schedule.noted(
        run.schedule, task, run.incumbent, run.population, lane.found, jnp.int32(starts.NONE)
    )
    pending = gained & jnp.any(lanes.leading(run) & (own.wants != PLAN))
    shown = tree_where(pending, run.schedule._replace(mark=noted.mark, hits=noted.hits), run.schedule)
    # The first searches to end may all be of one easy basin, so those still under way weigh against stopping.
    doubts = hopping.MISSES_PER_HIT * jnp.sum((own.kind == hopping.RANDOM) & (own.wants != PLAN), dtype=jnp.int32)
    shown = shown._replace(misses=shown.misses + doubts)
    time, barren = hopping.time_spent(task, run.incumbent) - lane.time, jnp.where(pending, 0, run.walk.barren)
    alone = run._replace(
        local=lane.local,
        schedule=shown._replace(kind=hopping.booked_as(lane.kind), distance=lane.distance),
        walk=run.walk._replace(kind=lane.kind, time=time, barren=barren),
    )
    planned = plans.PLANS[method.plan](method, task, alone)
    assert planned.walk is not None
    mark = jnp.where(pending, run.schedule.mark, planned.schedule.mark)
    booked = planned.schedule._replace(mark=mark, misses=planned.schedule.misses - doubts)
    generating = planned.phase == GENERATION
    lane = _filled(lane, planned.local, planned.walk.kind, booked.searches, booked.distance)
    generated = (booked.until - run.stages.generation).astype(task.dtype) * method.particles
    lane = tree_where(generating, lane._replace(wants=jnp.int32(PLAN), time=generated), lane)
    own = jax.vmap(tree_where, (0, None, 0))(free & (task.lanes == first), lane, own)
    run = tree_where(jnp.any(free), planned._replace(local=None, schedule=booked, lanes=own), run)
    return _proceed(run, task, run.phase, run.phase == DONE)
