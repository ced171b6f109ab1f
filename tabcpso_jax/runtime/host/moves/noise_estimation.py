"""Find out whether a model is exact, has few digits, or is noisy. An exact one pays about a dozen calls."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ....core.local import differences
from ....core.steps import GENERATION, PLAN
from ....core.surrogate import precision
from .. import scales
from ..cache import Calls
from ..core_run import CoreRun
from ..model import HostModel, Precision
from ..move import HostMove, Place
from .sqp_restart import STUCK

# Our own choices.
DIRECTIONS, ATTEMPTS = 30, 3  # To find a line that the guard allows; and one on which the model does not fail.
NUDGES, NUDGE = 6, 7e-3  # Of a point that fails, and in spans.
CONTRADICTING, SIZED_BY = 1e-3, 200  # No slope gives this share of the largest value among so many calls.
ALARMING = 1e-5  # A usual difference that is this share of its value is more likely noise than slope.
EXAMINED_BY = 150  # Calls, after which a model that has raised no suspicion is examined.
SUSPICIONS = 4  # At most so many lead to that.


def _alarming(y: np.ndarray, changes: np.ndarray, at_start: bool) -> bool:
    """Whether the (1 + m, probes) differences from `y` at the usual step look like nothing, or like noise.

    The second is judged only `at_start` of a search, since that then takes some values close to 0.
    """
    size = np.where(np.arange(y.size) == 0, np.abs(y), np.maximum(np.abs(y), 1))
    with np.errstate(invalid="ignore"):
        telling = ~changes.any(axis=1) | (at_start & (np.abs(changes).max(axis=1, initial=0.0) > ALARMING * size))
    return bool(changes.size and telling[np.isfinite(y)].any())


def _contradicting(model: HostModel, y: np.ndarray, changes: np.ndarray) -> bool:
    """Whether such differences show noise in a model that had none where it was examined, as a risk of 0 has."""
    size = np.fmax.reduce(np.abs(np.vstack([model.cache.y[:SIZED_BY], y])))
    return bool(np.any(np.abs(changes) > CONTRADICTING * size[:, None]))


def _points(model: HostModel, x: np.ndarray, way: np.ndarray, along: np.ndarray) -> np.ndarray:
    points = x + precision.with_twins(along, x.dtype)[:, None] * way
    return np.clip(points, model.task.lower, model.task.upper).astype(x.dtype)


def _way(model: HostModel, x: np.ndarray, span: float, attempt: int) -> np.ndarray | None:
    """A direction from `x` that the box and the guard allow. The same `x` gives the same one."""
    task, rng = model.task, np.random.default_rng([model.seed, attempt])
    sizes = np.minimum(differences.sizes(task, x, np), task.upper - task.lower) * task.movable
    sizes = np.where(scales.small(model, x) & (span <= precision.SPAN), np.abs(x), sizes)
    for _ in range(DIRECTIONS):
        way = sizes * rng.uniform(0.5, 1, x.size) * rng.choice([-1, 1], x.size)
        way = np.where((x + 1.01 * span * way > task.upper) | (x + 1.01 * span * way < task.lower), -way, way)
        if model.allows(_points(model, x, way, span * precision.PLACES)).all():
            return way
    return None


def _reading(
    model: HostModel, x: np.ndarray, span: float, changing: np.ndarray | None
) -> Calls[precision.Reading | None]:
    """Along the first line on which the model mostly works. A point that fails is moved a little, with its twin.

    If it is only wanted for outputs that may be `changing`, its far end first shows whether any is.
    """
    for attempt in range(ATTEMPTS):
        if (way := _way(model, x, span, attempt)) is None:
            span /= 10  # The guard leaves little room.
            continue
        along = span * precision.PLACES
        if changing is not None:
            ends = yield from model.values(np.stack([x, _points(model, x, way, along)[-1]]))
            if np.array_equal(*ends[:, changing]):
                break
        for _ in range(NUDGES):
            values = yield from model.values(_points(model, x, way, along))
            failed, twin_failed = np.split(np.isnan(values[:, 0]), [len(along)])
            failed[precision.TWINNED] |= twin_failed
            if not failed.any():
                return precision.read(values, along, x.dtype)
            if failed.mean() > 0.5:
                break
            along = along - NUDGE * span * failed
    return None


def examined(model: HostModel, x: np.ndarray, y: np.ndarray) -> Calls[Precision]:
    """At a point whose values are `y`. Where digits do not matter it only looks for noise, by one repeated call."""
    declared, by_lines, before, none = model.spec.noisy, model.by_lines, model.precision, np.zeros(y.size)
    reading = (yield from _reading(model, x, precision.SPAN, None)) if by_lines else None
    if reading and reading.flat.any() and (wide := (yield from _reading(model, x, precision.WIDE_SPAN, reading.flat))):
        reading = precision.Reading(*np.where(reading.flat, wide, reading))
    noise, step = (reading.noise, precision.common_step(reading)) if reading else (none, 0.0)
    if before is not None and model.imprecise:
        kept = np.where(noise > 0, noise, before.noise * (before.random | (reading is None)))
        return Precision(x, abs(y[0]), kept if kept.any() else before.noise, before.random, step or before.step)

    random = none > 0
    if declared or (declared is None and (not by_lines or (reading and reading.wild.any()))):
        first, second = (yield from model.cache.draws(x, 2, in_turn=True))[:2]
        random = (first != second) & ~np.isnan(first + second)
        if declared and not random.any():  # Values that are also rounded may agree by chance.
            random = noise > 0 if noise.any() else np.arange(y.size) == 0
        if random.any() and not by_lines and model.task.movable.any():
            reading = yield from _reading(model, x, precision.SPAN, None)
            noise, step = (reading.noise, precision.common_step(reading)) if reading else (none, 0.0)
        with np.errstate(invalid="ignore"):
            apart = np.fmax(np.abs(first - second), np.finfo(float).eps * np.abs(y) + np.finfo(float).tiny)
        noise = np.where(random & (noise == 0), apart, noise)
    return Precision(x, abs(y[0]), noise, random, step)


class NoiseEstimation(HostMove):
    """Its job sets the model's `precision`, as that is at some place."""

    name = "noise_estimation"

    @dataclass
    class State:
        suspicions: int = 0  # that have led to a job

    def _due(self, core: CoreRun) -> bool:
        model = self.model
        if not self.cache.left or (core.phase == GENERATION and core.generations == 0):
            return False
        if model.method.published:  # The paper's method is as published, unless it is told.
            return bool(model.spec.noisy)
        if model.spec.noisy or not model.by_lines:
            return True
        stuck = core.phase == PLAN and (line := core.line) is not None and line.backtracks >= STUCK
        return stuck or (core.phase == PLAN and self.cache.calls >= EXAMINED_BY)

    def claim(self, core: CoreRun) -> bool:
        if not (best := self.cache.best) or self.model.precision or not self._due(core) or self.model.overflowing:
            return False
        return self.schedule(best.x, best.y)

    def suspects(self, core: CoreRun, place: Place, changes: np.ndarray) -> bool:
        """Whether the differences of a Jacobian are not to be trusted. If so, the model is examined there first."""
        model = self.model
        if not model.by_lines or model.imprecise:
            return False
        if model.precision is None:
            suspected = _alarming(place[1], changes, at_start=core.line is None)
        else:
            suspected = self.state.suspicions < SUSPICIONS and _contradicting(model, place[1], changes)
        self.state.suspicions += suspected
        return suspected and self.schedule(*place)

    def work(self, core: CoreRun, *place: Any) -> Calls[None]:
        self.model.precision = yield from examined(self.model, *place)
