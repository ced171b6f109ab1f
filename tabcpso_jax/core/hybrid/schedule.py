"""The books of a run's turns: whose it is, how long they have taken, and what they have gained."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..arrays import barrier, counter, epsilon, full
from ..de.population import Population
from ..incumbent import BEST, ROUNDINGS, Incumbent
from ..steps import DONE, PLAN
from ..task import Task
from . import operators, stopping

GENERATIONS = -1  # The last operator of every method. Its turn is a global phase.
NONE, ANYWHERE, AT_BEST, NEAR = range(4)  # Where a turn's local search began, if it has one.
NEVER = 2**31 - 1

# Tuned by trial.
HITS, MISSES_PER_HIT = 8, 6  # Multistart suffices once this many random starts agree, and few enough did not.
LONGEST_PHASE = 50  # Generations.
VIOLATION_GAIN = 0.99  # A real gain cuts the violation to this share, or the objective by the largest of:
VARIATION_DIGITS = 0.5  # eps to this power, times how much the objective varies;
NOISE_DIGITS = 0.19  # its noise over eps to this power;
SIZE_DIGITS = 0.75  # eps to this power, times its size in the population, for an optimum of 0.
AGREEMENT_DIGITS = 0.13  # Two values agree within that over eps to this power.


class Schedule(NamedTuple):
    """Global phases of some generations alternate with the turns of the moves."""

    searches: Array  # () turns that the moves have begun
    operator: Array  # () whose turn it is
    origin: Array  # () of that turn
    phases: Array  # () global phases begun
    until: Array  # () the generation at which this one ends
    hits: Array  # () searches from random points that came to the best value
    misses: Array  # () and those that did not
    mark: Array  # (2,) the best violation and objective at the last real gain
    gained_at: Array  # () the time of that gain
    gained_in: Array  # () and the population's restarts
    stalled: Array  # () turns since then
    time: Array  # () when this turn began
    planning: Array  # () the time that plans have taken, where that is worth counting
    size: Array  # () the largest size of the objective that the population has shown, up to 1
    operators: operators.Statistics
    distance: Array  # () how far from the incumbent the last local search began, in box widths
    pause: Array  # () the evaluations after which a run with no budget waits for a review of all the runs

    @property
    def hard(self) -> Array:
        """Whether multistart does not yet suffice."""
        return ~stopping.agree(self.hits, self.misses, HITS, MISSES_PER_HIT)


def start(dtype: np.dtype, local_first: bool, count: int) -> Schedule:
    """The schedule of a run that opens with a local search, or else with one generation. It has `count` operators."""
    begun, zero = counter(not local_first), full((), 0, dtype)
    return Schedule(
        searches=begun,
        operator=counter(GENERATIONS),
        origin=counter(NONE),
        phases=counter(),
        until=begun,
        hits=counter(),
        misses=counter(),
        mark=full(2, np.inf, dtype),
        gained_at=zero,
        gained_in=counter(),
        stalled=counter(),
        time=zero,
        planning=zero,
        size=zero,
        operators=operators.start(count, dtype),
        distance=zero,
        pause=counter(NEVER),
    )


def time_spent(task: Task, incumbent: Incumbent, schedule: Schedule) -> Array:
    """A run's time, in evaluations of a generation. No clock is read, so a seed repeats."""
    if task.structure is None:
        return incumbent.evals.astype(task.dtype)
    points, iterations = (
        incumbent.evals - incumbent.jacobians * task.jacobian_cost,
        incumbent.jacobians // (1 + task.newton),
    )
    return points.astype(task.dtype) + task.structure.work * iterations.astype(task.dtype) + schedule.planning


def as_time(task: Task, operations: Any) -> Any:
    """How long so many operations take, in a task with a `structure`."""
    assert task.structure is not None
    return operations * (task.structure.work / task.structure.operations)


def tolerances(f: Any, noise: Any, size: Any, xp: Any = jnp) -> tuple[Any, Any]:
    """What a real gain on the objective `f` is; and within what another value agrees with it."""
    eps = epsilon(f)
    # The noise less its share of |f| measures how much f varies, to which a large constant adds nothing.
    varies = xp.minimum(xp.abs(f), noise / eps - ROUNDINGS * xp.abs(f))
    close = xp.maximum(xp.maximum(eps**VARIATION_DIGITS * varies, eps**-NOISE_DIGITS * noise), eps**SIZE_DIGITS * size)
    return close, eps**-AGREEMENT_DIGITS * close


def held(schedule: Schedule, task: Task, incumbent: Incumbent, wants: Array) -> Array:
    """The phase that a run `wants`, unless it is to pause before its plan."""
    return jnp.where((wants == PLAN) & task.self_stop & (incumbent.evals >= schedule.pause), DONE, wants)


def noted(
    schedule: Schedule,
    task: Task,
    incumbent: Incumbent,
    population: Population,
    local_f: Array,
    origin: Array | None = None,
) -> tuple[Schedule, Array]:
    """Note which searches that have just ended, at `local_f`, agree with the best; and whether there is a real gain.

    In lanes, `local_f` and the searches' `origin` have one entry each.
    """
    violation, f, noise = incumbent.rank[BEST, 0], incumbent.y[BEST, 0], incumbent.noise[0]
    size = jnp.clip(jnp.max(jnp.where(population.f < jnp.inf, jnp.abs(population.f), 0.0)), schedule.size, 1.0)
    close, agreement = tolerances(f, noise, size)
    marked_violation, marked_f = schedule.mark[0], schedule.mark[1]
    gained = jnp.where(marked_violation > 0, violation < VIOLATION_GAIN * marked_violation, f < marked_f - close)
    gained, same = barrier((gained, (violation == 0) & (jnp.abs(local_f - f) <= agreement)))
    # In lanes, the last digits of the best value may come after other searches have ended beside it.
    overtaken = gained if task.lanes is None else gained & ((marked_violation > 0) | (marked_f - f > agreement))
    from_anywhere = (schedule.origin if origin is None else origin) == ANYWHERE
    if task.integer is None and task.structure is None:  # A start at which the model fails says nothing of its basins.
        from_anywhere &= jnp.isfinite(local_f)
    schedule = schedule._replace(
        hits=jnp.where(overtaken, 0, schedule.hits) + jnp.sum(from_anywhere & same, dtype=jnp.int32),
        misses=schedule.misses + jnp.sum(from_anywhere & ~same, dtype=jnp.int32),
        mark=jnp.where(gained, jnp.stack([violation, f]), schedule.mark),
        gained_at=jnp.where(gained, time_spent(task, incumbent, schedule), schedule.gained_at),
        gained_in=jnp.where(gained, population.restarts, schedule.gained_in),
        size=size,
    )
    return schedule, gained


def next_phase(schedule: Schedule, generations: Array) -> Schedule:
    """Global phases lengthen by a rule that all runs share, so the runs of a batch search locally together."""
    length = jnp.minimum(1 + schedule.phases, LONGEST_PHASE)
    return schedule._replace(
        operator=jnp.int32(GENERATIONS), origin=jnp.int32(NONE), phases=schedule.phases + 1, until=generations + length
    )
