"""Choices that hide in real variables: costs with kinks, such as a generator's valve points.

Where each variable has a cost of its own with several convex kinks, and one constraint ties them together, all but
one of them end on such a breakpoint or a bound, and which ones is a knapsack problem. So each variable is scanned
alone, from one base point, on a grid that is then refined towards its breakpoints. Dynamic programming over the sum of
the constraint then picks one for each, and leaves one variable to take up the slack. That is only a start for a local
search, so a model that is not a sum of such costs loses no more than the scan and a few times its cost.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..arrays import argmin, barrier, counter, epsilon, full, indices, inlined, take, tree_where, when
from ..hybrid.move import Move, Opening, Trial, Turn
from ..hybrid.schedule import NEAR, NONE
from ..hybrid.state import State
from ..incumbent import BEST, Incumbent
from ..local.protocol import Start
from ..method import Method
from ..random import Draw
from ..steps import PLAN
from ..task import Task, project
from ..violation import overshoot

SCAN, COMBINE = range(2)  # Its operators.

# Tuned by trial.
FEWEST_VARIABLES = 3  # With kinks of their own.
WAIT = 300  # Points of the generations for each of them, after which the scan begins.
GRID, POINTS, BREAKPOINTS, BINS = 48, 128, 24, 2048  # For each variable; and of the constraint's sum.
BESIDE_BOUND = 1e-4  # The grid has a point so near each bound, or a breakpoint close to one would not show.
NEAREST_END = 0.1  # A new point is at least this share of an interval from its ends.
SHARP, FLAT_DIGITS = 0.2, 0.4  # A breakpoint turns by this share of the slopes' range, which eps to this power is not.
DULL_LIMIT = 2  # The scan is given up once so many more variables have had no breakpoint than have had one.
ROUNDS = 5  # Starts for each variable,
ALLOWANCE = 8  # unless their local searches take more than so many times the scan's evaluations.


class Scan(NamedTuple):
    """The tables, and how far they have been filled."""

    x: Array  # (n,) the base
    row: Array  # () the constraint that ties the variables
    base: Array  # (2,) the objective and that constraint there
    tables: Array  # (n, 3, POINTS) ascending values of a variable, and what each adds to those two
    variable: Array  # () that is being scanned: -1 before the first, and n after the last
    table: Array  # (3, POINTS) its own
    filled: Array  # () points of that
    dull: Array  # ()
    starts: Array  # () that have been made from the tables
    begun: Array  # () the run's evaluations when the scan began


def start(task: Task) -> Scan:
    """Before the scan."""
    tables, base = full((task.n, 3, POINTS), np.inf, task.dtype), full(2, 0, task.dtype)
    return Scan(task.home, counter(), base, tables, counter(-1), tables[0], counter(POINTS), *[counter()] * 3)


def under_way(scan: Scan) -> Array:
    """Whether trials belong to the scan."""
    return scan.filled < POINTS


def _kinked(task: Task) -> Array:
    assert task.kinked is not None
    return task.kinked


def _slopes(table: Array) -> Array:
    return jnp.diff(table[1]) / jnp.diff(table[0])


def _has_breakpoint(table: Array) -> Array:
    slopes = jnp.where(jnp.isfinite(slopes := _slopes(table)), slopes, jnp.nan)
    steepest, spread = jnp.nanmax(jnp.abs(slopes)), jnp.nanmax(slopes) - jnp.nanmin(slopes)
    return jnp.nanmax(jnp.diff(slopes)) > jnp.maximum(SHARP * spread, epsilon(table) ** FLAT_DIGITS * steepest)


def advanced(scan: Scan, task: Task, incumbent: Incumbent, tried: Array) -> Scan:
    """On to the next variable; or begun from the best point, once the generations have `tried` enough points."""
    due = (scan.variable < 0) & (tried >= WAIT * jnp.sum(_kinked(task))) & (incumbent.f_best < jnp.inf)
    due, ended = due & (task.constraints > 0), (scan.variable >= 0) & (scan.variable < task.n)
    y, row, place = incumbent.y[BEST], argmin(-overshoot(task, incumbent.y[BEST])), indices(task.n)
    dull = scan.dull + jnp.where(ended, jnp.where(_has_breakpoint(scan.table), -1, jnp.int32(1)), 0)
    following = jnp.min(jnp.where(_kinked(task) & (place > scan.variable) & (dull < DULL_LIMIT), place, task.n))
    return Scan(
        *tree_where(due, (incumbent.x[BEST], row, jnp.stack([y[0], y[1 + row]])), scan[:3]),
        jnp.where((place == scan.variable)[:, None, None], scan.table, scan.tables),
        jnp.where(due | ended, following, scan.variable),
        jnp.full_like(scan.table, jnp.inf),
        jnp.where((due | ended) & (following < task.n), 0, jnp.int32(POINTS)),
        dull,
        scan.starts,
        jnp.where(due, incumbent.evals, scan.begun),
    )


def ask(scan: Scan, task: Task) -> Array:
    """The next point: on the grid, or where the lines beside the most convex interval would meet."""
    task, table = task.trusting(True).around(scan.x), scan.table
    own, widths = barrier(_slopes(table)), jnp.diff(table[0])
    left, right = jnp.concatenate([own[:1], own[:-1]]), jnp.concatenate([own[1:], own[-1:]])
    right = jnp.where(jnp.isfinite(right), right, own)
    share = jnp.clip(jnp.nan_to_num((right - own) / (right - left)), NEAREST_END, 1 - NEAREST_END)
    depth = widths * (right - left) * share * (1 - share)
    interval = argmin(jnp.where(jnp.isfinite(depth), -depth, jnp.inf))
    places = np.r_[0, np.linspace(BESIDE_BOUND, 1 - BESIDE_BOUND, GRID - 2), 1].astype(task.dtype)
    grid = task.corner + task.width * take(jnp.asarray(places), jnp.minimum(scan.filled, GRID - 1))
    value = jnp.where(scan.filled < GRID, grid, (table[0, :-1] + share * widths)[interval])
    return project(task, jnp.where(indices(task.n) == scan.variable, value, scan.x))


def tell(scan: Scan, task: Task, x: Array, y: Array) -> tuple[Scan, Array]:
    """The scan with a point in its table, if it is under way, and the next point."""

    def entered() -> tuple[Array, Array, Array]:
        table, slots = scan.table, indices(POINTS)
        entry = jnp.concatenate([x[scan.variable][None], jnp.stack([y[0], y[1 + scan.row]]) - scan.base])
        place = jnp.sum(table[0] < entry[0])
        longer = jnp.where(slots < place, table, jnp.where(slots == place, entry[:, None], jnp.roll(table, 1, axis=1)))
        table, filled = barrier(jnp.where(jnp.all(table[0] != entry[0]), longer, table)), scan.filled + 1
        return table, filled, ask(scan._replace(table=table, filled=filled), task)

    table, filled, x = when(under_way(scan), entered, (scan.table, scan.filled, x))
    return scan._replace(table=table, filled=filled), x


def has_starts(scan: Scan, task: Task, evals: Array) -> Array:
    """Whether the tables are whole, and have not yet been used enough."""
    count = jnp.sum(_kinked(task), dtype=jnp.int32)
    unspent = (scan.starts < ROUNDS * count) & (evals - scan.begun < (1 + ALLOWANCE) * POINTS * count)
    return (scan.variable == task.n) & (scan.dull < DULL_LIMIT) & unspent


def _breakpoints(table: Array) -> Array:
    """(3, BREAKPOINTS) the ends of a table, and its sharpest breakpoints."""
    known = jnp.all(jnp.isfinite(table), axis=0)
    turn = jnp.pad(jnp.diff(_slopes(table)), 1, constant_values=jnp.inf)
    turn = jnp.where(known, jnp.where(jnp.isfinite(turn), turn, jnp.inf), -jnp.inf)
    return take(jnp.where(known, table, jnp.nan), jax.lax.top_k(turn, BREAKPOINTS)[1])


def _bulges(c: Array, f: Array) -> Array:
    """For each interval, four times the height of a concave `f` above its chord, which would otherwise look cheaper."""
    second = jnp.diff(jnp.diff(f) / jnp.diff(c)) / (c[2:] - c[:-2])
    concave = jnp.pad(jnp.where(jnp.isfinite(second), jnp.maximum(-second, 0), 0.0), 1)
    return jnp.maximum(concave[:-1], concave[1:]) * jnp.diff(c) ** 2


def combined(scan: Scan, task: Task, uniforms: Draw, wanted: Array) -> Array:
    """The best choice of breakpoints that keeps the constraint's value, with the next variable in turn as the slack."""
    n, dtype, kinked = task.n, task.dtype, _kinked(task)
    slack = argmin(jnp.abs(jnp.where(kinked, jnp.cumsum(kinked) - 1 - scan.starts % jnp.sum(kinked), n)))
    order = jnp.argsort(jnp.where(kinked & (indices(n) != slack), uniforms.first, 2.0)).astype(jnp.int32)
    count = jnp.where(wanted, jnp.sum(kinked, dtype=jnp.int32) - 1, 0)
    f, c = jnp.where(jnp.all(jnp.isfinite(scan.tables), axis=1), scan.tables.swapaxes(0, 1)[1:], 0.0)
    # Sums in one bin differ a little, and are compared at the constraint's usual price.
    price, span = jnp.nan_to_num(jnp.sum(f * c) / jnp.sum(c * c)), jnp.sum(jnp.max(c, axis=1) - jnp.min(c, axis=1))
    per_bin = jnp.where(span > 0, (BINS - 2 * n) / span, 0.0)

    def extend(stage: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        (sums, points), variable = carry, order[stage]
        breakpoints = _breakpoints(scan.tables[variable])
        # The bins are a ring, which no sum can go all the way round.
        back = -jnp.floor(breakpoints[2] * per_bin + uniforms.second[variable]).astype(jnp.int32) % BINS
        ring = barrier(jnp.tile(sums[0] - price * sums[1], 2))
        cost = jax.vmap(lambda first: jax.lax.dynamic_slice(ring, [first], [BINS]))(back)
        cost += (breakpoints[1] - price * breakpoints[2])[:, None]
        cost = barrier(jnp.where(jnp.isnan(cost), jnp.inf, cost))
        chosen = barrier(jnp.max(jnp.where(cost == jnp.min(cost, axis=0), indices(BREAKPOINTS)[:, None], 0), axis=0))
        before, breakpoints = barrier((indices(BINS) + take(back, chosen)) % BINS), take(breakpoints, chosen)
        return take(sums, before) + breakpoints[1:], points[before].at[:, variable].set(breakpoints[0])

    none = jnp.full((2, BINS), jnp.nan, dtype).at[:, 0].set(0)
    with inlined(False):
        sums, points = jax.lax.fori_loop(jnp.int32(0), count, extend, (none, jnp.tile(scan.x, (BINS, 1))))
    own = scan.tables[slack]
    own = take(own, jnp.argsort(jnp.where(jnp.all(jnp.isfinite(own), axis=0), own[2], jnp.inf)).astype(jnp.int32))
    place = jnp.clip(jnp.searchsorted(own[2], -sums[1]).astype(jnp.int32), 1, POINTS - 1)
    low, high = take(own, place - 1), take(own, place)
    share = (-sums[1] - low[2]) / (high[2] - low[2])
    between = low + share * (high - low)
    total = sums[0] + between[1] + share * (1 - share) * take(_bulges(own[2], own[1]), place - 1)
    best = argmin(jnp.where((share >= 0) & (share <= 1) & jnp.isfinite(total), total, jnp.inf))
    x = points[best].at[slack].set(between[0, best])
    return project(task, jnp.where(jnp.isfinite(x), x, scan.x))


class Breakpoints(Move):
    """Its state is a `Scan`. It has no share, and claims each of its turns."""

    name, summary = "breakpoints", "Variables that may have kinks are scanned for them."
    SHARES = 0.0, 0.0

    def start(self, task: Task) -> Scan:
        return start(task)

    def claim(self, method: Method, task: Task, run: State, turn: Turn, operator: Array) -> tuple[State, Array]:
        # Counting generations, the runs of a batch scan together. None does where multistart suffices.
        tried = jnp.where(run.schedule.hard, run.stages.generation * method.particles, 0)
        scan = advanced(run.moves[self.name], task, run.incumbent, tried)
        operator = jnp.where(has_starts(scan, task, run.incumbent.evals), COMBINE, operator)
        return run.with_move(self.name, scan), jnp.where(under_way(scan), SCAN, operator)

    def begin(self, task: Task, run: State, turn: Turn, operator: Array) -> tuple[State, Opening]:
        scan, numbers, task = run.moves[self.name], turn.numbers, task.around(x := run.incumbent.x[BEST])
        tabled = (operator == COMBINE) & (run.phase == PLAN)
        x = when(tabled, lambda: combined(scan, task, numbers.part(slice(task.n)), tabled), x)
        x = when(operator == SCAN, lambda: ask(scan, task), x)
        opening = Opening(
            Start(x, jnp.int32(0), jnp.ones((), bool), numbers.fine[-2:]), jnp.where(tabled, NEAR, jnp.int32(NONE))
        )
        return run.with_move(self.name, scan._replace(starts=scan.starts + tabled)), opening

    def tell(self, task: Task, run: State, operator: Array, x: Array, y: Array) -> tuple[State, Trial]:
        scan, following = tell(before := run.moves[self.name], task, x, y)
        return run.with_move(self.name, scan), Trial(under_way(before), following, ~under_way(scan))
