"""A primal-dual interior-point method on exact Hessians, as a `LocalSolver`.

Each constraint has a slack s between its limits, and v = (x, s) is kept inside them by a barrier. The barrier,
the fraction-to-the-boundary rule and the damping of an indefinite Hessian are after Wächter and Biegler (2006). In
place of their filter and restoration phase, steps are judged by an exact l2 penalty (Chen and Goldfarb, 2006),
here added to the Lagrangian:

    phi(v) = f(x) - mu sum log(gaps) + multipliers . r + rho sqrt(|r|^2 + blur^2)        r = (c(x) - s) / norms

Its Newton step asks the linearised constraints only for r + dr = sigma d(multipliers), with sigma = |r| / rho. So
a step exists whether or not they can be met or depend on each other, and near a solution it is Newton's own.

An iteration is one factorisation, and most often one trial. If the factorisation fails, the next has more damping.
Steps are in box widths.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..arrays import barrier, constant, counter, epsilon, full, tree_where
from ..bands import with_tolerances
from ..steps import JACOBIAN, PLAN, TRIAL
from ..task import Task, project
from ..violation import outside
from . import newton, sparse
from .protocol import Start, inner_limits
from .sparse import Derivatives

ARMIJO, TO_BOUNDARY, DUAL_RANGE = 1e-4, 0.99, 1e10  # Wächter and Biegler's.
# Tuned by trial. Each search draws its first mu and rho from these ranges, in units of the objective's gradient.
FIRST_MU, BASIN_MU, FIRST_RHO, BASIN_RHO = (3e-3, 0.1), (1e-4, 1e-2), (0.5, 300.0), (1.0, 30.0)
PUSH, BASIN_PUSH = 1e-2, 1e-3  # How far inside its limits a search begins.
MU_DECAY, MU_RISE, DAMPED, DAMPED_PATIENCE = 0.2, 0.01, 0.3, 0.1
LAGGING, AHEAD, RHO_GROWTH, LEAST_RHO, FREE_STEP, OUTPULL = 0.7, 0.1, 2.0, 0.2, 0.3, 0.3
FIRST_DAMPING, LEAST_DAMPING, MOST_DAMPING = 0.03, 1e-4, 1e3  # Of the curvature.
MORE_DAMPING, LESS_DAMPING, CUT_DAMPING = 5.0, 2.5, 1.3
BACKTRACKS, SHRINK, SHORT_STEP, LONG_STEP = 12, 0.4, 0.1, 0.5
LEAP = 0.01  # After a shortened step a full one is taken unjudged, if it ends this near the constraints.
NORM_DECAY, NORM_OF_VALUE, SLACK_RESET = 0.9, 0.01, 0.3
BLUR_DIGITS, RIDGE_DIGITS, END_DIGITS, LAST_MU_DIGITS = 0.7, 0.77, 0.25, 0.9
ITERATIONS, LEADING_ITERATIONS, STALL_TIME, FAILURES, BEHIND, ON_BOUND = 200, 1_000, 40, 4, 30.0, 0.01

OPENING = -1  # The count of iterations while the start itself is evaluated, before it is pushed inside.


class Search(NamedTuple):
    """The point, and the line search from it."""

    trial: Array  # (n,)
    x: Array  # (n,)
    y: Array  # (1 + m,)
    length: Array  # () of the trial's step
    backtracks: Array  # ()


class Duals(NamedTuple):
    """The rest of the iterate."""

    slack: Array  # (m,)
    multipliers: Array  # (m,)
    of_limits: Array  # (2, n + m) the multipliers of v's lower and upper limits


class Weights(NamedTuple):
    """What the merit function and the Newton matrix depend on."""

    mu: Array  # ()
    rho: Array  # ()
    damping: Array  # ()
    norms: Array  # (m,) of the Jacobian's rows; they fall only slowly


class Direction(NamedTuple):
    """A Newton step, and what its line search needs."""

    v: Array  # (n + m,)
    multipliers: Array  # (m,)
    shift: Array  # (m,) added to c, so that the search aims inside the limits
    blur: Array  # ()
    predicted: Array  # () the reduction in merit
    resolution: Array  # () of the merit
    longest: Array  # () the length that the limits allow
    least_damping: Array  # ()
    following: tuple[Array, Array]  # mu and rho for the next iteration
    last: Array  # () bool: the step goes onto the limits that bind, and ends the search


class State(NamedTuple):
    """A search under way."""

    search: Search
    duals: Duals
    weights: Weights
    direction: Direction
    first: Array  # (3,) the push, and mu and rho in units of the gradient
    least_mu: Array  # ()
    mark: Array  # () |r| at the last progress towards feasibility
    stalled: Array  # () iterations since then
    shortened: Array  # () bool: the last step had to backtrack
    failures: Array  # () line searches in a row that found nothing
    steps: Array  # () taken
    iterations: Array  # ()


def start(task: Task) -> State:
    """A search that has not begun."""
    n, m, dtype = task.n, task.m, task.dtype
    zero, rows = full((), 0, dtype), full(m, 0, dtype)
    return State(
        Search(task.home, task.home, full(1 + m, 0, dtype), zero, counter()),
        Duals(rows, rows, full((2, n + m), 0, dtype)),
        Weights(zero, zero, zero, rows),
        Direction(full(n + m, 0, dtype), rows, rows, zero, zero, zero, zero, zero, (zero, zero), constant(False)),
        constant([PUSH, FIRST_MU[1], FIRST_RHO[0]], dtype),
        zero,
        zero,
        counter(),
        constant(False),
        counter(),
        counter(),
        counter(OPENING),
    )


def begin(state: State, start: Start) -> State:
    """Start again. A soft first penalty takes the place of relaxed iterations."""
    ranges = np.array([[(PUSH, PUSH), FIRST_MU, FIRST_RHO], [(BASIN_PUSH, BASIN_PUSH), BASIN_MU, BASIN_RHO]])
    anywhere, in_basin = ranges.astype(start.x.dtype)
    least, most = jnp.where(start.in_basin, in_basin, anywhere).T
    uniforms = jnp.stack([start.uniforms[0], start.uniforms[0], start.uniforms[1] ** 2])
    first = least * (most / least) ** uniforms * start.fineness ** np.array([1, 2, 0], start.x.dtype)
    return state._replace(
        search=state.search._replace(trial=start.x),
        duals=state.duals._replace(multipliers=jnp.zeros_like(state.duals.multipliers)),
        first=first * start.smoothing ** np.array([0, 1, 0], start.x.dtype),
        iterations=jnp.int32(OPENING),
    )


def first_mu(state: State) -> Array:
    """The barrier with which the search began."""
    return state.least_mu / epsilon(state.least_mu) ** LAST_MU_DIGITS


def _aimed(task: Task) -> Task:
    """The task in which a `centred` equality has no band."""
    return task if task.relative is None else with_tolerances(task, jnp.where(task.centred, 0.0, task.c_upper))


def _limits(task: Task) -> tuple[Array, Array]:
    """(2, n + m) the lower and upper limits of v, and which of them the barrier guards."""
    limits = jnp.stack([jnp.concatenate([task.lower, task.c_lower]), jnp.concatenate([task.upper, task.c_upper])])
    return limits, jnp.isfinite(limits) & jnp.concatenate([task.movable, task.c_upper > task.c_lower])


def _inward(v: Array) -> Array:
    """(2, n + m) what a change of v does to the gaps."""
    return jnp.stack([v, -v])


def _gaps(task: Task, x: Array, slack: Array) -> Array:
    """(2, n + m) from v to its limits; 1 for those that are not guarded."""
    (limits, guarded), eps = _limits(task), epsilon(x)
    v = jnp.concatenate([x, slack])
    least = jnp.maximum(eps * jnp.abs(limits), float(jnp.finfo(x.dtype).tiny) ** 0.25)
    return barrier(jnp.where(guarded, jnp.maximum(jnp.stack([v - limits[0], limits[1] - v]), least), 1.0))


def _values(y: Array) -> Array:
    """The constraints, of which an inequality may be minus infinity."""
    return jnp.maximum(y[1:], -(float(jnp.finfo(y.dtype).max) ** 0.25))


def _miss(task: Task, y: Array, slack: Array, shift: Array) -> Array:
    return jnp.where(task.c_upper < jnp.inf, _values(y) + shift - slack, 0.0)


def _size(vector: Array) -> Array:
    return jnp.sqrt(jnp.sum(vector * vector))


def _largest(vector: Array) -> Array:
    return jnp.max(jnp.abs(vector), initial=0.0)


def _prepared(state: State, task: Task, found: Derivatives) -> State:
    """The state with the rows' norms brought up to date, and at the first iteration all else set."""
    pattern, (x, y), (push, mu, rho) = task.pattern, state.search[1:3], state.first
    norms = jnp.sqrt(sparse.row_sums(pattern, found.thin**2, jnp.sum(found.dense**2, axis=1), task.m))
    norms = jnp.maximum(norms, NORM_OF_VALUE * jnp.abs(_values(y)))
    norms, sloped = barrier(jnp.where(norms > 0, norms, 1.0)), _largest(found.gradient) > 0
    mu, rho = mu * jnp.where(sloped, _largest(found.gradient), 1.0), rho * jnp.where(sloped, _size(found.gradient), 1.0)
    push = jnp.minimum(push * norms, 0.5 * (task.c_upper - task.c_lower))
    slack = jnp.clip(_values(y), task.c_lower + push, task.c_upper - push)
    zero, none = jnp.zeros_like(mu), jnp.int32(0)
    opening = state._replace(
        duals=Duals(slack, state.duals.multipliers, jnp.where(_limits(task)[1], mu / _gaps(task, x, slack), 0.0)),
        weights=Weights(mu, rho, zero, norms),
        least_mu=epsilon(x) ** LAST_MU_DIGITS * mu,
        mark=zero + jnp.inf,
        stalled=none,
        failures=none,
        shortened=jnp.zeros((), bool),
        steps=none,
        direction=state.direction._replace(last=jnp.zeros((), bool)),
    )
    going = state._replace(weights=state.weights._replace(norms=jnp.maximum(norms, NORM_DECAY * state.weights.norms)))
    return barrier(tree_where(state.iterations <= 0, opening, going))


