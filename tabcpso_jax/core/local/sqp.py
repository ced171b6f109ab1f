"""Sequential quadratic programming (Han, 1977; Powell, 1978) as a `LocalSolver`.

Each Jacobian updates `bfgs` and gives a `subproblem`, along whose step a `line_search` runs. Steps are in
unit-cube coordinates, but points are kept in the user's, which resolve a box that is far too wide.

    state        known by            told       then
    opening      iterations == 0     values     JACOBIAN, or PLAN if they are not finite
    modelling    phase JACOBIAN      Jacobian   searching; PLAN if it has converged or gives up
    searching    otherwise           values     correct or backtrack: searching. Accept: JACOBIAN, or bisecting
                                                if the step stopped short. Stuck: JACOBIAN without memory, or PLAN
    bisecting    bracket.steps > 0   values     bisecting; JACOBIAN when past a kink or holding a jump's variable
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..arrays import barrier, constant, counter, epsilon, full, tree_where, vecmat
from ..incumbent import ROUNDINGS
from ..steps import JACOBIAN, PLAN, TRIAL
from ..task import Task, project
from ..violation import outside
from . import bfgs, discontinuity, line_search, qp, subproblem
from .discontinuity import Bracket
from .line_search import Search
from .protocol import UNFINISHED, Start, inner_limits
from .subproblem import Model

# Tuned by trial. Steps are in box widths, and times in iterations, for n variables.
FIRST_STEP, BASIN_STEP = 0.3, 0.03  # The second for a start chosen for its basin, which a long step would leave.
RADIUS_GROWTH = 1.25  # After a step that needed no backtrack.
# A search is behind if it predicts less than this share of its gap to the incumbent. Without the constraints
# it is the most patient, so that some searches follow a long valley to its end.
BEHIND, BEHIND_IN_BASIN, BEHIND_RELAXED = 0.05, 0.6, 0.002
CRAWL_DIGITS, CRAWL_PENALTY = 0.19, 1e-3  # It crawls under its noise over eps to this power, or this of its penalty.
IDLE_LIMIT = 2  # Iterations in a row that are behind or crawl.
RESTORING = 0.5  # A step mostly restores feasibility if the penalty is this share of its predicted reduction.
CHECK_TIME, STALL = 10, 0.2  # Such steps must gain this share of the penalty every 10 + n / 3 iterations.
TIME_OFFSET, TIME_BEHIND, TIME_LEADING = 10, 4, 20  # It gets 4 (n + 10) iterations, or 20 (n + 10) if it leads,
LEADING = 1e-3  # which is to predict a value within this share of the incumbent's.
STOPPED_SHORT, SHORT_STEP = 0.9, 0.35  # A sign of an edge: this share of the prediction is won at under this length.
LANDED = 4.0  # Our own choice. A `centred` equality is met within this many times what was aimed at.
AMPLE = 4.0  # Our own choice. Such equalities that disagree are given this many times the room that they need.
RETRY_AGE = 3  # A stuck search drops its BFGS memory and goes on, if that is older than this.


class State(NamedTuple):
    """A search under way."""

    model: Model
    search: Search
    factor: bfgs.Factor
    bracket: Bracket
    held: Array  # (n,) bool: variables kept at the edge of a jump
    mark: Array  # (1 + m,) the values at the last check of progress
    radius: Array  # () the longest step to try, in box widths
    iterations: Array  # () Jacobians so far; the relaxed ones count as one
    age: Array  # () Jacobians since BFGS was reset
    idle: Array  # () iterations in a row that predicted little
    relaxed: Array  # () iterations left in which the constraints are ignored
    in_basin: Array  # () bool: the start was chosen for its basin
    programme: qp.Solution | None  # in a lane: how far an unfinished one has come
    leeway: Array | None  # () in units of noise: what `centred` equalities need, if they disagree a little


def start(task: Task) -> State:
    """A search that has not begun."""
    model, zero, square = subproblem.blank(task), full((), 0, task.dtype), full((task.n, task.n), 0, task.dtype)
    search = Search(model.x, model.x, model.y, zero, zero, zero, counter(), counter())
    parts = model, search, bfgs.Factor(square, square), discontinuity.start(task)
    counters = counter(), counter(), counter(), counter()
    programme = None if task.lanes is None else qp.blank(task.m + task.n, task.n, task.dtype)
    leeway = None if task.relative is None else zero
    held, radius = full(task.n, False, bool), full((), 1, task.dtype)
    return State(*parts, held, model.y, radius, *counters, constant(False), programme, leeway)


def begin(state: State, start: Start) -> State:
    """Start again."""
    x, relaxed, in_basin = start[:3]
    zero, radius = jnp.int32(0), jnp.where(in_basin, BASIN_STEP, jnp.ones_like(state.radius))
    state = state._replace(search=state.search._replace(trial=x), held=jnp.zeros_like(state.held), radius=radius)
    state = state._replace(programme=state.programme and state.programme._replace(steps=zero))
    state = state._replace(leeway=None if state.leeway is None else jnp.zeros_like(state.leeway))
    return state._replace(iterations=zero, age=zero, idle=zero, relaxed=relaxed, in_basin=in_basin)


def _learn(state: State, task: Task, jacobian: Array) -> bfgs.Factor:
    """The factor after the last step. An elastic step's multipliers are arbitrary, so it teaches nothing."""
    old = state.model
    weights = jnp.concatenate([jnp.ones(1, jacobian.dtype), old.multiplier])
    moved = barrier(jnp.where(old.elastic, 0.0, (state.search.x - old.x) * task.spans[1]))
    learnt = bfgs.update(state.factor, moved, vecmat(weights, jacobian - old.jacobian), state.age == 1)
    slope = jnp.sqrt(jnp.sum(jacobian[0] ** 2))
    scale = jnp.sqrt(jnp.minimum(FIRST_STEP, state.radius) / jnp.where(slope > 0, slope, 1.0))
    return barrier(tree_where(state.age == 0, bfgs.diagonal(jnp.where(task.movable & ~state.held, scale, 0.0)), learnt))


