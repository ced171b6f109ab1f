"""The opening's turns, and what they add up to. The runs take turns in order, and their evidence is pooled.

A call is settled by a proof, by its target, or by searches from random points that keep ending at the same few values.
After N searches that have found w values, the basins not yet seen are expected to fill w (w + 1) / (N (N - 1)) of the
box (Boender and Rinnooy Kan, 1987). An opening that does not settle ends once it has cost about as much as the compile
that follows it, so that the two together take at most twice what was needed.

Its seconds are estimated from counts. No clock changes a turn, unless the call's time runs out.
"""

from __future__ import annotations

import contextlib
import copy
import functools
import itertools
from typing import Any, Literal, NamedTuple

import numpy as np

from ..hybrid import schedule, stopping
from ..moves import hopping
from . import linear, linear_model, neighbours, outer_approximation, record, starts
from .model import Halted, Meter
from .move import SAME_VALUE, Books, Move, Turn
from .outline import Outline

Verdict = Literal["open", "settled", "left", "far"]  # The last if the best point may be running away.

# Our own choices.
UNSEEN = 0.005  # The share of the box that unseen basins may be expected to fill.
MANY_HITS = 60  # So many searches that end at the best value will do in place of that, or half of so many in all.
AMPLE, BRIEF = 0.6, 0.4  # Seconds for which searches go on after that; and after a proof, so that each run has its own.
DEAR, DEAR_HITS = 2.0, 3  # After so many seconds, a large model needs so few hits if it shows no other optimum.
STALL = 30  # Turns without a gain that end an opening which nothing follows, if they are also half of all.
TURN_SECONDS, NEIGHBOURS_SHARE = 2e-3, 0.4  # What any turn is charged; and the share of moves from the best point.
FIRST_MASTERS = 3  # Before the first hop of a model with integers.
DISTINCT = 1e2  # Values that are so many agreements apart are of different optima.
OVERRUN = 3  # Times the allowance, that searches which agree may come to.
NEAR_LEAST = 1.01  # Where no point is feasible, a violation within this factor of its bound will do.
FAR = 1e12  # A variable with no bound that is so large may be running away.
PROOF_NOISES, PROOF_ZERO = 1e3, 1e-20  # A gap is also closed within these of the noise, and of a spread up to 1.


def gap(books: Books, f: float, noise: float) -> float:
    """By how much a bound may be under `f`, for a proof."""
    return max(
        SAME_VALUE * min(abs(f), books.spread or np.inf), PROOF_NOISES * noise, PROOF_ZERO * min(books.spread, 1)
    )


def _hits(books: Books) -> int:
    """How many searches from random points have come to the best value."""
    violation, f = books.best
    return int(np.sum(np.array(books.ends) <= f + books.agreement(f))) if violation == 0 else 0


def _enough(books: Books, runs: int) -> bool:
    """Whether multistart suffices, and either few optima can be left or the best is common.

    Every run must have searched, unless searches are dear.
    """
    ends, hits = np.sort(books.ends), _hits(books)
    wanting = ends.size < runs and books.seconds < DEAR
    if wanting or not stopping.agree(hits, ends.size - hits, schedule.HITS, schedule.MISSES_PER_HIT):
        return False
    found = ends[ends < np.inf]
    values = 1 + sum(b - a > DISTINCT * books.agreement(a) for a, b in itertools.pairwise(found))
    common = hits >= MANY_HITS or 2 * hits >= ends.size >= MANY_HITS
    return common or values * (values + 1) <= UNSEEN * found.size * (found.size - 1)


def _agreed(books: Books) -> bool:
    """The same for a large model, whose box no number of searches could cover, by basin hopping's counts."""
    hits, ends = _hits(books), np.array(books.ends)
    worse, others = np.sum(ends < np.inf) - hits, ends.size - hits
    enough = DEAR_HITS if books.seconds >= DEAR and not worse else hopping.HITS
    return stopping.agree(hits, worse, enough, hopping.MISSES_PER_HIT) and schedule.MISSES_PER_HIT * hits >= others


class Call(NamedTuple):
    """What the opening is told of one."""

    seeds: list[int]
    x0: np.ndarray  # one flat point a row
    target: float  # may be -inf
    allowance: float  # in estimated seconds
    alone: bool  # no compiled search is to follow
    self_stop: bool  # or else, if it is alone, only the target ends it before its budget does


