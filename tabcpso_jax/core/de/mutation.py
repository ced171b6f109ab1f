"""Trial vectors: five strategies, whose parameters and probabilities follow their success.

    v = x + K (guide - x) + F (x_r1 - x~_r2)        u_i = v_i with probability CR, else x_i

x~ is a member or an entry of the external archive, and mean F and CR move towards the values that succeeded,
both as in JADE (Zhang and Sanderson, 2009). A tournament finds the guide, so nothing is sorted.

    strategy    guide          K          CR
    LOW_CR      a good member  F          adapts under 0.3      current-to-best, for separable problems
    HIGH_CR     a good member  F          adapts over 0.7       current-to-best
    TO_RAND     any member     uniform    1                     current-to-rand, which rotation does not affect
    REPAIRED    a good member  F, 0 or 1  1.5 / n               and then `repair`
    INTEGER     unit steps of `discrete.moves`, and then `repair`
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..arrays import barrier, constant, indices, inner, take
from ..discrete.unit_steps import unit_steps
from ..random import Draw, index
from ..task import Task, project, sample
from .population import Population, fitness
from .repair import affordable, repair

LOW_CR, HIGH_CR, TO_RAND, REPAIRED, INTEGER = range(5)
F, CR, SUCCESS = range(3)  # The columns of `Population.parameters`.

FIRST_F, LEARNING_RATE = 0.5, 0.1  # JADE's.
# Tuned by trial.
FIRST_CR, FIRST_SUCCESS = (0.1, 0.9, 1.0, 0.1, 0.0), 0.3
LEAST_F, MOST_LOW_CR, LEAST_HIGH_CR = 0.4, 0.3, 0.7  # The two rates stay apart, so that both remain on offer.
F_SPREAD, CR_SPREAD = 0.07, 0.25
PROBABILITY_FLOOR = 0.1  # Added to each strategy's success, as a share of all.
TOURNAMENT = 6
REPAIRED_VARIABLES = 1.5  # How many a REPAIRED move changes, besides the one that every crossover does.
COPY_GUIDE, WHOLE_STEP = 0.3, 0.5  # Where on the unit interval its (K, F) = (1, 0) and (0, 1) end.
ONTO_BOUND = 0.2  # How often a move that leaves the box lands on the bound, not half way to it.
KEEP_SLACK = 0.7  # How often a repair prefers the variables that took up the slack before.
UNUSED_SLACK = 0.1  # The least random weight of a variable that did not.

SPARE_DRAWS = 3 + TOURNAMENT  # Random numbers a member, besides one a variable.


class Recipe(NamedTuple):
    """How each trial vector was made."""

    strategy: Array  # (members,)
    scale: Array  # (members,) F
    rate: Array  # (members,) CR
    slack: Array  # (n, members) the trial's order of preference for slack variables


class _Uniforms(NamedTuple):
    """What each of a member's spare random numbers decides."""

    strategy: Array
    scale: Array
    rate_up: Array
    rate_down: Array
    attraction: Array
    bound: Array
    crossed: Array
    integer_move: Array
    slack: Array


def first_parameters(task: Task) -> Array:
    """Each strategy's parameters after a restart."""
    rates = FIRST_CR[: INTEGER + (task.integer is not None)]
    return constant([[FIRST_F, rate, FIRST_SUCCESS] for rate in rates], task.dtype)


def adapt(parameters: Array, recipe: Recipe, won: Array) -> Array:
    """Shift each strategy's parameters towards the Lehmer mean of F, and the mean CR, of its trials that `won`."""
    scale, used = recipe.scale, recipe.strategy == indices(len(parameters))[:, None]
    terms = jnp.stack([won * scale * scale, won * recipe.rate, won, won * scale, won, jnp.ones_like(won)])
    sums = inner(used.astype(won.dtype), barrier(terms))
    seen = sums[:, :3] / sums[:, 3:]
    least, most = np.zeros(parameters.shape, parameters.dtype), np.ones(parameters.shape, parameters.dtype)
    least[:, F], least[HIGH_CR, CR], most[LOW_CR, CR] = LEAST_F, LEAST_HIGH_CR, MOST_LOW_CR
    learnt = jnp.where(jnp.isfinite(seen), parameters + LEARNING_RATE * (seen - parameters), parameters)
    return jnp.clip(learnt, least, most)


