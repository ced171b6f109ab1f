"""A Jacobian for the core's local search: the user's where there is one, and else by differences."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...core.local import differences
from .cache import Calls, Wanted
from .model import HostModel

ROOM = 2.0  # Our own choice. Differences are taken this many of their steps inside a guard.


def _inside(model: HostModel, x: np.ndarray, step: Any, wanted: np.ndarray) -> np.ndarray:
    """`x`, or if the guard forbids one of its probes, a point nearby that has room for them all."""
    if model.guard is None:
        return x
    probes = differences.probes(model.task, x, step, np)[0][wanted]
    if model.allows(probes).all():
        return x
    change = np.abs(model.guard.values(probes) - model.guard.values(x[None]))
    inside = model.guard.repaired(x, ROOM * np.nan_to_num(change, posinf=0.0).max(axis=0))
    return x if inside is None else inside


def forward(model: HostModel, x: np.ndarray, step: Any, wanted: np.ndarray) -> np.ndarray:
    """The points that forward differences at `x` would call."""
    probes = differences.probes(model.task, x, step, np)[0][wanted]
    return probes if model.allows(probes).all() else probes[:0]


def by_differences(
    model: HostModel, x: np.ndarray, y: np.ndarray, step: Any, wanted: np.ndarray, central: bool
) -> Calls[tuple[np.ndarray, np.ndarray]]:
    """(1 + m, n) the Jacobian in the `wanted` variables, and the forward differences themselves.

    A probe that fails is tried on the other side.
    """
    task, base = model.task, _inside(model, x, step, wanted)
    probes, steps = differences.probes(task, base, step, np)
    mirrored = np.clip(2 * base - probes, task.lower, task.upper)
    ahead, behind = np.tile(y, (2, x.size, 1))
    both = wanted & central & (np.diag(mirrored) != base)
    values = yield from model.values(np.concatenate([probes[wanted], mirrored[both], base[None][: base is not x]]))
    if base is not x:
        y = ahead[:] = behind[:] = values[-1]
    ahead[wanted], behind[both] = np.split(values[: wanted.sum() + both.sum()], [wanted.sum()])
    instead = np.isnan(ahead[:, 0]) & (np.diag(mirrored) != base)
    behind[instead] = yield from model.values(mirrored[instead])

    far = np.where(np.isnan(ahead[:, 0]), 0.0, steps)
    near = np.where((both | instead) & ~np.isnan(behind[:, 0]), np.diag(mirrored) - base, 0.0)
    ahead[far == 0], behind[near == 0] = y, y
    with np.errstate(all="ignore"):
        return np.where(far != near, (ahead - behind).T / (far - near), 0.0), (ahead - y)[wanted & (far != 0)].T


def guarded_probes(model: HostModel, x: np.ndarray) -> np.ndarray:
    """A step in each variable, one a row, or `x` itself where the guard forbids that."""
    probes = differences.probes(model.task, x, model.step, np)[0]
    return np.where(model.allows(probes)[:, None], probes, x)


def supplied(model: HostModel, x: np.ndarray) -> Calls[np.ndarray]:
    """What the user's functions say, with NaN for the rest."""
    cache, base = model.cache, _inside(model, x, model.step, model.task.movable)
    while cache.supplied is None or not np.array_equal(cache.supplied[0], base):
        yield Wanted(base[None][: int(cache.left >= model.task.jacobian_cost)], guarded_probes(model, base))
    return cache.supplied[1]
