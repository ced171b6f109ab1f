"""Whether an answer lies beside a pole, where the objective falls without limit inside the box.

Towards a minimum, each equal factor nearer gains less than the last. Towards a pole it gains as much, as a logarithm
does, or more. A narrow well looks like a pole from outside, so it is followed down for as long as floats allow.
"""

from __future__ import annotations

from collections.abc import Callable, Generator
from typing import Any

import numpy as np

from ..core.ranking import Rank
from ..problem.space import Space
from .runaway import Probes

# Our own choices. Distances are in the variables' lengths.
NEAR, FIRST_STEP, LAST_STEP = 1e-6, 1e-4, 1e-30
FACTORS, AS_MUCH = np.array([1.0, 2**5, 2**10]), 0.9  # Of the three distances; and the nearer gain beside the farther.
CLEAR, SHRINKING, MOST_STEPS = 64, 4, 100  # In last steps, for the nearest of those; of a step that has failed.
ROUNDINGS = 1e3
FAR, SUDDEN = 1e-2, 1e-2  # Calls within NEAR differ by this share of what those beyond FAR do.


def on_a_limit(space: Space, x: np.ndarray, rank_fn: Callable[[np.ndarray], Rank]) -> str:
    """Whether the objective is infinitely good on the bounds, or at the zeros, that a feasible `x` all but touches."""
    near, onto = NEAR * space.lengths(x), x
    for place in (np.clip(np.copysign(0.0, x), space.lower, space.upper), space.lower, space.upper):
        onto = np.where(np.abs(x - place) <= near, place, onto)
    if (moved := onto != x).any() and rank_fn(onto) == (0, -np.inf):
        name, place = space.names[i := int(np.argmax(moved))], onto[i] + 0.0
        return f"The objective improves without limit as {name} nears {place:g}. Bound it away from there."
    return ""


def suspected(space: Space, x: np.ndarray, f: float, points: np.ndarray, values: np.ndarray) -> bool:
    """Whether the objective's `values` at some earlier `points` change far too suddenly at `x` for a slope."""
    away, change = np.max(np.abs(points - x) / space.lengths(x), axis=1), np.abs(values - f)
    near, far = (change[which & np.isfinite(change)] for which in (away <= NEAR, away >= FAR))
    return bool(near.size and far.size and near.max() > SUDDEN * np.median(far))


def followed(space: Space, x: np.ndarray, f: float, dtype: np.dtype) -> Probes:
    """What shows a pole beside a feasible `x`; or nothing. Where there is no sign of one it makes three calls."""
    eps, real = float(np.finfo(dtype).eps), ~space.integer & (space.upper > space.lower)
    # Unequal shares keep the line from lying along a pole such as that of 1 / (a - b).
    way = np.where(x - space.lower < space.upper - x, 1, -1) * np.random.default_rng(0).uniform(0.5, 1, x.size) * real
    lengths = space.lengths(x)

    def at(point: np.ndarray) -> np.ndarray:
        return np.clip(point, space.lower, space.upper)

    def steepening(step: np.ndarray) -> Generator[np.ndarray, Any, float]:
        """The nearer gain beside the farther. It is negative if the pole lies between the points."""
        values = []
        for factor in FACTORS:
            values.append((yield at(x + factor * step))[1])
        with np.errstate(invalid="ignore"):
            nearer, farther = np.diff(values)
        return nearer / farther if abs(farther) > ROUNDINGS * eps * abs(values[-1]) and np.isfinite(nearer) else 0.0

    def resolved(share: float) -> np.ndarray:
        return way * np.maximum(share * lengths, 4 * eps * np.abs(x))

    if not real.any() or abs((yield from steepening(resolved(NEAR)))) < AS_MUCH:
        return ""
    share = FIRST_STEP
    for _ in range(MOST_STEPS):
        step = resolved(share)
        for point in (at(x - step), at(x + step)):
            violation, value = yield point
            if violation == 0 and value < f:
                x, f = point, value
                break
        else:
            if share < LAST_STEP or np.array_equal(step, resolved(share / SHRINKING)):
                break
            share /= SHRINKING
        if f == -np.inf:
            break
    if f > -np.inf and (yield from steepening(CLEAR * resolved(share))) < AS_MUCH:
        return ""
    place = np.array2string(np.where(np.abs(x) < NEAR * lengths, 0.0, x), precision=10, threshold=12, separator=", ")
    return f"The objective improves without limit towards the flat point {place}. Bound it away from that pole."
