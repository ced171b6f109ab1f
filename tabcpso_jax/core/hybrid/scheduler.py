"""The one scheduler: between two turns it books the last, and gives the next to a move or to the generations.

The operators of all the moves stand in one table, with the generations last. Selection proposes one of them, and each
move in order may then claim the turn for another.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..arrays import barrier, indices, tree_where
from ..incumbent import CONVERGED
from ..local.solvers import solver_of
from ..method import Method
from ..steps import DONE, GENERATION, PLAN, TRIAL
from ..task import Task
from ..violation import rank
from . import operators, schedule, searches, stopping
from .move import OTHER, Credit, Lead, Move, Opening, Turn
from .schedule import GENERATIONS, NONE
from .state import State


def lead_of(method: Method) -> Lead:
    """The first move."""
    return method.moves[0]


def _placed(method: Method) -> Iterator[tuple[Move, int]]:
    """Each move, and the place of its first operator in the table."""
    return zip(method.moves, itertools.accumulate((len(move.SHARES) for move in method.moves), initial=0))


def _seen_by(move: Move, first: int, operator: Array) -> Array:
    own = (operator >= first) & (operator < first + len(move.SHARES))
    return jnp.where(own, operator - first, jnp.where(operator == GENERATIONS, operator, OTHER))


def shares(method: Method, task: Task, run: State) -> Array:
    """Of the table's operators."""
    generations = np.array([lead_of(method).GENERATIONS_SHARE], task.dtype)
    return jnp.concatenate([*(move.shares(task, run) for move in method.moves), generations])


def _reached(task: Task, run: State) -> Array:
    """The objective at which the last local search ended. A presolved one may have left out rows that it breaks."""
    if run.local is None:
        return jnp.full((), jnp.nan, task.dtype)
    violation, f = rank(task, y := run.local.search.y)
    return jnp.where(violation == 0, f, jnp.inf) if task.relaxes else y[0]


def _booked(method: Method, task: Task, run: State) -> tuple[State, Turn]:
    """The run with its last turn reviewed, rewarded and charged."""
    lead, before, now = lead_of(method), run.schedule, schedule.time_spent(task, run.incumbent, run.schedule)
    noted, gained = barrier(schedule.noted(before, task, run.incumbent, run.population, _reached(task, run)))
    turn = Turn(before.operator, before.origin, gained, now - before.time, lead.numbers(task, run))
    seen = turn._replace(operator=_seen_by(lead, 0, turn.operator))
    run, credit = lead.review(task, run._replace(schedule=noted), seen)
    if any(move.SHARES for move in method.moves[1:]):
        credit = tree_where(seen.operator == OTHER, Credit(gained, credit.time, credit.urgent), credit)

    own_shares, table = shares(method, task, run), indices(before.operators.cost.size)
    own = (table == before.operator % table.size) & credit.over
    statistics = operators.rewarded(before.operators, own_shares, lead.RATES, own & credit.earned)
    booked = noted._replace(
        operators=operators.charged(statistics, own_shares, lead.RATES, own, credit.time, table == credit.urgent),
        time=jnp.where(credit.over, now, before.time),
        stalled=jnp.where(gained, 0, before.stalled + (credit.counts & credit.over)),
    )
    return run._replace(schedule=barrier(booked)), turn._replace(over=credit.over)


def _selected(method: Method, task: Task, run: State, turn: Turn) -> tuple[State, Array]:
    """The next turn's operator."""
    own_shares = shares(method, task, run)
    operator = operators.chosen(run.schedule.operators, own_shares)
    operator = jnp.where(operator == own_shares.size - 1, GENERATIONS, operator)
    for move, first in _placed(method):
        seen = turn._replace(operator=_seen_by(move, first, turn.operator))
        run, claimed = move.claim(method, task, run, seen, _seen_by(move, first, operator))
        operator = jnp.where(claimed >= 0, claimed + first, jnp.where(claimed == OTHER, operator, claimed))
    return run, barrier(jnp.where(turn.over, operator, turn.operator))


def _opened(method: Method, task: Task, run: State, turn: Turn, operator: Array) -> tuple[State, Opening | None]:
    """How the next turn begins; None if the method has nothing but generations."""
    opening = None
    for move, first in _placed(method):
        run, own = move.begin(task, run, turn, seen := _seen_by(move, first, operator))
        opening = own if opening is None else opening if own is None else tree_where(seen >= 0, own, opening)
    if opening is None:
        return run, None
    x = task.given_or(opening.start.x, run.schedule.searches == 0)
    run = run._replace(schedule=run.schedule._replace(distance=searches.distance(task, x, lead_of(method).centre(run))))
    phase = jnp.where(operator == GENERATIONS, jnp.int32(GENERATION), opening.phase)
    opening = opening._replace(start=opening.start._replace(x=x), phase=phase)
    for move in method.moves:
        run, opening = move.mend(task, run, turn, opening)
    return run._replace(local=solver_of(method).begin(run.local, opening.start)), opening


def converged(method: Method, task: Task, run: State) -> Array:
    """Whether a run with no budget stops."""
    lead = lead_of(method)
    found = lead.agreed(task, run), lead.stall(run), run.schedule.gained_at
    return task.self_stop & stopping.converged(lead.patience(task, run), *found)


def plan(method: Method, task: Task, run: State) -> State:
    """The step between two turns."""
    run, turn = _booked(method, task, run)
    ended = barrier(converged(method, task, run))
    run, operator = _selected(method, task, run, turn)
    run, opening = _opened(method, task, run, turn, operator)
    booked, wants = schedule.next_phase(run.schedule, run.stages.generation), jnp.int32(GENERATION)
    if opening is not None:
        wants, origin = barrier((jnp.int32(opening.phase), jnp.int32(opening.origin)))
        begun = run.schedule._replace(searches=run.schedule.searches + 1, operator=operator, origin=origin)
        booked = tree_where(wants == GENERATION, booked, begun)
    status = jnp.where(ended, CONVERGED, run.status)
    return run._replace(schedule=booked, phase=jnp.where(ended, DONE, wants), status=status)


def offer_trial(method: Method, task: Task, before: State, run: State, y: Array, wants: Array) -> tuple[State, Array]:
    """Show every move the trial that took the run from `before`. If one takes it, the local search has not seen it."""
    for move, first in _placed(method):
        run, trial = move.tell(task, run, _seen_by(move, first, before.schedule.operator), before.local.search.trial, y)
        if trial is not None:
            local = tree_where(trial.taken, before.trying(trial.x, trial.taken).local, run.local)
            wants = jnp.where(trial.taken, jnp.where(trial.over, PLAN, jnp.int32(TRIAL)), wants)
            origin = jnp.where(trial.taken & trial.over, NONE, run.schedule.origin)
            run = run._replace(local=local, schedule=run.schedule._replace(origin=origin))
    return run, wants
