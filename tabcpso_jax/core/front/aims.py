"""Where to send local searches: to the ends of the front, into its gaps, and to the places of its final points."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..arrays import constant
from ..task import Task, project, random_points
from . import ledger as ledgers
from . import spread
from .ledger import EVALUATED, PLACED, Ledger
from .projection import Aim

# Our own choices.
AT_AN_END, TIDYING, USUAL = 1e-12, 1e-3, 1e-8  # The weight of each objective in the slight sum.
HAIR = 1e-6  # In spans.
COARSER = 3  # A link is taken to lie on the front if its middle is within so many spacings of a point.
NEAR = 0.3  # Of a step. A search that has aimed so near to a place need not be made again.
CANDIDATES = 8  # Places between neighbours, for each point that is wanted.
LEAST_SPACING, SAME_PLACE = 0.05, 0.2  # Of the spacing on a straight front; and of this front's.
# Tuned by trial.
STRIDES = 1.5, 5.0  # In spacings: how far past the edge of a gap it is probed, besides at its middle.
GAPS, REDRAWN = 20.0, 2.0  # How much likelier a hop is to aim at a gap; and the variables that it draws anew.
BESIDE = 0.2  # In its lengths. An anchor so near to a link starts on it.


class Outline(NamedTuple):
    """A front as far as it is known. Distances are between the shadows of scaled points."""

    ledger: Ledger
    ideal: np.ndarray  # (k,)
    span: np.ndarray  # (k,)
    f: np.ndarray  # (points, k) scaled
    tried: np.ndarray  # (searches, k) the shadows of the earlier probes
    links: np.ndarray  # (pairs, 2) of neighbours
    lengths: np.ndarray  # (pairs,)
    clearance: np.ndarray  # (pairs,) from the middle to the nearest point
    gap: np.ndarray  # (pairs,) bool: a probe of the middle has not split it
    spacing: float  # that its final points will have


def _probed(places: np.ndarray, tried: np.ndarray, steps: np.ndarray) -> np.ndarray:
    return spread.squared(places, tried).min(axis=1, initial=np.inf) < (NEAR * steps) ** 2


def outline(ledger: Ledger, variation: np.ndarray, tried: np.ndarray, count: int) -> Outline:
    """Of a ledger that is not empty, after probes at the anchors that were `tried`, for `count` final points."""
    ledger = ledgers.trusted(ledger, variation)
    (ideal, span), k = ledgers.frame(ledger, variation), ledger.f.shape[1]
    places, links = spread.shadows(f := (ledger.f - ideal) / span), spread.links(f)
    lengths, middles = np.linalg.norm(np.diff(places[links], axis=1)[:, 0], axis=1), places[links].mean(axis=1)
    clearance = lengths / 2 if k == 2 else np.sqrt(spread.squared(middles, places).min(axis=1))
    tried, least = spread.shadows((tried - ideal) / span), LEAST_SPACING * np.sqrt(2) / count
    gap = (clearance > NEAR * lengths) & (lengths > least)
    gap[gap] = _probed(middles[gap], tried, lengths[gap])
    spacing = np.clip(lengths[~gap].sum() / count, least, np.sqrt(2 / (k - 1)) * count ** (-1 / (k - 1)))
    return Outline(ledger, ideal, span, f, tried, links, lengths, clearance, gap, float(spacing))


def towards(x: np.ndarray, anchors: np.ndarray, span: np.ndarray, weight: float = USUAL) -> Aim:
    """Searches from each row of `x` along the diagonal through its anchor."""
    fields = x, anchors, np.broadcast_to(span, anchors.shape), np.full(anchors.shape, weight), np.zeros(len(x), bool)
    return Aim(*map(constant, fields))


def to_ends(x: np.ndarray, objectives: np.ndarray, ideal: np.ndarray, span: np.ndarray) -> Aim:
    """Searches from each row of `x` for the least value of one of the objectives."""
    aim = towards(x, np.broadcast_to(ideal, (len(x), span.size)), span, AT_AN_END)
    return aim._replace(weights=aim.weights + np.eye(span.size)[objectives], end=~aim.end)


def scouts(known: Outline, count: int) -> Aim:
    """From each end, aimed a hair inside it; and from those of `count` even points that are still only children."""
    ledger, ends, even = known.ledger, np.unique(spread.ends(known.f)), spread.even(known.f, count)
    which = np.r_[ends, np.setdiff1d(even[ledger.rank[even] == EVALUATED], ends)]
    (anchors := ledger.f[which])[: ends.size] += HAIR * (ledger.f[ends].mean(axis=0) - ledger.f[ends])
    return towards(ledger.x[which], anchors, known.span, TIDYING)


def back_to_ends(known: Outline) -> Aim:
    """From the scouts beside the ends. An end may have room to gain in the other objectives, and they have none."""
    beside = np.argmin(known.f + TIDYING * known.f.sum(axis=1, keepdims=True), axis=0)
    return to_ends(known.ledger.x[beside], np.arange(beside.size), known.ideal, known.span)


def one_sided(known: Outline) -> Ledger:
    """The ledger, in which each end has the normal of the scout beside it. At a corner its own could be any of many."""
    normal, ends = known.ledger.normal.copy(), spread.ends(known.f)
    apart = np.abs(known.f[ends, None] - known.f).max(axis=2)
    beside = known.ledger.exact & (apart > HAIR / 100) & (apart < 100 * HAIR)
    normal[ends] = normal[np.where(beside.any(axis=1), beside.argmax(axis=1), ends)]
    return known.ledger._replace(normal=normal)


def _between(task: Task, known: Outline, links: np.ndarray, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Points along some links, and their likely objectives. Where the integers differ, the nearer end stands in."""
    (a, b), (first, second), t = known.ledger.x[links.T], known.ledger.f[links.T], shares[:, None]
    alike = True if task.integer is None else np.all((a == b) | ~task.integer, axis=1, keepdims=True)
    x = project(task, constant(np.where(alike, a + t * (b - a), np.where(t < 0.5, a, b)), task.dtype), np)
    return np.asarray(x), first + t * (second - first)


