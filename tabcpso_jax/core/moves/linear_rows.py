"""A model's linear rows, learnt from calls at whole points, for a model that must not see a fraction.

From a base point each variable in turn takes one long step, which gives a plane for each constraint. Then all step
at once, which shows any product of two, and a few other points are tried. A constraint counts as linear for as long
as its plane fits every point that it is `checked` against. The rows only guide the search: the model alone says
what is feasible.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..arrays import barrier, counter, epsilon, full, indices, matmul, matvec, take
from ..discrete import presolve, propagation, visited
from ..discrete.propagation import Rows
from ..hybrid.move import Move, Opening, Trial, Turn
from ..hybrid.schedule import GENERATIONS, NONE
from ..hybrid.state import State
from ..incumbent import BEST
from ..random import GOLDEN
from ..steps import GENERATION, PLAN, TRIAL
from ..task import LOW_BITS, Task, project

# Tuned by trial.
FEWEST_VARIABLES, MOST_SLOPES = 10, 1_000_000  # Fewer are searched as well without it.
CHECKS, BUDGET_SHARE = 4, 0.1  # Points after the steps; and the most of a budget that they may take.
ENTRIES = 16  # Of the linear rows, for each variable and constraint. Rows beyond that many are left out.
FIT_DIGITS = 0.75  # A plane fits within eps to this power of its terms.
WITNESSES = 2  # Points of each generation against which the rows are checked.
REJECTIONS = 20  # Starts in a row that are of no use, after which the generations go on.


class Planes(NamedTuple):
    """What has been seen."""

    x: Array  # (n,) the base
    c: Array  # (m,) the constraints there; NaN for one that is not linear
    slopes: Array  # (m, n)
    told: Array  # () points, the base among them
    rejected: Array  # () starts in a row that its rows have ruled out
    known: Array  # (KNOWN,) the hashes of the last assignments that were not


def applies(task: Task) -> bool:
    """Whether a task of this shape has one."""
    sized = task.n >= FEWEST_VARIABLES and 0 < task.m * task.n <= MOST_SLOPES
    return task.integer is not None and not task.relaxes and sized


def start(task: Task) -> Planes:
    """Before any point."""
    c, slopes = full(task.m, np.nan, task.dtype), full((task.m, task.n), 0, task.dtype)
    return Planes(task.home, c, slopes, counter(), counter(), visited.none())


def finished(planes: Planes, task: Task) -> Array:
    """Whether every point has been told."""
    return planes.told > task.n + CHECKS


def _linear(planes: Planes, task: Task) -> Array:
    return finished(planes, task) & jnp.isfinite(planes.c + jnp.sum(planes.slopes, axis=1)) & (task.c_upper < jnp.inf)


def ties_integers(planes: Planes, task: Task) -> Array:
    """Whether some linear row holds an integer."""
    return jnp.any(_linear(planes, task)[:, None] & (planes.slopes != 0) & task.integers)


def takes(planes: Planes, task: Task, y: Array) -> Array:
    """Whether a trial with these values is taken for the planes. The first that has not failed is its base."""
    affordable = (task.constraints > 0) & (task.n + CHECKS < BUDGET_SHARE * task.budget.astype(task.dtype))
    return jnp.where(planes.told == 0, affordable & jnp.isfinite(y[0]), ~finished(planes, task))


def ask(planes: Planes, task: Task) -> Array:
    """The next point."""
    x, number, place = planes.x, planes.told - 1, indices(task.n)
    length = 0.5 * task.around(x).width
    step = jnp.where(task.upper - x >= x - task.lower, 1, -1) * jnp.where(task.integers, jnp.ceil(length), length)
    scattered = (place + 1).astype(x.dtype) ** 2 * (GOLDEN * (number - task.n).astype(x.dtype)) % 1
    return project(task, x + step * jnp.where(number > task.n, scattered, (place == number) | (number == task.n)))


def checked(planes: Planes, task: Task, x: Array, y: Array) -> Planes:
    """Without the rows that these columns of points and values contradict."""
    steps, c = x - planes.x[:, None], planes.c[:, None]
    terms = jnp.abs(c) + matmul(jnp.abs(planes.slopes), jnp.abs(x) + jnp.abs(planes.x[:, None]))
    fits = jnp.abs(c + matmul(planes.slopes, steps) - y[1:]) <= epsilon(x) ** FIT_DIGITS * terms
    bent = jnp.any(~fits & jnp.isfinite(y[0]), axis=1) & (planes.told > task.n)
    return planes._replace(c=jnp.where(bent, jnp.nan, planes.c))


def tell(planes: Planes, task: Task, x: Array, y: Array, taken: Array) -> Planes:
    """Take in a trial, which has been `taken` for them or else is only checked against."""
    based, step = taken & (planes.told == 0), x - planes.x
    stepped = taken & (indices(task.n) == planes.told - 1) & (step != 0)
    planes = checked(planes, task, x[:, None], y[:, None])
    return Planes(
        jnp.where(based, x, planes.x),
        jnp.where(based, y[1:], planes.c),
        jnp.where(stepped, (y[1:] - planes.c)[:, None] / step, planes.slopes),
        planes.told + taken,
        planes.rejected,
        planes.known,
    )


def rows(planes: Planes, task: Task) -> Rows:
    """Those that are linear, in the form that is propagated."""
    n, m = task.n, task.m
    offsets, size = planes.c - matvec(planes.slopes, planes.x), min(2 * m * n, ENTRIES * (n + m))
    linear = _linear(planes, task)
    entries = (planes.slopes != 0) & linear[:, None]
    linear &= jnp.cumsum(jnp.sum(entries, axis=1) * (1 + (task.c_lower > -jnp.inf))) <= size
    sides = barrier(jnp.concatenate([linear, linear & (task.c_lower > -jnp.inf)])[:, None] & jnp.tile(entries, (2, 1)))
    place = jnp.flatnonzero(sides, size=size).astype(jnp.int32)
    slopes = jnp.where(indices(size) < jnp.sum(sides), take(planes.slopes.ravel(), place % (m * n)), 0.0)
    terms = jnp.abs(planes.c) + matvec(jnp.abs(planes.slopes), jnp.abs(planes.x) + task.around(planes.x).width)
    return propagation.rows_of(task, place // n, place % n, slopes, jnp.where(linear, offsets, jnp.nan), terms)


class LinearRows(Move):
    """Its state is a `Planes`. It takes over the first local search, and mends every later start."""

    name, summary = "linear_rows", "Calls first look for linear constraints among the integers."
    presolves = True

    def start(self, task: Task) -> Planes:
        return start(task)

    def mend(self, task: Task, run: State, turn: Turn, opening: Opening) -> tuple[State, Opening]:
        """What a start changed in the best point is set first, and the other integers then give way.

        That makes swaps, and turns a switch with what it switches. A start that is of no use is planned again.
        """
        planes, start, integer, best = run.moves[self.name], opening.start, task.integers, run.incumbent.x[BEST]
        own, wanted = rows(planes, task), (opening.phase == TRIAL) & (opening.origin != NONE) & (run.phase == PLAN)
        root = propagation.propagate(own, integer, jnp.stack([task.lower, task.upper]), wanted).box
        order = propagation.order(root, best, start.x, turn.numbers.second[: task.n] * LOW_BITS % 1)
        box, empty, _ = propagation.rounded(own, integer, root, start.x, order, wanted)
        reduced = presolve.reduced(task, own, root, box)
        x = jnp.where(wanted, jnp.clip(start.x, *reduced.box), start.x)
        # An assignment is searched again only from anywhere, or if it is the best one.
        anew = jnp.any(task.movable) & (~start.in_basin | jnp.all((x == best) | ~integer))
        wanted &= ties_integers(planes, task)
        rejected = wanted & (empty | (visited.has(planes.known, task, x) & ~anew))
        planes = planes._replace(
            rejected=jnp.where(rejected, planes.rejected + 1, 0) % REJECTIONS,
            known=jnp.where(wanted & ~rejected, visited.added(planes.known, task, x), planes.known),
        )
        phase = jnp.where(rejected, jnp.where(planes.rejected > 0, PLAN, jnp.int32(GENERATION)), opening.phase)
        run = run.with_move(self.name, planes)._replace(reduced=reduced).trying(x, rejected)
        return run, opening._replace(start=start._replace(x=x), phase=phase)

    def tell(self, task: Task, run: State, operator: Array, x: Array, y: Array) -> tuple[State, Trial]:
        taken = takes(run.moves[self.name], task, y)
        planes, booked = tell(run.moves[self.name], task, x, y, taken), run.schedule
        over = taken & finished(planes, task)  # The turn that it took over is then planned again.
        booked = booked._replace(
            searches=booked.searches - over, operator=jnp.where(over, GENERATIONS, booked.operator)
        )
        return run.with_move(self.name, planes)._replace(schedule=booked), Trial(taken, ask(planes, task), over)

    def observe(self, task: Task, run: State, x: Array, y: Array) -> State:
        return run.with_move(self.name, checked(run.moves[self.name], task, x[:, :WITNESSES], y[:, :WITNESSES]))


def ruled(task: Task, run: State) -> Array | bool:
    """Whether the run knows of a linear row that holds an integer."""
    return LinearRows.name in run.moves and ties_integers(run.moves[LinearRows.name], task)


def worth_a_search(task: Task, run: State) -> Array:
    """Whether a local search is worth its plan. With only integers it is one point, made to meet the linear rows."""
    # A traced model's point costs far less than its plan, so there it pays only until one is feasible.
    dear = (task.jacobian_cost == 0) | (run.incumbent.f_best == jnp.inf)
    return jnp.any(task.movable) | (dear & ruled(task, run))
