"""Newton's step under limits, by the primal-dual active-set method (Hintermüller, Ito and Kunisch, 2002).

    minimise  g.d + d'H d / 2    subject to    low <= A d <= high,    below <= d <= above

Each pass solves the KKT system with some limits held, and then holds those that are broken and lets go of those that
pull the wrong way. From a good guess one pass does, which is what a fit and a warm step need. It may cycle on a hard
programme, so the caller judges the step. Arrays may have leading axes over a batch, and `xp` is NumPy or `jax.numpy`.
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


def _pass(xp: Any, programme: Programme, norms: Any, sides: Any, guess: Any, careful: Any) -> Answer:
    hessian, gradient, rows, low, high, below, above = programme
    (m, n), dtype = rows.shape[-2:], gradient.dtype
    least, most = xp.concatenate([low, below], axis=-1), xp.concatenate([high, above], axis=-1)
    limits, held, free = (
        xp.where(sides > 0, most, xp.where(sides < 0, least, 0)),
        sides[..., :m] != 0,
        sides[..., m:] == 0,
    )
    fixed = limits[..., m:]
    matrix = xp.where(free[..., None] & free[..., None, :], hessian, np.eye(n, dtype=dtype))
    wanted = xp.where(free, -gradient - times(hessian, fixed), fixed)
    if m:
        ridge = RIDGE * float(np.finfo(dtype).eps)
        border = xp.where(held[..., None] & free[..., None, :], rows / norms[..., None], 0)
        corner = np.eye(m, dtype=dtype) * xp.where(held, -ridge, 1).astype(dtype)[..., None]
        matrix = xp.concatenate([xp.concatenate(pair, -1) for pair in ((matrix, border.mT), (border, corner))], -2)
        wanted = xp.concatenate(
            [wanted, xp.where(held, (limits[..., :m] - times(rows, fixed)) / norms - ridge * guess * norms, 0)], -1
        )
    solution = _solved(xp, matrix, wanted)
    step, multipliers = solution[..., :n], solution[..., n:] / norms
    pulls = xp.concatenate([multipliers, -gradient - times(hessian, step) - times(rows.mT, multipliers)], -1)
    values = xp.concatenate([times(rows, step), step], -1)
    broken = (values > most).astype(sides.dtype) - (values < least).astype(sides.dtype)
    new = xp.where(least == most, 1, xp.where(sides == 0, broken, xp.where(pulls * sides < 0, 0, sides)))
    # Changing many at once can cycle, or hold more than can be met. Later passes let go of one, or else hold one.
    lengths = xp.concatenate([norms, xp.ones_like(step)], -1)
    wrong, over = -pulls * sides * lengths, xp.maximum(values - most, least - values) / lengths
    releases = (new == 0) & (sides != 0)
    urgency = xp.where(
        xp.any(releases, axis=-1, keepdims=True), xp.where(releases, wrong, 0), xp.where(new != sides, over, 0)
    )
    new = xp.where(careful & (urgency < xp.max(urgency, axis=-1, keepdims=True)), sides, new)
    return Answer(step, multipliers, new.astype(sides.dtype), xp.all(new == sides, axis=-1))


def solve(xp: Any, programme: Programme, sides: Any, multipliers: Any, passes: int) -> Answer:
    """From a guess of the `sides` and the `multipliers`, in up to so many passes."""
    norms = xp.sqrt(xp.sum(programme.rows**2, axis=-1))
    norms = xp.where(norms > 0, norms, 1)
    equal = xp.concatenate([programme.low == programme.high, programme.below == programme.above], -1)
    first = Answer(
        programme.gradient, multipliers, xp.where(equal, 1, sides).astype(sides.dtype), xp.zeros(sides.shape[:-1], bool)
    )

    def more(state: tuple[Any, Answer]) -> Any:
        return (state[0] < passes) & ~xp.all(state[1].settled)

    def once(state: tuple[Any, Answer]) -> tuple[Any, Answer]:
        return state[0] + 1, _pass(xp, programme, norms, state[1].sides, multipliers, state[0] >= BOLD_PASSES)

    state: tuple[Any, Answer] = np.int32(0), first
    if xp is not np:
        return jax.lax.while_loop(more, once, state)[1]
    while more(state):
        state = once(state)
    return state[1]
