"""Constraints that must hold wherever the model is called. They are cheap, so they are called freely."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ...core.local import differences
from ...problem.layout import Layout
from ...problem.spec import Spec

# Our own choices.
REPAIRS = 20  # Gauss-Newton steps.
INSET = 1e-13  # The first aims this far inside, in widths, and each later one twice as far.


def _shortest(normals: np.ndarray, least: np.ndarray) -> np.ndarray | None:
    """The least d with `normals @ d >= least`, by Lawson and Hanson's reduction to non-negative least squares."""
    from scipy.optimize import nnls  # Slow to import.

    stacked, goal = np.vstack([normals.T, least / least.max()]), np.append(np.zeros(normals.shape[1]), 1.0)
    rest = stacked @ nnls(stacked, goal, maxiter=50 * len(least))[0] - goal
    return -rest[:-1] / rest[-1] * least.max() if rest[-1] < -1e-12 else None


class Guard:
    """For points in the search form."""

    def __init__(self, spec: Spec, task: Any, flat_fn: Callable[[np.ndarray], np.ndarray]) -> None:
        self._spec, self._task, self._flat_fn = spec, task, flat_fn
        values, self.layout = spec.guards(flat_fn(np.asarray(task.home)[None]))
        self._real = values[0] != -np.inf if spec.limits else np.ones(self.layout.size, bool)

    def places(self, layout: Layout) -> np.ndarray:
        """Where its rows are among all the constraints."""
        return np.array([layout.rows[name] for name in self.layout.rows], int)[self._real]

    def values(self, points: np.ndarray) -> np.ndarray:
        """Its rows, at one point a row."""
        values, own = self._spec.guards(self._flat_fn(points))
        return self.layout.arranged(np.pad(values, [(0, 0), (1, 0)]), own)[:, 1:][:, self._real]

    def allows(self, points: np.ndarray) -> np.ndarray:
        """Which of the points may be called."""
        return np.all(self.values(points) <= 0, axis=1)

    def repaired(self, x: np.ndarray, margin: np.ndarray | float = 0.0) -> np.ndarray | None:
        """A point near `x` that it allows with this margin, or None. Integers stay as they are."""
        task = self._task
        width = np.where(task.movable, task.around(x, np).width, 0.0)
        for attempt in range(REPAIRS):
            over = self.values(x[None])[0] + margin
            if np.all(over <= 0):
                return x
            probes, steps = differences.probes(task, x, None, np)
            with np.errstate(all="ignore"):
                slopes = differences.jacobian(over, self.values(probes) + margin, steps, np) * width
                sizes = np.linalg.norm(slopes, axis=1)
            sloped, free, eye = np.isfinite(sizes) & (sizes > 0), width > 0, np.eye(x.size)
            if not np.all(over[~sloped] <= 0):
                return None
            inset = max(INSET, float(np.finfo(x.dtype).eps)) * 2**attempt
            normals = np.vstack([-slopes[sloped] / sizes[sloped, None], eye[free], -eye[free]])
            room = np.stack([task.lower - x, x - task.upper])[:, free] / width[free]
            if (step := _shortest(normals, np.append(over[sloped] / sizes[sloped] + inset, room.clip(-1e3)))) is None:
                return None
            x = np.clip(x + step * width, task.lower, task.upper).astype(x.dtype)
        return None
