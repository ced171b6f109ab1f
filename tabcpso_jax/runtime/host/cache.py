"""The calls that one run has paid for, so that none is made twice. A reader yields those that it still lacks."""

from __future__ import annotations

from collections.abc import Generator
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ...core import ranking

KEPT_NUMBERS, FEWEST_KEPT = 500_000, 1_200  # Our own limits on a cache, which then keeps half as much.
KEPT_AUX = 400  # Of the last calls, at the least, while the core chooses the best.


class Wanted(NamedTuple):
    """What a run cannot go on without. With no points, it has wanted more than its limit allows."""

    points: np.ndarray
    probes: np.ndarray | None = None  # with these, the user's Jacobian is wanted at the one point


Result = TypeVar("Result")
Calls = Generator[Wanted, None, Result]


class Entry(NamedTuple):
    """A point in the search form, with its objective to be minimised."""

    x: np.ndarray
    y: np.ndarray
    aux: Any = None


class EvaluationCache:
    """A call that failed has NaN throughout."""

    def __init__(self, n: int, dtype: np.dtype, limits: np.ndarray) -> None:
        self.calls = self.failed = self.jacobians = 0
        self.charged = 0  # The calls, and what the user's Jacobians have cost.
        self.limit = 0  # On that.
        self.mark = 0  # The calls from which `fresh` reads.
        self._read = 0  # And up to which it has.
        self.best: Entry | None = None  # Of those that have not failed.
        self.last_aux: Any = None  # Of the last call that has not.
        self.pole: np.ndarray | None = None  # The last feasible point at which the objective was minus infinity.
        self.follows = False  # Whether the best is the core's, which knows more of the default tolerances.
        self._aux: dict[bytes, Any] = {}
        self.supplied: list[np.ndarray] | None = None  # The point of the user's last Jacobian, and that.
        self.limits, self._size = limits, 0  # (2, m) of the constraints
        self._x, self._y = np.zeros((0, n), dtype), np.zeros((0, 1 + limits.shape[1]))
        self._places: dict[bytes, int] = {}

    @property
    def x(self) -> np.ndarray:
        """The points, in the order of their calls."""
        return self._x[: self._size]

    @property
    def y(self) -> np.ndarray:
        """Their values."""
        return self._y[: self._size]

    @property
    def left(self) -> int:
        """What may still be spent."""
        return max(self.limit - self.charged, 0)

    def violation(self, y: np.ndarray) -> np.ndarray:
        """(..., m) by how much each constraint is broken."""
        with np.errstate(invalid="ignore"):
            over = np.fmax(y[..., 1:] - self.limits[1], self.limits[0] - y[..., 1:])
        return np.where(np.isnan(y[..., 1:]), np.inf, np.fmax(over, 0.0))

    def rank(self, y: np.ndarray) -> ranking.Rank:
        """Of one row of values, or of many."""
        return ranking.rank(y[..., 0], self.violation(y), np)

    def offer(self, entry: Entry) -> None:
        """Keep a point as the best, if it is."""
        rank = self.rank(entry.y)
        if rank.violation < np.inf and (self.best is None or (not self.follows and rank < self.rank(self.best.y))):
            self.best = entry

    def follow(self, x: np.ndarray) -> None:
        """Take the core's best point for the best, if all of its call is still known."""
        (key,) = self._keys(x[None])
        known = key in self._places and (key in self._aux or self.last_aux is None)
        if known and (self.best is None or not np.array_equal(self.best.x, x)):
            self.best = Entry(x.copy(), self._y[self._places[key]].copy(), self._aux.get(key))

    def _append(self, x: np.ndarray, y: np.ndarray) -> None:
        if (end := self._size + len(x)) > len(self._x):
            self._x, self._y = (np.pad(own, [(0, 2 * end - len(own)), (0, 0)]) for own in (self._x, self._y))
        self._x[self._size : end], self._y[self._size : end] = x, y
        self._places.update(zip(self._keys(x), range(self._size, end)))
        self._size = end

    def add(self, x: np.ndarray, y: np.ndarray, aux: list[Any] | None) -> None:
        """Take in some calls."""
        violation, f = self.rank(y)
        best = int(np.lexsort((f, violation))[0])
        self.offer(Entry(x[best].copy(), y[best].copy(), aux and aux[best]))
        self._append(x, np.where(violation[:, None] < np.inf, y, np.nan))
        self.calls, self.charged = self.calls + len(x), self.charged + len(x)
        self.failed += int(np.sum(violation == np.inf))
        for i in np.flatnonzero((y[:, 0] == -np.inf) & ~self.violation(y).any(axis=1))[-1:]:
            self.pole = x[i].copy()
        if aux and self.follows:
            self._aux = dict([*self._aux.items()][-KEPT_AUX - 2 * x.shape[1] :]) | dict(zip(self._keys(x), aux))
        if aux and violation.min() < np.inf:
            self.last_aux = aux[np.flatnonzero(violation < np.inf)[-1]]

    def add_jacobian(self, x: np.ndarray, jacobian: np.ndarray, cost: int) -> None:
        """Take in the user's. If it leaves differences to be taken, their calls are its cost."""
        self.supplied, self.jacobians = [x, jacobian], self.jacobians + 1
        self.charged += 0 if np.isnan(jacobian).any() else cost

    def move_on(self) -> None:
        """After a step of the core: what it has read is no longer fresh, and the older calls may be forgotten."""
        self.mark = max(self.mark, self._read)
        if self._size > (most := max(FEWEST_KEPT, KEPT_NUMBERS // (self._x.shape[1] + self._y.shape[1]))):
            x, y = self.x[-most // 2 :].copy(), self.y[-most // 2 :].copy()
            self._size, self._places = 0, {}
            self._append(x, y)

    def reshape(self, limits: np.ndarray) -> None:
        """Learn what the constraints are. Every call so far has failed."""
        self.limits, self._y = limits, np.full((len(self._x), 1 + limits.shape[1]), np.nan)
        self.mark = self._read = 0

    def _keys(self, points: np.ndarray) -> list[bytes]:
        rows = np.ascontiguousarray(points + 0.0, self._x.dtype)  # Adding turns -0 into 0.
        return rows.view(f"V{rows.itemsize * rows.shape[1]}").ravel().tolist()

    def missing(self, points: np.ndarray) -> list[int]:
        """Which of the points are new, each only once."""
        first: dict[bytes, int] = {}
        return [
            i for i, key in enumerate(self._keys(points)) if key not in self._places and first.setdefault(key, i) == i
        ]

    def want(self, points: np.ndarray) -> Wanted:
        """As many of these points as the limit allows."""
        return Wanted(np.array(points[: self.left], self._x.dtype))

    def values(self, points: np.ndarray, some: bool = False) -> Calls[np.ndarray]:
        """At these points; or if `some` will do, at the first that the limit allows."""
        while (missing := self.missing(points)) and (self.left or not some):
            yield self.want(points[missing])
        return self._y[[self._places[key] for key in self._keys(points[: min(missing, default=None)])]]

    def fresh(self, points: np.ndarray, some: bool = False) -> Calls[np.ndarray]:
        """Likewise, by calls made since the `mark`, whatever was known before."""
        while True:
            start = max(self._size - (self.calls - self.mark), 0)
            known = self.x[start : start + len(points)]
            if not np.array_equal(known, points[: len(known)].astype(known.dtype)):
                self.mark, known = self.calls, known[:0]
            if len(known) == len(points) or (some and not self.left):
                self._read = self.mark + len(known)
                return self._y[start : start + len(known)].copy()
            yield self.want(points[len(known) :])

    def at(self, point: np.ndarray) -> np.ndarray:
        """The values of all the calls at one point."""
        return self.y[np.all(self.x == point, axis=1)]

    def draws(self, point: np.ndarray, count: int, in_turn: bool) -> Calls[np.ndarray]:
        """The same, once there are at least `count`. They may have to be made `in_turn`."""
        while len(found := self.at(point)) < count:
            yield self.want(np.tile(point, (1 if in_turn else count - len(found), 1)))
        return found

    def export(self) -> dict[str, Any]:
        """As arrays and plain values."""
        names = "calls", "failed", "jacobians", "charged", "mark", "last_aux", "supplied", "pole"
        return {
            "fields": {name: getattr(self, name) for name in names},
            "x": self.x,
            "y": self.y,
            "best": self.best and self.best._asdict(),
            "recent_aux": [[np.frombuffer(key, self._x.dtype), aux] for key, aux in self._aux.items()],
        }

    def restore(self, saved: dict[str, Any]) -> None:
        """Go on from what `export` gave."""
        vars(self).update(saved["fields"])
        self._append(saved["x"], saved["y"])
        self.best = saved["best"] and Entry(**saved["best"])
        self._aux = {x.tobytes(): aux for x, aux in saved["recent_aux"]}
