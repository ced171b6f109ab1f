"""Find out whether a model is exact, rough or noisy. An exact one pays about a dozen calls, and repeats none."""

from __future__ import annotations

import numpy as np

from ...core.local import differences
from ...core.rough import precision
from .model import HostModel, Precision

# Our own choices.
DIRECTIONS, ATTEMPTS = 30, 3  # To find a line that the guard allows; and one on which the model does not fail.
ALARMING = 1e-5  # A usual difference that is this share of its value is more likely noise than slope.
SMALL, CLEAR_BEND = 1e-2, 100.0  # Of a variable's usual size; and a second difference, in units of the noise.


def alarming(y: np.ndarray, changes: np.ndarray, at_start: bool) -> bool:
    """Whether the (1 + m, probes) differences from `y` at the usual step look like nothing, or like noise.

    The second is judged only `at_start` of a search, since that then takes some values close to 0.
    """
    size = np.where(np.arange(y.size) == 0, np.abs(y), np.maximum(np.abs(y), 1))
    with np.errstate(invalid="ignore"):
        telling = ~changes.any(axis=1) | (at_start & (np.abs(changes).max(axis=1, initial=0.0) > ALARMING * size))
    return bool(changes.size and telling[np.isfinite(y)].any())


def small(model: HostModel, x: np.ndarray) -> np.ndarray:
    """Which variables are not 0, but so far under their range that it may be no guide to their scale."""
    task = model.task
    inside = (2 * x >= task.lower) & (2 * x <= task.upper) & (x != 0)
    return task.movable & inside & (np.abs(x) < SMALL * differences.sizes(task, x, np))


def narrowed(model: HostModel, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """(n,) the share of its usual step that suits each variable, from the curvature along those that are `small`.

    The best step is 2 sqrt(noise / curvature) (Moré and Wild, 2012).
    """
    which, shares, found = small(model, x), np.ones(x.size), model.precision
    steps, eps = np.diag(x / 2)[which], np.finfo(x.dtype).eps
    near, far = np.split(model.values(np.concatenate([x + steps, x + 2 * steps])), 2)
    noise = np.maximum(found.noise if found else 0.0, eps * np.maximum(np.abs(y), np.arange(y.size) > 0))
    with np.errstate(all="ignore"):
        bend = np.abs(far - 2 * near + y) / noise
        best = np.abs(x[which]) / np.sqrt(np.max(np.where(bend > CLEAR_BEND, bend, 0.0), axis=1))
    usual = ((found and found.step) or np.sqrt(eps)) * differences.sizes(model.task, x, np)[which]
    shares[which] = np.clip(best / usual, np.abs(x[which]) / differences.sizes(model.task, x, np)[which], 1.0)
    return shares


def _line(model: HostModel, x: np.ndarray, span: float, attempt: int) -> np.ndarray | None:
    """Points from `x` in a direction that the box and the guard allow. The same `x` gives the same ones."""
    task, rng = model.task, np.random.default_rng([model.seed, attempt])
    sizes = np.minimum(differences.sizes(task, x, np), task.upper - task.lower) * task.movable
    sizes = np.where(small(model, x) & (span == precision.SPAN), np.abs(x), sizes)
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


def examined(model: HostModel, x: np.ndarray, y: np.ndarray) -> Precision:
    """At a point whose values are `y`. Where digits do not matter it only looks for noise, by one repeated call."""
    declared, by_lines, before, none = model.spec.noisy, model.by_lines, model.precision, np.zeros(y.size)
    reading = _reading(model, x, precision.SPAN, None) if by_lines else None
    if reading and reading.flat.any() and (wide := _reading(model, x, precision.WIDE_SPAN, reading.flat)):
        reading = precision.Reading(*np.where(reading.flat, wide, reading))
    noise, step = (reading.noise, precision.common_step(reading)) if reading else (none, 0.0)
    if before is not None and model.rough:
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