def _remeasured(state: State, task: Task) -> State:
    """The same memory, in the unit cube that badly scaled variables have around the new point."""
    growth = task.scale / task.around(state.model.x).scale
    factor = bfgs.Factor(state.factor.matrix / growth[:, None], state.factor.inverse * growth)
    return state._replace(factor=factor, model=state.model._replace(jacobian=state.model.jacobian * growth))


def _leeway(state: State, task: Task, noise: Array) -> Array:
    """Ample room for what the last step left of the equalities, if it could not meet them all but came very near."""
    assert state.leeway is not None and task.relative is not None
    left = jnp.where(task.centred, jnp.abs(state.model.y[1:] + state.model.change), 0.0)
    near = jnp.all(left <= task.relative * jnp.sum(jnp.abs(state.model.jacobian[1:]), axis=1).clip(max=1))
    # A row whose terms vanish here has next to no noise, and what is left of it is the programme's own rounding.
    shown = (left > 0) & (left * (ROUNDINGS * epsilon(noise)) <= task.relative * noise[1:])
    needed = state.model.elastic & (state.iterations > 0) & near
    return jnp.maximum(state.leeway, AMPLE * jnp.max(jnp.where(needed & shown, left / noise[1:], 0.0)))


def _review(state: State, task: Task, model: Model, noise: Array, f_best: Array) -> tuple[Array, Array, Array]:
    """The new count of idle iterations, whether to end, and whether progress was checked against the mark."""
    y, predicted, fresh, relaxed = model.y, model.predicted, state.age == 0, state.relaxed > 0
    penalty, resolution = model.merit - y[0], noise[0] + jnp.sum(jnp.abs(model.multiplier) * noise[1:])
    feasible = jnp.all(outside(y[1:], task.c_lower, task.c_upper) == 0)
    if task.relative is not None:
        feasible &= jnp.all((jnp.abs(y[1:]) <= LANDED * model.high) | ~task.centred)
    share = jnp.where(state.in_basin, BEHIND_IN_BASIN, jnp.where(relaxed, BEHIND_RELAXED, BEHIND)).astype(y.dtype)
    behind = ~fresh & (predicted < share * (y[0] - f_best))
    crawling = ~fresh & (predicted < jnp.maximum(epsilon(y) ** -CRAWL_DIGITS * resolution, CRAWL_PENALTY * penalty))
    idle = jnp.where(behind | crawling, state.idle + 1, 0)
    ended = ~(predicted > jnp.where(feasible, resolution, 0.0)) | (idle >= IDLE_LIMIT) | (behind & state.in_basin)

    # Near a local minimum of the violation the model goes on promising to remove it all, so look at what it did.
    check = relaxed | (jax.lax.rem(state.iterations, jnp.int32(CHECK_TIME + task.n // 3)) == 0)
    actual = model.merit_of(state.mark) - model.merit
    stalled = check & (state.iterations > 0) & (penalty > RESTORING * predicted) & (actual < STALL * penalty)
    leading = y[0] - predicted <= f_best + LEADING * jnp.abs(f_best)
    tired = state.iterations >= jnp.where(leading, jnp.int32(TIME_LEADING), TIME_BEHIND) * (task.n + TIME_OFFSET)
    return idle, ended | (~relaxed & (stalled | tired)), check


def tell_jacobian(
    state: State, task: Task, jacobian: Array, noise: Array, f_best: Array, wanted: Array
) -> tuple[State, Array]:
    """Build a new model and propose its step."""
    before, x, y, fresh, relaxed = state, state.search.x, state.search.y, state.age == 0, state.relaxed > 0
    if task.unscaled is not None:
        state = _remeasured(state, task := task.around(x))
    width, per_width = task.spans
    jacobian = barrier(jacobian * width)
    state = state if state.leeway is None else state._replace(leeway=_leeway(state, task, noise))
    factor = _learn(state, task, jacobian)
    low, high = inner_limits(task, y, noise, 0.0 if state.leeway is None else state.leeway)
    limits = barrier((jnp.where(relaxed, -jnp.inf, low), jnp.where(relaxed, jnp.inf, high)))
    old_weight = jnp.where(fresh | state.model.elastic, 0.0, state.model.weight)
    model, solution = subproblem.build(task, x, y, jacobian, factor.matrix, limits, old_weight, wanted, state.programme)
    model = barrier(model)

    idle, ended, check = _review(state, task, model, noise, f_best)
    radius = jnp.where(fresh | (state.search.backtracks > 0), state.radius, RADIUS_GROWTH * state.radius)
    length = jnp.minimum(1.0, radius / jnp.max(jnp.abs(model.step) * per_width))
    idle, ended, length = barrier((idle, ended, length))
    # The end of the relaxed iterations is not the end of the search: it goes on with the constraints.
    tighten, zero = relaxed & (ended | (state.relaxed == 1)), jnp.int32(0)
    # A first step that mostly restores feasibility says nothing of the basin's curvature or depth.
    restoring = state.in_basin & (state.iterations == 0) & (model.merit - y[0] > RESTORING * model.predicted)
    trial = project(task, x + length * model.step)
    state = state._replace(
        model=model,
        search=Search(trial, x, y, model.merit, length, jnp.full_like(length, jnp.inf), zero, zero),
        factor=factor,
        mark=jnp.where(check, y, state.mark),
        radius=jnp.minimum(radius, 1.0),
        iterations=jnp.where(relaxed, 1, state.iterations + 1),
        age=jnp.where(tighten | restoring, 0, state.age + 1),
        idle=idle,
        relaxed=jnp.where(tighten, 0, jnp.maximum(state.relaxed - 1, 0)),
    )
    wants = jnp.where(ended, jnp.where(relaxed, jnp.int32(JACOBIAN), PLAN), TRIAL)
    if state.programme is None:
        return state, wants
    unfinished = barrier(solution.unfinished)
    programme = solution._replace(steps=jnp.where(unfinished, solution.steps, 0))
    return tree_where(unfinished, before, state)._replace(programme=programme), jnp.where(unfinished, UNFINISHED, wants)


def tell_trial(state: State, task: Task, y: Array) -> tuple[State, Array]:
    """Take in the trial's values, and correct it, shorten it or accept it."""
    model, search = state.model, state.search
    opening, bisecting = state.iterations == 0, state.bracket.steps > 0
    searching = ~opening & ~bisecting
    merit = jnp.where(opening, 0.0, model.merit_of(y))
    merit = barrier(jnp.where(jnp.isfinite(y[0]) & jnp.all(y[1:] < jnp.inf) & jnp.isfinite(merit), merit, jnp.inf))
    finite, better, best_merit = merit < jnp.inf, opening | (merit < search.merit), jnp.minimum(merit, search.merit)
    corrected, error, worthwhile = line_search.correction(model, search, task, y, merit)
    correct, enough = searching & finite & worthwhile, line_search.sufficient(model, search, best_merit)
    correct, accepted, failed = barrier((correct, searching & ~correct & enough, searching & ~correct & ~enough))
    length = barrier(jnp.where(failed, line_search.shortened(model, search, merit), search.length))

    # A step that gains all that it predicted, after a longer one failed, stopped short of a kink or a jump.
    # The small retreat from a pole is no such sign.
    suspect = accepted & (search.backtracks > 0) & line_search.sufficient(model, search, best_merit, STOPPED_SHORT)
    suspect &= (search.length < SHORT_STEP) | (state.bracket.merit < jnp.inf)
    onward, found, crossed = discontinuity.tell(
        state.bracket, search.trial, merit, best_merit, model.merit - best_merit
    )
    better |= bisecting & crossed
    x = jnp.where(better, search.trial, search.x)
    beyond = tree_where(failed, (search.trial, merit), (state.bracket.beyond, state.bracket.merit))
    noted = Bracket(*beyond, suspect.astype(jnp.int32), jnp.int32(0), jnp.int32(task.n))
    bracket, found = barrier((tree_where(bisecting, onward, noted), bisecting & found))
    trial = jnp.where(correct, corrected, model.x + length * model.step)

    # When a line search fails, BFGS is the first suspect, and the search goes on once without its memory.
    stuck = failed & (search.backtracks >= line_search.BACKTRACKS)
    retry = stuck & ((state.age > RETRY_AGE) | (state.relaxed > 0)) & (state.idle == 0)
    moved_on = ((accepted | bisecting) & (bracket.steps == 0)) | retry | (opening & finite)
    search = Search(
        trial=project(task, jnp.where(bracket.steps > 0, discontinuity.ask(bracket, x), trial)),
        x=x,
        y=jnp.where(better, y, search.y),
        merit=best_merit,
        length=length,
        error=jnp.where(correct, error, jnp.inf),
        corrections=jnp.where(correct, search.corrections + 1, 0),
        backtracks=search.backtracks + failed.astype(jnp.int32),
    )
    age, relaxed = jnp.where(retry | jnp.any(found), 0, state.age), jnp.where(retry, 0, state.relaxed)
    state = state._replace(search=search, bracket=bracket, held=state.held | found, age=age, relaxed=relaxed)
    return state, jnp.where(moved_on, JACOBIAN, jnp.where(stuck | opening, jnp.int32(PLAN), TRIAL))
