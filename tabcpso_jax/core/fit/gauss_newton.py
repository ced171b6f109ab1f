"""Levenberg and Marquardt's method under bounds and constraints, for a batch of searches, in NumPy or in JAX.

    (H + damping * f / length^2) d = -g        H = 2 J'J,  g = 2 J'r

The damping is of relative steps, which keeps a parameter that hardly matters from running off (Transtrum and Sethna,
2012), and it follows Nielsen's rule (1999). Constraints are linearised, and a step is judged by the l1 merit function.
In NumPy, arrays have a first axis over the batch.
"""

from __future__ import annotations

from typing import Any, NamedTuple, Protocol

import jax
import numpy as np

from .. import bands, incumbent
from ..local import kkt_step
from ..local.kkt_step import times
from ..random import GOLDEN
from ..task import Task
from ..violation import outside

GOING, CONVERGED, STUCK = range(3)

# Our own choices.
LEAST_CURVATURE = 0.1  # Of a robust loss, as a share of its slope's factor.
FIRST_DAMPING, MOST_DAMPING, FASTEST_FALL = 1.0, 1e10, 0.1
WIDE = 100.0  # A variable that keeps its sign over so wide a ratio takes steps in its logarithm.
LEAST_LENGTH, OF_THE_START = 1e-3, 0.1  # Of a range up to 1; and of the variable's first size.
SLIGHT, LAST_STEPS = 100.0, 4  # A step that predicts under so many noises needs no gain. So many in a row end a search.
FINE_DAMPING, FINE_GAIN, FINE_STEPS = 1e-12, 1e-6, 12  # The same for the last digits.
NO_GAIN = 1e-10  # Of the objective. A search that predicts less has ended, unless it is after its last digits.
PASSES = 6  # Of the active-set method.


class Terms(Protocol):
    """A loss: see `problem.loss`."""

    @property
    def robust(self) -> bool:
        """Whether it is more than the sum of squares."""

    def terms(self, r: Any, xp: Any) -> tuple[Any, Any, Any]:
        """The objective, and each residual's factors for slope and curvature."""


class Normal(NamedTuple):
    """The normal equations at a point, and its constraints."""

    f: Any  # () infinite if the point has failed
    gradient: Any  # (n,)
    hessian: Any  # (n, n)
    c: Any  # (m,)
    rows: Any  # (m, n)
    mark: Any  # () a projection of the residuals, which tells apart fits that are equally good


class Search(NamedTuple):
    """One under way."""

    x: Any
    at: Normal
    trial: Any  # (n,) the point whose `Normal` it wants
    predicted: Any  # () the reduction of the merit there
    damping: Any
    growth: Any  # () of that, at the next failure
    multipliers: Any  # (m,)
    penalties: Any  # (m,)
    sides: Any  # (m + n,) see `kkt_step`
    least: Any  # (n,) lengths
    slight: Any  # () steps in a row
    status: Any
    fine: Any  # () bool: it began at an answer, and is after its last digits


def normal(xp: Any, loss: Terms, weights: Any, y: Any, slopes: Any, m: int) -> Normal:
    """From the residuals and then the `m` constraints, and their (n, rows) slopes."""
    k = y.shape[-1] - m
    r, jacobian = y[..., :k], slopes[..., :k]
    r, jacobian = (r, jacobian) if np.ndim(weights) == 0 and weights == 1 else (r * weights, jacobian * weights)
    f, slope, curvature = loss.terms(r, xp)
    bent = jacobian * xp.maximum(curvature, LEAST_CURVATURE * slope)[..., None, :] if loss.robust else jacobian
    gradient, hessian, rows = 2 * times(jacobian, slope * r), 2 * bent @ jacobian.mT, slopes[..., k:].mT
    sound = xp.isfinite(xp.diagonal(hessian, axis1=-2, axis2=-1) + gradient)  # A variable with no slope is held.
    wave = (xp.arange(k, dtype=y.dtype) * GOLDEN) % 1 - 0.5
    return Normal(
        xp.where(xp.isfinite(f) & xp.all(y[..., k:] < np.inf, axis=-1), f, np.inf),
        xp.where(sound, gradient, 0),
        xp.where(sound[..., None] & sound[..., None, :], hessian, 0),
        xp.nan_to_num(y[..., k:], neginf=-(float(np.finfo(y.dtype).max) ** 0.5)),
        xp.where(xp.isfinite(rows), rows, 0),
        r @ wave,
    )


