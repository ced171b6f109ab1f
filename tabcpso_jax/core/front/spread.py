"""Where points should lie, so that a front is evenly covered. All is in NumPy, on scaled objectives, one point a row.

Points of which none dominates another are told apart by their `shadows`, on the plane across the diagonal. That is
where distances are measured, so a point that still lags behind the front has the place that it will have on it.
"""

from __future__ import annotations

import itertools

import numpy as np

# Our own choices.
BREAK = 2.0  # A curve is in pieces where its points are so many spacings apart.
RELAXATIONS = 8  # Of Lloyd's algorithm.
MOST_LINKED, WITNESSES = 120, 6  # Points of a surface among which neighbours are sought; and the nearest of each.


def shadows(f: np.ndarray) -> np.ndarray:
    """The points, moved along the diagonal until each sums to 0."""
    return f - f.mean(axis=1, keepdims=True)


def squared(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """(a, b) the squares of their distances."""
    return np.maximum(np.sum(a * a, axis=1)[:, None] + np.sum(b * b, axis=1) - 2 * a @ b.T, 0.0)


def farthest(places: np.ndarray, chosen: np.ndarray, count: int, least: float = 0.0) -> np.ndarray:
    """Indices: those that are `chosen`, and then the place furthest from all so far, while that is over `least`."""
    found, columns = chosen.tolist(), np.ascontiguousarray(places.T)
    gaps = squared(places, places[chosen]).min(axis=1, initial=np.inf)
    gaps[chosen] = 0.0
    while len(found) < count and gaps[best := int(gaps.argmax())] > least**2:
        found.append(best)
        np.minimum(gaps, np.square(columns - columns[:, best, None]).sum(axis=0), out=gaps)
    return np.array(found, int)


def ends(f: np.ndarray) -> np.ndarray:
    """The index of the best point in each objective. Of several, it is the best in the others."""
    return np.array([np.lexsort((f.sum(axis=1), own))[0] for own in f.T])


def _along_a_curve(t: np.ndarray, count: int) -> np.ndarray:
    """Indices of the sorted `t`. Each piece gets its two ends, and points at equal steps between them."""
    steps = np.diff(t)
    spacing = (t[-1] - t[0]) / max(count - 1, 1)
    for _ in range(RELAXATIONS):  # A break counts as one spacing, which shortens them all.
        spacing = np.where(steps > BREAK * spacing, spacing, steps).sum() / max(count - 1, 1)
    breaks = np.sort(np.argsort(-steps)[: min(np.sum(steps > BREAK * spacing), count - 1)])
    firsts, lasts = np.r_[0, breaks + 1], np.r_[breaks, t.size - 1]
    lengths, shares = t[lasts] - t[firsts], np.ones(firsts.size, int)
    for _ in range(count - firsts.size):
        shares[np.argmax(lengths / (shares - 0.5))] += 1
    ranges = zip(t[firsts], t[lasts], shares)
    wanted = np.concatenate([np.linspace(a, b, own) if own > 1 else [b if b == t[-1] else a] for a, b, own in ranges])
    return np.unique(np.searchsorted((t[1:] + t[:-1]) / 2, wanted))


def _over_a_surface(places: np.ndarray, fixed: np.ndarray, count: int) -> np.ndarray:
    """Each point but the `fixed` ones moves to the middle of the places that are nearest to it (Lloyd, 1982)."""
    centres = places[farthest(places, fixed, count)]
    for _ in range(RELAXATIONS):
        cell = np.argmin(np.sum(centres**2, axis=1) - 2 * places @ centres.T, axis=1)
        sizes = np.bincount(cell, minlength=len(centres))
        moving = (sizes > 0) & (np.arange(len(centres)) >= fixed.size)
        for own, values in zip(centres.T, places.T):
            own[moving] = np.bincount(cell, values, len(centres))[moving] / sizes[moving]
    return np.union1d(fixed, squared(centres[fixed.size :], places).argmin(axis=1))


def even(f: np.ndarray, count: int) -> np.ndarray:
    """The indices of up to `count` points that cover them all evenly, and hold the `ends`."""
    places, fixed = shadows(f), np.unique(ends(f))
    if len(f) <= count or count <= fixed.size:
        return np.arange(len(f)) if len(f) <= count else fixed[:count]
    if f.shape[1] == 2:
        order = np.argsort(places[:, 0])
        return farthest(places, order[_along_a_curve(places[order, 0], count)], count)
    return farthest(places, _over_a_surface(places, fixed, count), count)


def thinned(f: np.ndarray, count: int) -> np.ndarray:
    """The indices of the `ends`, and of the most advanced point in each cell of a grid that leaves about `count`."""
    order, k = np.argsort(f.sum(axis=1)), f.shape[1]
    places = (f[:, 1:] - f[:, :1] + 1)[order] / 2
    for side in itertools.takewhile(
        lambda side: side >= 1, (4 * count ** (1 / (k - 1)) * 0.8**i for i in itertools.count())
    ):
        kept = np.unique(np.floor(places * side) @ (side // 1 + 1) ** np.arange(k - 1), return_index=True)[1]
        if kept.size <= count:
            break
    return np.union1d(order[kept], ends(f))


def links(f: np.ndarray) -> np.ndarray:
    """(pairs, 2) the indices of neighbours: no third point lies in the ball between them (Gabriel and Sokal, 1969)."""
    places = shadows(f)
    if f.shape[1] == 2:
        order = np.argsort(places[:, 0])
        return np.c_[order[:-1], order[1:]]
    some = farthest(places, np.unique(ends(f)), MOST_LINKED)
    apart = squared(places[some], places[some])
    # A point's nearest rule out most of its pairs, and only the rest are held against every point.
    nearest, slightly_less = np.argsort(apart, axis=1)[:, 1 : 1 + WITNESSES], apart * (1 - 1e-9)
    through = np.take_along_axis(apart, nearest, 1)[..., None] + apart[nearest]
    likely = np.min(through, axis=1, initial=np.inf) >= slightly_less
    a, b = np.nonzero(np.triu(likely & likely.T, 1))
    return some[np.c_[a, b][np.min(apart[a] + apart[b], axis=1) >= slightly_less[a, b]]]
