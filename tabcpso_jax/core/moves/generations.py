"""The lead of a method that has only generations; and the pace that a population sets for a multistart beside it.

Where multistart suffices, the population gets a short while to prove otherwise. Elsewhere whole restarts of it must
pass without a gain.
"""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

from ..hybrid.move import Credit, Lead, Turn
from ..hybrid.operators import Rates
from ..hybrid.state import State
from ..hybrid.stopping import Patience, Stall
from ..random import Draw, draw, words
from ..task import Task

# Tuned by trial.
STALL_EVALS, STALL_OFFSET = 300, 10  # Where multistart suffices, stop after 300 (n + 10) without a gain.
COSTLY_STALL_EVALS, COSTLY_HITS = 100, 4  # A costly model stops after 100 (n + 10), once so many have agreed.
RESTARTS, LEAST_WAIT = 3, 500  # Elsewhere, after so many restarts and evaluations without one.

SPARE_DRAWS = 5  # Random numbers besides one a variable.


def least_evals(n: int, costly: bool = False) -> int:
    """What a run that stops by itself spends at the least."""
    return (COSTLY_STALL_EVALS if costly else STALL_EVALS) * (n + STALL_OFFSET)


class Generations(Lead):
    """Every turn is a global phase."""

    name, summary = "generations", "There is no local search, since polish is off."
    RATES = Rates(0.0, 0.0)

    def numbers(self, task: Task, run: State) -> Draw:
        return draw(words(run.stream, ~run.schedule.searches, (task.n + SPARE_DRAWS,)), task.dtype)

    def review(self, task: Task, run: State, turn: Turn) -> tuple[State, Credit]:
        return run, Credit(False, turn.time)

    def agreed(self, task: Task, run: State) -> Array:
        return super().agreed(task, run) if task.costly is None else run.schedule.hits >= COSTLY_HITS

    def stall(self, run: State) -> Stall:
        return super().stall(run)._replace(turns=run.population.restarts - run.schedule.gained_in)

    def patience(self, task: Task, run: State) -> Patience:
        return Patience(Stall(time=least_evals(task.n, task.costly is not None)), Stall(RESTARTS, LEAST_WAIT))


class Finish(Generations):
    """The run comes with its one local search begun. Generations spend what that leaves of a given budget."""

    name, summary = "finish", "One local search starts from the answer in float32."

    def agreed(self, task: Task, run: State) -> Array:
        return jnp.ones((), bool)

    def patience(self, task: Task, run: State) -> Patience:
        return Patience(Stall(), Stall())
