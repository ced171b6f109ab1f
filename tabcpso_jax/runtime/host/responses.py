"""The answers to the core's steps, from the cache, the guard and the user's `jac`."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...core.moves.multistart import sparing
from . import jacobians
from .cache import Calls
from .core_run import CoreRun
from .model import HostModel


class Response(NamedTuple):
    """The answer to a step."""

    answer: np.ndarray | None
    charge: int  # what the core will add to its count


def generation(model: HostModel, core: CoreRun, x: np.ndarray, whole: bool) -> Calls[Response]:
    """The paper's method calls the `whole` of it, as published, whatever is known already."""
    given, whole = len(model.task.x0), whole or model.method.published
    comparing = model.searches_locally and given > 1 and core.generations == 0 and not whole
    if comparing and sparing(model.task, model.method.particles):  # It is only there for the several x0.
        y = yield from model.ranked(x[:given], False)
        return Response(y, len(x) if model.cache.left else len(y))
    if not len(y := (yield from model.ranked(x, whole))):
        yield model.cache.want(x[:0])
    return Response(y, len(y))


def trial(model: HostModel, core: CoreRun, wanted: np.ndarray) -> Calls[Response]:
    """A trial past the guard is moved inside it. Spare workers begin the differences that follow if it is accepted."""
    cache, line = model.cache, core.line
    if (x := model.repaired(core.trial)) is None:
        return Response((yield from model.ranked(core.trial[None], False))[0], 1)
    core.trial[:] = x
    differenced = not model.spec.jac and not model.coarse and not (line and line.bisecting)
    if model.workers > 1 and differenced and cache.missing(x[None]):
        spare = jacobians.forward(model, x, model.step, wanted)
        yield cache.want(np.concatenate([x[None], spare[cache.missing(spare)]])[: model.workers])
    return Response((yield from cache.values(x[None]))[0], 1)


def jacobian(
    model: HostModel, x: np.ndarray, y: np.ndarray, wanted: np.ndarray, shares: np.ndarray | None
) -> Calls[tuple[Response, np.ndarray]]:
    """With it, any forward differences. They are central if these `shares` of the usual steps are given."""
    given = (yield from jacobians.supplied(model, x)) if model.spec.has_slopes else np.array(np.nan)
    if not np.isnan(given).any():
        return Response(given, int(wanted.sum())), np.zeros((y.size, 0))
    step = model.step if shares is None or model.step else (np.finfo(x.dtype).eps ** 0.5 * shares).astype(x.dtype)
    found, changes = yield from jacobians.by_differences(model, x, y, step, wanted, shares is not None)
    return Response(np.where(np.isnan(given), found, given), int(wanted.sum())), changes