def logged(task: Task) -> Any:
    """The variables that take steps in their logarithm."""
    return ((task.lower > 0) & (task.upper > WIDE * task.lower)) | ((task.upper < 0) & (task.lower < WIDE * task.upper))


def begin(xp: Any, task: Task, x: Any, fine: Any = False) -> Search:
    """From these points."""
    zero, n, m = xp.zeros(x.shape[:-1], x.dtype), task.n, task.m

    def zeros(*shape: int) -> Any:
        return xp.zeros((*zero.shape, *shape), x.dtype)

    at = Normal(zero + np.inf, zeros(n), zeros(n, n), zeros(m), zeros(m, n), zero)
    least = xp.where(x == 0, LEAST_LENGTH * xp.minimum(task.upper - task.lower, 1), OF_THE_START * xp.abs(x))
    count, sides = zero.astype(np.int32), zeros(m + n).astype(np.int32)
    damping, fine = zero + xp.where(fine, FINE_DAMPING, FIRST_DAMPING).astype(x.dtype), (zero == 0) & fine
    return Search(
        x, at, x, zero, damping, zero + 2, zeros(m), zeros(m), sides, least * ~logged(task), count, count, fine
    )


def noise(xp: Any, x: Any, at: Normal) -> tuple[Any, Any]:
    """How far rounding may move the objective, and each constraint."""
    eps = incumbent.ROUNDINGS * float(np.finfo(x.dtype).eps)
    terms = eps * xp.sum(xp.sqrt(xp.diagonal(at.hessian, axis1=-2, axis2=-1) / 2) * xp.abs(x), axis=-1)
    return eps * at.f + 2 * xp.sqrt(at.f) * terms + terms**2, eps * (xp.abs(at.c) + times(xp.abs(at.rows), xp.abs(x)))


def tolerances(xp: Any, task: Task, x: Any, at: Normal) -> Any:
    """(m,) of each constraint at this point: see `bands`."""
    if task.relative is None:
        return xp.broadcast_to(task.c_upper, at.c.shape)
    sizes = times(xp.abs(at.rows), xp.maximum(xp.abs(x), bands.LEAST_LENGTH * xp.minimum(task.upper - task.lower, 1)))
    rounding = bands.NOISES[np.dtype(x.dtype).name] * noise(xp, x, at)[1]
    return xp.where(task.relative > 0, xp.maximum(task.relative * xp.minimum(sizes, 1), rounding), task.c_upper)


def violation(xp: Any, task: Task, x: Any, at: Normal) -> Any:
    """The largest; infinite for a point that has failed."""
    over = xp.where(task.c_lower > -np.inf, xp.abs(at.c), at.c) - tolerances(xp, task, x, at)
    return xp.where(at.f < np.inf, xp.max(over, axis=-1, initial=0.0), np.inf)


def aimed_at(xp: Any, task: Task, c: Any, blur: Any) -> tuple[Any, Any]:
    """The limits that a search aims at: 0 for an equality, and clear of the edge of an inequality."""
    inset = xp.where(c == task.c_upper, 0, 2 * incumbent.caution(c.dtype) * blur)
    equal = task.c_lower > -np.inf
    return xp.where(equal, 0, -np.inf) + 0 * c, xp.where(equal, 0, task.c_upper - inset)


