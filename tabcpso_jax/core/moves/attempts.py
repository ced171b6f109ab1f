"""The attempts that `diving` makes, and the walk over assignments of the integers that they move.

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
    OPENING    the first point, for its derivatives
    ELSEWHERE  no attempt: the turn is the generations', or another move's
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..arrays import barrier, constant, counter, epsilon, full, tree_where
from ..discrete import linear, neighbourhoods, visited
from ..discrete.linear import Linear
from ..discrete.quadratic import Expansion
from ..local import interior_point
from ..local.sparse import Derivatives
from ..task import Task
from ..violation import outside, rank

KINDS = 10
RANDOM, DIVE, BETTER, NEXT, MOVE, SHAKE, INCUMBENT, TABU, OPENING, ELSEWHERE = range(KINDS)
IDLE, RELAXED, FIXED = range(3)  # Which local search an attempt is making.

# Tuned by trial.
RETRIES = 2  # New trees from where a local search failed.
FIRST_SHARE = 0.3  # Of the integers, that a neighbourhood frees.
SAME_DIGITS = 0.4  # Objectives are the same within eps to this power.
VIOLATION_GAIN = 0.9  # A violation must fall to this share.
ITERATIONS, STALL_TIME, NEARLY = 60, 12, 1e-4  # Of a local search, unless it leads and its violation is under the last.
ROUGH_MU, ROUGH_GAP = 1e-4, 1e-3  # A relaxation ends at this share of its first barrier, and of its objective.


class Walk(NamedTuple):
    """The best point since the walk began."""

    at: Expansion
    rank: Array  # (2,) its violation and objective
    pinned: Array  # (n,) bool: what was switched off there
    known: Array  # (KNOWN,) the hashes of the last assignments that had a local search
    stalled: Array  # () attempts since its last gain


class Attempt(NamedTuple):
    """The one under way."""

    kind: Array  # ()
    shape: Array  # () of its neighbourhood
    box: Array  # (2, n) that neighbourhood
    stage: Array  # ()
    retries: Array  # ()
    searched: Array  # () bool: it has come to a local search


class Dives(NamedTuple):
    """All of this search."""

    walk: Walk
    attempt: Attempt
    begun: Array  # () attempts so far
    last: Expansion  # the local search's last derivatives; its values are NaN until it has some
    linear: Linear
    costs: Array  # (2, n) pseudo-costs
    shares: Array  # (KINDS, SHAPES) of the integers, that a neighbourhood frees
    plans: Array  # ()


def start(task: Task) -> Dives:
    """Before any search."""
    n, dtype, pattern = task.n, task.dtype, task.pattern
    shapes = n, pattern.rows.size, (pattern.dense.size, n), pattern.hessian.shape[1]
    nowhere = Expansion(task.home, full(1 + task.m, np.nan, dtype), Derivatives(*(full(s, 0, dtype) for s in shapes)))
    return Dives(
        Walk(nowhere, full(2, np.inf, dtype), full(n, False, bool), visited.none(), counter()),
        Attempt(counter(ELSEWHERE), counter(), full((2, n), 0, dtype), counter(IDLE), counter(), constant(False)),
        counter(),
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


def review(dives: Dives, task: Task, x: Array, y: Array, pinned: Array) -> tuple[Dives, Array]:
    """Take in a local search that has ended at `x` and `y`. Say whether the attempt goes on."""
    walk, attempt, last = dives.walk, dives.attempt, dives.last
    # A search's last step goes onto its limits, and may miss one by a hair.
    end, before = jnp.stack(rank(task, y)), jnp.stack(rank(task, last.y))
    end = barrier(jnp.where((before[0] < end[0]) | (before[0] == jnp.inf), before, end))
    (violation, f), fixed, gap = end, attempt.stage == FIXED, epsilon(y) ** SAME_DIGITS * jnp.abs(end[1])
    feasible, was_feasible = fixed & (violation == 0), walk.rank[0] == 0
    lower = jnp.where(
        was_feasible, feasible & (f < walk.rank[1] - gap), fixed & (violation < VIOLATION_GAIN * walk.rank[0])
    )
    accepted = barrier(lower | (feasible & (f <= walk.rank[1] + gap)))
    hopeful = (attempt.stage == RELAXED) & (f < goal(dives))
    retry = fixed & ~feasible & (violation < jnp.inf) & (attempt.retries < RETRIES) & (attempt.kind <= NEXT)
    known = visited.added(walk.known, task, x)
    return (
        dives._replace(
            walk=Walk(
                *tree_where(accepted, (last, end, pinned), walk[:3]),
                jnp.where(fixed, known, walk.known),
                jnp.where(lower, 0, walk.stalled),
            ),
            attempt=attempt._replace(retries=attempt.retries + retry),
            linear=linear.read(dives.linear, task, last),
        ),
        hopeful | retry,
    )
