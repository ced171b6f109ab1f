"""The best points that a run has seen, and what it has spent, held apart from the search.

Two evaluations of one formula can differ in their last bits, so a point on a constraint's very edge may
be infeasible when the user recomputes it. The incumbent therefore prefers, at a negligible cost in the
objective, points that keep clear of the edge. It cannot simply demand a margin: some optima need `g == 0`.
It also holds two points to fall back on: one clear of every edge, and one far clear, for a formula whose
terms cancel so well that its noise is underestimated.

    noise_j = ROUNDINGS * eps * (|y_j| + sum_i |x_i dy_j/dx_i|)
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from . import bands, ranking
from .arrays import barrier, counter, epsilon, full, indices, least_pair, take, tree_where
from .bands import Bands
from .task import Task
from .violation import overshoot

BEST, CLEAR, FAR_CLEAR = range(3)
RUNNING, BUDGET, TARGET, CONVERGED = range(4)  # Why a run ended.
ENTRIES_PER_DOUBLING = 4  # Of the evaluations, in the history.
HISTORY = ENTRIES_PER_DOUBLING * 31

# Our own choices, wide enough for the ill-conditioned formulas of tests/test_cases.py.
ROUNDINGS = 4.0  # A value is trusted to this many roundings of the size of its terms.
HANDICAP = 256.0  # What lying on one edge adds to the objective, in units of the objective's noise.
FLOAT64_CAUTION = 64.0  # Margins exceed the noise by this: derivatives hide terms that cancel.
FAR = 30.0  # A far margin is this many times the caution wider again.
WIDEST_MARGIN = 0.25  # Of an equality's band.
LOOSE_BAND = 4.0  # In units of noise.
SECANT_SAFETY = 8.0  # A secant sees one direction, and may miss the steepest by this much.
NOISE_DECAY = 0.9  # It may also run along a constraint and see no slope, so its estimate falls only slowly.


class Incumbent(NamedTuple):
    """Rows BEST, CLEAR and FAR_CLEAR hold the very points that were evaluated."""

    x: Array  # (3, n)
    y: Array  # (3, 1 + m)
    rank: Array  # (3, 2) the `ranking.violation`, then the objective with its handicap
    noise: Array  # (1 + m,) how far rounding may move each value
    history: Array  # (HISTORY, 2) the best objective and violation
    history_evals: Array  # (HISTORY,) 0 where nothing was recorded
    evals: Array  # () what the budget has been charged
    jacobians: Array  # ()
    failed: Array  # ()
    bands: Bands | None = None  # if some equalities have the default tolerance

    @property
    def penalties(self) -> Array:
        """(3,) what each point is charged for missing such equalities."""
        assert self.bands is not None
        return bands.penalty(self.bands.price, self.y[:, 1:], self.bands.kept.rounding)

    @property
    def f_best(self) -> Array:
        """The best feasible objective so far, with that charge; or infinity."""
        f = self.y[BEST, 0] if self.bands is None else self.y[BEST, 0] + self.penalties[BEST]
        return jnp.where(self.rank[BEST, 0] == 0, f, jnp.inf)


def caution(dtype: DTypeLike) -> float:
    """By how much margins exceed the noise. Only float64 has digits to spare."""
    return FLOAT64_CAUTION if dtype == np.float64 else 1.0


def start(task: Task) -> Incumbent:
    """Before any point is known."""
    return Incumbent(
        x=full((3, task.n), 0, task.dtype),
        y=full((3, 1 + task.m), np.nan, task.dtype),
        rank=full((3, 2), np.inf, task.dtype),
        noise=full(1 + task.m, 0, task.dtype),
        history=full((HISTORY, 2), 0, task.dtype),
        history_evals=full(HISTORY, 0, np.int32),
        evals=counter(),
        jacobians=counter(),
        failed=counter(),
        bands=bands.start(task),
    )


def affordable(incumbent: Incumbent, task: Task, points: int) -> Array:
    """The mask of those of the next `points` that the budget still covers."""
    return indices(points) < task.budget - incumbent.evals


def margins(incumbent: Incumbent, task: Task) -> Array:
    """(2, m) how far inside each limit a value must be to count as clear of the edge, and as far clear."""
    factor = caution(task.dtype)
    wanted = np.array([[factor], [FAR * factor**2]], task.dtype) * incumbent.noise[1:]
    return barrier(jnp.minimum(wanted, WIDEST_MARGIN * (task.c_upper - task.c_lower)))


def resolvable(incumbent: Incumbent, task: Task) -> Task:
    """The task with the bands that the run has learnt. If a finish follows, none is narrower than it can tell.

    Points would otherwise be ranked by the rounding of their violations, and never by their objective.
    """
    if (learnt := incumbent.bands) is not None:
        task = bands.with_tolerances(task, barrier(bands.widest(learnt, task)))
    if task.loose is None:
        return task
    band, equality = jnp.maximum(task.c_upper, LOOSE_BAND * incumbent.noise[1:]), task.c_lower > -jnp.inf
    return task._replace(c_lower=jnp.where(equality, -band, -jnp.inf), c_upper=jnp.where(equality, band, task.c_upper))


def _rejudged(incumbent: Incumbent, task: Task, learnt: Bands) -> Incumbent:
    """With other bands, which its points may break or meet."""
    y, tolerance = incumbent.y[:, 1:], bands.tolerances(learnt, task, learnt.kept.band)
    over = jnp.where(task.c_upper < jnp.inf, jnp.where(task.c_lower > -jnp.inf, jnp.abs(y), y) - tolerance, 0.0)
    violation, cost = incumbent.rank.T
    # A caller's own band may be loosened, so only the default's can change a verdict.
    over = jnp.where(task.centred | (violation > 0)[:, None], over, 0.0)
    violation = jnp.where(violation < jnp.inf, ranking.violation(over), jnp.inf)
    return incumbent._replace(rank=jnp.stack([violation, cost], axis=1), bands=learnt)


def _offered(
    incumbent: Incumbent, task: Task, x: Array, y: Array, live: Array, eligible: Array | bool
) -> tuple[Incumbent, Array]:
    """With the best of the `live` columns of `x`, if they are better and `eligible`; and which have not failed."""
    limits, learnt = task.columns, incumbent.bands
    if learnt is not None:
        learnt = bands.varied(learnt, y[1:], live & jnp.isfinite(y[0]), incumbent.y[BEST, 1:])
        incumbent, own = _rejudged(incumbent, task, learnt), bands.allowance_at(learnt, task, x)
        limits = limits._replace(c_upper=barrier(bands.tolerances(learnt, task, own.band)).T)
    over = overshoot(limits, y)
    worst = ranking.violation(over, 0)
    usable = live & jnp.isfinite(y[0]) & (worst < jnp.inf)
    edges = jnp.sum(over > -margins(incumbent, task)[:, :, None], axis=1, dtype=y.dtype)
    allowed = usable & eligible & ((indices(3) == BEST)[:, None] | (jnp.concatenate([edges[:1], edges]) == 0))
    violation = barrier(jnp.where(allowed, worst, jnp.inf))
    cost = y[0] + jnp.where(worst == 0, edges[0] * (HANDICAP * caution(y.dtype)) * incumbent.noise[0], 0.0)
    charged = cost if learnt is None else cost + bands.penalty(learnt.price, y[1:].T, own.rounding)
    least, cheapest, pick = least_pair(violation, jnp.where(violation < jnp.inf, charged, jnp.inf))
    new, old = jnp.stack([least, cheapest], axis=1), incumbent.rank
    held = old[:, 1:] if learnt is None else old[:, 1:] + incumbent.penalties[:, None]
    better = ranking.Rank(new[:, :1], new[:, 1:]).beats(ranking.Rank(old[:, :1], held))
    # Even a run with no finite value returns a point it tried. The host sees to that itself, and sets the count.
    better = barrier(better if task.costly is not None else better | (incumbent.evals == 0))
    if learnt is not None:  # The penalty changes with the prices, so it is not stored.
        new = jnp.stack([least, jnp.where(least < jnp.inf, take(cost, pick), jnp.inf)], axis=1)
        learnt = learnt._replace(
            kept=tree_where(better, jax.tree.map(lambda each: take(each.T, pick).T, own), learnt.kept)
        )
    rank, values = jnp.where(better, new, old), jnp.where(better, take(y, pick).T, incumbent.y)
    return incumbent._replace(
        x=jnp.where(better, take(x, pick).T, incumbent.x), y=values, rank=rank, bands=learnt
    ), usable


def measured(
    incumbent: Incumbent, task: Task, x: Array, y: Array, sizes: Array, noise: Array, rival: Array, whole: Array | bool
) -> Incumbent:
    """After a Jacobian at `x`, if that is a `rival` of the best point. It is then judged by its own terms."""
    assert incumbent.bands is not None
    learnt = bands.measured(incumbent.bands, task, x, y, sizes, noise)
    same = jnp.all(incumbent.x == x, axis=1, keepdims=True)
    told = incumbent._replace(bands=learnt._replace(kept=tree_where(same, learnt.last, learnt.kept)))
    return tree_where(rival, _offered(told, task, x[:, None], y[:, None], jnp.ones(1, bool), whole)[0], incumbent)


def record(
    incumbent: Incumbent, task: Task, x: Array, y: Array, live: Array, eligible: Array | bool = True
) -> Incumbent:
    """Charge for the `live` columns of `x`, and keep the best of them if they are `eligible`."""
    incumbent, usable = _offered(incumbent, task, x, y, live, eligible)
    evals = incumbent.evals + jnp.sum(live, dtype=jnp.int32)
    now = indices(HISTORY) == barrier((ENTRIES_PER_DOUBLING * jnp.log2(evals.astype(jnp.float32))).astype(jnp.int32))
    entry = jnp.stack([incumbent.y[BEST, 0], incumbent.rank[BEST, 0]])
    return incumbent._replace(
        history=jnp.where(now[:, None], entry, incumbent.history),
        history_evals=jnp.where(now, evals, incumbent.history_evals),
        evals=evals,
        failed=incumbent.failed + jnp.sum(live & ~usable, dtype=jnp.int32),
    )


def noise_from_terms(y: Array, terms: Array) -> Array:
    """Each value's rounding noise, given its sum of |x_i dy/dx_i|."""
    terms += jnp.abs(y)
    return jnp.where(terms < jnp.inf, ROUNDINGS * epsilon(y) * terms, 0.0)


