"""Branch and bound on the quadratic model, cut short: it finds good points and proves nothing.

It dives, with the linear rows propagated at each node, and branches by pseudo-costs (Bénichou et al., 1971). The
other child of each node waits in a small pool with its parent's basis. When the pool is full the worst is forgotten.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..arrays import argmin, barrier, epsilon, indices, inlined, tree_where
from ..task import Task
from . import active_set, visited
from .active_set import Basis
from .propagation import Rows, propagate
from .quadratic import Whitened

# Tuned by trial.
MOST_OPEN, FEWEST_OPEN, POOL_ENTRIES = 32, 8, 2**20  # Nodes in the pool, and the numbers that their bases may take.
WHOLE_DIGITS = 0.35  # A value is whole within eps to this power.
GAP_DIGITS = 0.4  # A leaf must be better by eps to this power, of the objective's size.
UP_FROM, UP_RANGE = 0.1, 0.5  # A dive goes up from a fraction in this range: "on" settles more than "off".
NODE_STEPS, ROUND_STEPS = 3, 0.5  # What a node and a round of propagation cost, in steps of the active-set method.
LEAST_COST, DEAD_END, MEMORY = 1e-3, 3.0, 0.75  # Of the mean pseudo-cost; what an empty child counts as; and its decay.


class Request(NamedTuple):
    """What to look for."""

    box: Array  # (2, n)
    cutoff: Array  # () a leaf must be under this
    uniforms: Array  # (2, n) random numbers in (0, 1), which make this tree differ from others
    known: Array  # (k,) the hashes of assignments that are not wanted again
    effort: Array  # (2,) steps that it may take once it has a leaf or a cutoff, and before


class Answer(NamedTuple):
    """What was found."""

    x: Array  # (n,) the best leaf
    f: Array  # () the model's value there; infinite if there was none
    costs: Array  # (2, n) pseudo-costs of a unit down and up; NaN where there are none yet
    steps: Array  # () taken
    exhausted: Array  # () bool: no open node was left


class _Node(NamedTuple):
    basis: Basis  # its parent's
    box: Array
    bound: Array  # () its parent's objective
    branch: Array  # () the variable, plus n if it went up
    distance: Array  # () that it went; 0 teaches nothing


class _Search(NamedTuple):
    node: _Node
    pool: _Node
    rank: Array  # (pool,) lowest first; infinite for an empty place
    answer: Answer


class _Split(NamedTuple):
    """How a node would branch."""

    variable: Array  # ()
    value: Array  # () between its children
    up: Array  # () bool: which goes first
    distances: Array  # (2,) down and up
    rise: Array  # () how much worse than the node the other child's best leaf may be
    possible: Array  # () bool
    leaf: Array  # () bool: the node's point is whole, and new


def pool_size(n: int) -> int:
    """How many open nodes are kept, each with a basis of n by n."""
    return min(max(POOL_ENTRIES // n**2, FEWEST_OPEN), MOST_OPEN)


def _taught(costs: Array, mean: Array, node: _Node, bound: Array, alive: Array) -> Array:
    """The pseudo-costs, after a node's `bound` has shown what its branch cost."""
    seen = jnp.where(bound < jnp.inf, jnp.maximum(bound - node.bound, 0) / node.distance, DEAD_END * mean)
    # A dead end has no scale of its own, so it counts only once something else has.
    own = (indices(costs.size).reshape(costs.shape) == node.branch) & (node.distance > 0) & (alive | jnp.any(costs > 0))
    return barrier(jnp.where(own, jnp.where(jnp.isnan(costs), seen, MEMORY * costs + (1 - MEMORY) * seen), costs))


def _split(task: Task, request: Request, box: Array, x: Array, costs: Array) -> _Split:
    """On the variable whose two children promise the most rise, by the product rule."""
    whole, loose, uniforms = jnp.round(x), task.integers & (box[0] < box[1]), request.uniforms
    fractional = loose & (jnp.abs(x - whole) > epsilon(x) ** WHOLE_DIGITS)
    # A leaf that is known already is split too, and the child that does not hold it goes first.
    known = ~jnp.any(fractional) & visited.has(request.known, task, whole)
    inward = (whole == box[0]) | ((whole < box[1]) & (uniforms[1] < 0.5))
    x = jnp.where(known, jnp.where(inward, whole + 0.5, whole - 0.5), x)
    distances = jnp.stack([x - jnp.floor(x), jnp.floor(x) + 1 - x])
    rises, candidates = distances * costs, jnp.where(known, loose, fractional)
    score = jnp.where(known, 1 + (whole > request.box[0]).astype(x.dtype), rises[0] * rises[1]) * (0.5 + uniforms[0])
    variable = barrier(argmin(jnp.where(candidates, -score, jnp.inf)))
    up = distances[0] > UP_FROM + UP_RANGE * uniforms[1]
    up, least = jnp.where(known, inward, up)[variable], jnp.where(fractional, jnp.min(rises, axis=0), 0.0)
    rise = jnp.sum(least) + jnp.where(known, 0.0, (jnp.where(up, rises[0], rises[1]) - least)[variable])
    own = jnp.where(known, 0.0, distances[:, variable])
    return barrier(_Split(variable, x[variable], up, own, rise, jnp.any(candidates), ~jnp.any(fractional) & ~known))


