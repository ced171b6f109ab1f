"""Where an attempt of `diving` makes its next local search: of a relaxation, or with the integers assigned.

    neighbourhood -> [relaxation] -> tree, or tabu search -> rounding, if that found no leaf -> presolve

An assignment that the linear rows rule out gets no local search.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..arrays import barrier, epsilon, indices, tree_where, when
from ..discrete import linear, neighbourhoods, presolve, propagation, quadratic, tabu, tree, visited
from ..discrete.presolve import Reduced
from ..discrete.propagation import Domain, Rows
from ..discrete.unit_steps import unit_steps
from ..incumbent import BEST, Incumbent
from ..local.protocol import Start
from ..random import Draw
from ..task import Task, sample
from . import attempts
from .attempts import (
    BETTER,
    DIVE,
    ELSEWHERE,
    FIXED,
    IDLE,
    INCUMBENT,
    MOVE,
    NEXT,
    OPENING,
    RANDOM,
    RELAXED,
    SHAKE,
    TABU,
    Dives,
)

# Tuned by trial.
SHARE_RATE, SHARE_RANGE = 0.15, (0.01, 2.0)  # Of a neighbourhood, which grows while it is easily searched in vain.
EFFORT, EFFORT_PER_VARIABLE = 1_000, 10  # A tree's steps;
PATIENT = 8.0  # times this while nothing is feasible;
LONGEST_TREE, ROOT_STEPS = 1e9, 4  # but no more than this work, if that leaves so many steps a variable.
RIDGE_DIGITS = 0.4, 0.15  # A model's ridge is eps to a power between these, mostly near the first.
FEWEST_MOVES, MOVES_PER_VARIABLE = 4, 32  # Of tabu search: the few suit a model that is not quadratic.
IN_BASIN, SCATTERED = 0.5, 0.7  # How often a search keeps near its start; and what was off starts anywhere.
# Measured on a CPU, in operations: a step of a tree, a round of propagation, and what each plan costs in those.
STEP_FIXED, STEP_ENTRY, ROUND_FIXED, ROUND_ENTRY, MODEL_STEPS, PLAN_ROUNDS = 4e3, 0.3, 3e3, 10, 20, 20

SPARE_DRAWS = 6  # Random numbers besides two a variable.


class _Uniforms(NamedTuple):
    """What each of the spare random numbers decides. The first is `diving`'s."""

    shape: Array
    size: Array
    depth: Array
    basin: Array
    move: Array
    scatter: Array


class _Plan(NamedTuple):
    """What the parts of one plan share."""

    rows: Rows
    root: Array  # (2, n) what the rows leave of the task's box
    going_on: Array  # () bool: the attempt has made a local search already
    each: Draw  # (n,)
    more: Draw  # (n,)
    uniforms: _Uniforms


def _neighbourhood(dives: Dives, task: Task, plan: _Plan, base: Array, wanted: Array) -> Domain:
    """The box in which the attempt looks."""
    (kind, shape, box, *_), root, integer = dives.attempt, plan.root, task.integers
    share, uniforms = dives.shares[kind, shape] * (0.5 + plan.uniforms.size), jnp.stack(plan.more[:2])
    free = neighbourhoods.freed(shape, share, plan.rows, integer & (root[0] < root[1]), base > root[0], uniforms)
    free = (task.relaxation.relaxable & ((kind == RANDOM) | free)) | (kind == MOVE) | (kind == TABU)
    new = jnp.where(integer & ~free, base, root)
    found = propagation.propagate(plan.rows, integer, new, wanted & ~plan.going_on & (kind != ELSEWHERE))
    return barrier(found._replace(box=jnp.where(plan.going_on, box, found.box)))


