"""A run's answer. With noise it is a point that was not chosen for its luck, and the mean of fresh calls there."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .cache import EvaluationCache
from .model import HostModel


class Estimate(NamedTuple):
    """A run's answer, in the search form and with its objective to be minimised."""

    x: np.ndarray
    y: np.ndarray
    aux: Any
    stderr: float = 0.0
    repeats: int = 0  # of which `y` is the mean


def unaveraged(model: HostModel, centre: np.ndarray | None) -> Estimate:
    """The call nearest to the fits' `centre` that meets the constraints without noise. With no fits, the best draw."""
    cache, found = model.cache, model.found
    assert cache.best is not None
    usable, stderr = ~np.isnan(cache.y[:, 0]), float(found.noise[0] * found.random[0])
    if centre is None or not usable.any():
        return Estimate(*cache.best, stderr)
    sound = usable & ~cache.violation(cache.y)[:, ~found.random[1:]].any(axis=1)
    distance = np.sum(((cache.x - centre) / model.widths(centre)) ** 2, axis=1)
    nearest = np.argmin(np.where(sound if sound.any() else usable, distance, np.inf))
    return Estimate(cache.x[nearest].copy(), cache.y[nearest].copy(), None, stderr)


def averaged(x: np.ndarray, draws: np.ndarray, cache: EvaluationCache) -> Estimate | None:
    """From fresh calls at `x`, if at least two have not failed. An output that never changed keeps its bits."""
    if len(draws := draws[~np.isnan(draws[:, 0])]) < 2:
        return None
    with np.errstate(invalid="ignore"):
        mean = np.where(np.all(draws == draws[0], axis=0), draws[0], draws.mean(axis=0))
    return Estimate(
        x, mean, cache.last_aux, float(np.std(draws[:, 0] - draws[0, 0], ddof=1) / np.sqrt(len(draws))), len(draws)
    )
