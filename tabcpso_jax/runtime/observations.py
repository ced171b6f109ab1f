"""What a search on the host keeps of the calls that it has paid for, so that explaining its answer needs no more."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..problem.space import NEAR_ZERO, NEARBY, Space

SAMPLES = 4  # Points far apart, by which a checkpoint knows its model again.
FARTHEST = 100.0  # In lengths: a point that is further from the best says nothing of its surroundings.


class Jacobians(NamedTuple):
    """For each run, the Jacobian taken nearest to its best point, in the search form."""

    at: np.ndarray  # (runs, n) infinite until there is one
    jacobian: np.ndarray  # (runs, 1 + m, n)
    steepest: np.ndarray  # (runs, n) the objective's largest slopes anywhere


def distances(space: Space, points: np.ndarray, best: np.ndarray, least: float = NEAR_ZERO) -> np.ndarray:
    """How far flat points are from the `best`, in its lengths; NaN for one that cannot be its neighbour."""
    apart = np.abs(points - best)
    distance = np.max(apart / space.lengths(best, least), axis=-1)
    return np.where((distance > 0) & (distance <= FARTHEST) & ~apart[..., space.integer].any(axis=-1), distance, np.nan)


def neighbour(space: Space, points: np.ndarray, y: np.ndarray, best: np.ndarray) -> int | None:
    """Which of these flat points has values, and the distance from the `best` that is nearest to `NEARBY`."""
    miss = np.where(np.isfinite(y).all(axis=1), np.abs(np.log(distances(space, points, best) / NEARBY)), np.nan)
    return None if np.isnan(miss).all() else int(np.nanargmin(miss))


def far_apart(space: Space, points: np.ndarray, y: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """A few of the points with finite values, each the farthest from those before it."""
    usable = np.isfinite(y).all(axis=1)
    lower, upper = space.window()
    points, y, width = points[usable], y[usable], np.where(upper > lower, upper - lower, 1)
    chosen, nearest = [], np.full(len(points), np.inf)
    for _ in range(min(SAMPLES, len(points))):
        chosen.append(int(np.argmax(nearest)))
        nearest = np.minimum(nearest, np.abs((points - points[chosen[-1]]) / width).sum(axis=1))
    return [(points[i], y[i]) for i in chosen]
