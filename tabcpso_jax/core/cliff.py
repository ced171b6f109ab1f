"""Find a jump in the polish's way, and the variable that it belongs to.

A tariff's step or the edge of a model's domain stops every line search short, and no derivative shows
it. So the polish bisects up to the edge, finds the variable that crosses it, and holds that one there.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from .task import Array, choose, count

BISECTIONS = 26


class Cliff(NamedTuple):
    """A search between the polish's best point and one beyond the jump."""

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


def tell(cliff: Cliff, trial: Array, merit: Array, best_merit: Array) -> tuple[Cliff, Array]:
    """Take in the merit at `trial`. Returns the search, and the mask of its variable if that is now known."""
    bisecting = cliff.steps <= BISECTIONS
    over = merit - best_merit >= 0.6 * (cliff.merit - best_merit)
    middle = (cliff.first + cliff.last) >> 1
    narrowed = cliff._replace(first=jnp.where(over, cliff.first, middle), last=jnp.where(over, middle, cliff.last))
    halved = cliff._replace(beyond=jnp.where(over, trial, cliff.beyond))
    cliff = choose(bisecting, halved, narrowed)
    # A rise that shrinks with the distance is a slope after all.
    slope = bisecting & ~over & (merit > best_merit)
    found = ~bisecting & (cliff.last - cliff.first <= 1)
    return cliff._replace(steps=jnp.where(slope | found, 0, cliff.steps + 1)), found & _probed(cliff)
