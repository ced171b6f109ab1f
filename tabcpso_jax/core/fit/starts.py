"""Where a fit's searches begin. A parameter's size is seldom known, so each is drawn over many decades."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..task import FAR_TOO_WIDE, Task
from .gauss_newton import logged

DRAWS = 4  # Uniform numbers for each variable.
# Tuned by trial.
SHRUNK = 0.5  # The share of the starts that are drawn in towards 0.
DECADES = 3.0  # By how much, if the box is not wide.
NEAR, FAR, FLIPPED = 0.2, 3.0, 0.1  # With no bound: the decades around x0's size; and how often its sign changes.
UNKNOWN = 15.0  # Decades around 1, for some of the starts, if there is no x0 either.
MOST_REDRAWN, JITTER = 0.5, 0.3  # The share of the variables that a hop draws anew; and the size of a small hop.


def drawn(xp: Any, task: Task, uniforms: Any) -> Any:
    """Random points, from (DRAWS, ..., n) numbers in (0, 1)."""
    (place, depth, side, kind), lower, upper = uniforms, task.lower, task.upper
    nearest, whole = xp.clip(0, lower, upper), kind[..., :1]
    decades = xp.maximum(xp.log10(upper - lower + 1) + DECADES - 1, DECADES) * (whole < SHRUNK)
    inside = nearest + (lower + place * (upper - lower) - nearest) * 10 ** (-decades * depth)
    low = xp.where(log := logged(task), lower, 1)
    inside = xp.where(log, low * (xp.where(log, upper, 1) / low) ** place, inside)

    known = task.x0[0] if len(task.x0) else 0 * lower
    reach = xp.where(known == 0, FAR / 2 + UNKNOWN * whole**3, NEAR + (FAR - NEAR) * whole**2)
    size = xp.where(known == 0, 1, xp.abs(known)) * 10 ** (reach * (place + depth - 1))
    anywhere = xp.where(side < xp.where(known == 0, 0.5, xp.where(known < 0, 1 - FLIPPED, FLIPPED)), -size, size)
    anywhere = xp.where(anywhere < lower, lower + size, xp.where(anywhere > upper, upper - size, anywhere))
    return xp.clip(xp.where(upper - lower > FAR_TOO_WIDE, anywhere, inside), lower, upper).astype(lower.dtype)


def hopped(task: Task, x: np.ndarray, idle: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """From some points, with the variables that are `idle` and a few others drawn anew, or moved a little."""
    share, small = rng.random((2, *x.shape[:-1], 1))
    order = rng.random(x.shape) + ~np.asarray(task.movable)
    moved = idle | (order < MOST_REDRAWN * share) | (order == order.min(axis=-1, keepdims=True))
    lengths = np.minimum(np.abs(x), task.upper - task.lower)
    near = np.clip(x + JITTER * lengths * rng.normal(size=x.shape), task.lower, task.upper)
    new = np.where((small < 0.3) & ~idle, near, drawn(np, task, rng.random((DRAWS, *x.shape))))
    return np.where(moved, new, x).astype(x.dtype)
