"""One run's search of a front, as a table of one step: a generation of children from the two archives.

As in the paper there are two stages. In the first `arc_s` all but ignores the constraints, and in the second
its epsilon shrinks, which pulls it back to the feasible ground that it has passed (Fan and others, 2019).
Then they begin again.

A child is its parent plus a difference of two members, or a mixture of two members; some of its variables then take a
step of any scale. Mates are mostly the parent's neighbours on the front, as in MOEA/D (Zhang and Li, 2007).
"""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..arrays import argmin, barrier, constant, counter, full, indices, inlined, take
from ..discrete.unit_steps import unit_steps
from ..method import Method
from ..random import Draw, draw, index, words
from ..steps import DONE, GENERATION, Query, Step, numpy_rules
from ..tabc.archives import CAPACITY
from ..task import Task, project, sample
from ..violation import overshoot
from . import ranking
from .ranking import Frame, Members

# Tuned by trial.
STAGE, SHRINK = 75, 0.9  # Generations of a stage; and what each of the second does to epsilon.
FROM_SECOND, ANY_MATE, TOURNAMENT = 0.6, 0.3, 8  # Shares of the parents and the mates; and entrants for a neighbour.
DIFFERENCE, LEAST_F, MOST_F = 0.5, 0.3, 0.9  # The share of the children that add one, and its range of factors.
MUTATED, AFRESH, DECADES = 0.5, 0.3, 3.0  # Variables that take a step; the share of those drawn anew; and the scales.
UNIT_STEPS = 0.3  # The share of the children that step their integers.
SPARE_DRAWS = 4 + 2 * TOURNAMENT  # Random words a child, besides two a variable.
MOST_LOGGED, LOG_NUMBERS = 20, 2_000_000  # Generations in the log, unless it would hold more numbers.


class Run(NamedTuple):
    """A run's whole state."""

    stream: Array
    phase: Array
    generation: Array  # () so far
    until: Array  # () the generation after which it waits for the host to read its `log`
    children: Array  # (n, particles) to be evaluated next
    archives: Members
    frame: Frame
    epsilon: Array  # ()
    weight: Array  # (m,) of each constraint's violation
    log: Array  # (generations, n + k + m, particles) the last children and their values, in a ring


class FrontStep(Step):
    """A row of a table whose runs have no incumbent."""

    def tell(self, task: Task, run: Any, query: Query | None, answer: Any) -> Any:
        """The run after this step."""
        with numpy_rules(), inlined():
            return self.tell_fn(task, run, query, answer)


def members(task: Task, weight: Any, x: Any, y: Any, xp: Any = jnp) -> Members:
    """The columns of `x`, with the values `y`. `xp` is NumPy or `jax.numpy`."""
    k = len(y) - task.m
    v = xp.sum(xp.maximum(overshoot(task.columns, y[k - 1 :], xp), 0.0) * weight[:, None], axis=0)
    usable = xp.all(xp.isfinite(y[:k]), axis=0) & xp.isfinite(v)
    return Members(x, xp.where(usable, y[:k], 0.0), xp.where(usable, v, xp.inf))


