"""One run of the default method."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..de.population import Population
from ..discrete.presolve import Reduced
from ..incumbent import Incumbent
from ..tabc.stages import Stages
from .local_swarm import Swarm
from .schedule import Schedule


class Lanes(NamedTuple):
    """The local searches of the wide schedule. Each array has a first axis over the lanes."""

    local: Any  # a `LocalSolver`'s state
    wants: Array  # the phase that the search wants, or UNFINISHED; PLAN if the lane is free
    operator: Array  # whose turn it is; GENERATIONS once that has been booked
    origin: Array  # of its start
    number: Array  # among the run's searches
    distance: Array  # how far from the incumbent it began, in box widths
    time: Array  # what it has cost, as `schedule.time_spent` counts
    found: Array  # the objective of the last incumbent that it found
    gained: Array  # bool: one of those was a real gain
    slopes: Array | None  # (1 + m, n) SQP's last Jacobian


class State(NamedTuple):
    """All of one run, a local search under way included."""

    stream: Array
    phase: Array
    status: Array
    incumbent: Incumbent
    stages: Stages
    swarm: Swarm
    population: Population
    local: Any  # a `LocalSolver`'s state, or None without `polish` or with `lanes`
    schedule: Schedule
    moves: dict[str, Any]  # each one's state, by its name
    reduced: Reduced | None  # what linear rows have made of the local search's problem, if a move finds any
    lanes: Lanes | None

    def with_move(self, name: str, state: Any) -> State:
        """The run with another state for one move."""
        return self._replace(moves=self.moves | {name: state})

    def trying(self, x: Array, wanted: Array) -> State:
        """If `wanted`, the run with another point for its next trial, and no local search to review."""
        search = self.local.search
        search = search._replace(trial=jnp.where(wanted, x, search.trial), y=jnp.where(wanted, jnp.nan, search.y))
        return self._replace(local=self.local._replace(search=search))
