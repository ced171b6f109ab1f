"""The values on a grid, for the picture of a two-variable problem."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..problem.space import Space

# Our own choices.
FINEST, COARSEST = 161, 15  # Points along each side.
CHEAP = 20_000  # Operations for one point, up to which the finest grid takes about a second.
SHARE = 0.1  # A dearer model's grid has this share of the points of its search.
EQUALITIES = 8  # So many are drawn.


def side(operations: float, searched: int) -> int:
    """How many points a side a model can afford."""
    return FINEST if operations <= CHEAP else int(np.clip(math.isqrt(int(SHARE * searched)), COARSEST, FINEST))


def grid(
    space: Space, best: np.ndarray, n_ineq: int, points: int, values_fn: Callable[[np.ndarray], np.ndarray] | None
) -> dict[str, Any] | None:
    """The grid, a line at a time; or why it was left out, which is no reason to lose a result."""
    if space.size != 2 or values_fn is None or np.any(space.lower == space.upper):
        return None
    lower, upper = map(space.to_search, space.window(best))
    z = np.linspace(lower, upper, points)
    first, second = map(np.unique, space.from_search(np.where(space.integer, np.round(z), z)).T)
    lines = []
    try:
        for height in second:
            y = values_fn(np.stack([first, np.full(first.size, height)], axis=1))
            with np.errstate(over="ignore"):
                worst, eq = y[:, 1 : 1 + n_ineq].max(axis=1, initial=-1.0), y[:, 1 + n_ineq :][:, :EQUALITIES]
                lines.append((y[:, 0].copy(), worst.astype(np.float32), eq.astype(np.float32)))
    except Exception as error:
        return {"left_out": f"{type(error).__name__}: {error}".splitlines()[0]}
    fun, ineq, eq = map(np.stack, zip(*lines))
    return {"first": first, "second": second, "fun": fun, "ineq": ineq, "eq": eq}
