"""The one order of points: the least violation first, and then the least objective (Deb, 2000).

`xp` is NumPy or `jax.numpy`, so the compiled search, the host and the recheck all rank alike.

A point's violation is that of its worst constraint, with a little of the others', as in the augmented Tchebycheff norm
(Steuer and Choo, 1983). Beside a constraint that cannot be met, it still pays to meet the rest.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp

OTHERS = 1e-6  # Our own choice. Their weight, which is under the digits that are printed.


class Rank(NamedTuple):
    """Of one point, or of many. That of a point at which the model failed has an infinite violation."""

    violation: Any
    f: Any

    def beats(self, other: Rank) -> Any:
        """Whether this is strictly the better."""
        return (self.violation < other.violation) | ((self.violation == other.violation) & (self.f < other.f))


def worst(over: Any, axis: int = -1, xp: Any = jnp) -> Any:
    """The largest of the amounts by which constraints are `over` their limits, or 0. NaN is over without limit."""
    return xp.max(xp.where(xp.isnan(over), xp.inf, over), axis=axis, initial=0.0)


def violation(over: Any, axis: int = -1, xp: Any = jnp) -> Any:
    """By which points are ranked. It is 0 where the `worst` is, and equals that if only one constraint is broken."""
    largest, total = worst(over, axis, xp), xp.sum(xp.where(over > 0, OTHERS * over, 0.0), axis=axis)
    return largest + (total - OTHERS * xp.where(largest < xp.inf, largest, 0.0))


def rank(f: Any, over: Any, xp: Any = jnp) -> Rank:
    """Of points with this objective, whose constraints lie along the last axis of `over`."""
    return Rank(xp.where(xp.isfinite(f), violation(over, -1, xp), xp.inf)[()], xp.where(xp.isfinite(f), f, xp.inf)[()])
