"""Which runs agree on the best value, and which distinct solutions they found."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..problem.space import NEARBY, Space
from ..result.records import Optimum

# Our own tolerances.
ROUNDINGS = 16  # Of the best value itself.
SAME_POINT = {"float64": 2e-3, "float32": 2e-2}  # In lengths.
SAME_VALUE = {"float64": 1e-6, "float32": 1e-4}  # Values agree within what moving so many lengths would change.


def count(
    space: Space, flat: np.ndarray, fun: np.ndarray, dtype: np.dtype, change_fn: Callable[[], float], blur: float = 0.0
) -> int:
    """How many of these feasible points, given best first, agree with the first.

    `change_fn` gives the objective's change over `NEARBY`. It may cost calls, so it is asked only if that matters.
    `blur` is what a rough model cannot tell apart.
    """
    if not len(fun):
        return 0
    gap = np.abs(fun - fun[0]) - ROUNDINGS * np.finfo(float).eps * abs(fun[0]) - blur
    reach = np.where(space.integer, 0.0, SAME_VALUE[dtype.name] * space.lengths(flat[0]))
    agree = (gap <= 0) | np.all(np.abs(flat - flat[0]) <= reach, axis=1)
    if not agree.all():
        agree |= gap <= SAME_VALUE[dtype.name] / NEARBY * change_fn()
    return int(agree.sum())


def optima(space: Space, flat: np.ndarray, fun: np.ndarray, dtype: np.dtype) -> list[Optimum]:
    """Group points, given best first, that are within `SAME_POINT` of a better one."""
    if not len(flat):
        return []
    slack = SAME_POINT[dtype.name]
    reach = np.where(space.integer, 0.0, slack * space.lengths(flat))
    # Only the points within reach along the most telling variable need be compared.
    axis = int(
        np.argmax(flat.std(axis=0) / np.maximum(reach.mean(axis=0), slack * space.integer + np.finfo(float).tiny))
    )
    order = np.argsort(flat[:, axis])
    lined_up, free = flat[order], np.ones(len(flat), bool)
    starts = np.searchsorted(lined_up[:, axis], flat[:, axis] - reach[:, axis], "left")
    ends = np.searchsorted(lined_up[:, axis], flat[:, axis] + reach[:, axis], "right")
    found = []
    for i, place in enumerate(np.argsort(order).tolist()):
        if free[place]:
            near = slice(starts[i], ends[i])
            same = free[near] & (np.abs(lined_up[near] - flat[i]) <= reach[i]).all(axis=1)
            free[near] &= ~same
            found.append(Optimum(space.to_model(flat[i]), float(fun[i]), int(np.count_nonzero(same))))
    return found