def _shift(task: Task, y: Array, noise: Array, slack: Array) -> Array:
    """What to add to each constraint, so that a slack on its limit leaves the value clear of it."""
    inset = jnp.where(task.c_upper < jnp.inf, task.c_upper - inner_limits(task, y, noise)[1], 0.0)
    return inset * jnp.where(task.c_lower > -jnp.inf, jnp.where(task.c_upper > 0, slack / task.c_upper, 0.0), 1.0)


def tell_jacobian(
    state: State, task: Task, found: Derivatives, noise: Array, f_best: Array, wanted: Array
) -> tuple[State, Array]:
    """Find the Newton step, and from how it looks the next mu and rho."""
    pattern, n, (x, y), given, task = task.pattern, task.n, state.search[1:3], task, _aimed(task)
    width, eps, guarded = task.around(x).spans[0], epsilon(x), _limits(task)[1]
    state = _prepared(state, task, found := sparse.scaled(pattern, found, width))
    (slack, multipliers, of_limits), (mu, rho, damping, norms) = state.duals, state.weights
    count, feasible = (
        jnp.maximum(jnp.sum(guarded, dtype=x.dtype), 1),
        jnp.all(outside(y[1:], given.c_lower, given.c_upper) == 0),
    )
    last = state.direction.last

    gaps, shift = _gaps(task, x, slack), _shift(task, y, noise, slack)
    miss, pull = barrier(_miss(task, y, slack, shift)), jnp.where(guarded & ~last, mu / gaps, 0.0)
    pull, stiffness = barrier((pull[1] - pull[0], jnp.sum(of_limits / gaps, axis=0)))
    force = jnp.maximum(jnp.maximum(_largest(found.gradient), _largest(multipliers * norms)), mu)
    least_rho, violation = LEAST_RHO * _size(multipliers * norms), _size(miss / norms)
    rho = jnp.maximum(rho, least_rho)
    damping = jnp.minimum(damping, MOST_DAMPING * jnp.maximum(_largest(found.hessian), force))
    blur = eps**BLUR_DIGITS * rho / force
    sigma = barrier(jnp.hypot(violation, blur) / rho * norms**2)
    # A slack gives way by `yielding` for each unit of its multiplier: not at all if its limits are one.
    yielding = jnp.where(stiffness[n:] > 0, 1 / stiffness[n:], 0.0)
    weight = barrier(jnp.where(task.c_upper < jnp.inf, 1 / (sigma + yielding), 0.0))
    aim = barrier(miss + sigma * multipliers + yielding * pull[n:])
    diagonal = jnp.where(task.movable, stiffness[:n] * width**2 + damping + eps**RIDGE_DIGITS * force, 1.0)
    unit = barrier(newton.solve(pattern, found, diagonal, weight, found.gradient + pull[:n] * width, aim))
    change = barrier(sparse.times(pattern, found, unit, task.m))
    ahead = barrier(weight * (aim + change))
    step = barrier(jnp.concatenate([unit * width, yielding * (ahead - pull[n:])]))
    change = jnp.where(task.c_upper < jnp.inf, change - step[n:], 0.0)
    predicted = -(
        jnp.sum(found.gradient * unit) + jnp.sum(pull * step) + jnp.sum((multipliers + miss / sigma) * change)
    )
    longest = 1 / jnp.maximum(1, jnp.max(jnp.where(guarded, -_inward(step) / gaps, 0.0)) / TO_BOUNDARY)
    resolution = noise[0] + jnp.sum(jnp.abs(multipliers) * noise[1:])
    predicted, longest, left = barrier((predicted, longest, _size((miss + change) / norms)))

    # rho rises while the steps leave most of the violation, and falls while they leave next to none.
    lagging = (left > LAGGING * violation) & (violation > blur) & ~feasible
    lower_rho = (left < AHEAD * violation) | (violation < blur)
    next_rho = jnp.where(lagging & (longest > FREE_STEP), RHO_GROWTH * rho, jnp.where(lower_rho, rho / RHO_GROWTH, rho))
    # An objective that falls without limit outside the constraints must not outpull them.
    next_rho = jnp.where(lagging, jnp.maximum(next_rho, OUTPULL * _size(found.gradient)), next_rho)
    # mu falls once the barrier problem is nearly solved, which a step that is short for its damping does not show.
    damped = damping * jnp.sum(unit * unit) > DAMPED * predicted
    centred = ~lagging & (predicted < mu * jnp.sqrt(count) * jnp.where(damped, DAMPED_PATIENCE, 1.0) + resolution)
    last_mu = jnp.maximum(eps**-END_DIGITS * resolution / count, state.least_mu)
    lower_mu = jnp.maximum(mu * jnp.where(longest < 1, MU_DECAY, MU_DECAY**2), 0.5 * last_mu)
    next_mu = jnp.where(lagging, jnp.maximum(mu, MU_RISE * rho * violation / count), jnp.where(centred, lower_mu, mu))

    solved = jnp.isfinite(predicted)
    curvature = jnp.maximum(_largest(found.hessian), force * LEAST_DAMPING)
    more = jnp.maximum(MORE_DAMPING * damping, curvature * jnp.where(state.steps < 2, FIRST_DAMPING, LEAST_DAMPING))
    gained = (violation < 0.5 * state.mark) | feasible
    stalled = jnp.where(gained, 0, state.stalled + (lagging & solved))
    behind = feasible & solved & centred & (y[0] - f_best > BEHIND * (mu * count + predicted))
    tired = state.iterations >= jnp.where(y[0] <= f_best, LEADING_ITERATIONS, ITERATIONS)
    ended = behind | tired | (stalled > STALL_TIME) | ~(more < jnp.inf) | (last & ~solved)

    length = jnp.where(last, 1.0, longest)
    trial = project(task, x + length * step[:n])
    onto = last & guarded[:, :n] & (gaps + _inward(step) < ON_BOUND * gaps)[:, :n]
    trial = jnp.where(onto[0], task.lower, jnp.where(onto[1], task.upper, trial))
    finishing = solved & centred & (mu <= last_mu) & (feasible | (violation < eps**BLUR_DIGITS))
    state = state._replace(
        search=Search(trial, x, y, length, jnp.where(last, -1, jnp.int32(0))),
        weights=Weights(mu, rho, jnp.where(solved, damping, more), norms),
        direction=Direction(
            step,
            ahead - multipliers,
            shift,
            blur,
            predicted,
            resolution,
            longest,
            LEAST_DAMPING * curvature,
            (next_mu, next_rho),
            finishing,
        ),
        mark=jnp.where(gained, violation, state.mark),
        stalled=stalled,
        iterations=jnp.maximum(state.iterations, 0) + 1,
    )
    return state, jnp.where(ended, PLAN, jnp.where(solved, TRIAL, jnp.int32(JACOBIAN)))


