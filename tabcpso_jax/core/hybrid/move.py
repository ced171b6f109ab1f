"""What a move is: one way of searching, to which the scheduler gives turns.

A turn is a local search from a start that the move chooses, or trials that the move makes itself. A move keeps its
state in `run.moves`, under its name. In a batch every method is called for every run, whoever's turn it is.

To add one, write a subclass of `Move` in `core/moves`, and name it in `runtime.strategy.moves_for`.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..incumbent import BEST
from ..local.protocol import Start
from ..method import Method
from ..random import Draw
from ..steps import TRIAL
from ..task import Task
from .operators import Rates
from .state import State
from .stopping import Patience, Stall

OTHER = -2  # What a move is shown in place of another move's operator. Its own count from 0.


class Turn(NamedTuple):
    """The turn that has just ended."""

    operator: Array  # the move's own, or GENERATIONS, or OTHER
    origin: Array  # of its local search: see `schedule`
    gained: Array  # bool: the incumbent is really better
    time: Array  # that it took
    numbers: Draw  # (over n + 2,) random numbers for this plan
    over: Array | bool = True  # if not, it goes on with another local search


class Opening(NamedTuple):
    """How a turn begins. With the origin NONE, the start is the first of the move's own trials."""

    start: Start
    origin: Array | int
    phase: Array | int = TRIAL  # or PLAN, if it has found nothing to try


class Trial(NamedTuple):
    """What a move makes of the values at a point."""

    taken: Array  # bool: the point was its own, and no local search's
    x: Array  # (n,) its next one
    over: Array  # bool: it wants no more


class Credit(NamedTuple):
    """How a turn is booked."""

    earned: Array | bool  # a reward
    time: Array  # that it is charged
    urgent: Array | int = OTHER  # an operator that is to go next
    counts: Array | bool = True  # as a turn of a stall
    over: Array | bool = True  # as in `Turn`


@dataclass(frozen=True)
class Move:
    """It is static in a compiled program. Each method has a default that does nothing."""

    name: ClassVar[str]
    summary: ClassVar[str]  # a sentence for `result.strategy`
    SHARES: ClassVar[tuple[float, ...]] = ()  # of the time, for each of its operators, before any gain
    side_by_side: ClassVar[bool] = False  # whether its turns can go in lanes
    presolves: ClassVar[bool] = False  # whether it sets `run.reduced`

    def start(self, task: Task) -> Any:
        """Its first state, made of `arrays.constant`s."""

    def shares(self, task: Task, run: State) -> Array:
        """Its `SHARES` as they stand."""
        return jnp.asarray(np.array(self.SHARES, task.dtype))

    def claim(self, method: Method, task: Task, run: State, turn: Turn, operator: Array) -> tuple[State, Array]:
        """The operator that goes next: the one that was selected, unless the move has a reason for another."""
        return run, operator

    def begin(self, task: Task, run: State, turn: Turn, operator: Array) -> tuple[State, Opening | None]:
        """How the next turn begins, if its `operator` is the move's own."""
        return run, None

    def mend(self, task: Task, run: State, turn: Turn, opening: Opening) -> tuple[State, Opening]:
        """Any move's opening, as this one would have it."""
        return run, opening

    def tell(self, task: Task, run: State, operator: Array, x: Array, y: Array) -> tuple[State, Trial | None]:
        """Take in the values at a trial, which was made in a turn of this `operator`."""
        return run, None

    def observe(self, task: Task, run: State, x: Array, y: Array) -> State:
        """Look at the columns of a generation."""
        return run


@dataclass(frozen=True)
class Lead(Move):
    """The first of a method's moves. It reviews every turn, and sets the pace of the selection and of the stop."""

    RATES: ClassVar[Rates]
    GENERATIONS_SHARE: ClassVar[float] = 0.0  # beside the `SHARES`

    def numbers(self, task: Task, run: State) -> Draw:
        """The random numbers of this plan."""
        raise NotImplementedError

    def review(self, task: Task, run: State, turn: Turn) -> tuple[State, Credit]:
        """Take in the turn that has ended."""
        raise NotImplementedError

    def patience(self, task: Task, run: State) -> Patience:
        """For the stopping rule."""
        raise NotImplementedError

    def agreed(self, task: Task, run: State) -> Array:
        """Whether multistart suffices."""
        return ~run.schedule.hard

    def stall(self, run: State) -> Stall:
        """Since the last gain."""
        return Stall(run.schedule.stalled, run.schedule.time - run.schedule.gained_at)

    def centre(self, run: State) -> tuple[Array, Array]:
        """The point from which hops set out, and its objective."""
        return run.incumbent.x[BEST], run.incumbent.f_best

    def watch(self, run: State, x: Array, y: Array, derivatives: Any) -> State:
        """Look at a local search's derivatives."""
        return run

    def goal(self, run: State) -> Array:
        """The objective that a local search must be able to beat."""
        return run.incumbent.f_best

    def ends(self, task: Task, run: State, local: Any) -> Array | None:
        """Whether to end a search that would go on. With None, it ends if it is heading back to the `centre`."""
        return None