def start(task: Task, particles: int, spread: np.ndarray) -> Run:
    """A run with empty archives, and no children or seed yet. `spread` is how much each value varies in the box."""
    k, dtype, rows = spread.size - task.m, task.dtype, task.n + spread.size
    span = constant(np.tile(spread[:k, None], (2, 1, 1)), dtype)
    return Run(
        stream=full(2, 0, np.uint32),
        phase=counter(DONE),
        generation=counter(),
        until=counter(),
        children=full((task.n, particles), 0, dtype),
        archives=ranking.empty(task, k),
        frame=Frame(0 * span, span),
        epsilon=full((), ranking.FAR, dtype),
        weight=constant(1 / spread[k:], dtype),
        log=full((int(np.clip(LOG_NUMBERS // (rows * particles), 1, MOST_LOGGED)), rows, particles), 0, dtype),
    )


def _parents(run: Run, numbers: Draw) -> Array:
    """(3, particles) the slots of each child's parent and of its two mates. An archive's members come first in it."""
    held = jnp.sum((run.archives.v < jnp.inf).reshape(2, CAPACITY), axis=1, dtype=jnp.int32)
    second = numbers.second[: 1 + 2 * TOURNAMENT] < FROM_SECOND
    drawn = numbers.first[: 1 + 2 * TOURNAMENT] * jnp.where(second, held[1], held[0])
    drawn = barrier(drawn.astype(jnp.int32) + jnp.where(second, jnp.int32(CAPACITY), 0))
    f = jnp.maximum(run.frame.scaled(run.archives.f)[0], 0.0) + ranking.LEAST_WEIGHT
    place = take(barrier(f / jnp.sum(f, axis=0)), drawn)
    parent, entrants = drawn[0], drawn[1:].reshape(2, TOURNAMENT, -1)
    apart = jnp.sum((place[:, 1:] - place[:, :1]) ** 2, axis=0).reshape(entrants.shape)
    apart = jnp.where(numbers.first[-1] < ANY_MATE, 0.0, apart)
    nearest = barrier(argmin(apart, 1))[:, None] == indices(TOURNAMENT)[:, None]
    return barrier(jnp.concatenate([parent[None], jnp.sum(jnp.where(nearest, entrants, 0), axis=1, dtype=jnp.int32)]))


def _children(run: Run, task: Task) -> Array:
    (n, size), box = run.children.shape, task.columns
    numbers = draw(words(run.stream, run.generation, (2 * n + SPARE_DRAWS, size)), task.dtype)
    crossing, mutating, spare = numbers.part(slice(n)), numbers.part(slice(n, 2 * n)), numbers.part(slice(2 * n, None))
    x, first, second = barrier(take(run.archives.x, _parents(run, spare))).swapaxes(0, 1)
    kind, factor, rate, scale = spare.first[-2], spare.second[-2], spare.first[-3], spare.second[-3]
    moved = x + (LEAST_F + (MOST_F - LEAST_F) * factor) * (first - second)
    crossed = (crossing.first < rate) | (indices(n)[:, None] == index(spare.second[-1], n))
    child = jnp.where(
        kind < DIFFERENCE, jnp.where(crossed | (kind < DIFFERENCE / 2), moved, x), jnp.where(crossed, first, x)
    )
    afresh = sample(box, mutating.second)
    stepped = child + (2 * mutating.second - 1) * box.around(child).width * jnp.exp(-DECADES * np.log(10) * scale)
    # A child that would be its parent over again is a wasted call.
    chance = jnp.where(barrier(jnp.all(child == x, axis=0)), 2.0, MUTATED).astype(x.dtype) / max(n, 2)
    child = jnp.where(mutating.first < chance, jnp.where(mutating.first < AFRESH * chance, afresh, stepped), child)
    if box.integer is not None:
        child = jnp.where(box.integer, jnp.floor(child + crossing.second), child)
        child = jnp.where(kind > 1 - UNIT_STEPS, unit_steps(box, x, crossing, rate), child)
    return project(box, jnp.where(run.archives.v[0] < jnp.inf, child, afresh))


def _tell(method: Method, task: Task, run: Run, _: Query, y: Array) -> Run:
    new = members(task, run.weight, run.children, y)
    archives, frame = ranking.pruned(run.archives, new, run.epsilon, run.frame, method.parts)
    generation, entry = run.generation + 1, jnp.concatenate([run.children, y])
    worst = jnp.max(jnp.where(archives.v < jnp.inf, archives.v, 0.0)[CAPACITY:])
    pushing = generation % (2 * STAGE) < STAGE
    run = run._replace(
        phase=jnp.where(generation < run.until, jnp.int32(GENERATION), DONE),
        generation=generation,
        archives=barrier(archives),
        frame=frame,
        epsilon=jnp.where(pushing, ranking.FAR, SHRINK * jnp.minimum(run.epsilon, worst)),
        log=jax.lax.dynamic_update_index_in_dim(run.log, entry, run.generation % len(run.log), 0),
    )
    return run._replace(children=_children(run, task))


def _ask(_: Task, run: Run) -> Query:
    return Query(run.children)


def table(method: Method) -> list[Step]:
    """The steps."""
    return [FrontStep(GENERATION, _ask, functools.partial(_tell, method), 1)]