def probes(task: Task, known: Outline, coarser: float) -> Aim:
    """Into the middle of each link that leaves `coarser` spacings bare, widest first; and past the edges of gaps."""
    bare = np.argsort(-known.clearance)[: np.sum(known.clearance > coarser * known.spacing)]
    new, gaps = bare[~known.gap[bare]], bare[known.gap[bare]]
    x, anchors = _between(task, known, known.links[new], np.full(new.size, 0.5))
    sides, lengths = np.r_[known.links[gaps], known.links[gaps, ::-1]], np.tile(known.lengths[gaps], 2)
    steps = np.c_[lengths / 3, np.tile(known.spacing * np.array(STRIDES), (len(sides), 1))]
    side, stride = np.nonzero((steps <= lengths[:, None] / 3) & (steps >= coarser * known.spacing / 2))
    beyond = _between(task, known, sides[side], steps[side, stride] / lengths[side])[1]
    fresh = ~_probed(spread.shadows((beyond - known.ideal) / known.span), known.tried, steps[side, stride])
    return towards(np.r_[x, known.ledger.x[sides[side[fresh], 0]]], np.r_[anchors, beyond[fresh]], known.span)


def hops(task: Task, known: Outline, count: int, rng: np.random.Generator) -> Aim:
    """To links drawn by their length, each from a mixture of its two ends in which some variables are drawn anew.

    A better branch of the front may lie in another basin, and a gap is where that most often shows.
    """
    odds = known.lengths * np.where(known.gap, GAPS, 1.0)
    links = known.links[rng.choice(len(odds), count, p=odds / odds.sum())]
    (a, b), drawn = known.ledger.x[links.T], random_points(task, rng, count)
    x = np.where(rng.random(a.shape) < REDRAWN / task.n, drawn, np.where(rng.random(a.shape) < 0.5, a, b))
    return towards(x, _between(task, known, links, rng.random(count))[1], known.span)


def distinct(known: Outline) -> np.ndarray:
    """The indices of the ends, and of the points that have been placed and did not come to the place of another."""
    ends = np.unique(spread.ends(known.f))
    both = np.r_[ends, np.setdiff1d(np.flatnonzero(known.ledger.rank == PLACED), ends)]
    places = spread.shadows(known.f[both])
    close = np.tril(spread.squared(places, places) < (SAME_PLACE * known.spacing) ** 2, -1).any(axis=1)
    return both[~close | (np.arange(both.size) < ends.size)]