def _draw_parameters(parameters: Array, uniforms: _Uniforms, n: int) -> tuple[Array, Array, Array, Array]:
    """Each member's strategy, F, CR and K."""
    odds = parameters[:, SUCCESS] + PROBABILITY_FLOOR * jnp.sum(parameters[:, SUCCESS]) + 1e-9
    edges = barrier(jnp.sum(np.tri(odds.size, dtype=odds.dtype) * odds, axis=1))
    strategy = jnp.sum(uniforms.strategy * edges[-1] > edges[:-1, None], axis=0, dtype=jnp.int32)
    mean = take(parameters.T, strategy)
    # A heavy-tailed spread about the F that has been working: like Cauchy's, without a tangent.
    scale = jnp.minimum(
        jnp.abs(mean[F] + F_SPREAD * (uniforms.scale - 0.5) / (uniforms.scale * (1 - uniforms.scale))), 1.0
    )
    rate = jnp.clip(mean[CR] + CR_SPREAD * (uniforms.rate_up - uniforms.rate_down), 0.0, 1.0)
    rate = jnp.where(strategy == TO_RAND, 1.0, jnp.where(strategy == REPAIRED, REPAIRED_VARIABLES / n, rate))
    # Copying the guide's values, or adding a whole difference, keeps a variable on the kinks or the lattice
    # that the population has found.
    exact = (strategy == REPAIRED) & (uniforms.attraction < WHOLE_STEP)
    attraction = jnp.where(strategy == TO_RAND, uniforms.attraction, scale)
    attraction = jnp.where(exact, (uniforms.attraction < COPY_GUIDE).astype(scale.dtype), attraction)
    return strategy, *barrier((jnp.where(exact, 1 - attraction, scale), rate, attraction))


def propose(population: Population, task: Task, numbers: Draw) -> tuple[Array, Recipe]:
    """One trial vector for each member, or after a restart a random point."""
    x, (n, size), box = population.x, population.x.shape, task.columns
    each, spare = numbers.part(slice(n)), numbers.part(slice(n, None))
    picks, uniforms = barrier(index(spare.first, size)), _Uniforms(*spare.second)
    strategy, scale, rate, attraction = _draw_parameters(population.parameters, uniforms, n)

    r1, r2, from_members, entrants = picks[0], picks[1], spare.first[2] < 0.5, picks[3:]
    places = barrier(take(fitness(population), entrants))
    winner = jnp.max(jnp.where(places == jnp.min(places, axis=0), entrants, 0), axis=0)
    drawn = jnp.stack([jnp.where(strategy == TO_RAND, entrants[0], winner), r1, jnp.where(from_members, r2, size + r2)])
    guide, first, second = barrier(take(jnp.concatenate([x, population.archive], axis=1), barrier(drawn))).swapaxes(
        0, 1
    )
    mutant = x + attraction * (guide - x) + scale * (first - second)
    if box.integer is not None:
        mutant = jnp.where(box.integer, jnp.floor(mutant + each.second), mutant)  # Unbiased, so small steps count.

    inside = jnp.clip(mutant := barrier(mutant), box.lower, box.upper)
    mutant = jnp.where((inside == mutant) | (uniforms.bound < ONTO_BOUND), inside, 0.5 * x + 0.5 * inside)
    crossed = (each.first < rate) | (indices(n)[:, None] == index(uniforms.crossed, n))
    trial, to_repair, slack = jnp.where(crossed, mutant, x), strategy >= REPAIRED, population.slack
    if box.integer is not None:
        trial = project(box, jnp.where(strategy == INTEGER, unit_steps(box, x, each, uniforms.integer_move), trial))
        to_repair |= uniforms.rate_up < jnp.mean(box.integer, dtype=x.dtype)  # No small step can repair a whole number.
    if affordable(task):
        # The same few variables mostly take up the slack, so that the others can stay on their kinks.
        trial, order = barrier((trial, jnp.where(uniforms.slack < KEEP_SLACK, slack, each.second)))
        repaired = repair(task, population.jacobian, population.weight, x, population.c, trial, order)
        to_repair = barrier(to_repair & jnp.any(repaired != trial, axis=0))
        new_slack = jnp.where(repaired != trial, 0.0, UNUSED_SLACK + (1 - UNUSED_SLACK) * each.second)
        slack, trial = jnp.where(to_repair, new_slack, slack), jnp.where(to_repair, repaired, trial)
    trial = project(box, jnp.where(population.age == 0, sample(box, each.fine), trial))
    return trial, Recipe(strategy, scale, rate, slack)
