"""The global search of a large model: basin hopping (Wales and Doye, 1997) whose moves compete for the time.

A walk goes from one local optimum to the next, and accepts a worse one by Metropolis's rule. When it has long found
nothing lower it begins again from a random start. A local search starts from

    RANDOM      anywhere in the box
    ELITE       one of the best members of the population
    INCUMBENT   the best point
    NUDGE       that point, moved a little: a basin's floor may hold several optima
    SHAKE       the walk's point, with every variable moved by a length that just suffices to leave a basin
    FEW         that point with a variable or two moved far
    GROUP       that point with a group of variables moved far

A group is a variable and those that have most often moved with it from one optimum to the next, such as the
coordinates of one atom. Each kind of start, and the generations, get time in proportion to what they have lately
earned. Time is counted in evaluations of a generation, of which an iteration takes `Profile.work`.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..arrays import argmin, barrier, counter, epsilon, full, indices, take, vecmat
from ..de.population import Population, best_of
from ..incumbent import BEST, Incumbent
from ..local.protocol import Start
from ..random import Draw, index
from ..task import Task, project, sample
from . import starts

KINDS = 8
RANDOM, ELITE, INCUMBENT, NUDGE, SHAKE, FEW, GROUP, GENERATIONS = range(KINDS)

# Tuned by trial.
SHARES = (1.5, 0.15, 0.05, 0.7, 5.0, 1.5, 2.5, 0.3)  # Of the time, before any gain.
REWARD, REWARD_DECAY = 4.0, 0.85
OPENING, AGREEING = 3, 2  # Random starts at first; and so many that agree get them most of the time.
FIRST_LENGTH, LONGEST, LENGTH_RATE = 0.05, 0.5, 0.15  # A shake's, in box widths.
RETURNS, UPHILL = 0.3, 0.2  # The shares of shakes that should come back, and of rises that should be accepted.
FIRST_HEAT, HEAT_RATE = 0.1, 0.3  # Of the first rise.
NUDGES, FAR, ANYWHERE = (0.03, 0.3), 4.0, 0.5  # In shakes; and how often far is anywhere in the variable's range.
SAME_PLACE, SAME_VALUE = 0.2, 0.01  # A search came back within this share of the hop, or of its gap to the best,
NOISE_DIGITS = 0.5  # or within the objective's noise over eps to this power.
FAINT_AFTER, FAINT_SHARE = 2, 0.4  # After so many searches without a gain, this share have a faint barrier:
FAINT_DIGITS = 0.45  # eps to this power, times the usual.
PATIENCE = 2.0  # Hops for each variable without a new low, after which a walk ends.
MEMORY, LARGEST_GROUP, FEW_VARIABLES = 48, 5, 0.7
HITS, MISSES_PER_HIT = 6, 2  # A run stops once this many random starts agree, and few enough did not;
FEWEST_BARREN, MOST_BARREN, BARREN_OPERATIONS = 8, 150, 3e9  # or after so many searches, or this work, without a gain.
BUDGET_SHARE = 0.6  # Of a given budget, for generations that are owed it. Their share so far goes with its square.

SPARE_DRAWS = 3  # Random numbers besides one a variable.


class Walk(NamedTuple):
    """The walk, and what has been learnt on it."""

    x: Array  # (n,) a local optimum
    f: Array  # () its objective, or infinity if there is no feasible one yet
    low: Array  # () the least since the walk began
    stale: Array  # () local searches since then
    heat: Array  # () Metropolis's temperature
    length: Array  # () of a shake, in box widths
    shifts: Array  # (MEMORY, n) how far each variable went between the last optima, beside the others
    shifted: Array  # () how many of those there have been
    kind: Array  # () of the start, or GENERATIONS
    reward: Array  # (KINDS,) gains, each older one counting for less
    cost: Array  # (KINDS,) time over share
    time: Array  # () at the last review
    barren: Array  # () local searches since the incumbent's last real gain


def start(task: Task) -> Walk:
    """Before any search."""
    dtype = task.dtype
    zero, none, kinds = full((), 0, dtype), full((), np.inf, dtype), full(KINDS, 0, dtype)
    moves = full((), FIRST_LENGTH, dtype), full((MEMORY, task.n), 0, dtype), counter()
    return Walk(task.home, none, none, counter(), zero, *moves, counter(GENERATIONS), kinds, kinds, zero, counter())


def booked_as(kind: Array) -> Array:
    """The kind of start as `schedule` tells them apart: from anywhere, or not."""
    return jnp.where(kind == RANDOM, jnp.int32(starts.RANDOM), starts.HOP)


def time_spent(task: Task, incumbent: Incumbent) -> Array:
    """The run's time so far."""
    assert task.profile is not None
    points = incumbent.evals - incumbent.jacobians * task.jacobian_cost
    iterations = incumbent.jacobians // (1 + task.newton)
    return points.astype(task.dtype) + task.profile.work * iterations.astype(task.dtype)