def _child(basis: Basis, box: Array, bound: Array, split: _Split, up: Array) -> _Node:
    n, side = box.shape[1], up.astype(jnp.int32)
    cut = (indices(n) == split.variable) & (indices(2)[:, None] != side)
    box = jnp.where(cut, jnp.floor(split.value) + side.astype(box.dtype), box)
    return _Node(basis, box, bound, split.variable + n * side, split.distances[side])


def search(model: Whitened, rows: Rows, task: Task, request: Request, costs: Array, wanted: Array) -> Answer:
    """The best leaf that this much effort finds. Unless it is `wanted`, the rest of a batch does not wait."""
    n, m, integer, dtype = task.n, task.m, task.integers, task.dtype
    size = pool_size(n)
    per_norm, unlimited = jnp.where(model.norm > 0, 1 / model.norm, 0.0), np.array([[-np.inf], [np.inf]], dtype)

    def bounded(answer: Answer) -> Array:
        return jnp.minimum(answer.f, request.cutoff) < jnp.inf

    def steps_left(answer: Answer) -> Array:
        return jnp.where(
            wanted & ~answer.exhausted, request.effort[1 - bounded(answer).astype(jnp.int32)] - answer.steps, 0.0
        )

    def cutoff(answer: Answer) -> Array:
        best = jnp.minimum(answer.f, request.cutoff)
        best = jnp.where(bounded(answer), best - epsilon(best) ** GAP_DIGITS * jnp.abs(best), best)
        return jnp.minimum(best - model.constant, model.ceiling)

    def step(state: _Search) -> _Search:
        node, pool, rank, before = state
        box, empty, rounds = propagate(rows, integer, node.box, going := steps_left(before) > 0)
        limits = jnp.concatenate([model.limits, jnp.where(integer, box, request.box)], axis=1) - model.origin
        low, high = barrier(jnp.where(per_norm > 0, limits * per_norm, unlimited))
        most = jnp.where(going & ~empty, steps_left(before) + n, 0).astype(jnp.int32)
        basis, values, bound, steps = active_set.solve(model.programme, node.basis, low, high, cutoff(before), most)
        bound = jnp.where(empty | (bound >= model.ceiling), jnp.inf, bound)
        alive, x = barrier((bound < cutoff(before), jnp.clip(model.origin[m:] + values[m:] * model.norm[m:], *box)))

        mean = jnp.where((mean := jnp.nanmean(before.costs)) > 0, mean, 1.0)
        costs = _taught(before.costs, mean, node, bound, alive)
        split = _split(task, request, box, x, jnp.maximum(jnp.where(jnp.isnan(costs), mean, costs), LEAST_COST * mean))
        splits, found = alive & split.possible, alive & split.leaf
        answer = before._replace(
            x=jnp.where(found, jnp.where(integer, jnp.round(x) + 0.0, x), before.x),
            f=jnp.where(found, bound + model.constant, before.f),
            costs=costs,
            steps=before.steps + NODE_STEPS + steps.astype(dtype) + ROUND_STEPS * rounds.astype(dtype),
        )

        # Until something bounds the search the latest node goes first, and from then on the most promising.
        rank = jnp.where(found & ~bounded(before) & (rank < jnp.inf), pool.bound, rank)
        place = barrier(argmin(-(rank := jnp.where(pool.bound < cutoff(answer), rank, jnp.inf))))
        own = jnp.where(splits, jnp.where(bounded(answer), bound + split.rise, -answer.steps), jnp.inf)
        rank, other = jnp.where(indices(size) == place, own, rank), _child(basis, box, bound, split, ~split.up)
        # The next basis is always read from the pool after it is written, so that XLA changes the pool in place.
        pool = jax.tree.map(lambda leaves, leaf: leaves.at[place].set(leaf), pool, other)
        following = barrier(jnp.where(splits, place, argmin(rank)))
        waiting = jax.tree.map(lambda leaves: leaves[following], pool)
        node = tree_where(splits, _child(waiting.basis, box, bound, split, split.up), waiting)
        answer = answer._replace(exhausted=rank[following] == jnp.inf)
        return _Search(node, pool, jnp.where(~splits & (indices(size) == following), jnp.inf, rank), answer)

    zero = jnp.zeros((), dtype)
    root = _Node(active_set.unconstrained(model.programme), request.box, zero, jnp.int32(0), zero)
    pool = jax.tree.map(lambda leaf: jnp.zeros((size, *leaf.shape), leaf.dtype), root)
    first = _Search(
        root, pool, jnp.full(size, jnp.inf, dtype), Answer(root.box[0], zero + jnp.inf, costs, zero, zero > 0)
    )
    with inlined(False):
        return jax.lax.while_loop(lambda state: steps_left(state.answer) > 0, step, first).answer
