"""The scouts: adaptive differential evolution under a shrinking tolerance, with restarts.

Scouts draw only on each other. Fed with the swarm's or the polish's results, they would all be dragged
into the first good basin.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from . import integers, repair
from .random import Draw, index, take
from .settings import Parts
from .task import Array, Task, count, once, sample, snap
from .violation import Scored
from .sqp import K

SPARE_DRAWS = 10  # Random numbers a scout, besides one a variable.
# The moves: towards a good scout in a few variables or in most, towards any scout in all, and an
# integer move. Each row is the move's step, its crossover rate, and how often it has lately succeeded.
FEW, MOST, WANDER, TRADE, INTEGER = range(5)
_MOVES = np.array([[0.5, 0.1, 0.3], [0.5, 0.9, 0.3], [0.5, 1.0, 0.3], [0.5, 0.1, 0.3], [0.5, 0.0, 0.3]])


class Scouts(NamedTuple):
    """One epoch of the scouts, from one scattering to the next."""

    x: Array  # (scouts, n)
    former: Array  # (scouts, n) each one's last replaced point
    f: Array  # (scouts,)
    v: Array  # (scouts,) weighted violation
    rows: Array  # (scouts, m) the constraints' values
    slopes: Array  # (m, n) their slopes, fitted to the scouts' steps
    weight: Array  # (m,) of each constraint
    moves: Array  # (moves, 3)
    level: Array  # () violations under this count as none
    age: Array  # () generations in this epoch; 0 scatters the scouts
    epoch: Array  # ()
    mark: Array  # (2,) the mean violation and objective at the last real progress
    marked_at: Array  # ()
    slack: Array


class Proposal(NamedTuple):
    """The scouts' trial points, and how each was made."""

    x: Array  # (scouts, n)
    move: Array  # (scouts,)
    step: Array  # (scouts,)
    rate: Array  # (scouts,)
    slack: Array


def _first_moves(task: Task) -> Array:
    return _MOVES[: INTEGER + (task.integer is not None)].astype(task.lower.dtype)


def start(scouts: int, task: Task) -> Scouts:
    """Scouts that are about to be scattered."""
    dtype: Any = task.lower.dtype
    x, nothing = np.zeros((scouts, task.lower.size), dtype), np.full(scouts, np.inf, dtype)
    weight, level = np.ones(task.floor.size, dtype), np.zeros((), dtype)
    rows, slopes = np.zeros((scouts, weight.size), dtype), np.zeros((weight.size, x.shape[1]), dtype)
    return Scouts(x, x, nothing, nothing, rows, slopes, weight, _first_moves(task), level, count(), count(), np.zeros(2, dtype), count(), x)


def standing(scouts: Scouts) -> Array:
    """A number that orders the scouts, lowest first: by objective within the tolerance, then by violation."""
    within = scouts.v <= scouts.level
    return jnp.where(within, scouts.f - jnp.max(jnp.where(within, scouts.f, -jnp.inf)), scouts.v)


