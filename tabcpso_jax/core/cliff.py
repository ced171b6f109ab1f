"""Get past a kink in the polish's way, or find a jump and the variable that it belongs to.

Either stops every line search short, and no derivative on this side shows it. So the polish bisects up to
the edge. At a kink, as of `max` or `abs`, it steps just across, and the metric learns from the change of
slope to move along it. At a jump, such as a tariff's step or the end of a model's domain, it finds the
variable that crosses, and holds that one there.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from .task import Array, choose, count

BISECTIONS = 26


class Cliff(NamedTuple):
    """A search between the polish's best point and one beyond the edge."""

    beyond: Array  # (n,)
    merit: Array  # () there
    steps: Array  # () 0 when no search is under way
    first: Array  # () the variables from `first` up to `last` are still suspect
    last: Array  # ()


def start(n: int, dtype: Any) -> Cliff:
    """No search."""
    return Cliff(np.zeros(n, dtype), np.zeros((), dtype), count(), count(), count())


def _probed(cliff: Cliff) -> Array:
    variable = np.arange(cliff.beyond.size, dtype=np.int32)
    return (variable >= cliff.first) & (variable < jnp.maximum((cliff.first + cliff.last) >> 1, cliff.first + 1))


def ask(cliff: Cliff, x: Array) -> Array:
    """The next point: half way to the far side, and later `x` with half the suspects moved over."""
    return jnp.where(
        cliff.steps <= BISECTIONS, 0.5 * x + 0.5 * cliff.beyond, jnp.where(_probed(cliff), cliff.beyond, x)
    )


def tell(cliff: Cliff, trial: Array, merit: Array, best_merit: Array, gain: Array) -> tuple[Cliff, Array, Array]:
    """Take in the merit at `trial`. `gain` is what the line search has won, of which crossing may cost half.

    Returns the search, the mask of a jump's variable if that is now known, and whether `trial` is just past a kink.
    """
    bisecting = cliff.steps <= BISECTIONS
    rise = merit - best_merit
    over = (rise >= 0.6 * (cliff.merit - best_merit)) | (bisecting & (rise > 0.5 * gain))
    middle = (cliff.first + cliff.last) >> 1
    narrowed = cliff._replace(first=jnp.where(over, cliff.first, middle), last=jnp.where(over, middle, cliff.last))
    halved = cliff._replace(beyond=jnp.where(over, trial, cliff.beyond), merit=jnp.where(over, merit, cliff.merit))
    cliff = choose(bisecting, halved, narrowed)
    # A rise that shrinks with the distance is no jump.
    crossed = bisecting & ~over & (merit > best_merit)
    found = ~bisecting & (cliff.last - cliff.first <= 1)
    return cliff._replace(steps=jnp.where(crossed | found, 0, cliff.steps + 1)), found & _probed(cliff), crossed
