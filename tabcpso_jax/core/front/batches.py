"""Batches of `projection` searches as the host sees them, in NumPy: how they begin, and what they have found."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..arrays import constant, counter, full, repeated
from ..local import bfgs, sqp
from ..steps import DONE, TRIAL
from ..task import Task
from .ledger import Ledger
from .projection import NEGLIGIBLE, Aim, Found, Search, held

# Our own choices.
STATIONARY, TEACHES = 1e-3, 1e-2  # The residuals up to which its normal is kept, and its curvature.
REMEMBERED, REMEMBERED_NUMBERS = 128, 1_000_000  # Curvatures, unless they would hold more numbers.
STEPS = 1e-3, 10.0  # In box widths: the range of the singular values of a factor that is handed on.
LANDED = 1e-4  # Of an equality's default tolerance. An end that is further off is not kept, if others lie on it.


class Learnt(NamedTuple):
    """The curvature that some searches had learnt when they converged. It spares those nearby most of their steps."""

    f: np.ndarray  # (searches, k) where they ended
    matrix: np.ndarray  # (searches, n + 1, n + 1) as in `bfgs.Factor`
    inverse: np.ndarray


def learnt(ended: Search, before: Learnt | None) -> Learnt | None:
    """With the latest first."""
    good = (ended.residual <= TEACHES) & ~ended.aim.end & (ended.local.age > 1)
    matrix = ended.local.factor.matrix[good]
    ways, steps, _ = np.linalg.svd(matrix)
    # Handed on from search to search, a curvature that no step tests would drift without limit.
    steps, moves = np.clip(steps, *STEPS)[:, None], matrix.any(axis=2)[..., None]
    factor = (ways * steps) @ ways.mT * moves * moves.mT, (ways / steps) @ ways.mT * moves * moves.mT
    new = Learnt(np.asarray(ended.last.y[good, : ended.normal.shape[1]]), *factor)
    most = np.clip(REMEMBERED_NUMBERS // ended.local.factor.matrix[0].size, 1, REMEMBERED)
    both = new if before is None else Learnt(*map(np.concatenate, zip(new, before)))
    return Learnt(*(own[:most] for own in both)) if len(both.f) else None


def _taught(local: sqp.State, aims: Aim, learnt: Learnt) -> sqp.State:
    """The searches with the curvature of the nearest that has ended. An elastic last step keeps it as it is."""
    nearest = np.argmin(np.sum(((aims.anchor[:, None] - learnt.f) / aims.span[:, None]) ** 2, axis=2), axis=1)
    model = local.model._replace(x=constant(np.pad(aims.x, [(0, 0), (0, 1)])), elastic=~aims.end)
    factor = bfgs.Factor(constant(learnt.matrix[nearest]), constant(learnt.inverse[nearest]))
    return local._replace(model=model, factor=factor, age=constant(np.where(aims.end, 0, sqp.RETRY_AGE), np.int32))


def batch(task: Task, aims: Aim, count: int, allowed: int, learnt: Learnt | None) -> Search:
    """A search for each row of the `aims`, in NumPy, of which the first `count` are wanted."""
    (width, k), dtype = aims.anchor.shape, task.dtype
    sizes: dict[str, Any] = {
        "lower": full(task.n + 1, 0, dtype),
        "c_lower": full(k + task.m, 0, dtype),
        "unscaled": None,
    }
    y, normal, band = full(k + task.m, np.nan, dtype), full(k, np.nan, dtype), full((2, task.m), 0, dtype)
    found, local = Found(task.home, y, full(2, np.inf, dtype)), sqp.start(task._replace(**sizes))
    counts = counter(allowed), counter(), counter(), counter()
    aim, never = Aim._make(own[0] for own in aims), full((), np.inf, dtype)
    one = Search(counter(), aim, *counts, local, y, found, found, band, normal, never, constant(False))
    many = repeated(one, width)
    phase = constant(np.where(np.arange(width) < count, TRIAL, DONE), np.int32)
    if learnt is not None:
        many = many._replace(local=_taught(many.local, aims, learnt))
    return many._replace(phase=phase, aim=Aim._make([*(constant(own, dtype) for own in aims[:-1]), aims.end]))


def _fitted(task: Task, ended: Search) -> tuple[np.ndarray, np.ndarray]:
    """The normals and multipliers, corrected by least squares; and the share of the slopes that they leave."""
    model, k = ended.local.model, ended.normal.shape[1]
    slopes, x = model.jacobian[:, 1:, :-1].astype(float), model.x[:, :-1]
    weights = np.nan_to_num(np.c_[ended.normal, model.multiplier[:, k:]].astype(float))
    fixed = held(task, x, np.einsum("sr,srn->sn", weights, slopes), np)
    free = np.where(fixed[:, None], 0.0, slopes * weights[..., None])  # So a multiplier changes by a share of itself.
    free = np.concatenate([free, (weights * (np.arange(weights.shape[1]) < k))[..., None]], axis=2)
    left = free.sum(axis=1) * (np.arange(task.n + 1) < task.n)
    shares = 1 - np.einsum("sn,snr->sr", left, np.linalg.pinv(free, 1e-10))
    weights *= np.where(np.all(shares > 0.5, axis=1, keepdims=True), shares, 1.0)
    left = np.einsum("sr,srn->sn", weights, slopes)
    size = np.sum(weights[:, :k] * np.abs(slopes[:, :k]).sum(axis=2).clip(1), axis=1)
    return weights, np.where(model.elastic, np.inf, np.abs(left * ~held(task, x, left, np)).sum(axis=1) / size)


def outcome(task: Task, ended: Search) -> tuple[Ledger, tuple[np.ndarray, np.ndarray]]:
    """The feasible points that a batch has come to; and the best point of each other search, with its values."""
    last, best, k = ended.last, ended.best, ended.normal.shape[1]
    rounding = 1e3 * max(NEGLIGIBLE, float(np.finfo(task.dtype).eps))
    centred = np.asarray(False if task.relative is None else task.centred)
    landed = np.all(~centred | (np.abs(last.y[:, k:]) <= np.maximum(LANDED * ended.band[:, 0], ended.band[:, 1])), 1)
    final = (last.rank[:, 0] == 0) & ((best.rank[:, 0] > 0) | (last.rank[:, 1] <= best.rank[:, 1] + rounding))
    final &= landed | ~np.any(final & landed)  # A model with few digits lands nowhere.
    x, y = (np.where(final[:, None], *pair) for pair in zip(last[:2], best[:2]))
    band = np.where(centred, ended.band[:, 0], task.c_upper)
    found, (multipliers, residual) = Ledger.of(x, y, band), _fitted(task, ended)
    known = (final & (residual <= STATIONARY))[:, None]
    found = found._replace(
        binds=found.binds | (known & (multipliers[:, k:] != 0)),
        normal=np.where(known, multipliers[:, :k] / ended.aim.span, np.nan),
    )
    feasible = final | (best.rank[:, 0] == 0)
    missed = ~feasible & (best.rank[:, 0] < np.inf)
    return found.part(feasible), (x[missed], y[missed])