def propose(scouts: Scouts, task: Task, numbers: Draw) -> Proposal:
    """One trial point for each scout."""
    size, n = scouts.x.shape
    x, each, spare = scouts.x, numbers.part(slice(None), slice(n)), numbers.part(slice(None), slice(n, None))
    a, b = once((spare.first, spare.second))

    odds = (scouts.moves[:, 2] + K("ODDS",0.1) * jnp.sum(scouts.moves[:, 2]) + 1e-9) * jnp.stack([K("O0",1.),K("O1",1.),K("O2",1.),K("O3",1.),K("O4",1.)])[:scouts.moves.shape[0]]
    edges = jnp.sum(np.tri(odds.size, dtype=x.dtype) * odds[None], axis=1)
    move = jnp.sum(b[:, :1] * edges[-1] > edges[None, :-1], axis=1, dtype=jnp.int32)
    tuned = take(scouts.moves, move)
    # A heavy-tailed spread about the step that has been working, as in JADE, without its tangent.
    tail = (b[:, 1] - 0.5) / (b[:, 1] * (1 - b[:, 1]))
    step = jnp.minimum(jnp.abs(tuned[:, 0] + 0.07 * tail), 1.0)
    rate = jnp.where(move == WANDER, 1.0, jnp.clip(tuned[:, 1] + 0.25 * (b[:, 2] - b[:, 3]), 0.0, 1.0))

    # A tournament finds a good scout without sorting.
    rivals = index(a[:, 2:2+int(K("TOUR",6))], size)
    places = once(take(once(standing(scouts)), rivals))
    winner = jnp.max(jnp.where(places == jnp.min(places, axis=1, keepdims=True), rivals, 0), axis=1)
    guide, pull = jnp.where((move == WANDER) | (a[:, 9] < K("RG",0.0) + K("RG0",0.0) * (move == FEW)), rivals[:, 0], winner), jnp.where(move == WANDER, b[:, 4], step)
    # A trade takes a variable or two from another scout, or shifts them by two scouts' whole difference.
    trade, copy = move == TRADE, b[:, 4] < K("COPY",0.3)
    guide, pull = jnp.where(trade & (K('TG',0.)>0), rivals[:, 0], guide), jnp.where(trade, jnp.where(b[:,4] < K('LAT',0.5), copy.astype(x.dtype), step), pull)
    step = jnp.where(trade & (b[:, 4] < K("LAT",0.5)), 1 - pull, step)
    rate = jnp.where(trade, K("TR",1.5) / n, rate)
    step, rate, pull, guide, plus, minus, certain = once(
        (step, rate, pull, guide, index(a[:, 0], size), index(a[:, 1], 2 * size), index(b[:, 6:7], n))
    )
    guide, plus, minus = once((take(x, guide), take(x, plus), take(once(jnp.concatenate([x, scouts.former])), minus)))
    aim = x + pull[:, None] * (guide - x) + step[:, None] * (plus - minus)
    if task.integer is not None:
        aim = jnp.where(task.integer[None], jnp.floor(aim + each.second), aim)  # Unbiased, so small steps count.

    # A move that leaves the box mostly goes half way to the bound, and sometimes lands exactly on it.
    inside = jnp.clip(aim, task.lower[None], task.upper[None])
    aim = jnp.where((inside == aim) | (b[:, 5:6] < 0.2), inside, 0.5 * x + 0.5 * inside)
    crossed = (each.first < rate[:, None]) | (np.arange(n, dtype=np.int32)[None] == certain)
    trial = jnp.where(crossed, aim, x)
    if task.integer is not None:
        trial = jnp.where((move == INTEGER)[:, None], integers.nudge(task, x, each, b[:, 7]), trial)
    if task.floor.size:
        # The same few variables take up the slack each time, so the others can stay on their kinks.
        lots = jnp.where(b[:, 8:9] < K("SL",0.7), scouts.slack, each.second)
        mended = repair.mend(task, scouts.slopes, scouts.weight, x, scouts.rows, trial, lots)
        chosen = (move >= TRADE) | (b[:, 9] < (0.0 if task.integer is None else jnp.mean(task.integer, dtype=x.dtype)))
        slack = jnp.where(chosen[:,None] & jnp.any(mended != trial,axis=1,keepdims=True), jnp.where(mended != trial, 0.0, 0.1+0.9*each.second), scouts.slack)
        trial = jnp.where(chosen[:, None], mended, trial)
    lost = (scouts.age == 0) | ~jnp.any(scouts.f < jnp.inf)
    return Proposal(snap(task, jnp.where(lost, sample(task, each.fine), trial)), move, step, rate, slack)


def _adapt(moves: Array, proposal: Proposal, won: Array) -> Array:
    """Shift each move's step, rate and odds towards what succeeded."""
    step, one = proposal.step, jnp.ones_like(proposal.step)
    terms = jnp.stack([won * step * step, won * step, won * proposal.rate, won, one])
    used = proposal.move[None, None, :] == np.arange(moves.shape[0], dtype=np.int32)[:, None, None]
    squares, steps, rates, wins, tries = jnp.sum(jnp.where(used, terms[None], 0.0), axis=2).T
    seen = jnp.stack([squares / steps, rates / wins, wins / tries], axis=1)
    moves = jnp.where(jnp.isfinite(seen), moves + K("LR",0.1) * (seen - moves), moves)
    # The two crossover rates stay apart, so that both kinds of move remain on offer.
    least, most = np.zeros(moves.shape, moves.dtype), np.ones(moves.shape, moves.dtype)
    least[:, 0], least[MOST, 1], most[FEW, 1] = K("FMIN",0.3), 0.7, 0.3
    return jnp.clip(moves, jnp.asarray(least).at[:,0].set(K("FM",0.4)), jnp.asarray(most).at[FEW,1].set(K("CRM",0.3)))


