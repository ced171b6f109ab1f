"""The global search of a mixed-integer model whose relaxation may be used: a walk over assignments of the integers.

An attempt finds an assignment (see `assignments`), and a local search then sets the real variables. The walk moves
there unless that is worse, and begins again when it has long found nothing lower. The kinds of attempt are

    RANDOM     solve the relaxation from anywhere, and branch from its optimum
    DIVE       the same with most of the walk's integers held
    BETTER     branch on the walk's own quadratic model, with most integers held, for anything better
    NEXT       likewise, for the best assignment that has not been tried, since the model may be wrong
    MOVE       step an integer or a few, and mend the linear rows with the others
    SHAKE      keep the integers, and start the real variables elsewhere
    INCUMBENT  take up what the generations have found
    TABU       where there are only integers: tabu search on the walk's model

Each kind, and the generations, get time in proportion to what they have lately earned. Time is counted in operations.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..arrays import argmin, barrier, constant, counter, epsilon, full, indices, tree_where
from ..discrete import linear, marks, neighbourhoods
from ..discrete.linear import Linear
from ..discrete.quadratic import Expansion
from ..incumbent import Incumbent
from ..local import interior_point
from ..local.sparse import Derivatives
from ..random import index
from ..task import Task
from ..violation import outside

KINDS = 10
RANDOM, DIVE, BETTER, NEXT, MOVE, SHAKE, INCUMBENT, TABU, GENERATIONS, OPENING = range(KINDS)
IDLE, RELAXED, FIXED = range(3)  # Which local search an attempt is making.

# Tuned by trial.
SHARES = (2.0, 2.0, 2.0, 2.0, 1.5, 0.5, 0.02, 4.0, 0.7, 1.0)  # Of the time, before any gain.
REWARD, REWARD_DECAY, AGREEING = 3.0, 0.8, 2  # So many random starts that agree get them most of the time.
FUTILE = 10  # A kind's share is halved after so many attempts in a row that found nothing to try.
LEAST_TIME = 1e4  # That an attempt is charged.
RETRIES = 2  # New trees from where a local search failed.
FIRST_SHARE = 0.3  # Of the integers, that a neighbourhood frees.
SAME_DIGITS = 0.4  # Objectives are the same within eps to this power.
VIOLATION_GAIN = 0.9  # A violation must fall to this share.
PATIENCE, LEAST_PATIENCE = 2, 40  # Attempts without a new low after which a walk ends: for each integer, and more.
ITERATIONS, STALL_TIME, NEARLY = 60, 12, 1e-4  # Of a local search, unless it leads and its violation is under the last.
ROUGH_MU, ROUGH_GAP = 1e-4, 1e-3  # A relaxation ends at this share of its first barrier, and of its objective.
HITS, MISSES_PER_HIT, AFTER_HITS = 6, 2, 20  # A run stops so many attempts after enough random starts agree;
MOST_BARREN, BARREN_PER_INTEGER = 200, 20  # or after so many attempts without a gain,
FEWEST_BARREN, BARREN_OPERATIONS = 30, 6e9  # or fewer that took this much work.


class Walk(NamedTuple):
    """The best point since the walk began."""

    at: Expansion
    rank: Array  # (2,) its violation and objective
    pinned: Array  # (n,) bool: what was switched off there
    known: Array  # (KNOWN,) the marks of the last assignments that had a local search
    stale: Array  # () attempts since its last gain


class Attempt(NamedTuple):
    """The one under way."""

    kind: Array  # ()
    shape: Array  # () of its neighbourhood
    box: Array  # (2, n) that neighbourhood
    stage: Array  # ()
    retries: Array  # ()
    searched: Array  # () bool: it has come to a local search


class Ledger(NamedTuple):
    """What each kind has earned and cost."""

    reward: Array  # (KINDS,) gains, each older one counting for less
    cost: Array  # (KINDS,) time over share, less the least of them
    futile: Array  # (KINDS,) attempts in a row that came to no local search
    planning: Array  # () the time spent between local searches
    time: Array  # () when the attempt began
    gained_at: Array  # () and when the incumbent last gained
    barren: Array  # () attempts since then, without the futile ones
    attempts: Array  # ()


class Dives(NamedTuple):
    """All of this search."""

    walk: Walk
    attempt: Attempt
    ledger: Ledger
    last: Expansion  # the local search's last derivatives; its values are NaN until it has some
    linear: Linear
    costs: Array  # (2, n) pseudo-costs
    shares: Array  # (KINDS, SHAPES) of the integers, that a neighbourhood frees
    plans: Array  # ()


def start(task: Task) -> Dives:
    """Before any search."""
    n, dtype, pattern = task.n, task.dtype, task.pattern
    zero, kinds = full((), 0, dtype), full(KINDS, 0, dtype)
    shapes = n, pattern.rows.size, (pattern.thick.size, n), pattern.hessian.shape[1]
    nowhere = Expansion(task.home, full(1 + task.m, np.nan, dtype), Derivatives(*(full(s, 0, dtype) for s in shapes)))
    return Dives(
        Walk(nowhere, full(2, np.inf, dtype), full(n, False, bool), marks.none(), counter()),
        Attempt(counter(GENERATIONS), counter(), full((2, n), 0, dtype), counter(IDLE), counter(), constant(False)),
        Ledger(kinds, kinds, kinds, zero, zero, zero, counter(), counter()),
        nowhere,
        linear.start(task),
        full((2, n), np.nan, dtype),
        full((KINDS, neighbourhoods.SHAPES), FIRST_SHARE, dtype),
        counter(),
    )


def goal(dives: Dives) -> Array:
    """The objective that the attempt must be able to beat."""
    return jnp.where((dives.walk.rank[0] == 0) & (dives.attempt.kind != RANDOM), dives.walk.rank[1], jnp.inf)


def enough(dives: Dives, task: Task, local: interior_point.State) -> Array:
    """Whether to end a local search, of this presolved task, that would go on."""
    y, mu, relaxed = local.search.y, local.weights.mu, dives.attempt.stage != FIXED
    rough = (mu < ROUGH_MU * interior_point.first_mu(local)) & (mu * (task.n + task.m) < ROUGH_GAP * jnp.abs(y[0]))
    leading = ~relaxed & jnp.all(outside(y[1:], task.c_lower, task.c_upper) < NEARLY) & (y[0] < goal(dives))
    tired = ((local.iterations > ITERATIONS) & ~leading) | (local.stalled > STALL_TIME)
    return ~jnp.any(task.movable) | tired | (relaxed & rough)


def _rank(task: Task, y: Array) -> Array:
    violation = jnp.max(outside(y[1:], task.c_lower, task.c_upper), initial=0.0)
    return jnp.where(jnp.isfinite(y[0]) & (violation < jnp.inf), jnp.stack([violation, y[0]]), jnp.inf)


def review(dives: Dives, task: Task, x: Array, y: Array, pinned: Array, gained: Array) -> tuple[Dives, Array]:
    """Take in what has ended, at `x` and `y` if it was a local search, and say whether the attempt goes on."""
    walk, attempt, ledger, last = dives[:4]
    # A search's last step goes onto its limits, and may miss one by a hair.
    rank, before = _rank(task, y), _rank(task, last.y)
    rank = barrier(jnp.where((before[0] < rank[0]) | (before[0] == jnp.inf), before, rank))
    (violation, f), fixed, gap = rank, attempt.stage == FIXED, epsilon(y) ** SAME_DIGITS * jnp.abs(rank[1])
    feasible, was_feasible = fixed & (violation == 0), walk.rank[0] == 0
    lower = jnp.where(
        was_feasible, feasible & (f < walk.rank[1] - gap), fixed & (violation < VIOLATION_GAIN * walk.rank[0])
    )
    accepted = barrier(lower | (feasible & (f <= walk.rank[1] + gap)))
    earned = jnp.where(attempt.kind == GENERATIONS, gained, lower & was_feasible & (attempt.kind != INCUMBENT))
    hopeful = (attempt.stage == RELAXED) & (f < goal(dives))
    retry = fixed & ~feasible & (violation < jnp.inf) & (attempt.retries < RETRIES) & (attempt.kind <= NEXT)
    known = marks.added(walk.known, task, x)
    return dives._replace(
        walk=Walk(
            *tree_where(accepted, (last, rank, pinned), walk[:3]),
            jnp.where(fixed, known, walk.known),
            jnp.where(lower, 0, walk.stale),
        ),
        attempt=attempt._replace(retries=attempt.retries + retry),
        ledger=ledger._replace(
            reward=jnp.where(earned, REWARD_DECAY * ledger.reward + (attempt.kind == indices(KINDS)), ledger.reward),
            barren=jnp.where(gained, 0, ledger.barren),
        ),
        linear=linear.read(dives.linear, task, last),
    ), hopeful | retry


def _time(task: Task, incumbent: Incumbent) -> Array:
    """That which the model and the local searches have taken."""
    assert task.profile is not None
    points = (incumbent.evals - incumbent.jacobians * task.jacobian_cost).astype(task.dtype)
    return task.profile.operations * (points / task.profile.work + (incumbent.jacobians // 2).astype(task.dtype))


def _possible(task: Task) -> Array:
    """(KINDS,) the kinds that can take a turn."""
    possible = np.arange(KINDS) != OPENING
    possible[[BETTER, NEXT]], possible[TABU] = task.lattice.dense, task.lattice.dense and task.lattice.relaxable.all()
    return possible & ((indices(KINDS) != SHAKE) | jnp.any(task.movable))


def next_attempt(
    dives: Dives, task: Task, incumbent: Incumbent, gained: Array, hits: Array, owed: Array, lot: Array
) -> Dives:
    """Book the attempt that has ended, and choose the next one's kind. The generations may be `owed` a turn."""
    walk, attempt, ledger = dives[:3]
    own, time = attempt.kind == indices(KINDS), _time(task, incumbent) + ledger.planning
    real = attempt.searched | (attempt.kind == GENERATIONS)
    futile = jnp.where(own, jnp.where(real, 0.0, ledger.futile + 1), ledger.futile)
    shares = np.array(SHARES, task.dtype) + REWARD * (
        ledger.reward + (indices(KINDS) == RANDOM) * hits * (hits >= AGREEING)
    )
    # Late in a float32 run a short attempt is lost in rounding, and a kind that cost nothing would go on for ever.
    taken = jnp.maximum(time - ledger.time, LEAST_TIME)
    cost = ledger.cost + jnp.where(own, taken * (1 + futile / FUTILE) / shares, 0.0)
    cost -= jnp.min(jnp.where(_possible(task), cost, jnp.inf))
    spent = walk.stale > LEAST_PATIENCE + PATIENCE * jnp.sum(task.integers, dtype=jnp.int32)
    kind = jnp.where(owed, GENERATIONS, argmin(jnp.where(_possible(task), cost, jnp.inf)))
    kind = jnp.where((spent | (walk.rank[0] == jnp.inf) | (ledger.attempts == 1)) & (kind != GENERATIONS), RANDOM, kind)
    kind = jnp.where((attempt.kind == GENERATIONS) & gained & (incumbent.f_best < jnp.inf), INCUMBENT, kind)
    kind = jnp.where((ledger.attempts == 0) & (incumbent.evals == 0), OPENING, kind)
    anew = spent & (kind == RANDOM)
    return dives._replace(
        walk=walk._replace(
            rank=jnp.where(anew, jnp.inf, walk.rank),
            known=jnp.where(anew, 0, walk.known),
            stale=jnp.where(anew, 0, walk.stale + real),
        ),
        attempt=attempt._replace(
            kind=kind, shape=index(lot, neighbourhoods.SHAPES), retries=jnp.int32(0), searched=jnp.zeros((), bool)
        ),
        ledger=ledger._replace(
            cost=cost,
            futile=futile,
            time=time,
            gained_at=jnp.where(ledger.barren == 0, time, ledger.gained_at),
            barren=ledger.barren + real,
            attempts=ledger.attempts + 1,
        ),
    )


def converged(ledger: Ledger, task: Task, hits: Array, misses: Array) -> Array:
    """The rule by which a run with no budget stops. Unless starts agree, it waits as long as its last gain took."""
    waited, most = ledger.time - ledger.gained_at, MOST_BARREN + BARREN_PER_INTEGER * jnp.sum(task.integers)
    barren = (ledger.barren >= most) | ((ledger.barren >= FEWEST_BARREN) & (waited >= BARREN_OPERATIONS))
    agreed = (hits >= HITS) & (MISSES_PER_HIT * hits >= misses) & (ledger.barren >= AFTER_HITS)
    return task.self_stop & (agreed | (barren & (waited >= ledger.gained_at)))
