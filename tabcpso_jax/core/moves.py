"""How a scout makes its trial point: five moves of differential evolution, whose odds follow success."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
import numpy as np

from . import integers, repair
from .random import Draw, index, take
from .task import Array, Task, once, sample, snap

if TYPE_CHECKING:
    from .scouts import Scouts

SPARE_DRAWS = 9  # Random numbers a scout, besides one a variable.
TOURNAMENT = 6
# FEW and MOST go towards a good scout, in a few variables or in most. WANDER goes towards any scout in
# all. TRADE changes a variable or two and then repairs the constraints. INTEGER nudges whole numbers.
FEW, MOST, WANDER, TRADE, INTEGER = range(5)


class Proposal(NamedTuple):
    """The scouts' trial points, and how each was made."""

    x: Array  # (scouts, n)
    move: Array  # (scouts,)
    step: Array  # (scouts,)
    rate: Array  # (scouts,) of crossover
    slack: Array  # (scouts, n) the trial's order of preference for slack variables


def first_tuning(task: Task) -> Array:
    """For each move: its step, its crossover rate, and how often it has lately succeeded."""
    rates = [0.1, 0.9, 1.0, 0.1, 0.0][: INTEGER + (task.integer is not None)]
    return np.array([[0.5, rate, 0.3] for rate in rates], task.lower.dtype)


def adapt(tuning: Array, proposal: Proposal, won: Array) -> Array:
    """Shift each move's step, rate and odds towards what succeeded, as JADE does."""
    step, used = proposal.step, proposal.move[None] == np.arange(len(tuning), dtype=np.int32)[:, None]
    terms = jnp.stack([won * step * step, won * proposal.rate, won, won * step, won, jnp.ones_like(won)], axis=1)
    sums = used.astype(won.dtype) @ terms
    seen = sums[:, :3] / sums[:, 3:]
    # The two crossover rates stay apart, so that both kinds of move remain on offer.
    least, most = np.zeros(tuning.shape, tuning.dtype), np.ones(tuning.shape, tuning.dtype)
    least[:, 0], least[MOST, 1], most[FEW, 1] = 0.4, 0.7, 0.3
    return jnp.clip(jnp.where(jnp.isfinite(seen), tuning + 0.1 * (seen - tuning), tuning), least, most)


def propose(scouts: Scouts, standing: Array, task: Task, numbers: Draw) -> Proposal:
    """One trial point for each scout. `standing` orders the scouts, lowest first."""
    x, (size, n) = scouts.x, scouts.x.shape
    each, spare = numbers.part(slice(None), slice(n)), numbers.part(slice(None), slice(n, None))
    a, b = once((spare.first, spare.second))

    odds = scouts.tuning[:, 2] + 0.1 * jnp.sum(scouts.tuning[:, 2]) + 1e-9
    edges = once(jnp.sum(np.tri(odds.size, dtype=x.dtype) * odds[None], axis=1))
    move = jnp.sum(b[:, :1] * edges[-1] > edges[None, :-1], axis=1, dtype=jnp.int32)
    tuned = take(scouts.tuning, move)
    # A heavy-tailed spread about the step that has been working: like Cauchy's, without a tangent.
    step = jnp.minimum(jnp.abs(tuned[:, 0] + 0.07 * (b[:, 1] - 0.5) / (b[:, 1] * (1 - b[:, 1]))), 1.0)
    rate = jnp.clip(tuned[:, 1] + 0.25 * (b[:, 2] - b[:, 3]), 0.0, 1.0)
    rate = jnp.where(move == WANDER, 1.0, jnp.where(move == TRADE, 1.5 / n, rate))
    # Half of all trades copy a good scout's values or add two scouts' whole difference. Both keep a
    # variable on the kinks or the lattice that the scouts have found.
    exact = (move == TRADE) & (b[:, 4] < 0.5)
    pull = jnp.where(exact, (b[:, 4] < 0.3).astype(x.dtype), jnp.where(move == WANDER, b[:, 4], step))
    step, rate, pull = once((jnp.where(exact, 1 - pull, step), rate, pull))

    # A tournament finds a good scout without sorting.
    picks = once(index(a, size))
    rivals = picks[:, 3 : 3 + TOURNAMENT]
    places = once(take(standing, rivals))
    winner = jnp.max(jnp.where(places == jnp.min(places, axis=1, keepdims=True), rivals, 0), axis=1)
    guide = take(x, once(jnp.where(move == WANDER, rivals[:, 0], winner)))
    other = jnp.where(a[:, 2:3] < 0.5, take(x, picks[:, 1]), take(scouts.former, picks[:, 1]))
    aim = x + pull[:, None] * (guide - x) + step[:, None] * (take(x, picks[:, 0]) - other)
    if task.integer is not None:
        aim = jnp.where(task.integer[None], jnp.floor(aim + each.second), aim)  # Unbiased, so small steps count.

    # A move that leaves the box mostly goes half way to the bound, and sometimes lands exactly on it.
    inside = jnp.clip(aim := once(aim), task.lower[None], task.upper[None])
    aim = jnp.where((inside == aim) | (b[:, 5:6] < 0.2), inside, 0.5 * x + 0.5 * inside)
    crossed = (each.first < rate[:, None]) | (np.arange(n, dtype=np.int32)[None] == index(b[:, 6:7], n))
    trial, to_mend, slack = jnp.where(crossed, aim, x), (move >= TRADE)[:, None], scouts.slack
    if task.integer is not None:
        trial = snap(task, jnp.where((move == INTEGER)[:, None], integers.nudge(task, x, each, b[:, 7]), trial))
        to_mend |= b[:, 2:3] < jnp.mean(task.integer, dtype=x.dtype)  # No small step can mend a whole number.
    if task.floor.size:
        # The same few variables mostly take up the slack, so that the others can stay on their kinks.
        trial, lots = once((trial, jnp.where(b[:, 8:9] < 0.7, slack, each.second)))
        mended = repair.mend(task, scouts.slopes, scouts.weight, x, scouts.rows, trial, lots)
        to_mend = once(to_mend & jnp.any(mended != trial, axis=1, keepdims=True))
        slack = jnp.where(to_mend, jnp.where(mended != trial, 0.0, 0.1 + 0.9 * each.second), slack)
        trial = jnp.where(to_mend, mended, trial)
    return Proposal(snap(task, jnp.where(scouts.age == 0, sample(task, each.fine), trial)), move, step, rate, slack)
