"""Multistart beside a population, for a small model or one that is not traced. A local search starts from

    RANDOM      anywhere in the box
    RELAXED     the same, but the search ignores the constraints at first
    ELITE       one of the best members of the population
    INCUMBENT   the best point
    HOP         that point with a variable moved, as in basin hopping
    CROSSOVER   that point with variables from a good member

Local search has a quota beside the generations, which it uses only while multistart does not yet suffice.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..arrays import argmin, barrier, indices, take, vecmat
from ..de.population import Population, best_of, fitness
from ..discrete.unit_steps import unit_steps
from ..hybrid.move import OTHER, Credit, Opening, Turn
from ..hybrid.operators import Rates
from ..hybrid.schedule import ANYWHERE, AT_BEST, GENERATIONS, NEAR, NONE
from ..hybrid.state import State
from ..incumbent import BEST, Incumbent
from ..local.protocol import Start
from ..method import Method
from ..random import Draw, index
from ..task import Task, project, sample
from . import linear_rows
from .generations import SPARE_DRAWS, Generations

KINDS = 6
RANDOM, RELAXED, ELITE, INCUMBENT, HOP, CROSSOVER = range(KINDS)

# Tuned by trial.
SHARES = (3.0, 2.0, 1.0, 0.2, 1.0, 6.0)  # Of the local searches' evaluations, before any gain.
RULED_SHARES = (2.0, 0.3, 0.5, 0.2, 9.0, 2.0)  # The same where linear rows tie the integers together.
RATES = Rates(15.0, 0.7)
LOCAL_SHARE = 0.7  # The quota: evaluations of local search for each one of the generations,
ADVANCE, ADVANCE_GROWTH = 20, 5  # plus this many times n + 1 for each of the first few generations.
COSTLY_ADVANCE = 4  # A costly model has so many of those from the start.
RULED_SHARE = 3.0  # In place of the first, where linear rows tie the integers: most of a generation breaks them.
TURN_JACOBIANS = 3  # What even an empty local search is booked as.
EARLY_HOPS = 3  # With such rows, one start in so many before the first generation is random, and the others are hops.
PAYING_GENERATIONS = 15  # A costly model gets no generation unless its budget would cover more than these.
SPARING_HOPS, SPARING_STEPS = 2, 12  # One start in so many is then random; the second if all variables are whole.
RELAXED_TIME, RELAXED_OFFSET = 16, 10  # A relaxed start lasts up to 16 (n + 10) iterations, mostly far fewer.
HOP_REAL = 0.4  # How often a hop among integers is not by unit steps.
LONGEST_HOP, HOP_RANGE = 0.5, 0.02  # In box widths, and the shortest as a share of that.
DONOR_SHARE = 0.2  # A crossover's donor is the best of up to this share of the population.
CROSS_GAP = 0.3  # It gives a variable that differs by this share of the most.
ONLY_DISSENT, WITH_DISSENT = 0.2, 0.6  # Where on the unit interval the crossovers that use `_dissent` end.
LEAST_DISSENT, DISSENT_RANGE = 0.1, 0.3  # Of the widest disagreement.


class _Uniforms(NamedTuple):
    """What each of the spare random numbers decides."""

    variable: Array
    length: Array
    breadth: Array
    integer_move: Array
    relaxed_time: Array
    stretch_start: Array
    stretch_share: Array
    dissent: Array


def _hop(task: Task, best: Array, each: Draw, uniforms: _Uniforms) -> Array:
    """`best` with one variable moved by a length of any scale."""
    picked = indices(task.n) == index(uniforms.variable, task.n)
    signed = jnp.where(each.second < 0.5, 2 * each.second - 1.5, 2 * each.second - 0.5)  # Its size is 0.5 to 1.5.
    moved = best + jnp.where(picked, task.width * (LONGEST_HOP * HOP_RANGE**uniforms.length * signed), 0.0)
    reflected = jnp.where(moved < task.lower, 2 * task.lower - moved, moved)
    reflected = jnp.where(moved > task.upper, 2 * task.upper - moved, reflected)
    if task.integer is None:
        return reflected
    return jnp.where(uniforms.breadth > HOP_REAL, unit_steps(task, best, each, uniforms.integer_move), reflected)


def _cross(task: Task, base: Array, donor: Array, each: Draw) -> Array:
    """`base` with one of the variables in which `donor` differs most from it."""
    gap = jnp.abs(donor - base) / task.scale
    uniform = barrier(jnp.where(gap > CROSS_GAP * jnp.max(gap), each.first, -1.0))
    return jnp.where(uniform == jnp.max(uniform), donor, base)


def _dissent(base: Array, population: Population, uniforms: _Uniforms) -> Array:
    """`base` with one variable, any one, set as the best member that disagrees about it has it."""
    variable = indices(base.size) == index(uniforms.variable, base.size)
    gap = barrier(vecmat(variable.astype(base.dtype), jnp.abs(population.x - base[:, None])))
    disagrees = gap >= (LEAST_DISSENT + DISSENT_RANGE * uniforms.length) * jnp.max(gap)
    return jnp.where(variable, take(population.x, argmin(jnp.where(disagrees, fitness(population), jnp.inf))), base)


def point(kind: Array, task: Task, incumbent: Incumbent, population: Population, numbers: Draw) -> tuple[Array, Array]:
    """A start of this kind, and for how many iterations its search ignores the constraints."""
    n, best = task.n, incumbent.x[BEST]
    each, (first, second) = numbers.part(slice(n)), barrier((numbers.first[n:], numbers.second[n:]))
    uniforms = _Uniforms(*(first[i] for i in range(SPARE_DRAWS)), *(second[i] for i in range(1, SPARE_DRAWS - 1)))
    share = jnp.where(kind == ELITE, 1.0, task.dtype.type(DONOR_SHARE))
    member = take(population.x, best_of(population, uniforms.stretch_share * share, uniforms.stretch_start))
    anywhere, hop = sample(task, each.fine), _hop(task, best, each, uniforms)
    # Some local optima are left only by changing two variables at once, so the two changes also combine.
    cross = barrier(jnp.where(uniforms.dissent < ONLY_DISSENT, best, _cross(task, best, member, each)))
    cross = jnp.where(uniforms.dissent < WITH_DISSENT, _dissent(cross, population, uniforms), cross)
    x = jax.lax.select_n(kind, anywhere, anywhere, member, best, hop, cross)
    relaxed = 1 + index(uniforms.relaxed_time**3, RELAXED_TIME * (n + RELAXED_OFFSET))
    return project(task, x), jnp.where(kind == RELAXED, relaxed, 0)


def opening(task: Task, run: State, operator: Array, numbers: Draw) -> Opening:
    """A local search of this operator."""
    best = run.incumbent
    x, relaxed = point(operator, task.around(best.x[BEST]), best, run.population, numbers)
    origin = jnp.where(operator <= RELAXED, ANYWHERE, jnp.where(operator == INCUMBENT, AT_BEST, jnp.int32(NEAR)))
    return Opening(Start(x, relaxed, operator > RELAXED, numbers.fine[-2:]), origin)


def sparing(task: Task, particles: int) -> Array | bool:
    """Whether the budget is too small for a population to pay back its first generations."""
    return task.costly is not None and task.budget <= PAYING_GENERATIONS * particles


def _without_population(task: Task, run: State, first: Array) -> Array:
    """A search then starts anywhere, or by a hop. The `first` after several `x0` starts at the best."""
    period, number = jnp.where(jnp.any(task.movable), SPARING_HOPS, jnp.int32(SPARING_STEPS)), run.schedule.searches
    anywhere = (number % period == 0) | (run.incumbent.rank[BEST, 0] == jnp.inf)
    return jnp.where(anywhere, RANDOM, jnp.where(first, INCUMBENT, jnp.int32(HOP)))


def _within_quota(task: Task, run: State, particles: int, first: Array) -> Array:
    """Whether local search gets a turn: only the `first` after a global phase, unless it is of use and needed."""
    generations, ruled = run.stages.generation, linear_rows.ruled(task, run)
    globally, first_share = generations.astype(task.dtype) * particles, 1 if task.costly is None else COSTLY_ADVANCE
    advance = ADVANCE * (task.n + 1) * jnp.minimum(first_share + generations, ADVANCE_GROWTH).astype(task.dtype)
    locally = run.incumbent.evals.astype(task.dtype) - globally
    owed = advance + jnp.where(ruled, RULED_SHARE, LOCAL_SHARE) * globally
    return barrier(first | (run.schedule.hard & linear_rows.worth_a_search(task, run) & (locally < owed)))


class Multistart(Generations):
    """It has no state of its own."""

    name, summary = "multistart", "Local searches start from random points, the population and the best point."
    SHARES, RATES, side_by_side = SHARES, RATES, True

    def shares(self, task: Task, run: State) -> Array:
        return jnp.where(linear_rows.ruled(task, run), np.array(RULED_SHARES, task.dtype), np.array(SHARES, task.dtype))

    def review(self, task: Task, run: State, turn: Turn) -> tuple[State, Credit]:
        # A gain that no local search made is refined at once. So is one that may have lacked some slopes.
        rough = (turn.origin == NONE) | (linear_rows.ruled(task, run) & (turn.origin != AT_BEST))
        time = turn.time + TURN_JACOBIANS * task.jacobian_cost.astype(task.dtype)
        urgent = jnp.where(turn.gained & rough, INCUMBENT, jnp.int32(OTHER))
        return run, Credit(turn.gained & (turn.operator != INCUMBENT), time, urgent)

    def claim(self, method: Method, task: Task, run: State, turn: Turn, operator: Array) -> tuple[State, Array]:
        first, hops = (
            turn.operator == GENERATIONS,
            linear_rows.ruled(task, run) & (run.schedule.searches % EARLY_HOPS != 0),
        )
        operator = jnp.where(run.stages.generation == 0, jnp.where(hops, HOP, jnp.int32(RANDOM)), operator)
        operator = jnp.where(_within_quota(task, run, method.particles, first), operator, GENERATIONS)
        if task.costly is None:
            return run, operator
        return run, jnp.where(sparing(task, method.particles), _without_population(task, run, first), operator)

    def begin(self, task: Task, run: State, turn: Turn, operator: Array) -> tuple[State, Opening]:
        return run, opening(task, run, jnp.maximum(operator, 0), turn.numbers)
