"""Get past a kink in a line search's way, or find a jump and the variable that it belongs to.

Either stops every line search short, and no derivative on this side shows it. So the search bisects up to
the edge. At a kink, as of `max` or `abs`, it steps just across, and BFGS learns from the change of gradient
to move along it. At a jump, such as a tariff's step or the end of a model's domain, it bisects the variables
to find the one that crosses, and holds that one there.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..arrays import counter, full, indices, tree_where
from ..task import Task

BISECTIONS = 26  # Half the bits of a float64.
# Tuned by trial.
JUMP_SHARE = 0.6  # A point is past a jump if its merit has risen by this share of the far side's rise.
CROSSING_SHARE = 0.5  # Crossing a kink may cost this share of what the line search has won.


class Bracket(NamedTuple):
    """A search between the line search's best point and one beyond the edge."""

    beyond: Array  # (n,)
    merit: Array  # () there
    steps: Array  # () 0 when no search is under way
    first: Array  # () the variables from `first` up to `last` are still suspect
    last: Array  # ()


def start(task: Task) -> Bracket:
    """No search."""
    return Bracket(task.home, full((), 0, task.dtype), counter(), counter(), counter())


def _probed(bracket: Bracket) -> Array:
    variable, middle = indices(bracket.beyond.size), (bracket.first + bracket.last) >> 1
    return (variable >= bracket.first) & (variable < jnp.maximum(middle, bracket.first + 1))


def ask(bracket: Bracket, x: Array) -> Array:
    """The next point: half way to the far side, and later `x` with half the suspects moved over."""
    half_way = 0.5 * x + 0.5 * bracket.beyond
    return jnp.where(bracket.steps <= BISECTIONS, half_way, jnp.where(_probed(bracket), bracket.beyond, x))


def tell(bracket: Bracket, trial: Array, merit: Array, best_merit: Array, gain: Array) -> tuple[Bracket, Array, Array]:
    """Take in the merit at `trial`. `gain` is what the line search has won.

    Returns the search, the mask of a jump's variable if that is now known, and whether `trial` is just past a kink.
    """
    bisecting, rise = bracket.steps <= BISECTIONS, merit - best_merit
    over = (rise >= JUMP_SHARE * (bracket.merit - best_merit)) | (bisecting & (rise > CROSSING_SHARE * gain))
    middle = (bracket.first + bracket.last) >> 1
    narrowed = tree_where(over, bracket._replace(last=middle), bracket._replace(first=middle))
    halved = tree_where(over, bracket._replace(beyond=trial, merit=merit), bracket)
    bracket = tree_where(bisecting, halved, narrowed)
    crossed = bisecting & ~over & (merit > best_merit)  # A rise that shrinks with the distance is no jump.
    found = ~bisecting & (bracket.last - bracket.first <= 1)
    return bracket._replace(steps=jnp.where(crossed | found, 0, bracket.steps + 1)), found & _probed(bracket), crossed
