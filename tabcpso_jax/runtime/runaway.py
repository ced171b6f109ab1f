"""Whether an answer is only as far as the search could go: the objective still improves as a variable runs away.

Variables with a missing bound are pushed on from the answer, together and singly. The model is unbounded if that gains,
and never loses. If it changes nothing, they may have gone far already: then it is unbounded if pulling them back loses,
and else they have only drifted.
"""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterator
from typing import Any

import numpy as np

from ..core.ranking import Rank
from ..problem.space import Space

# Our own choices.
FAR, AT_THE_END = 1e-6, 0.5  # Shares of a missing bound's stand-in. An integer's is near, so it is far only at its end.
SLIGHT_PUSH, FIRST_PUSH, PULL = 1 + 2**-6, 16.0, 1e-3  # Factors. A power of two keeps a linear equality as it is.
TOGETHER, SINGLY = 1e-3, 2  # Those within this share of the largest move together, and so many of the largest alone.
ROUNDINGS = 16
# An objective past these has no limit but that of the floats: if a bound is missing, and in any case.
OVERFLOWING = {"float64": (1e150, 1e305), "float32": (1e36, 1e38)}

# It yields flat points, is sent the violation and the objective at each, and returns what they show, or nothing.
Probes = Generator[np.ndarray, Any, str]


def resumed(probes: Probes, rank: Rank | None) -> np.ndarray | str:
    """Their next point, after the `rank` of the last; or what they have shown."""
    try:
        return probes.send(rank)
    except StopIteration as ended:
        return ended.value


def answered(probes: Probes, rank_fn: Callable[[np.ndarray], Rank]) -> str:
    """What they show of a model that can be called at once."""
    rank = None
    while isinstance(found := resumed(probes, rank), np.ndarray):
        rank = rank_fn(found)
    return found


def _ends(space: Space, x: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """How far from 0 the search can take each variable on the side that it is on; infinite if a bound holds it."""
    missing, end = np.where(x < 0, *space.missing), np.where(x < 0, -space.lower, space.upper)
    end = np.where(space.integer & (dtype == np.float32), np.minimum(end, 2.0**24), end)
    return np.where(missing & (x != 0), end, np.inf)


def _groups(size: np.ndarray) -> Iterator[np.ndarray]:
    together = size > TOGETHER * size.max()
    if together.sum() > 1:
        yield together
    yield from (np.arange(size.size) == i for i in np.argsort(-size)[:SINGLY] if size[i] > 0)


def _ran_away(space: Space, x: np.ndarray, i: int) -> str:
    return (
        f"The objective still improves as {space.names[i]} runs away, beyond {x[i]:.3g}. Bound it, or look for a "
        "missing constraint."
    )


def overflowing(space: Space, f: float, dtype: np.dtype) -> str:
    """What shows that the model is unbounded without a call of it; or nothing."""
    if f < -OVERFLOWING[dtype.name][not space.missing.any()]:
        return "The objective has improved until it is about to overflow. Look for a missing bound or constraint."
    return ""


def at_the_end(space: Space, x: np.ndarray, dtype: np.dtype) -> str:
    """For a search that can make no more calls: a variable that has gone as far as it can is taken to matter."""
    share = np.abs(x) / _ends(space, x, dtype)
    return _ran_away(space, x, int(np.argmax(share))) if share.max() >= AT_THE_END else ""


def probed(space: Space, x: np.ndarray, f: float, dtype: np.dtype) -> Probes:
    """What shows that the model is unbounded, by a few calls beyond a feasible `x`; or nothing."""
    share, blur = np.abs(x) / _ends(space, x, dtype), ROUNDINGS * float(np.finfo(dtype).eps) * abs(f)

    def moved(group: np.ndarray, factor: float) -> Generator[np.ndarray, Any, float]:
        point = np.where(group, np.clip(x * factor, space.lower, space.upper), x)
        violation, value = yield np.where(space.integer, np.round(point), point)
        return value if violation == 0 and not np.isnan(value) else np.inf

    for group in _groups(np.abs(x) * (share > 0)):
        first = int(np.argmax(np.where(group, share, -1)))
        most, reached = 1 / share[first], f
        pushes = [] if share[first] >= AT_THE_END else sorted({min(FIRST_PUSH, most), max(most**0.5, 2), most})
        far = share[first] >= (AT_THE_END if space.integer[first] else FAR)
        # A long push would leave a narrow valley.
        if far and pushes and (yield from moved(group, SLIGHT_PUSH)) < f - blur:
            return _ran_away(space, x, first)
        for factor in pushes:
            if (value := (yield from moved(group, 2 ** np.floor(np.log2(factor))))) > reached + blur:
                break
            if (reached := min(value, reached)) == -np.inf:
                return _ran_away(space, x, first)
        else:
            if reached < f - blur or (far and (yield from moved(group, PULL)) > f + blur):
                return _ran_away(space, x, first)
    return ""