class Pool:
    """The books of one call."""

    def __init__(self, outline: Outline, call: Call) -> None:
        self.outline, (self._seeds, self._x0, self._target, self._allowance, self.alone, self._stops) = outline, call
        self.books = Books(bound=-np.inf if outline.algebra is None else outline.algebra.floor)

    @property
    def summary(self) -> str:
        """What has run, for `result.strategy`."""
        outline, books = self.outline, self.books
        solvers = " and ".join(itertools.compress(("SLSQP", "a sparse interior-point method"), books.solvers[0]))
        searches = [f"It made {len(books.ends)} local searches from different starts, by {solvers}."]
        searches *= bool(books.ends and solvers)
        if outline.algebra is None:
            return " ".join(["The call opened with only the model compiled.", *searches])
        form = "linear" if outline.linear else "convex" if outline.convex else "not shown to be convex"
        said = [f"The call opened without the compiled solver. The model is {form}"]
        said[0] += ", once its kinks are written as inequalities." if outline.kinks_fn else "."
        if masters := books.masters:
            said += [
                "It went to HiGHS whole."
                if outline.linear
                else f"Outer approximation solved {masters} master problems by HiGHS."
            ]
        return " ".join(said + ["Every whole point was tried."] * books.enumerated + searches)

    @property
    def structure(self) -> dict[str, Any]:
        """For a result's diagnostics."""
        outline = self.outline
        found = {"solver": "highs" if outline.linear else ("slsqp", "interior_point")[self.books.solvers[1].argmax()]}
        counts = (
            {} if outline.algebra is None else {"linear_constraints": outline.form.linear[1 : 1 + outline.task.m].sum()}
        )
        counts |= {"relaxed_integers": outline.model.integer.sum()} if outline.model.integer.any() else {}
        return found | {name: int(count) for name, count in counts.items()}

    def proves(self, f: float, noise: float) -> bool:
        """Whether a feasible point with this objective is a global optimum."""
        return abs(f - self.books.bound) <= gap(self.books, f, noise)

    def _move(self, turn: Turn, proven: bool) -> Move | None:
        outline, books = self.outline, self.books
        if len(self._x0) and not books.turns:
            return functools.partial(starts.from_given, self._x0)
        if starts.enumerable(turn) and not outline.linear:
            return None if books.enumerated else starts.enumerate_all
        if not proven and not books.exhausted and outline.algebra is not None and linear.AVAILABLE:
            if outline.linear:
                return linear_model.take_turn
            behind = books.best_x.size and books.neighbours_seconds < NEIGHBOURS_SHARE * books.seconds
            if behind and not outline.model.free.any() and not outline.convex and outline.task.n <= neighbours.MOST:
                return neighbours.take_turn
            if behind and books.masters >= FIRST_MASTERS and outline.model.free.any() and not outline.convex:
                return outer_approximation.hop
            if outline.descends and (outline.convex or outline.model.integer.any()):
                return outer_approximation.take_turn
        searching = outline.descends and not outline.model.integer.any()
        many_optima = outline.large and not outline.convex and 2 * _hits(books) < np.isfinite(books.ends).sum() - 1
        return None if not searching else starts.hopped if many_optima and books.turns % 3 else starts.from_anywhere

    def _lacking(self, ranks: np.ndarray) -> np.ndarray:
        """The mask of the runs that have neither the best value nor the target."""
        f = self.books.best[1]
        return (ranks[:, 0] > 0) | (ranks[:, 1] > max(f + self.books.agreement(f), self._target))

    def _verdict(self, ranks: np.ndarray, proven: bool, idle: bool) -> Verdict:
        books, model, (violation, f) = self.books, self.outline.model, self.books.best
        runs, seconds, agreed = len(self._seeds), books.seconds, not self._lacking(ranks).any()
        if violation == 0 and np.any(np.isinf(model.upper - model.lower) & (np.abs(books.best_x) > FAR)):
            return "far"
        if books.bound == np.inf and violation > 0:
            return "settled" if violation <= NEAR_LEAST * books.least_violation else "left"
        if proven or (violation == 0 and f <= self._target):
            return "settled" if idle or agreed or seconds >= BRIEF else "open"
        if self.outline.large and self._target == -np.inf and _agreed(books):
            return "settled" if len(books.ends) >= runs or seconds >= self._allowance else "open"
        if self._target == -np.inf and _enough(books, runs):
            ample = seconds >= AMPLE or len(books.ends) >= schedule.HITS * runs
            return "settled" if (ample and agreed) or seconds >= self._allowance or seconds >= 4 * AMPLE else "open"
        # Searches that mostly agree will settle it if they are not too dear. A linear model has nowhere better to go.
        hopeful = self._target == -np.inf and 2 * _hits(books) >= len(books.ends) > 1
        hopeful &= seconds * max(runs, len(books.ends)) <= OVERRUN * self._allowance * len(books.ends)
        hopeful |= self.outline.linear and linear.AVAILABLE and not books.exhausted
        if self.alone:
            return "left" if idle or books.turns >= max(books.gained_at + STALL, 2 * books.gained_at) else "open"
        return "left" if idle or (seconds >= self._allowance and not hopeful) else "open"

    def upcoming(self, meter: Meter, incumbents: Any) -> tuple[Verdict, Turn, Move | None]:
        """How the call stands, and the next turn with its move. `incumbents` is an `Incumbent` with one row a run.

        The turn goes to the run that has spent least, among those that lack the best value if any do.
        """
        books, ranks = self.books, record.ranks(incumbents)
        run = int(np.lexsort((incumbents.evals, ~self._lacking(ranks) & self._stops))[0])
        rng = np.random.default_rng([self._seeds[run], int(incumbents.evals[run])])
        turn = Turn(run, self.outline.metered(meter), copy.copy(books), rng)
        proven = books.best[0] == 0 and self.proves(books.best[1], books.noise)
        move = self._move(turn, proven)
        verdict = self._verdict(ranks, proven, move is None)
        if self.alone and verdict in ("settled", "left"):
            ends = self._stops or move is None or (books.best[0] == 0 and books.best[1] <= self._target)
            verdict = "settled" if ends else "open"
        return verdict, turn, move


def taken(turn: Turn, move: Move) -> Turn:
    """The turn after its move, with its books brought up to date."""
    books, meter = turn.books, turn.outline.model.meter
    with contextlib.suppress(Halted, np.linalg.LinAlgError), np.errstate(all="ignore"):
        move(turn)
    books.turns, books.seconds = books.turns + 1, books.seconds + meter.seconds + TURN_SECONDS
    if move in (neighbours.take_turn, outer_approximation.hop):
        books.neighbours_seconds += meter.seconds + TURN_SECONDS
    for point in turn.points:
        if books.beaten_by(point.rank) or point.rank.violation < books.best[0] / NEAR_LEAST:
            books.gained_at = books.turns
        if list(point.rank) < books.best or not books.best_x.size:
            books.best, books.best_x, books.noise = list(point.rank), point.x, float(point.noise[0])
    return turn
