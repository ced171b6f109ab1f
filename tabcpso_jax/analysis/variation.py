"""How much the functions change near a point. This, and not their size, is what a difference is judged against.

It follows a function's scale and ignores its offset, and the distances are in `space.lengths`, not box widths.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..core.bands import LEAST_LENGTH
from ..problem.space import NEAR_ZERO, NEARBY, Space
from ..runtime import observations
from ..runtime.host.loop import HostLoop
from . import kkt

# Our own choice.
JUMP = 0.5  # A function jumps if a tenth of the way shows over this share of its change.


class Variation(NamedTuple):
    """(1 + m,) each value's change over a distance of `NEARBY`; 0 where nothing shows it."""

    least: np.ndarray  # on the gentler side, where no penalty has set in, and leaving out jumps
    most: np.ndarray


@np.errstate(all="ignore")
def probed(
    space: Space, x: np.ndarray, values_fn: Callable[[np.ndarray], np.ndarray], least: float = NEAR_ZERO
) -> Variation:
    """From eight calls: along two lines, on either side of `x`, and a tenth as far.

    One line may happen to follow a contour. A step that would leave the box turns back. `least` is for `space.lengths`.
    """
    wave = kkt.direction(x.size)
    lines = NEARBY / 2 * np.stack([wave, np.abs(wave)]) * space.lengths(x, least) * ~space.integer
    steps = np.stack([lines, -lines], axis=1)
    steps = np.where((x + steps < space.lower) | (x + steps > space.upper), -steps, steps)
    points = np.clip(x + np.stack([steps, steps / 10]), space.lower, space.upper)
    far, close = np.abs(np.apply_along_axis(values_fn, -1, points) - values_fn(x))  # (line, side, 1 + m)
    far = np.where(np.isfinite(far), far, 0.0)
    gentler = np.where((far > 0) & (close <= JUMP * far), far, np.inf).min(axis=1)
    return Variation(np.where(gentler < np.inf, gentler, 0.0).max(axis=0), far.max(axis=(0, 1)))


def sizes(space: Space, x: np.ndarray, values_fn: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """(m,) roughly the size of each constraint's terms, from eight calls."""
    return probed(space, x, values_fn, LEAST_LENGTH).most[1:] / NEARBY


def observed_sizes(loop: HostLoop, run: int, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The same from the calls that a run has made already, within a length of `x`; 0 if there are none."""
    space, cache = loop.spec.space, loop.runs[run].cache
    distance = observations.distances(space, space.from_search(cache.x), x, LEAST_LENGTH)
    with np.errstate(all="ignore"):
        slopes = np.abs(cache.y - y)[distance <= 1, 1:] / distance[distance <= 1, None]
    return np.where(np.isfinite(slopes), slopes, 0.0).max(axis=0, initial=0.0)


class Observed(NamedTuple):
    """(1 + m,) the change over `NEARBY` by two witnesses of a search on the host; NaN where there is none."""

    by_neighbour: np.ndarray
    by_slopes: np.ndarray


@np.errstate(all="ignore")
def observed(loop: HostLoop, run: int, x: np.ndarray, y: np.ndarray) -> Observed:
    """From the calls that a run has made already. `y` has the user's sign."""
    space, cache, change = loop.spec.space, loop.runs[run].cache, np.full(y.size, np.nan)
    if y.size != 1 + loop.layout.size:
        return Observed(change, change)
    points = space.from_search(cache.x)
    if (near := observations.neighbour(space, points, cache.y, x)) is not None:
        # The change may grow with the distance or with its square: this takes the less.
        share = NEARBY / observations.distances(space, points[near], x)
        change = np.abs(cache.y[near] - loop.spec.signed(y)) * min(share, share**2)
    slopes = np.linalg.norm(loop.jacobians.jacobian[run] * np.where(space.log, 1.0, space.lengths(x)), axis=1)
    taken = np.isfinite(loop.jacobians.at[run]).all() & np.isfinite(slopes)
    return Observed(change, np.where(taken, NEARBY * slopes, np.nan))
