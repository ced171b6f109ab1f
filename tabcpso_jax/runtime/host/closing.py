"""The answer of a noisy run: a point that was not chosen for its luck, and the mean of fresh calls there."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .ledger import Ledger

# Our own choices: the fresh calls are this share of the budget, between these numbers.
REPEATS_SHARE, FEWEST_REPEATS, MOST_REPEATS = 1 / 15, 5, 30


class Verdict(NamedTuple):
    """A run's answer, in the search form and with its objective to be minimised."""

    x: np.ndarray
    y: np.ndarray
    aux: Any
    stderr: float = 0.0
    repeats: int = 0  # of which `y` is the mean


def repeats(budget: int) -> int:
    """How many calls are kept for the mean."""
    return int(np.clip(REPEATS_SHARE * budget, min(FEWEST_REPEATS, max(budget // 3, 2)), MOST_REPEATS))


def nearest_sound(ledger: Ledger, centre: np.ndarray, scale: np.ndarray, random: np.ndarray) -> int | None:
    """The call nearest to `centre` that meets the constraints without noise; or failing that, that has not failed."""
    usable = ~np.isnan(ledger.y[:, 0])
    sound = usable & ~ledger.violation(ledger.y)[:, ~random[1:]].any(axis=1)
    distance = np.sum(((ledger.x - centre) / scale) ** 2, axis=1)
    return int(np.argmin(np.where(sound if sound.any() else usable, distance, np.inf))) if usable.any() else None


def averaged(x: np.ndarray, draws: np.ndarray, aux: Any) -> Verdict | None:
    """From fresh calls at `x`, if at least two have not failed. An output that never changed keeps its bits."""
    if len(draws := draws[~np.isnan(draws[:, 0])]) < 2:
        return None
    with np.errstate(invalid="ignore"):
        mean = np.where(np.all(draws == draws[0], axis=0), draws[0], draws.mean(axis=0))
    return Verdict(x, mean, aux, float(np.std(draws[:, 0] - draws[0, 0], ddof=1) / np.sqrt(len(draws))), len(draws))