def review(
    walk: Walk, task: Task, incumbent: Incumbent, x: Array, f: Array, hop: Array, gained: Array, hits: Array, lot: Array
) -> Walk:
    """Take in what has just ended. If it was a local search, it began `hop` away and ended at `x` and `f`."""
    searched, hopped = walk.kind != GENERATIONS, (walk.kind >= SHAKE) & (walk.kind != GENERATIONS) & (walk.f < jnp.inf)
    # Refining the best point must not call back a walk that has gone elsewhere.
    f = jnp.where(((walk.kind == INCUMBENT) | (walk.kind == NUDGE)) & ~gained, jnp.inf, f)
    shift, rise = barrier(jnp.abs(x - walk.x) / task.scale), f - walk.f
    resolved = incumbent.noise[0] * epsilon(f) ** -NOISE_DIGITS
    same = jnp.abs(rise) <= SAME_VALUE * jnp.maximum(walk.heat, walk.f - incumbent.f_best) + resolved
    back = barrier((jnp.max(shift) < SAME_PLACE * hop) | (same & (f < jnp.inf)))
    uphill = hopped & ~back & (rise > 0) & (f < jnp.inf)
    heat = jnp.where(uphill & (walk.heat == 0), FIRST_HEAT * rise, walk.heat)
    accepted = barrier(searched & (f < jnp.inf) & ((f < walk.f) | (uphill & (rise < -heat * jnp.log(lot)))))
    lower = searched & (f < walk.low) & ~(hopped & back)
    stale = jnp.where(lower, 0, walk.stale + searched)
    spent = stale > PATIENCE * task.n
    adapted = jnp.minimum(walk.length * jnp.exp(LENGTH_RATE * (back - RETURNS).astype(x.dtype)), LONGEST)
    learnt = hopped & ~back & (f < jnp.inf)
    shift = shift / jnp.sqrt(jnp.mean(shift * shift))
    slot = learnt & jnp.isfinite(jnp.sum(shift)) & (indices(MEMORY) == walk.shifted % MEMORY)

    own, time = (walk.kind == indices(KINDS)).astype(x.dtype), time_spent(task, incumbent)
    improved = lower & (walk.low < jnp.inf) & (walk.kind != INCUMBENT)
    earned = jnp.where(searched, improved, gained & (incumbent.f_best < jnp.inf))
    reward = jnp.where(earned, REWARD_DECAY * walk.reward + own, walk.reward)
    shares = np.array(SHARES, x.dtype) + REWARD * (reward + (indices(KINDS) == RANDOM) * hits * (hits >= AGREEING))
    cost = walk.cost + own * (time - walk.time + 1) / shares
    return walk._replace(
        x=jnp.where(accepted, x, jnp.where(walk.f < jnp.inf, walk.x, incumbent.x[BEST])),
        f=jnp.where(spent, jnp.inf, jnp.where(accepted, f, walk.f)),
        low=jnp.where(spent, jnp.inf, jnp.where(searched, jnp.minimum(f, walk.low), walk.low)),
        stale=jnp.where(spent, 0, stale),
        heat=heat * jnp.where(uphill, jnp.exp(HEAT_RATE * (UPHILL - accepted).astype(x.dtype)), 1.0),
        length=jnp.where(hopped & (walk.kind == SHAKE), adapted, walk.length),
        shifts=jnp.where(slot[:, None], shift, walk.shifts),
        shifted=walk.shifted + learnt,
        reward=reward,
        # A gain that the generations made is refined at once.
        cost=jnp.where(~searched & earned & (indices(KINDS) == INCUMBENT), jnp.min(cost) - 1, cost),
        time=time,
        barren=jnp.where(gained, 0, walk.barren + searched),
    )


