"""Find out whether a model is exact, rough or noisy. An exact one pays about a dozen calls, and repeats none."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...core.local import differences
from ...core.rough import precision
from .model import HostModel

# Our own choices.
DIRECTIONS, ATTEMPTS = 30, 3  # To find a line that the guard allows; and one on which the model does not fail.
ALARMING = 1e-5  # A usual difference that is this share of its value is more likely noise than slope.


class Precision(NamedTuple):
    """What was found, and where."""

    at: np.ndarray  # (n,)
    size: float  # of the objective there
    noise: np.ndarray  # (1 + m,) a standard deviation; 0 for an output that is exact
    random: np.ndarray  # (1 + m,) bool: the same point gives other values
    step: float  # for differences, relative; 0 leaves the usual one

    @property
    def rough(self) -> bool:
        """Whether some output is not exact."""
        return bool(self.noise.any())


def alarming(y: np.ndarray, changes: np.ndarray) -> bool:
    """Whether the (1 + m, probes) differences from `y` at the usual step look like nothing, or like noise."""
    size = np.where(np.arange(y.size) == 0, np.abs(y), np.maximum(np.abs(y), 1))
    with np.errstate(invalid="ignore"):
        telling = ~changes.any(axis=1) | (np.abs(changes).max(axis=1, initial=0.0) > ALARMING * size)
    return bool(changes.size and telling[np.isfinite(y)].any())


def _line(model: HostModel, x: np.ndarray, span: float, attempt: int) -> np.ndarray | None:
    """Points from `x` in a direction that the box and the guard allow. The same `x` gives the same ones."""
    task, rng = model.task, np.random.default_rng([model.seed, attempt])
    sizes = np.minimum(differences.sizes(task, x, np), task.upper - task.lower) * task.movable
    for _ in range(DIRECTIONS):
        way = sizes * rng.uniform(0.5, 1, x.size) * rng.choice([-1, 1], x.size)
        way = np.where((x + 1.01 * span * way > task.upper) | (x + 1.01 * span * way < task.lower), -way, way)
        points = np.clip(x + precision.places(span, x.dtype)[:, None] * way, task.lower, task.upper).astype(x.dtype)
        if model.allows(points).all():
            return points
    return None


def _reading(model: HostModel, x: np.ndarray, span: float, changing: np.ndarray | None) -> precision.Reading | None:
    """Along the first line on which the model works. Its far end alone shows if none of some outputs is `changing`."""
    for attempt in range(ATTEMPTS):
        if (points := _line(model, x, span, attempt)) is None:
            break
        if changing is not None:
            ends = model.values(np.stack([x, points[-1]]))
            if np.array_equal(*ends[:, changing]):
                break
        if not np.isnan(values := model.values(points)).any():
            return precision.read(values, span, x.dtype)
    return None


def examined(model: HostModel, x: np.ndarray, y: np.ndarray, by_lines: bool, before: Precision | None) -> Precision:
    """At a point whose values are `y`. Unless `by_lines`, it only looks for noise, by one repeated call."""
    declared, none = model.spec.noisy, np.zeros(y.size)
    reading = _reading(model, x, precision.SPAN, None) if by_lines else None
    if reading and reading.flat.any() and (wide := _reading(model, x, precision.WIDE_SPAN, reading.flat)):
        reading = precision.Reading(*np.where(reading.flat, wide, reading))
    noise, step = (reading.noise, precision.common_step(reading)) if reading else (none, 0.0)
    if before is not None and before.rough:
        kept = np.where(noise > 0, noise, before.noise * (before.random | (reading is None)))
        return Precision(x, abs(y[0]), kept if kept.any() else before.noise, before.random, step or before.step)

    random = none > 0
    if declared or (declared is None and (not by_lines or (reading and reading.wild.any()))):
        first, second = model.ledger.draws(x, 2)[:2]
        random = (first != second) & ~np.isnan(first + second)
        if declared and not random.any():  # Values that are also rounded may agree by chance.
            random = noise > 0 if noise.any() else np.arange(y.size) == 0
        if random.any() and not by_lines and model.task.movable.any():
            reading = _reading(model, x, precision.SPAN, None)
            noise, step = (reading.noise, precision.common_step(reading)) if reading else (none, 0.0)
        with np.errstate(invalid="ignore"):
            apart = np.fmax(np.abs(first - second), np.finfo(float).eps * np.abs(y) + np.finfo(float).tiny)
        noise = np.where(random & (noise == 0), apart, noise)
    return Precision(x, abs(y[0]), noise, random, step)
