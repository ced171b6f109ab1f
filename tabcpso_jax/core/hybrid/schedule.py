"""How global phases alternate with local searches, and when a run with no budget stops.

Whether multistart suffices is judged from how many searches from random points came to the best value, in
the spirit of the stopping rules of Boender and Rinnooy Kan (1987), but by plain counts.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from ..arrays import barrier, counter, epsilon, full
from ..de.population import Population
from ..incumbent import BEST, ROUNDINGS, Incumbent
from ..task import Task
from . import starts

# Tuned by trial.
HITS, MISSES_PER_HIT = 8, 6  # Multistart suffices once this many random starts agree, and few enough did not.
LOCAL_SHARE = 0.7  # Otherwise: evaluations of local search for each one of the generations,
ADVANCE, ADVANCE_GROWTH = 20, 5  # plus this many times n + 1 for each of the first few generations.
COSTLY_ADVANCE = 4  # A costly model has so many of those from the start.
RULED_SHARE = 3.0  # In place of the first, where linear rows tie the integers: most of a generation breaks them.
OVERDRAFT = 3.0  # Past this many times its share, local search loses even its one turn after a global phase.
TURN_JACOBIANS = 3  # What even an empty local search is booked as.
LONGEST_PHASE = 50  # Generations.
QUIET_EVALS, QUIET_OFFSET = 300, 10  # Where multistart suffices, stop after 300 (n + 10) without a gain.
COSTLY_QUIET_EVALS, COSTLY_HITS = 100, 4  # A costly model stops after 100 (n + 10), once so many have agreed.
PAYING_GENERATIONS = 15  # A costly model gets no generation unless its budget would cover more than these.
BARREN_RESTARTS, LEAST_WAIT = 2, 500  # Elsewhere, after so many whole restarts and evaluations without one.
VIOLATION_GAIN = 0.99  # A real gain cuts the violation to this share, or the objective by the largest of:
VARIATION_DIGITS = 0.5  # eps to this power, times how much the objective varies;
NOISE_DIGITS = 0.19  # its noise over eps to this power;
SIZE_DIGITS = 0.75  # eps to this power, times its size in the population, for an optimum of 0.
AGREEMENT_DIGITS = 0.13  # Two values agree within that over eps to this power.


class Schedule(NamedTuple):
    """Global phases of some generations alternate with one or more local searches."""

    searches: Array  # () local searches begun
    kind: Array  # () of the last one's start; NONE once it has been reviewed
    phases: Array  # () global phases begun
    until: Array  # () the generation at which this one ends
    hits: Array  # () searches from random points that came to the best value
    misses: Array  # () and those that did not
    mark: Array  # (2,) the best violation and objective at the last real gain
    gained_at: Array  # () evaluations at that time
    gained_in: Array  # () and the population's restarts
    reviewed_at: Array  # () evaluations at the last review
    size: Array  # () the largest size of the objective that the population has shown, up to 1
    operators: starts.Operators
    distance: Array  # () how far from the incumbent the last local search began, in box widths

    @property
    def hard(self) -> Array:
        """Whether multistart does not yet suffice."""
        return (self.hits < HITS) | (MISSES_PER_HIT * self.hits < self.misses)


def start(dtype: DTypeLike, local_first: bool) -> Schedule:
    """The schedule of a run that opens with a local search, or else with one generation."""
    begun, zero = counter(not local_first), full((), 0, dtype)
    return Schedule(
        searches=begun,
        kind=counter(starts.NONE),
        phases=counter(),
        until=begun,
        hits=counter(),
        misses=counter(),
        mark=full(2, np.inf, dtype),
        gained_at=counter(),
        gained_in=counter(),
        reviewed_at=counter(),
        size=zero,
        operators=starts.start(dtype),
        distance=zero,
    )


def noted(
    schedule: Schedule, task: Task, incumbent: Incumbent, population: Population, local_f: Array, kind: Array
) -> tuple[Schedule, Array]:
    """Note which searches that have just ended, at `local_f`, agree with the best; and whether there is a real gain.

    `kind` is that of their starts. Both are scalars, or have one entry a lane.
    """
    violation, f, noise = incumbent.rank[BEST, 0], incumbent.y[BEST, 0], incumbent.noise[0]
    eps = epsilon(f)
    size = jnp.clip(jnp.max(jnp.where(population.f < jnp.inf, jnp.abs(population.f), 0.0)), schedule.size, 1.0)
    # The noise less its share of |f| measures how much f varies, to which a large constant adds nothing.
    varies = jnp.minimum(jnp.abs(f), noise / eps - ROUNDINGS * jnp.abs(f))
    close = jnp.maximum(
        jnp.maximum(eps**VARIATION_DIGITS * varies, eps**-NOISE_DIGITS * noise), eps**SIZE_DIGITS * size
    )
    marked_violation, marked_f = schedule.mark[0], schedule.mark[1]
    gained = jnp.where(marked_violation > 0, violation < VIOLATION_GAIN * marked_violation, f < marked_f - close)
    agreement = eps**-AGREEMENT_DIGITS * close
    gained, same = barrier((gained, (violation == 0) & (jnp.abs(local_f - f) <= agreement)))
    # In lanes, the last digits of the best value may come after other searches have ended beside it.
    overtaken = gained if task.lanes is None else gained & ((marked_violation > 0) | (marked_f - f > agreement))
    from_anywhere = (kind == starts.RANDOM) | (kind == starts.RELAXED)
    if task.integer is None and task.profile is None:  # A start at which the model fails says nothing of its basins.
        from_anywhere &= jnp.isfinite(local_f)
    schedule = schedule._replace(
        hits=jnp.where(overtaken, 0, schedule.hits) + jnp.sum(from_anywhere & same, dtype=jnp.int32),
        misses=schedule.misses + jnp.sum(from_anywhere & ~same, dtype=jnp.int32),
        mark=jnp.where(gained, jnp.stack([violation, f]), schedule.mark),
        gained_at=jnp.where(gained, incumbent.evals, schedule.gained_at),
        gained_in=jnp.where(gained, population.restarts, schedule.gained_in),
        reviewed_at=incumbent.evals,
        size=size,
    )
    return schedule, gained


def review(
    schedule: Schedule,
    task: Task,
    incumbent: Incumbent,
    population: Population,
    local_f: Array,
    ruled: Array | bool = False,
) -> Schedule:
    """Book the global phase that has just ended, or the local search that has, at `local_f`."""
    spent = incumbent.evals - schedule.reviewed_at + TURN_JACOBIANS * task.jacobian_cost
    schedule, gained = noted(schedule, task, incumbent, population, local_f, schedule.kind)
    operators = starts.charge(schedule.operators, schedule.kind, spent, gained, ruled)
    return schedule._replace(kind=jnp.int32(starts.NONE), operators=operators)


def least_evals(n: int, costly: bool = False) -> int:
    """What a run that stops by itself spends at the least."""
    return (COSTLY_QUIET_EVALS if costly else QUIET_EVALS) * (n + QUIET_OFFSET)


def sparing(task: Task, particles: int) -> Array | bool:
    """Whether the budget is too small for a population to pay back its first generations."""
    return task.costly is not None and task.budget <= PAYING_GENERATIONS * particles


def may_search(
    schedule: Schedule,
    task: Task,
    evals: Array,
    generations: Array,
    particles: int,
    first: Array,
    able: Array | bool = True,
    ruled: Array | bool = False,
) -> Array:
    """Whether local search gets a turn: only the `first` after a global phase, unless it is `able` and needed."""
    globally, first_share = generations.astype(task.dtype) * particles, 1 if task.costly is None else COSTLY_ADVANCE
    advance = ADVANCE * (task.n + 1) * jnp.minimum(first_share + generations, ADVANCE_GROWTH).astype(task.dtype)
    locally, owed = evals.astype(task.dtype) - globally, advance + jnp.where(ruled, RULED_SHARE, LOCAL_SHARE) * globally
    again = schedule.hard & able & (locally < owed)
    return jnp.where(first, locally < OVERDRAFT * owed, again)


def converged(schedule: Schedule, task: Task, evals: Array, restarts: Array) -> Array:
    """The rule by which a run with no budget stops.

    Where multistart suffices the population gets a short while to prove otherwise. Elsewhere whole restarts
    must pass without a gain, and at least half as long as it took to make the last one.
    """
    waited = evals - schedule.gained_at
    agreed = ~schedule.hard if task.costly is None else schedule.hits >= COSTLY_HITS
    easy = agreed & (waited >= least_evals(task.n, task.costly is not None))
    barren = restarts > schedule.gained_in + BARREN_RESTARTS
    return task.self_stop & (easy | (barren & (waited >= jnp.maximum(schedule.gained_at >> 1, LEAST_WAIT))))


def next_phase(schedule: Schedule, generations: Array) -> Schedule:
    """Global phases lengthen by a rule that all runs share, so the runs of a batch search locally together."""
    length = jnp.minimum(1 + schedule.phases, LONGEST_PHASE)
    return schedule._replace(phases=schedule.phases + 1, until=generations + length)