def select(scouts: Scouts, task: Task, proposal: Proposal, points: Scored, rows: Array, record: Array, parts: Parts) -> Scouts:
    """Keep each trial that is no worse than its scout, shrink the tolerance, and end a spent epoch."""
    fresh, known, dtype = scouts.age == 0, points.f < jnp.inf, points.f.dtype
    size, n = scouts.x.shape
    typical = jnp.sum(points.excess, axis=0) / jnp.maximum(jnp.sum(points.excess > 0, axis=0, dtype=dtype), 1.0)
    weight = jnp.where(fresh, jnp.where(typical > 0, 1 / typical, 1.0), scouts.weight)
    v = jnp.where(known, jnp.sum(points.excess * weight[None], axis=1), jnp.inf)
    new, old = jnp.maximum(v, scouts.level), jnp.maximum(scouts.v, scouts.level)
    won = (new < old) | ((new == old) & (points.f < scouts.f))
    keep = fresh | won | ((new == old) & (points.f == scouts.f))
    won, keep = once((won, keep))
    x = jnp.where(keep[:, None], points.x, scouts.x)
    x, f, v = once((x, jnp.where(keep, points.f, scouts.f), jnp.where(keep, v, scouts.v)))

    # The tolerance falls only while most scouts meet it, so it follows progress and needs no budget.
    # Every other epoch begins by ignoring the constraints, and so comes at them from the far side.
    within, known = v <= scouts.level, f < jnp.inf
    columns = jnp.stack([within, known, jnp.where(known, v, 0.0), jnp.where(known, f, 0.0)]).astype(dtype)
    meeting, finite, total_v, total_f = jnp.sum(columns, axis=1)
    mean = jnp.stack([total_v, total_f]) / finite
    widest = jnp.max(jnp.where(within, v, 0.0))
    bold = scouts.epoch % 2 == 1
    pace = 1 - K("PACE",1.0) / (n + 5)
    level = jnp.where(meeting >= K("MEET",0.5) * finite, pace * widest, scouts.level)
    level = jnp.where(level < 1e-12, 0.0, level)
    level = jnp.where(fresh & (finite > 0), K("L0",0.5) * mean[0], level)
    level = jnp.where(bold & (scouts.age < K("BOLD",10) * (n + 5)), jnp.finfo(dtype).max, level)

    # An epoch is spent when the scouts have met in one place, or their means have stopped moving.
    extent = jnp.max((jnp.max(x, axis=0) - jnp.min(x, axis=0)) / jnp.maximum(task.upper - task.lower, jnp.finfo(dtype).tiny))
    scatter = jnp.sum(jnp.abs(jnp.where(known[None], jnp.stack([v, f]) - mean[:, None], 0.0)), axis=1) / finite
    moved = fresh | jnp.any(jnp.abs(mean - scouts.mark) > K("MOVED",0.5) * scatter + 64 * jnp.finfo(dtype).eps * jnp.abs(mean))
    marked_at = jnp.where(moved, scouts.age, scouts.marked_at)
    spent = (extent < K("EXT",1e-7)) | (scouts.age - marked_at > K("STALL",4) * (n + 10)) | (finite == 0)
    lowest = jnp.min(f)
    spent |= (lowest > record) & (extent < K('EXT2',1e-3))
    spent &= parts.restarts
    return Scouts(
        x=x,
        former=jnp.where((fresh | won)[:, None], jnp.where(fresh, x, scouts.x), scouts.former),
        f=f,
        v=v,
        weight=weight,
        moves=jnp.where(fresh, _first_moves(task), _adapt(scouts.moves, proposal, won.astype(dtype))),
        level=level * parts.tolerance,
        age=jnp.where(spent, 0, scouts.age + 1),
        epoch=scouts.epoch + spent.astype(jnp.int32),
        mark=jnp.where(moved, mean, scouts.mark),
        marked_at=marked_at,
        slack=jnp.where(keep[:,None], proposal.slack, scouts.slack),
        rows=jnp.where(keep[:, None], rows, scouts.rows),
        slopes=jnp.where(fresh, 0.0, repair.fit(scouts.slopes, task, points.x - scouts.x, rows - scouts.rows)),
    )


def best_of(scouts: Scouts, share: Array, uniform: Array) -> Array:
    """The index of the best scout in a random stretch that holds this `share` of them, and at least one."""
    size = scouts.f.size
    place = np.arange(size, dtype=np.int32) - index(uniform, size)
    drawn = jnp.where(place < 0, place + size, place) <= index(share, size)
    return jax.lax.argmin(jnp.where(drawn, standing(scouts), jnp.inf), 0, jnp.int32)
