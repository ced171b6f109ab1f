"""The wide schedule's plans: review the searches that have ended, and give their lanes new ones.

Lanes take turns with global phases, as single searches do, and a search that is under way waits in its lane meanwhile.
A small model's lanes are all refilled at once. Each lane spends about as much as the next, so the operators are
dealt out over the lanes. A large model's searches are long, so the scheduler takes in one of them a round.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array

from .. import incumbent
from ..arrays import barrier, first_true, indices, tree_where
from ..incumbent import CONVERGED, RUNNING
from ..local.solvers import solver_of
from ..method import Method
from ..moves import hopping, multistart
from ..random import Draw, draw, words
from ..steps import BLOCK, DONE, GENERATION, PLAN, TRIAL
from ..task import Task
from . import lanes, operators, schedule, scheduler, searches, stopping
from .schedule import ANYWHERE, AT_BEST, NONE
from .state import Lanes, State
from .stopping import Stall

# Tuned by trial.
FIRST_ROUNDS, FIRST_SHARE = 40, 0.04  # What the lanes may spend before the first generation; of a given budget.
OVERDRAFT = 3.0  # Times their quota, up to which they may refine a gain once multistart suffices.
STRAGGLERS = 0.5  # Once multistart suffices, so small a share of the lanes is not waited for.
SHORT_PHASES, LONGEST_PHASE = 5, 5  # So many global phases are one block long, and the rest grow to so many blocks.
STALL_PHASES = 2  # Where multistart suffices, a run stops after so many, and as many evaluations without a gain.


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
    lead, free, shares = scheduler.lead_of(method), own.wants == PLAN, scheduler.shares(method, task, run)
    reached, origins = own.local.search.y[:, 0], jnp.where(free, own.origin, NONE)
    booked, gained = schedule.noted(run.schedule, task, best, run.population, reached, origins)
    # A search earns if it has made a real gain, and ends with the incumbent still its own.
    worth = own.gained | (gained & leading)
    earning = (origins != NONE) & (origins != AT_BEST) & leading & worth
    earned = jnp.any((own.operator == indices(shares.size)[:, None]) & earning, axis=1)
    # A search from the best point waits its turn for as long as a gain of the generations has not been refined.
    waiting = jnp.where(gained, jnp.where(jnp.any(leading), NONE, jnp.int32(AT_BEST)), booked.origin)
    statistics = operators.rewarded(booked.operators, shares, lead.RATES, earned)
    booked = barrier(
        booked._replace(origin=waiting, operators=statistics, time=schedule.time_spent(task, best, booked))
    )

    hard, globally = _hard(booked), generation.astype(task.dtype) * method.particles
    locally, owed = best.evals.astype(task.dtype) - globally, _advance(task) + multistart.LOCAL_SHARE * globally
    polishing = (waiting != NONE) | jnp.any(leading & worth & (own.wants != PLAN))
    crowded = STRAGGLERS * jnp.sum(lanes.opened(task), dtype=task.dtype) < jnp.sum(own.wants != PLAN, dtype=task.dtype)
    searching = ((hard | crowded) & jnp.any(task.movable) & (locally < owed)) | (best.evals == 0)
    searching = barrier(searching | (polishing & (locally < jnp.where(hard, 1, OVERDRAFT) * owed)))
    blocks = jnp.clip(booked.phases + 2 - SHORT_PHASES, 1, LONGEST_PHASE)
    following = booked._replace(phases=booked.phases + 1, until=generation + BLOCK * blocks)
    run = run._replace(
        schedule=tree_where(searching, booked, following),
        lanes=own._replace(origin=jnp.where(free, NONE, own.origin), gained=worth),
    )
    patience = lead.patience(task, run)._replace(if_agreed=Stall(time=STALL_PHASES * BLOCK * method.particles))
    converged = stopping.converged(patience, ~hard, lead.stall(run), booked.gained_at)
    converged &= task.self_stop & (booked.phases >= STALL_PHASES)
    return _proceed(run, task, jnp.where(searching, TRIAL, jnp.int32(GENERATION)), converged & ~polishing)


def refill(method: Method, task: Task, run: State) -> State:
    """Before a round of a small model: begin a search in each free lane, unless multistart suffices already."""
    own = run.lanes
    assert own is not None
    booked, opened = run.schedule, lanes.opened(task)
    lead, order = scheduler.lead_of(method), indices(opened.size)
    numbers = draw(words(run.stream, ~booked.searches, (opened.size, task.n + multistart.SPARE_DRAWS + 1)), task.dtype)
    places = (order.astype(task.dtype) + numbers.first[:, -1]) / jnp.sum(opened, dtype=task.dtype)
    dealt = operators.dealt(booked.operators, scheduler.shares(method, task, run), lead.RATES, places)
    refining = (booked.origin == AT_BEST) & (order == 0)
    dealt = jnp.where(refining, multistart.INCUMBENT, jnp.where(run.stages.generation == 0, multistart.RANDOM, dealt))
    dealt, begins = barrier((dealt, refining | ((own.wants == PLAN) & opened & _hard(booked))))

    def begun(lane: Lanes, operator: Array, number: Array, numbers: Draw, begins: Array) -> Lanes:
        start, origin, _ = multistart.opening(task, run, operator, numbers)
        start = start._replace(x=task.given_or(start.x, number == 1))
        distance = searches.distance(task, start.x, lead.centre(run))
        turn = booked._replace(operator=operator, origin=jnp.int32(origin), searches=number, distance=distance)
        return tree_where(begins, _filled(lane, solver_of(method).begin(lane.local, start), turn), lane)

    return run._replace(
        lanes=jax.vmap(begun)(own, dealt, booked.searches + 1 + order, numbers, begins),
        schedule=booked._replace(searches=booked.searches + opened.size + 1, origin=jnp.int32(NONE)),
    )


def _filled(lane: Lanes, local: object, turn: schedule.Schedule) -> Lanes:
    zero = jnp.zeros_like(turn.distance)
    record = turn.operator, turn.origin, turn.searches, turn.distance, zero, zero + jnp.nan, jnp.zeros((), bool)
    return Lanes(local, jnp.int32(TRIAL), *record, lane.slopes)


def resume(method: Method, task: Task, run: State) -> State:
    """After a global phase of a large model, its lanes go on."""
    return _proceed(run, task, jnp.int32(TRIAL), jnp.zeros((), bool))


def plan_one(method: Method, task: Task, run: State) -> State:
    """After a round of a large model: plan for the first free lane, as if its search had been the only one."""
    own = run.lanes
    assert own is not None and task.lanes is not None
    free = (own.wants == PLAN) & lanes.opened(task)
    first = first_true(free)
    lane = jax.tree.map(lambda leaf: leaf[first], own)
    # A gain belongs to the search that is making it, so the plan is not shown it until that search has ended.
    noted, gained = schedule.noted(run.schedule, task, run.incumbent, run.population, lane.found, jnp.int32(NONE))
    pending = gained & jnp.any(lanes.leading(run) & (own.wants != PLAN))
    shown = tree_where(pending, run.schedule._replace(mark=noted.mark, hits=noted.hits), run.schedule)
    # The first searches to end may all be of one easy basin, so those still under way weigh against stopping.
    doubts = hopping.MISSES_PER_HIT * jnp.sum((own.origin == ANYWHERE) & (own.wants != PLAN), dtype=jnp.int32)
    shown = shown._replace(
        misses=shown.misses + doubts,
        operator=lane.operator,
        origin=lane.origin,
        distance=lane.distance,
        time=schedule.time_spent(task, run.incumbent, shown) - lane.time,
        stalled=jnp.where(pending, 0, shown.stalled),
    )
    planned = scheduler.plan(method, task, run._replace(local=lane.local, schedule=shown))
    mark = jnp.where(pending, run.schedule.mark, planned.schedule.mark)
    booked = planned.schedule._replace(mark=mark, misses=planned.schedule.misses - doubts)
    generating = planned.phase == GENERATION
    lane = _filled(lane, planned.local, booked)
    generated = (booked.until - run.stages.generation).astype(task.dtype) * method.particles
    lane = tree_where(generating, lane._replace(wants=jnp.int32(PLAN), time=generated), lane)
    own = jax.vmap(tree_where, (0, None, 0))(free & (task.lanes == first), lane, own)
    run = tree_where(jnp.any(free), planned._replace(local=None, schedule=booked, lanes=own), run)
    return _proceed(run, task, run.phase, run.phase == DONE)
