"""A model as the opening sees it: in the user's units, to be minimised, and with every query counted."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy import sparse

from .. import bands, incumbent, ranking

EPS = float(np.finfo(float).eps)
INSIDE = 1e-10  # Our own choice. A slope that is infinite on a bound is taken this share of a length inside it.


class Functions(Protocol):
    """The objective and then the constraints. The times are estimates from counts, and no clock changes them."""

    point_seconds: float  # for one more point among many
    iteration_seconds: float  # for the values and the Jacobian at one

    def values(self, x: np.ndarray) -> np.ndarray:
        """At one point, or at one a column."""

    def jacobian(self, x: np.ndarray) -> Any:
        """(1 + m, n) at one point. A large one may be sparse."""


class SecondOrder(Protocol):
    """Sparse derivatives of the same functions. The Hessian's places are those of its upper triangle."""

    jacobian_places: tuple[np.ndarray, np.ndarray]
    hessian_places: tuple[np.ndarray, np.ndarray]
    seconds: float  # for both at one point

    def derivatives(self, x: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The entries of the Jacobian, and of the Hessian of the functions' sum with these weights."""


class Halted(Exception):
    """The turn must end now."""


@dataclass
class Meter:
    """What a turn has spent, and when it must end."""

    points: int = 0
    jacobians: int = 0
    failed: int = 0
    seconds: float = 0.0  # estimated from counts, so that a seed repeats
    budget: float = math.inf  # evaluations, with n for a Jacobian
    deadline: float = math.inf  # by `time.perf_counter`; another thread may bring it forward

    @property
    def seconds_left(self) -> float:
        """By the clock."""
        return self.deadline - time.perf_counter()


class Point(NamedTuple):
    """An evaluated point, judged as the incumbent judges one: see `incumbent` and `bands`."""

    x: np.ndarray
    y: np.ndarray
    noise: np.ndarray  # (1 + m,)
    sizes: np.ndarray  # (m,) of the terms of the equalities with the default tolerance; 0 for other rows
    band: np.ndarray  # (m,) what those may miss by
    rounding: np.ndarray  # (m,) and the part of it that has no price
    price: np.ndarray  # (m,) of a miss in them
    rank: ranking.Rank  # with the price of its misses
    clear: bool  # of every edge


@dataclass(frozen=True, eq=False)
class Model:
    """A missing bound is infinite here. An equality with the default tolerance has both limits at 0."""

    functions: Functions
    lower: np.ndarray
    upper: np.ndarray
    integer: np.ndarray
    log: np.ndarray  # (n,) bool: searched by its logarithm
    c_lower: np.ndarray
    c_upper: np.ndarray
    relative: np.ndarray  # (m,) as in a `Task`
    jacobian_cost: int
    meter: Meter = field(default_factory=Meter)
    second_order: SecondOrder | None = None
    spare: Any = 0.0  # (m,) how far past its limit a constraint is still met, though no search aims to use that

    @property
    def second(self) -> SecondOrder:
        """`second_order`, of a model that has it."""
        assert self.second_order is not None
        return self.second_order

    @cached_property
    def free(self) -> np.ndarray:
        """Which variables a derivative can move."""
        return (self.upper > self.lower) & ~self.integer

    @property
    def box(self) -> np.ndarray:
        """(2, n)."""
        return np.stack([self.lower, self.upper])

    def units(self, x: np.ndarray | None = None) -> np.ndarray:
        """The variables' likely sizes near `x`: 1, unless one is large or its range is narrow."""
        width, nearest = self.upper - self.lower, np.clip(0, self.lower, self.upper) if x is None else x
        return np.maximum(np.minimum(np.where(width > 0, width, 1), 1), np.abs(nearest))

    def affords(self, evaluations: int) -> bool:
        """Whether the turn's budget has room for so many more."""
        return self.meter.points + self.meter.jacobians * self.jacobian_cost + evaluations <= self.meter.budget

    def _afford(self, evaluations: int) -> None:
        if not self.affords(evaluations):
            raise Halted

    def values(self, x: np.ndarray) -> np.ndarray:
        """At one point, or at one a column."""
        self._afford(points := x.size // len(x))
        y = self.functions.values(x)
        self.meter.points += points
        self.meter.seconds += points * self.functions.point_seconds
        if not np.isfinite(y).all():
            self.meter.failed += int(np.sum(~np.isfinite(y[0]) | ~np.all(y[1:] < np.inf, axis=0)))
        return y

    def jacobian(self, x: np.ndarray, mended: bool = True) -> Any:
        """If `mended`, with 0 for an entry that is not finite even just inside the bounds."""
        for last in (False, True):
            self._afford(self.jacobian_cost)
            slopes = self.functions.jacobian(x)
            self.meter.jacobians += 1
            self.meter.seconds += self.functions.iteration_seconds
            if (
                finite := np.isfinite(entries := slopes.data if sparse.issparse(slopes) else slopes)
            ).all() or not mended:
                break
            inside = self.free * INSIDE * self.lengths(x)
            if last or np.array_equal(x, x := np.clip(x, self.lower + inside, self.upper - inside)):
                entries[~finite] = 0.0
                break
        return slopes

    def derivatives(self, x: np.ndarray, weights: np.ndarray | None) -> list[np.ndarray]:
        """As `SecondOrder` gives them, with 0 for an entry that is not finite. A Hessian counts as a Jacobian."""
        self._afford(2 * self.jacobian_cost)
        found = self.second.derivatives(x, np.zeros(1 + self.c_lower.size) if weights is None else weights)
        self.meter.jacobians += 2
        self.meter.seconds += self.second.seconds
        return [np.where(np.isfinite(entries), entries, 0.0) for entries in found]

    def lengths(self, x: np.ndarray) -> np.ndarray:
        """What a small step in each variable is measured against."""
        width = self.upper - self.lower
        return np.where(self.log, x, np.minimum(np.maximum(np.abs(x), 1e-2 * np.minimum(width, 1)), width))

    def inside(self, x: np.ndarray) -> np.ndarray:
        """The nearest point of the box that is whole where it must be."""
        return np.clip(np.where(self.integer, np.round(x) + 0.0, x), self.lower, self.upper)

    def over(self, y: np.ndarray) -> np.ndarray:
        """How far each constraint, along the last axis of `y`, is past its limits and its `spare`."""
        above = (c := y[..., 1:]) - self.c_upper - self.spare
        return np.where(self.c_lower > -np.inf, np.maximum(above, self.c_lower - c), above)

    def noise(self, x: np.ndarray, y: np.ndarray, slopes: Any) -> np.ndarray:
        """How far rounding may move each value."""
        return np.nan_to_num(incumbent.ROUNDINGS * EPS * (np.abs(y) + abs(slopes) @ np.abs(x)), posinf=0.0)

    def judged(self, x: np.ndarray, y: np.ndarray, slopes: Any) -> Point:
        """The point with these values, and about these slopes."""
        noise, centred = self.noise(x, y, slopes), self.relative > 0
        sizes = abs(slopes) @ np.maximum(np.abs(x), bands.LEAST_LENGTH * np.minimum(self.upper - self.lower, 1))
        rounding, own = bands.NOISES["float64"] * noise[1:] * centred, np.where(centred, sizes[1:], 0.0)
        band = np.maximum(self.relative * np.minimum(own, 1), rounding)
        over = self.over(y) - band
        price = np.nan_to_num(np.where(own > 0, (bands.DEARER * sizes[0] + abs(y[0])) / own, 0.0), posinf=0.0)
        violation, f = ranking.rank(y[0], over, np)
        rank = ranking.Rank(
            float(violation), float(f + bands.penalty(price, y[1:], rounding, np) if violation == 0 else f)
        )
        margin = np.minimum(
            incumbent.FLOAT64_CAUTION * noise[1:], incumbent.WIDEST_MARGIN * (self.c_upper - self.c_lower)
        )
        return Point(x, y, noise, own, band, rounding, price, rank, bool(violation == 0 and np.all(over <= -margin)))