def _branched(dives: Dives, task: Task, plan: _Plan, box: Array, wanted: Array) -> tuple[tree.Answer, Array]:
    """What a tree finds on the model of the local search's end, or else of the walk's point; and the work."""
    (walk, attempt), n, uniforms, zero = dives[:2], task.n, plan.uniforms, jnp.zeros((), task.dtype)
    none = tree.Answer(box[0], zero + jnp.inf, dives.costs, zero, jnp.zeros((), bool))
    if not task.relaxation.dense:
        return none, zero
    step = STEP_FIXED + STEP_ENTRY * n * (5 * n + task.m)

    def branch() -> tree.Answer:
        at, eased = (
            tree_where(plan.going_on, dives.last, walk.at),
            presolve.reduced(task, plan.rows, plan.root, box).box,
        )
        ridge = epsilon(box) ** (RIDGE_DIGITS[0] + (RIDGE_DIGITS[1] - RIDGE_DIGITS[0]) * uniforms.depth**3)
        model = quadratic.whitened(
            task, at, eased, presolve.narrowed(task, plan.root).around(at.x).width, ridge, wanted
        )
        patience = jnp.stack([zero + 1, jnp.where(walk.rank[0] > 0, PATIENT, zero + 1)])
        effort = (EFFORT + EFFORT_PER_VARIABLE * n) * patience
        request = tree.Request(
            box=eased,
            cutoff=jnp.where(attempt.kind == BETTER, attempts.goal(dives), jnp.inf),
            uniforms=jnp.stack(plan.each[:2]),
            # A random start may come to what is known: that is how a run learns that it can stop.
            known=jnp.where((attempt.kind == RANDOM) & (attempt.stage == RELAXED), 0, walk.known),
            effort=jnp.minimum(effort, max(LONGEST_TREE / step, ROOT_STEPS * n)),
        )
        return tree.search(model, plan.rows, task, request, dives.costs, wanted)

    answer = when(wanted, branch, none)
    return answer, jnp.where(wanted, step * (answer.steps + MODEL_STEPS), 0.0)


def _tabu(dives: Dives, task: Task, plan: _Plan, wanted: Array) -> tuple[Array, Array, Array]:
    """Tabu search's point, whether it found one, and the work."""
    n, pattern = task.n, task.pattern
    moves = jnp.where(
        wanted, FEWEST_MOVES * (MOVES_PER_VARIABLE * n / FEWEST_MOVES) ** jnp.sqrt(plan.uniforms.depth), 0.0
    )
    x, f = tabu.search(task, dives.walk.at, plan.root, dives.walk.known, plan.each, moves.astype(jnp.int32))
    return x, f < jnp.inf, moves * (STEP_FIXED + ROUND_ENTRY * (pattern.rows.size + (1 + pattern.dense.size) * n))


def _resized(dives: Dives, answer: tree.Answer, branched: Array, going_on: Array) -> Array:
    """The neighbourhoods' shares. A dive's settles where half of the relaxations leave hope."""
    (kind, shape, _, stage, *_), leaf = dives.attempt, answer.f < jnp.inf
    grow, shrink = answer.exhausted & ~leaf, ~answer.exhausted | (leaf & (kind != BETTER))
    change = jnp.where(branched & ~going_on, grow.astype(answer.f.dtype) - shrink, 0.0)
    change = jnp.where(kind == DIVE, jnp.where(going_on, -(stage == RELAXED).astype(change.dtype), 0.5), change)
    own = (indices(attempts.KINDS)[:, None] == kind) & (indices(neighbourhoods.SHAPES) == shape)
    return jnp.clip(jnp.where(own, dives.shares * jnp.exp(SHARE_RATE * change), dives.shares), *SHARE_RANGE)


def _start(dives: Dives, task: Task, plan: _Plan, reduced: Reduced, target: Array, uniforms: Array) -> Start:
    """The `target`, with some of its variables drawn anew: one that was off may be at a cusp of its cost."""
    kind, each = dives.attempt.kind, plan.each
    anywhere = sample(presolve.narrowed(task, reduced.box)._replace(integer=None), each.fine)
    scatter = dives.walk.pinned & ((kind == MOVE) | (kind == DIVE)) & (plan.uniforms.scatter < SCATTERED)
    scatter = ~plan.going_on & (scatter | (kind == RANDOM) | ((kind == SHAKE) & (each.second < plan.uniforms.scatter)))
    modelled = plan.going_on | (kind == BETTER) | (kind == NEXT) | (kind == INCUMBENT)
    in_basin = modelled | ((kind != RANDOM) & (plan.uniforms.basin < IN_BASIN))
    return Start(jnp.clip(jnp.where(scatter, anywhere, target), *reduced.box), jnp.int32(0), in_basin, uniforms)


