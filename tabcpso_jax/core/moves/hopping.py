"""The global search of a large model: basin hopping (Wales and Doye, 1997) with several kinds of hop.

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
coordinates of one atom. The generations compete with these operators.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..arrays import argmin, barrier, counter, epsilon, full, indices, take, vecmat
from ..de.population import Population, best_of
from ..hybrid import schedule, stopping
from ..hybrid.move import OTHER, Credit, Lead, Opening, Turn
from ..hybrid.operators import Rates
from ..hybrid.schedule import GENERATIONS
from ..hybrid.state import State
from ..hybrid.stopping import Patience, Stall
from ..incumbent import BEST, Incumbent
from ..local.protocol import Start
from ..local.solvers import DENSE_LIMIT
from ..method import Method
from ..random import Draw, draw, index, words
from ..task import Task, project, sample
from ..violation import rank
from . import linear_rows

RANDOM, ELITE, INCUMBENT, NUDGE, SHAKE, FEW, GROUP = range(7)

# Tuned by trial.
SHARES, GENERATIONS_SHARE = (1.5, 0.15, 0.05, 0.7, 5.0, 1.5, 2.5), 0.3
RATES = Rates(4.0, 0.85)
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
STALL, STALL_OPERATIONS, LONGEST_STALL = 8, 3e9, 150  # or after such searches and work, or the most, without a gain.
BUDGET_SHARE = 0.6  # Of a given budget, for generations that are owed it. Their share so far goes with its square.

SPARE_DRAWS = 3  # Random numbers besides one a variable.


class Walk(NamedTuple):
    """The walk, and what has been learnt on it."""

    x: Array  # (n,) a local optimum
    f: Array  # () its objective, or infinity if there is no feasible one yet
    low: Array  # () the least since the walk began
    stalled: Array  # () local searches since then
    heat: Array  # () Metropolis's temperature
    length: Array  # () of a shake, in box widths
    shifts: Array  # (MEMORY, n) how far each variable went between the last optima, beside the others
    shifted: Array  # () how many of those there have been


def start(task: Task) -> Walk:
    """Before any search."""
    dtype = task.dtype
    zero, none = full((), 0, dtype), full((), np.inf, dtype)
    return Walk(
        task.home,
        none,
        none,
        counter(),
        zero,
        full((), FIRST_LENGTH, dtype),
        full((MEMORY, task.n), 0, dtype),
        counter(),
    )


def walked(
    walk: Walk, task: Task, incumbent: Incumbent, turn: Turn, x: Array, f: Array, hop: Array
) -> tuple[Walk, Array]:
    """Take in a turn, and say whether it lowered the walk. Its search began `hop` away and ended at `x` and `f`."""
    kind, gained, uniform = turn.operator, turn.gained, turn.numbers.first[-1]
    searched, hopped = kind >= 0, (kind >= SHAKE) & (walk.f < jnp.inf)
    # Refining the best point must not call back a walk that has gone elsewhere.
    f = jnp.where(((kind == INCUMBENT) | (kind == NUDGE)) & ~gained, jnp.inf, f)
    shift, rise = barrier(jnp.abs(x - walk.x) / task.scale), f - walk.f
    resolved = incumbent.noise[0] * epsilon(f) ** -NOISE_DIGITS
    same = jnp.abs(rise) <= SAME_VALUE * jnp.maximum(walk.heat, walk.f - incumbent.f_best) + resolved
    back = barrier((jnp.max(shift) < SAME_PLACE * hop) | (same & (f < jnp.inf)))
    uphill = hopped & ~back & (rise > 0) & (f < jnp.inf)
    heat = jnp.where(uphill & (walk.heat == 0), FIRST_HEAT * rise, walk.heat)
    accepted = barrier(searched & (f < jnp.inf) & ((f < walk.f) | (uphill & (rise < -heat * jnp.log(uniform)))))
    lower = searched & (f < walk.low) & ~(hopped & back)
    stalled = jnp.where(lower, 0, walk.stalled + searched)
    spent = stalled > PATIENCE * task.n
    adapted = jnp.minimum(walk.length * jnp.exp(LENGTH_RATE * (back - RETURNS).astype(x.dtype)), LONGEST)
    learnt = hopped & ~back & (f < jnp.inf)
    shift = shift / jnp.sqrt(jnp.mean(shift * shift))
    slot = learnt & jnp.isfinite(jnp.sum(shift)) & (indices(MEMORY) == walk.shifted % MEMORY)
    return walk._replace(
        x=jnp.where(accepted, x, jnp.where(walk.f < jnp.inf, walk.x, incumbent.x[BEST])),
        f=jnp.where(spent, jnp.inf, jnp.where(accepted, f, walk.f)),
        low=jnp.where(spent, jnp.inf, jnp.where(searched, jnp.minimum(f, walk.low), walk.low)),
        stalled=jnp.where(spent, 0, stalled),
        heat=heat * jnp.where(uphill, jnp.exp(HEAT_RATE * (UPHILL - accepted).astype(x.dtype)), 1.0),
        length=jnp.where(hopped & (kind == SHAKE), adapted, walk.length),
        shifts=jnp.where(slot[:, None], shift, walk.shifts),
        shifted=walk.shifted + learnt,
    ), lower & (walk.low < jnp.inf) & (kind != INCUMBENT)


def _group(walk: Walk, seed: Array, size: Array) -> Array:
    """The mask of a variable and of those whose shifts have been most like its own."""
    centred = barrier(walk.shifts - jnp.mean(walk.shifts, axis=0))
    likeness = vecmat(take(centred, seed[None])[:, 0], centred) / jnp.sqrt(jnp.sum(centred * centred, axis=0))
    likeness, group = barrier(jnp.nan_to_num(likeness)), indices(walk.x.size) == seed
    for member in range(1, LARGEST_GROUP):
        closest = indices(walk.x.size) == argmin(jnp.where(group, jnp.inf, -likeness))
        group = barrier(group | ((member < size) & closest))
    return group


def next_start(
    walk: Walk, kind: Array, task: Task, incumbent: Incumbent, population: Population, numbers: Draw, stalled: Array
) -> Start:
    """A start of this kind, after so many `stalled` searches."""
    n, each, uniforms, best = task.n, numbers.part(slice(task.n)), barrier(numbers.first[task.n :]), incumbent.x[BEST]
    seed = argmin(jnp.where(task.upper > task.lower, each.second, jnp.inf))
    anywhere, signed = sample(task, each.fine), task.width * (2 * each.first - 1)
    few = (indices(n) == seed) | (each.second * n < FEW_VARIABLES)
    chosen = jnp.where(kind == FEW, few, _group(walk, seed, 2 + index(uniforms[0] ** 2, LARGEST_GROUP - 1)))
    far = jnp.where(uniforms[1] < ANYWHERE, anywhere, walk.x + jnp.minimum(LONGEST, FAR * walk.length) * signed)
    hopped = jnp.where(kind == SHAKE, walk.x + walk.length * signed, jnp.where(chosen, far, walk.x))
    member = take(population.x, best_of(population, uniforms[0], uniforms[1]))
    fineness = jnp.where(kind == NUDGE, NUDGES[0] * (NUDGES[1] / NUDGES[0]) ** uniforms[0], 1.0)
    nudged = best + fineness * walk.length * signed
    x = jax.lax.select_n(jnp.minimum(kind, SHAKE), anywhere, member, best, nudged, hopped)
    # The usual barrier smooths shallow basins away, so searches from anywhere can agree on one that is not the best.
    # Where there are none, the faint one costs about a fifth more time.
    faint = (stalled >= FAINT_AFTER) & (numbers.second[n] < FAINT_SHARE)
    smoothing = jnp.where(faint, epsilon(x) ** FAINT_DIGITS, jnp.ones_like(fineness))
    return Start(project(task, x), jnp.int32(0), kind > ELITE, numbers.second[-2:], fineness, smoothing)


class Walking(Lead):
    """What the leads of large models share: the generations are owed some of a budget, and few starts need agree."""

    def favouring_random(self, shares: Array, hits: Array) -> Array:
        """The shares, with most for the first operator if random starts agree."""
        return shares + RATES.reward * ((indices(shares.size) == RANDOM) * hits * (hits >= AGREEING))

    def behind(self, method: Method, task: Task, run: State) -> Array:
        """Whether the generations have had less than their share of a given budget, which grows as that runs out."""
        evals, generated = run.incumbent.evals.astype(task.dtype), run.stages.generation.astype(task.dtype)
        owed = BUDGET_SHARE * evals * (evals / task.budget.astype(task.dtype)) ** 2 - evals**0.5
        return ~task.self_stop & (generated * method.particles < owed)

    def agreed(self, task: Task, run: State) -> Array:
        return stopping.agree(run.schedule.hits, run.schedule.misses, HITS, MISSES_PER_HIT)


class Hopping(Walking):
    """Its state is a `Walk`."""

    name, summary = "hopping", "Local searches start by basin hopping."
    SHARES, GENERATIONS_SHARE, RATES, side_by_side = SHARES, GENERATIONS_SHARE, RATES, True

    def start(self, task: Task) -> Walk:
        return start(task)

    def centre(self, run: State) -> tuple[Array, Array]:
        return run.moves[self.name][:2]

    def numbers(self, task: Task, run: State) -> Draw:
        plans = run.schedule.searches + run.schedule.phases
        return draw(words(run.stream, ~plans, (task.n + SPARE_DRAWS,)), task.dtype)

    def shares(self, task: Task, run: State) -> Array:
        return self.favouring_random(super().shares(task, run), run.schedule.hits)

    def review(self, task: Task, run: State, turn: Turn) -> tuple[State, Credit]:
        walk, best, (_, x, y, *_), searched = run.moves[self.name], run.incumbent, run.local.search, turn.operator >= 0
        violation, f = rank(task, y)
        f, found = jnp.where(violation == 0, f, jnp.inf), ~searched & turn.gained & (best.f_best < jnp.inf)
        walk, lowered = barrier(walked(walk, task.around(walk.x), best, turn, x, f, run.schedule.distance))
        credit = Credit(lowered | found, turn.time + 1, jnp.where(found, INCUMBENT, jnp.int32(OTHER)), searched)
        return run.with_move(self.name, walk), credit

    def claim(self, method: Method, task: Task, run: State, turn: Turn, operator: Array) -> tuple[State, Array]:
        searches = run.schedule.searches
        anew = (self.centre(run)[1] == jnp.inf) & (run.incumbent.f_best < jnp.inf) & (operator >= SHAKE)
        operator = jnp.where((operator == ELITE) & (run.stages.generation == 0), GENERATIONS, operator)
        operator = jnp.where((searches < OPENING) | anew, RANDOM, operator)
        owed = task.integer is not None or (task.n <= DENSE_LIMIT and not task.newton)
        idle = ~linear_rows.worth_a_search(task, run) & (searches > 0)
        return run, jnp.where((owed & self.behind(method, task, run)) | idle, GENERATIONS, operator)

    def begin(self, task: Task, run: State, turn: Turn, operator: Array) -> tuple[State, Opening]:
        walk, kind = run.moves[self.name], jnp.maximum(operator, 0)
        own = task.around(walk.x), run.incumbent, run.population, turn.numbers, run.schedule.stalled
        origin = jnp.where(kind == RANDOM, schedule.ANYWHERE, jnp.int32(schedule.NEAR))
        return run, Opening(next_start(walk, kind, *own), origin)

    def patience(self, task: Task, run: State) -> Patience:
        return Patience(Stall(), Stall(STALL, schedule.as_time(task, STALL_OPERATIONS)), LONGEST_STALL)