def _proposed(xp: Any, task: Task, search: Search) -> Search:
    """With its next trial, or else why it ends."""
    x, at, width, log = search.x, search.at, task.upper - task.lower, logged(task)
    (blur, blurs), tiny = noise(xp, x, at), float(np.finfo(x.dtype).tiny) ** 0.5
    lengths = xp.where(task.movable, xp.clip(xp.maximum(xp.abs(x), search.least), tiny, width), 1)
    own = xp.diagonal(at.hessian, axis1=-2, axis2=-1)
    added = (search.damping * at.f)[..., None] / lengths**2 + 16 * float(np.finfo(x.dtype).eps) * own + tiny
    scale, (low, high) = 1 / xp.sqrt(own + added), aimed_at(xp, task, at.c, blurs)
    room = [xp.where(log, x * xp.log(xp.where(log, side / x, 1)), side - x) * task.movable for side in task[:2]]
    # Damping cannot shorten a step that only restores the constraints, so that aims part of the way.
    broken = (at.c - xp.clip(at.c, low, high)) * (1 - xp.minimum(4 * FIRST_DAMPING / search.damping, 1))[..., None]
    programme = kkt_step.Programme(
        (at.hessian + added[..., None] * np.eye(task.n, dtype=x.dtype)) * scale[..., None] * scale[..., None, :],
        at.gradient * scale,
        at.rows * scale[..., None, :],
        *(side - at.c + broken for side in (low, high)),
        *(side / scale for side in room),
    )
    answer = kkt_step.solve(xp, programme, search.sides, search.multipliers, PASSES)
    step = xp.clip(xp.nan_to_num(answer.step * scale), *room)
    trial = xp.where(log, x * xp.exp(xp.where(log, step / x, 0)), x + step)
    trial = xp.where(answer.step * scale <= room[0] * (1 - 1e-12), task.lower, trial)
    trial = xp.where(answer.step * scale >= room[1] * (1 - 1e-12), task.upper, trial)
    trial = xp.where(task.movable, xp.clip(trial, task.lower, task.upper), x)

    multipliers = xp.nan_to_num(answer.multipliers, posinf=0.0, neginf=0.0)
    floor = 1e-3 * at.f[..., None] / (times(xp.abs(at.rows), lengths) + tiny)
    penalties = xp.maximum(xp.maximum(2 * xp.abs(multipliers), search.penalties / 2), floor)
    mended = outside(at.c, low, high, xp) - outside(at.c + times(at.rows, step), low, high, xp)
    gain = -xp.sum(step * (at.gradient + times(at.hessian, step) / 2), axis=-1)
    predicted, undamped = gain + xp.sum(penalties * mended, axis=-1), xp.sum(added * step**2, axis=-1)
    landed = xp.all(outside(at.c, low, high, xp) <= incumbent.caution(x.dtype) / 8 * blurs, axis=-1)
    # A model with errors of its own, such as an ODE solver's, fails to gain before its last digits.
    enough = xp.where(search.fine & (search.growth <= 4), FINE_GAIN * blur, blur / SLIGHT + NO_GAIN * at.f)
    enough += xp.sum(penalties * blurs, axis=-1)
    converged = (xp.abs(predicted) <= enough) & (4 * undamped <= xp.abs(predicted)) & landed & answer.settled
    converged |= search.slight >= xp.where(search.fine, FINE_STEPS, LAST_STEPS)
    stuck = (search.damping > MOST_DAMPING) | (at.f == np.inf)
    status = xp.where(stuck, STUCK, xp.where(converged, CONVERGED, GOING)).astype(np.int32)
    search = search._replace(trial=trial, predicted=predicted, status=status)
    return search._replace(multipliers=multipliers, penalties=penalties, sides=answer.sides)


def judged(xp: Any, task: Task, search: Search, f: Any, c: Any) -> tuple[Any, Any, Any]:
    """Whether the trial is accepted, the share of its prediction that it gains, and whether that is slight."""
    at, (blur, blurs) = search.at, noise(xp, search.x, search.at)
    limits = aimed_at(xp, task, at.c, blurs)
    gain = at.f - f + xp.sum(search.penalties * (outside(at.c, *limits, xp) - outside(c, *limits, xp)), axis=-1)
    blur = SLIGHT * (blur + xp.sum(search.penalties * blurs, axis=-1))
    slight, first = (xp.abs(search.predicted) <= blur) & (gain >= -blur), at.f == np.inf
    share = xp.where(search.predicted > 0, gain / search.predicted, 0)
    return (f < np.inf) & (first | slight | (share > 1e-4)), xp.where(first, 0.5, share), slight & ~first


def told(xp: Any, task: Task, search: Search, new: Normal) -> Search:
    """After the `Normal` at its trial. Of one that it does not accept, only `f` and `c` are read."""
    accepted, share, slight = judged(xp, task, search, new.f, new.c)
    fall = xp.where(slight, FASTEST_FALL**3, xp.maximum(1 - (2 * xp.clip(share, 0, 1) - 1) ** 3, FASTEST_FALL))

    def taken(own: Any, old: Any) -> Any:
        return xp.where(accepted.reshape(accepted.shape + (1,) * (own.ndim - accepted.ndim)), own, old)

    search = search._replace(
        x=taken(search.trial, search.x),
        at=Normal(*map(taken, new, search.at)),
        damping=xp.maximum(search.damping * xp.where(accepted, fall, search.growth), 1e-20),
        growth=xp.where(accepted, 2, 2 * search.growth),
        slight=xp.where(accepted, (search.slight + 1) * slight, search.slight),
    )
    return _proposed(xp, task, search)


def part(search: Any, which: Any) -> Any:
    """Some searches of a batch."""
    return jax.tree.map(lambda leaf: leaf[which], search)
