"""Where the trend of a rippled model leads. A wide fit takes its ripples for noise, and so sees the funnel."""

from __future__ import annotations

import numpy as np

from . import regression, subproblem

# Tuned by trial.
WIDEST, RADIUS_RANGE = 0.3, 0.15  # In widths; and the least radius as a share of that.
CELLS = 4  # For each radius. A fit reads one point of each cell, since a local search leaves hundreds in one.
POINTS, NEAR_POINTS = 600, 40
RIPPLES, CONSTRAINT_RIPPLES = 0.5, 0.05  # First guesses, as shares of the spread of the near points' values.


def lowest(
    x: np.ndarray,
    y: np.ndarray,
    centre: np.ndarray,
    width: np.ndarray,
    box: np.ndarray,
    limits: np.ndarray,
    uniform: float,
) -> np.ndarray:
    """The fits' optimum around `centre`, within a radius that `uniform` chooses. A variable of no `width` is held."""
    free, radius = width > 0, WIDEST * RADIUS_RANGE**uniform
    usable, reach = np.isfinite(y).all(axis=1), radius * width[free]
    d, y = (x[usable] - centre)[:, free] / reach, y[usable]
    apart = np.unique(np.round(CELLS * d), axis=0, return_index=True)[1]
    if len(apart) <= free.sum():
        return centre
    nearest = apart[np.argsort(np.linalg.norm(d[apart], axis=1), kind="stable")[:POINTS]]
    d, y, terms = d[nearest], y[nearest], regression.features(d[nearest])
    ripples = np.std(y[:NEAR_POINTS], axis=0) * np.where(np.arange(y.shape[1]) == 0, RIPPLES, CONSTRAINT_RIPPLES)
    fits = np.stack([regression.fit(d, terms, *own, radius).coefficients for own in zip(y.T, ripples)])
    steps = np.clip((box - centre)[:, free] / reach, -1, 1)
    point = centre.copy()
    point[free] += reach * subproblem.solve(fits, limits, steps, np.zeros(len(reach))).d
    return np.clip(point, *box)