def plan(
    dives: Dives, task: Task, incumbent: Incumbent, going_on: Array, numbers: Draw, wanted: Array
) -> tuple[Dives, Reduced, Start, Array]:
    """The attempt's next `stage`, its local search, and the operations spent on planning it.

    Unless that is `wanted`, the rest of a batch does not wait.
    """
    n, integer, attempt, kind = task.n, task.integers, dives.attempt, dives.attempt.kind
    rows, uniforms = linear.rows(dives.linear, task), _Uniforms(*barrier(numbers.first[2 * n :]))
    root = propagation.propagate(rows, integer, jnp.stack([task.lower, task.upper]), wanted).box
    plan = _Plan(rows, root, going_on, numbers.part(slice(n)), numbers.part(slice(n, 2 * n)), uniforms)
    anywhere = sample(presolve.narrowed(task, root), plan.each.fine)
    base = jnp.where(kind == INCUMBENT, incumbent.x[BEST], jnp.where(kind == RANDOM, anywhere, dives.walk.at.x))
    base = jnp.where(kind == OPENING, task.given_or(anywhere), base)
    box, empty, rounds = _neighbourhood(dives, task, plan, base, wanted)

    branching = wanted & ~empty & (going_on | (kind == BETTER) | (kind == NEXT))
    answer, work = _branched(dives, task, plan, box, branching)
    x, leaf = answer.x, answer.f < jnp.inf
    if task.relaxation.dense and task.relaxation.relaxable.all():
        own, found, more = _tabu(dives, task, plan, wanted & (kind == TABU))
        x, leaf, work = jnp.where(found, own, x), leaf | found, work + more
    moved = unit_steps(task._replace(lower=root[0], upper=root[1]), base, plan.more, uniforms.move)
    target = barrier(jnp.where(leaf, x, jnp.where(going_on, dives.last.x, jnp.where(kind == MOVE, moved, base))))

    relaxing = ~going_on & ~empty & (kind <= DIVE) & jnp.any(integer & (box[0] < box[1]))
    direct = (kind == MOVE) | (kind == SHAKE) | (kind == INCUMBENT) | ((kind == RANDOM) & ~relaxing)
    fixing = wanted & ~empty & (leaf | jnp.where(going_on, attempt.stage == RELAXED, direct))
    held = jnp.where(integer & (leaf | (kind == SHAKE) | (kind == INCUMBENT)), target, box)
    order = propagation.order(root, jnp.where(kind == MOVE, base, target), target, plan.each.second)
    assigned = propagation.rounded(rows, integer, held, target, order, fixing)
    fixing &= ~assigned.empty & ((kind != MOVE) | ~visited.has(dives.walk.known, task, assigned.box[0]))

    # The opening search only evaluates a point, for its derivatives, unless that is the user's.
    opening = jnp.where(integer | jnp.isnan(task.given_or(base + jnp.nan)), base, root)
    final = jnp.where(kind == OPENING, opening, jnp.where(fixing, assigned.box, box))
    reduced = presolve.reduced(task, rows, root, final)
    stage = jnp.where(fixing | (kind == OPENING), FIXED, jnp.where(relaxing, RELAXED, jnp.int32(IDLE)))
    work += (rounds + assigned.rounds + PLAN_ROUNDS).astype(task.dtype) * (ROUND_FIXED + ROUND_ENTRY * rows.row.size)
    planned = dives._replace(
        attempt=attempt._replace(box=box, stage=stage, searched=attempt.searched | (stage != IDLE)),
        last=dives.last._replace(y=jnp.full_like(dives.last.y, jnp.nan)),
        costs=answer.costs,
        shares=_resized(dives, answer, branching, going_on),
        plans=dives.plans + 1,
    )
    return planned, reduced, _start(dives, task, plan, reduced, target, numbers.second[-2:]), work
