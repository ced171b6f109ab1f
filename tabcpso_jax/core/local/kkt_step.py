"""Newton's step under limits, by the primal-dual active-set method (Hintermüller, Ito and Kunisch, 2002).

    minimise  g.d + d'H d / 2    subject to    low <= A d <= high,    below <= d <= above

Each pass solves the KKT system with some limits held, and then holds those that are broken and lets go of those that
pull the wrong way. From a good guess one pass does, which is what a fit and a warm step need. It may cycle on a hard
programme, so the caller judges the step. `xp` is `jax.numpy` for one programme, or NumPy for a batch.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import numpy as np

# Our own choices.
RIDGE = 1e3  # In roundings. It keeps the multipliers near their guess, so that dependent rows can be held together.
BOLD_PASSES = 3


class Programme(NamedTuple):
    """In variables for which the Hessian's entries are at most about 1."""

    hessian: Any  # (n, n)
    gradient: Any  # (n,)
    rows: Any  # (m, n)
    low: Any  # (m,)
    high: Any
    below: Any  # (n,)
    above: Any


class Answer(NamedTuple):
    """After a pass."""

    step: Any  # (n,)
    multipliers: Any  # (m,) positive at `high`
    sides: Any  # (m + n,) of the rows and the bounds to hold next: 1 at the upper limit, -1 at the lower, or 0
    settled: Any  # () bool: those are the ones that were held


def times(matrix: Any, vector: Any) -> Any:
    """`matrix @ vector`, over a batch."""
    return (matrix @ vector[..., None])[..., 0]


def _solved(xp: Any, matrix: Any, vector: Any) -> Any:
    """NaN where the matrix is singular."""
    try:
        return xp.linalg.solve(matrix, vector[..., None])[..., 0]
    except np.linalg.LinAlgError:
        return np.stack([_solved(xp, *own) for own in zip(matrix, vector)]) if vector.ndim > 1 else vector * np.nan


def _held_step(xp: Any, programme: Programme, norms: Any, guess: Any, sides: Any, limits: Any) -> tuple[Any, Any]:
    """The step and the multipliers, with the limits on these `sides` met exactly."""
    (hessian, gradient, rows), dtype = programme[:3], programme.gradient.dtype
    m, n = rows.shape[-2:]
    held, free, fixed = sides[..., :m] != 0, sides[..., m:] == 0, limits[..., m:]
    matrix = xp.where(free[..., None] & free[..., None, :], hessian, np.eye(n, dtype=dtype))
    wanted = xp.where(free, -gradient - times(hessian, fixed), fixed)
    if m:
        ridge = RIDGE * float(np.finfo(dtype).eps)
        border = xp.where(held[..., None] & free[..., None, :], rows / norms[..., None], 0)
        corner = np.eye(m, dtype=dtype) * xp.where(held, -ridge, 1).astype(dtype)[..., None]
        matrix = xp.concatenate([xp.concatenate(pair, -1) for pair in ((matrix, border.mT), (border, corner))], -2)
        changes = (limits[..., :m] - times(rows, fixed)) / norms - ridge * guess * norms
        wanted = xp.concatenate([wanted, xp.where(held, changes, 0)], -1)
    solution = _solved(xp, matrix, wanted)
    return solution[..., :n], solution[..., n:] / norms


def _pass(xp: Any, programme: Programme, norms: Any, guess: Any, sides: Any, careful: Any) -> Answer:
    hessian, gradient, rows, low, high, below, above = programme
    least, most = xp.concatenate([low, below], -1), xp.concatenate([high, above], -1)
    limits = xp.where(sides > 0, most, xp.where(sides < 0, least, 0))
    step, multipliers = _held_step(xp, programme, norms, guess, sides, limits)
    left = gradient + times(hessian, step) + times(rows.mT, multipliers)
    wrong, values = xp.concatenate([-multipliers, left], -1) * sides, xp.concatenate([times(rows, step), step], -1)
    broken = (values > most).astype(sides.dtype) - (values < least).astype(sides.dtype)
    new = xp.where(least == most, 1, xp.where(sides == 0, broken, sides * (wrong <= 0))).astype(sides.dtype)
    if careful is not False:  # Changing many at once can cycle. A careful pass lets go of one, or else holds one.
        lengths, releases = xp.concatenate([norms, xp.ones_like(step)], -1), (new == 0) & (sides != 0)
        over = xp.where(new != sides, xp.maximum(values - most, least - values) / lengths, 0)
        urgency = xp.where(xp.any(releases, axis=-1, keepdims=True), xp.where(releases, wrong * lengths, 0), over)
        new = xp.where(careful & (urgency < xp.max(urgency, axis=-1, keepdims=True)), sides, new)
    return Answer(step, multipliers, new, xp.all(new == sides, axis=-1))


def solve(xp: Any, programme: Programme, sides: Any, multipliers: Any, passes: int) -> Answer:
    """From a guess of the `sides` and the `multipliers`, in up to so many passes. In NumPy a batch has one axis."""
    norms = xp.sqrt(xp.sum(programme.rows**2, axis=-1))
    given = programme, xp.where(norms > 0, norms, 1), multipliers
    equal = xp.concatenate([programme.low == programme.high, programme.below == programme.above], -1)
    sides = xp.where(equal, 1, sides).astype(sides.dtype)
    if xp is not np:
        first = np.int32(0), Answer(programme.gradient, multipliers, sides, np.False_)
        return jax.lax.while_loop(
            lambda state: (state[0] < passes) & ~state[1].settled,
            lambda state: (state[0] + 1, _pass(xp, *given, state[1].sides, state[0] >= BOLD_PASSES)),
            first,
        )[1]
    answer = _pass(np, *given, sides, False)
    for count in range(1, passes):
        if not (going := np.flatnonzero(~answer.settled)).size:
            break
        some = Programme(*(own[going] for own in programme)), given[1][going], multipliers[going]
        for field, own in zip(answer, _pass(np, *some, answer.sides[going], count >= BOLD_PASSES)):
            field[going] = own
    return answer
