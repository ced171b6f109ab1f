"""The feasible points that nothing has beaten, from all runs and local searches. It is in NumPy, one point a row."""

from __future__ import annotations

from typing import Any, NamedTuple

import moocore
import numpy as np

from . import spread

EVALUATED, SEARCHED, PLACED = range(3)  # How a point came: as a child, from a local search, or from a final one.

# Our own choices.
ROUNDINGS, NEAR_ZERO = 64, 1e-14  # Values are the same within so many roundings, and this share of a spread up to 1.
HANDICAP = 1e-9  # Of an objective's scale, for each rank that a point lacks.
AT_THE_END = 4.0  # A value within so many handicaps of the least is no worse. A gain so slight may be only rounding.
LAGGING = 1e-2  # Once there are local searches, a child is beaten if it gains under this share of what it loses.


class Ledger(NamedTuple):
    """Points are in the search form, and every objective is to be minimised."""

    x: np.ndarray  # (points, n)
    f: np.ndarray  # (points, k)
    c: np.ndarray  # (points, m)
    tolerance: np.ndarray  # (points, m) that each has been held to
    binds: np.ndarray  # (points, m) bool
    normal: np.ndarray  # (points, k) of the front; NaN where the KKT conditions are not known to hold
    rank: np.ndarray  # (points,)

    @staticmethod
    def of(x: np.ndarray, y: np.ndarray, tolerance: np.ndarray) -> Ledger:
        """Of feasible points that have only been evaluated."""
        f, c = np.split(y.astype(float), [y.shape[1] - tolerance.shape[-1]], axis=1)
        limits = np.broadcast_to(tolerance, c.shape).astype(float)
        return Ledger(x, f, c, limits, c == limits, np.full(f.shape, np.nan), np.full(len(x), EVALUATED))

    @property
    def size(self) -> int:
        """How many points there are."""
        return len(self.x)

    @property
    def exact(self) -> np.ndarray:
        """The mask of those that meet the KKT conditions."""
        return ~np.isnan(self.normal[:, 0])

    def part(self, which: Any) -> Ledger:
        """Some of them."""
        return Ledger(*(field[which] for field in self))

    def joined(self, other: Ledger) -> Ledger:
        """These and then the others, as they are."""
        return Ledger(*map(np.concatenate, zip(self, other)))


def resolution(f: np.ndarray, variation: np.ndarray, dtype: Any) -> np.ndarray:
    """(k,) within which two values are the same, for objectives of this `variation` over the box."""
    return ROUNDINGS * np.finfo(dtype).eps * np.abs(f).min(axis=0) + NEAR_ZERO * np.minimum(variation[: f.shape[1]], 1)


def frame(ledger: Ledger, variation: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each objective's least value and its span. For one that is constant on the front, its `variation` stands in."""
    ideal, span = ledger.f.min(axis=0), np.ptp(ledger.f, axis=0)
    return ideal, np.where(span > resolution(ledger.f, variation, ledger.x.dtype), span, variation[: span.size])


def scaled(ledger: Ledger, variation: np.ndarray) -> np.ndarray:
    """The objectives in the `frame`."""
    ideal, span = frame(ledger, variation)
    return (ledger.f - ideal) / span


def _comparable(ledger: Ledger, variation: np.ndarray) -> np.ndarray:
    """The objectives for a test of dominance, on a scale that a few wild points cannot change."""
    f, blur = ledger.f - ledger.f.min(axis=0), resolution(ledger.f, variation, ledger.x.dtype)
    scale = np.maximum(np.median(f, axis=0), 1e-3 * f.max(axis=0).clip(max=variation[: blur.size])) + blur
    slight = blur + HANDICAP * scale
    return np.maximum(f + (PLACED - ledger.rank)[:, None] * slight, AT_THE_END * slight) / scale


def merged(ledger: Ledger, new: Ledger, variation: np.ndarray, most: int) -> Ledger:
    """With the `new` points. Past `most` points, children are thinned out."""
    if not new.size:
        return ledger
    both = ledger.joined(new)
    both = both.part(moocore.is_nondominated(both.f) | (both.rank > EVALUATED))
    both = both.part(moocore.is_nondominated(_comparable(both, variation)))
    if both.size <= most:
        return both
    return both.part(np.union1d(spread.thinned(scaled(both, variation), most // 2), np.flatnonzero(both.rank)))


def trusted(ledger: Ledger, variation: np.ndarray) -> Ledger:
    """Without the children that stand only because no local search has gone quite as far in one objective.

    Each objective takes a share of the others, which bounds the trade-offs (Ikeda, Kita and Kobayashi, 2001).
    """
    if not ledger.rank.any():
        return ledger
    f = _comparable(ledger, variation)
    return ledger.part((ledger.rank > EVALUATED) | moocore.is_nondominated(f + LAGGING * f.sum(axis=1, keepdims=True)))