def _candidates(task: Task, known: Outline, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The points of the ledger, and then many between neighbours, with their likely objectives."""
    solid = np.flatnonzero((known.clearance <= COARSER * known.spacing) & ~known.gap)
    parts = np.ceil(known.lengths[solid] * CANDIDATES * count / (known.lengths[solid].sum() or 1)).astype(int).clip(1)
    link = np.repeat(np.arange(solid.size), parts - 1)
    step = 1 + np.arange(link.size) - np.searchsorted(link, link)
    x, f = _between(task, known, known.links[solid[link]], step / parts[link])
    return np.r_[known.ledger.x, x], np.r_[known.ledger.f, f]


def _predicted(task: Task, known: Outline, x: np.ndarray, anchors: np.ndarray) -> np.ndarray:
    """Better starts than `x`, where an anchor lies between two points that are exactly on one smooth piece."""
    ledger, exact = known.ledger, np.flatnonzero(known.ledger.exact)
    if exact.size < 2 or not len(x):
        return x
    links, f = exact[spread.links(known.f[exact])], (anchors - known.ideal) / known.span
    on_limits = np.c_[ledger.binds, ledger.x <= task.lower, ledger.x >= task.upper]
    if not len(links := links[np.all(on_limits[links[:, 0]] == on_limits[links[:, 1]], axis=1)]):
        return x
    first, along = known.f[links[:, 0]], np.diff(known.f[links], axis=1)[:, 0]
    lengths, dots = np.sum(along**2, axis=1) + 1e-300, f @ along.T - np.sum(first * along, axis=1)
    shares = np.clip(dots / lengths, 0, 1)
    misses = spread.squared(f, first) - 2 * shares * dots + shares**2 * lengths
    rows = np.arange(len(x)), (nearest := misses.argmin(axis=1))
    close = misses[rows] <= np.minimum(BESIDE**2 * lengths[nearest], known.spacing**2)
    return np.where(close[:, None], _between(task, known, links[nearest], shares[rows])[0], x)


def places(
    task: Task, known: Outline, count: int, afresh: bool, retry: bool, affordable: int
) -> tuple[Aim, np.ndarray]:
    """The searches for the final points, the most telling first; and the indices of those that are there already.

    Unless it plans them all `afresh`, it only makes up for those that are lacking, and may `retry` those that did not
    converge. If more searches are needed than are `affordable`, a point that is on the front nearby stands in.
    """
    x, anchors = _candidates(task, known, count)
    f, ends, same = (anchors - known.ideal) / known.span, np.unique(spread.ends(known.f)), SAME_PLACE * known.spacing
    shadows, done = spread.shadows(f), np.r_[known.ledger.exact, np.zeros(len(x) - known.ledger.size, bool)]
    done[ends] |= known.ledger.rank[ends] > 0
    if afresh:
        chosen = spread.even(f, count)
        chosen = chosen[spread.farthest(shadows[chosen], np.flatnonzero(np.isin(chosen, ends)), count, same)]
    else:
        chosen = spread.farthest(shadows, kept := distinct(known), count, same)
        done[kept] |= (known.ledger.rank[kept] == PLACED) & (not retry)
    if (surplus := np.sum(~done[chosen]) - affordable) > 0 and done.any():
        apart = spread.squared(shadows[chosen], shadows[done])
        gaps = np.where(done[chosen] | np.isin(chosen, ends), np.inf, apart.min(axis=1))
        moved = np.argsort(gaps)[: min(surplus, np.sum(gaps < (known.spacing / 2) ** 2))]
        chosen[moved] = np.flatnonzero(done)[apart[moved].argmin(axis=1)]
    wanted = chosen[~done[chosen]]
    return towards(_predicted(task, known, x[wanted], anchors[wanted]), anchors[wanted], known.span), chosen[
        done[chosen]
    ]


def uncovered(known: Outline) -> bool:
    """Whether some of the front has come to light far from every point that has been placed."""
    shadows = spread.shadows(known.f)
    return bool(spread.squared(shadows, shadows[distinct(known)]).min(axis=1).max() > (2 * known.spacing) ** 2)
