"""Adaptive operator selection: probability matching (Goldberg, 1990), with a deficit counter in place of chance.

An operator is one way in which a move can take a turn. Its weight is its share, plus a reward for its recent gains.
A turn adds its time over that weight to the operator's cost, and the operator of least cost goes next. So each gets
time in proportion to its weight. One whose share is 0 is never chosen: it runs only when its move claims a turn.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from ..arrays import argmin, barrier, full


class Rates(NamedTuple):
    """How gains move the weights."""

    reward: float  # what a gain adds to its operator's weight
    decay: float  # of all earlier rewards, at each gain


class Statistics(NamedTuple):
    """What each operator has earned and cost."""

    reward: Array  # (operators,) gains, each older one counting for less
    cost: Array  # (operators,) time over weight, less the least of them


def start(count: int, dtype: DTypeLike) -> Statistics:
    """Before any turn."""
    return Statistics(full(count, 0, dtype), full(count, 0, dtype))


def weights(statistics: Statistics, shares: Array, rates: Rates) -> Array:
    """In proportion to which the operators get time."""
    return jnp.where(shares > 0, shares + rates.reward * statistics.reward, 0.0)


def rewarded(statistics: Statistics, shares: Array, rates: Rates, earned: Array) -> Statistics:
    """After turns in which the operators of the mask `earned` have made a gain."""
    earned &= shares > 0
    reward = rates.decay * statistics.reward + earned.astype(statistics.reward.dtype)
    return statistics._replace(reward=jnp.where(jnp.any(earned), reward, statistics.reward))


def charged(statistics: Statistics, shares: Array, rates: Rates, own: Array, time: Array, urgent: Array) -> Statistics:
    """After a turn of the operator in the mask `own`. One in the mask `urgent` goes before all others."""
    cost = statistics.cost + jnp.where(own & (shares > 0), time / weights(statistics, shares, rates), 0.0)
    # Without this, a short turn late in a float32 run would be lost in rounding, and its operator go on for ever.
    cost = barrier(cost - jnp.min(jnp.where(shares > 0, cost, jnp.inf)))
    return statistics._replace(cost=jnp.where(shares > 0, jnp.where(urgent, -1.0, cost), 0.0))


def chosen(statistics: Statistics, shares: Array) -> Array:
    """The operator whose turn it is."""
    return argmin(jnp.where(shares > 0, statistics.cost, jnp.inf))


def dealt(statistics: Statistics, shares: Array, rates: Rates, places: Array) -> Array:
    """For turns that go side by side and take about as long: the operators at these `places` between 0 and 1."""
    lower = np.tri(shares.size, dtype=places.dtype)
    edges = barrier(jnp.sum(lower * weights(statistics, shares, rates), axis=1))
    return jnp.sum(jnp.minimum(places, 1)[:, None] * edges[-1] > edges[:-1], axis=1, dtype=jnp.int32)
