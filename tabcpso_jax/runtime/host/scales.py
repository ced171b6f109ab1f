"""Each variable's own scale near a point, by two calls along its axis, where its range is no guide."""

from __future__ import annotations

import numpy as np

from ...core.local import differences
from .cache import Calls
from .model import HostModel

# Our own choices.
STRIDE, FLATTEST = 0.1, 1e-8  # In widths; and the least curvature, beside the greatest.
SMALL, CLEAR_BEND = 1e-2, 100.0  # Of a variable's usual size; and a second difference, in units of the noise.


def small(model: HostModel, x: np.ndarray) -> np.ndarray:
    """Which variables are not 0, but so far under their range that it may be no guide to their scale."""
    task = model.task
    inside = (2 * x >= task.lower) & (2 * x <= task.upper) & (x != 0)
    return task.movable & inside & (np.abs(x) < SMALL * differences.sizes(task, x, np))


def narrowed(model: HostModel, x: np.ndarray, y: np.ndarray) -> Calls[np.ndarray]:
    """(n,) the share of its usual step that suits each variable, from the curvature along those that are `small`.

    The best step is 2 sqrt(noise / curvature) (Moré and Wild, 2012).
    """
    which, shares, found = small(model, x), np.ones(x.size), model.precision
    steps, eps = np.diag(x / 2)[which], np.finfo(x.dtype).eps
    near, far = np.split((yield from model.values(np.concatenate([x + steps, x + 2 * steps]))), 2)
    noise = np.maximum(found.noise if found else 0.0, eps * np.maximum(np.abs(y), np.arange(y.size) > 0))
    with np.errstate(all="ignore"):
        bend = np.abs(far - 2 * near + y) / noise
        best = np.abs(x[which]) / np.sqrt(np.max(np.where(bend > CLEAR_BEND, bend, 0.0), axis=1))
    usual = ((found and found.step) or np.sqrt(eps)) * differences.sizes(model.task, x, np)[which]
    shares[which] = np.clip(best / usual, np.abs(x[which]) / differences.sizes(model.task, x, np)[which], 1.0)
    return shares


def curvature(model: HostModel, x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> Calls[np.ndarray | None]:
    """(n,) the weighted outputs' second derivatives along the axes, in widths, over steps that pass over ripples."""
    task, width = model.task, model.widths(x)
    steps = np.diag(np.where(x + 2 * STRIDE * width <= task.upper, STRIDE, -STRIDE) * width)[task.movable]
    near, far = np.split((yield from model.values(np.concatenate([x + steps, x + 2 * steps]).astype(x.dtype))), 2)
    with np.errstate(invalid="ignore"):
        bends = np.abs(far - 2 * near + y)[:, weights > 0] @ weights[weights > 0] / STRIDE**2
    if not 0 < bends.max() < np.inf:
        return None
    found = np.zeros(x.size)
    found[task.movable] = np.maximum(bends, FLATTEST * bends.max())
    return found