def behind(task: Task, incumbent: Incumbent, generated: Array) -> Array:
    """Whether the generations have had less than their share of a given budget, which grows as that runs out."""
    evals = incumbent.evals.astype(task.dtype)
    return ~task.self_stop & (
        generated < BUDGET_SHARE * evals * (evals / task.budget.astype(task.dtype)) ** 2 - evals**0.5
    )


def next_kind(
    walk: Walk, task: Task, incumbent: Incumbent, searches: Array, generated: Array, owed: bool, able: Array
) -> Array:
    """Whose turn it is. If they are `owed` it, the generations get a share of a given budget."""
    kind = argmin(walk.cost)
    anew = (walk.f == jnp.inf) & (incumbent.f_best < jnp.inf) & (kind >= SHAKE) & (kind != GENERATIONS)
    kind = jnp.where((kind == ELITE) & (generated == 0), GENERATIONS, kind)
    kind = jnp.where((searches < OPENING) | anew, RANDOM, kind)
    return barrier(jnp.where((owed & behind(task, incumbent, generated)) | (~able & (searches > 0)), GENERATIONS, kind))


def converged(walk: Walk, task: Task, hits: Array, misses: Array, searches: Array, iterations: Array) -> Array:
    """The rule by which a run with no budget stops. It waits at least half as many searches as its last gain took."""
    assert task.profile is not None
    each = task.profile.operations * iterations.astype(task.dtype) / jnp.maximum(searches, 1).astype(task.dtype)
    wait = jnp.clip(BARREN_OPERATIONS / each, FEWEST_BARREN, MOST_BARREN)
    barren = (walk.barren >= wait) & (3 * walk.barren >= searches)
    return task.self_stop & (barren | ((hits >= HITS) & (MISSES_PER_HIT * hits >= misses)))


def _group(walk: Walk, seed: Array, size: Array) -> Array:
    """The mask of a variable and of those whose shifts have been most like its own."""
    centred = barrier(walk.shifts - jnp.mean(walk.shifts, axis=0))
    likeness = vecmat(take(centred, seed[None])[:, 0], centred) / jnp.sqrt(jnp.sum(centred * centred, axis=0))
    likeness, group = barrier(jnp.nan_to_num(likeness)), indices(walk.x.size) == seed
    for member in range(1, LARGEST_GROUP):
        closest = indices(walk.x.size) == argmin(jnp.where(group, jnp.inf, -likeness))
        group = barrier(group | ((member < size) & closest))
    return group


def next_start(walk: Walk, task: Task, incumbent: Incumbent, population: Population, numbers: Draw) -> Start:
    """A start of the walk's `kind`."""
    n, each, lots, best = task.n, numbers.part(slice(task.n)), barrier(numbers.first[task.n :]), incumbent.x[BEST]
    seed = argmin(jnp.where(task.upper > task.lower, each.second, jnp.inf))
    anywhere, signed = sample(task, each.fine), task.width * (2 * each.first - 1)
    few = (indices(n) == seed) | (each.second * n < FEW_VARIABLES)
    chosen = jnp.where(walk.kind == FEW, few, _group(walk, seed, 2 + index(lots[0] ** 2, LARGEST_GROUP - 1)))
    far = jnp.where(lots[1] < ANYWHERE, anywhere, walk.x + jnp.minimum(LONGEST, FAR * walk.length) * signed)
    hopped = jnp.where(walk.kind == SHAKE, walk.x + walk.length * signed, jnp.where(chosen, far, walk.x))
    member = take(population.x, best_of(population, lots[0], lots[1]))
    fineness = jnp.where(walk.kind == NUDGE, NUDGES[0] * (NUDGES[1] / NUDGES[0]) ** lots[0], 1.0)
    nudged = best + fineness * walk.length * signed
    x = jax.lax.select_n(jnp.minimum(walk.kind, SHAKE), anywhere, member, best, nudged, hopped)
    # The usual barrier smooths shallow basins away, so searches from anywhere can agree on one that is not the best.
    faint = (walk.barren >= FAINT_AFTER) & (numbers.second[n] < FAINT_SHARE)
    smoothing = jnp.where(faint, epsilon(x) ** FAINT_DIGITS, jnp.ones_like(fineness))
    return Start(project(task, x), jnp.int32(0), walk.kind > ELITE, numbers.second[-2:], fineness, smoothing)