def noise_from_secant(incumbent: Incumbent, task: Task, x: Array, y: Array) -> Array:
    """The same without derivatives, from the secant between one point and the best."""
    width, best_x, best_y = (
        jnp.where(task.upper > task.lower, task.width, jnp.inf),
        incumbent.x[BEST],
        incumbent.y[BEST],
    )
    size, distance = jnp.sum(jnp.abs(best_x) / width), jnp.sum(jnp.abs(x - best_x) / width)
    noise = ROUNDINGS * epsilon(x) * (SECANT_SAFETY * jnp.abs(y - best_y) * (size / distance) + jnp.abs(best_y))
    return jnp.where(noise < jnp.inf, jnp.maximum(noise, NOISE_DECAY * incumbent.noise), incumbent.noise)


def status(incumbent: Incumbent, task: Task, settled: Array | bool = True) -> Array:
    """Whether the target or the budget ends the run. A point on an edge, or off an equality, counts once `settled`."""
    reached = (incumbent.rank[:, 0] == 0) & (incumbent.y[:, 0] <= task.target)
    if incumbent.bands is not None:
        reached &= ((penalties := incumbent.penalties) == 0) | (
            settled & (incumbent.y[:, 0] + penalties <= task.target)
        )
    ended = jnp.where(incumbent.evals >= task.budget, jnp.int32(BUDGET), jnp.int32(RUNNING))
    return jnp.where(reached[CLEAR] | (reached[BEST] & (settled | (ended == BUDGET))), TARGET, ended)