def _gain(state: State, task: Task, y: Array, slack: Array, gaps: Array, new_gaps: Array) -> Array:
    """By how much the merit function is lower at the trial."""
    (mu, rho, _, norms), direction = state.weights, state.direction
    before, after = (
        _miss(task, state.search.y, state.duals.slack, direction.shift),
        _miss(task, y, slack, direction.shift),
    )
    sizes = _size(before / norms), _size(after / norms)
    penalty = (sizes[0] ** 2 - sizes[1] ** 2) / (
        jnp.hypot(sizes[0], direction.blur) + jnp.hypot(sizes[1], direction.blur)
    )
    lagrangian = state.search.y[0] - y[0] + jnp.sum(state.duals.multipliers * (before - after))
    return lagrangian + mu * jnp.sum(jnp.log(new_gaps / gaps)) + rho * penalty


def tell_trial(state: State, task: Task, y: Array) -> tuple[State, Array]:
    """Accept the trial, or shorten the step."""
    task = _aimed(task)
    search, duals, (mu, _, damping, norms), direction = state.search, state.duals, state.weights, state.direction
    n, opening, finite = task.n, state.iterations <= 0, jnp.isfinite(y[0]) & jnp.all(y[1:] < jnp.inf)
    # The slack of an inequality that is met with room to spare goes to its value.
    slack, value = duals.slack + search.length * direction.v[n:], _values(y) + direction.shift
    room = (task.c_lower == -jnp.inf) & (task.c_upper - value >= SLACK_RESET * (task.c_upper - slack))
    slack = barrier(jnp.where(room, value, slack))
    gaps, new_gaps = _gaps(task, search.x, duals.slack), _gaps(task, search.trial, slack)
    gain = _gain(state, task, y, slack, gaps, new_gaps)
    # Along curved constraints the merit can reject every full step, though the next would mend it (Maratos's effect).
    leap = state.shortened & (search.backtracks == 0) & (_size(_miss(task, y, slack, direction.shift) / norms) < LEAP)
    enough = gain >= ARMIJO * search.length * direction.predicted - direction.resolution
    accepted = barrier(~opening & finite & (enough | leap))

    centre = jnp.where(_limits(task)[1], mu / new_gaps, 0.0)
    of_limits = jnp.maximum((mu - duals.of_limits * _inward(direction.v)) / gaps, (1 - TO_BOUNDARY) * duals.of_limits)
    of_limits = jnp.clip(of_limits, centre / DUAL_RANGE, centre * DUAL_RANGE)
    moved = Duals(slack, duals.multipliers + search.length * direction.multipliers, of_limits)
    stuck = ~opening & ~accepted & (search.backtracks >= BACKTRACKS)
    less = damping / jnp.where(search.length >= LONG_STEP, LESS_DAMPING, CUT_DAMPING)
    more = jnp.maximum(MORE_DAMPING * damping, direction.least_damping)
    damping = jnp.where(
        search.length < SHORT_STEP * direction.longest, more, jnp.where(search.backtracks == 0, less, damping)
    )
    over, taken = accepted | stuck, accepted | opening

    push = state.first[0] * task.around(search.trial).spans[0]
    inside = jnp.clip(search.trial, task.lower + push, task.upper - push)
    pushed = (state.iterations == OPENING) & jnp.any(inside != search.trial)
    length = SHRINK * search.length
    trial = jnp.where(opening, inside, project(task, search.x + length * direction.v[:n]))
    failures = jnp.where(accepted, 0, state.failures + stuck)
    ended = jnp.where(opening, ~finite & ~pushed, (search.backtracks < 0) | (failures > FAILURES))
    state = state._replace(
        search=Search(trial, *tree_where(taken, (search.trial, y), search[1:3]), length, search.backtracks + 1),
        duals=tree_where(accepted, moved, duals),
        weights=tree_where(over, Weights(*direction.following, damping, norms), state.weights),
        failures=failures,
        shortened=jnp.where(accepted, search.backtracks > 0, state.shortened),
        steps=state.steps + accepted,
        iterations=jnp.maximum(state.iterations, 0),
    )
    return state, jnp.where(ended, PLAN, jnp.where(over | (opening & ~pushed), jnp.int32(JACOBIAN), TRIAL))
