"""The global search of a mixed-integer model whose relaxation may be used: a walk over assignments of the integers.

Each turn is one of the `attempts`, and `assignments` plans its local searches. The generations compete with them.
"""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..arrays import barrier, indices, tree_where
from ..discrete import neighbourhoods
from ..discrete.quadratic import Expansion
from ..hybrid import schedule
from ..hybrid.move import OTHER, Credit, Opening, Turn
from ..hybrid.operators import Rates
from ..hybrid.schedule import GENERATIONS
from ..hybrid.state import State
from ..hybrid.stopping import Patience, Stall
from ..local.solvers import DENSE_LIMIT
from ..method import Method
from ..random import Draw, draw, index, words
from ..steps import PLAN, TRIAL
from ..task import Task
from . import assignments, attempts
from .attempts import BETTER, ELSEWHERE, INCUMBENT, NEXT, OPENING, RANDOM, SHAKE, TABU, Dives
from .hopping import Walking

# Tuned by trial.
SHARES, GENERATIONS_SHARE = (2.0, 2.0, 2.0, 2.0, 1.5, 0.5, 0.02, 4.0, 0.0), 0.7
RATES = Rates(0.0, 0.0)  # Rewards made it slower on problems that tuning never saw.
LEAST_OPERATIONS = 1e4  # That an attempt is charged.
PATIENCE, LEAST_PATIENCE = 2, 40  # Attempts without a new low after which a walk ends: for each integer, and more.
AFTER_HITS = 20  # A run stops so many attempts after enough random starts agree;
LONGEST_STALL, STALL_PER_INTEGER = 200, 20  # or after so many attempts without a gain,
STALL, STALL_OPERATIONS = 30, 6e9  # or fewer that took this much work.


def _spent(dives: Dives, task: Task) -> Array:
    return dives.walk.stalled > LEAST_PATIENCE + PATIENCE * jnp.sum(task.integers, dtype=jnp.int32)


class Diving(Walking):
    """Its state is `Dives`."""

    name, summary = "diving", "Local searches start by diving and branching on the relaxation of the integers."
    SHARES, GENERATIONS_SHARE, RATES, presolves = SHARES, GENERATIONS_SHARE, RATES, True

    def start(self, task: Task) -> Dives:
        return attempts.start(task)

    def numbers(self, task: Task, run: State) -> Draw:
        count = 2 * task.n + assignments.SPARE_DRAWS
        return draw(words(run.stream, ~run.moves[self.name].plans, (count,)), task.dtype)

    def shares(self, task: Task, run: State) -> Array:
        shares = np.array(SHARES, task.dtype)
        shares[[BETTER, NEXT, TABU]] *= task.relaxation.dense
        shares[TABU] *= task.relaxation.relaxable.all()
        possible = (indices(shares.size) != SHAKE) | jnp.any(task.movable)
        return self.favouring_random(jnp.where(possible, shares, 0.0), run.schedule.hits)

    def review(self, task: Task, run: State, turn: Turn) -> tuple[State, Credit]:
        assert run.reduced is not None
        (_, x, y, *_), pinned = run.local.search, run.reduced.pinned
        dives, going_on = attempts.review(run.moves[self.name], task, x, y, pinned)
        time = jnp.maximum(turn.time, schedule.as_time(task, LEAST_OPERATIONS))
        credit = Credit(False, time, OTHER, dives.attempt.searched | (dives.attempt.kind == ELSEWHERE), ~going_on)
        return run.with_move(self.name, barrier(dives)), credit

    def claim(self, method: Method, task: Task, run: State, turn: Turn, operator: Array) -> tuple[State, Array]:
        dives, best = run.moves[self.name], run.incumbent
        operator = jnp.where((task.n <= DENSE_LIMIT) & self.behind(method, task, run), GENERATIONS, operator)
        anew = _spent(dives, task) | (dives.walk.rank[0] == jnp.inf) | (dives.begun == 1)
        operator = jnp.where(anew & (operator >= 0), RANDOM, operator)
        found = (dives.attempt.kind == ELSEWHERE) & turn.gained & (best.f_best < jnp.inf)
        return run, jnp.where((dives.begun == 0) & (best.evals == 0), OPENING, jnp.where(found, INCUMBENT, operator))

    def begin(self, task: Task, run: State, turn: Turn, operator: Array) -> tuple[State, Opening]:
        dives, kind = run.moves[self.name], jnp.where(operator < 0, ELSEWHERE, operator)
        walk, attempt, anew = dives.walk, dives.attempt, _spent(dives, task) & (kind == RANDOM)
        shape = index(turn.numbers.first[2 * task.n], neighbourhoods.SHAPES)
        following = dives._replace(
            walk=walk._replace(
                rank=jnp.where(anew, jnp.inf, walk.rank),
                known=jnp.where(anew, 0, walk.known),
                stalled=jnp.where(anew, 0, walk.stalled + (attempt.searched | (attempt.kind == ELSEWHERE))),
            ),
            attempt=attempt._replace(kind=kind, shape=shape, retries=jnp.int32(0), searched=jnp.zeros((), bool)),
            begun=dives.begun + 1,
        )
        dives, going_on = barrier(tree_where(turn.over, following, dives)), jnp.logical_not(turn.over)
        dives, reduced, start, work = assignments.plan(
            dives, task, run.incumbent, going_on, turn.numbers, run.phase == PLAN
        )
        booked = run.schedule._replace(planning=run.schedule.planning + schedule.as_time(task, work))
        stage = dives.attempt.stage
        origin = jnp.where((kind == RANDOM) & (stage == attempts.FIXED), schedule.ANYWHERE, jnp.int32(schedule.NEAR))
        opening = Opening(start, origin, jnp.where(stage == attempts.IDLE, PLAN, jnp.int32(TRIAL)))
        return run.with_move(self.name, dives)._replace(reduced=reduced, schedule=booked), opening

    def watch(self, run: State, x: Array, y: Array, derivatives: Any) -> State:
        return run.with_move(self.name, run.moves[self.name]._replace(last=Expansion(x, y, derivatives)))

    def goal(self, run: State) -> Array:
        return attempts.goal(run.moves[self.name])

    def ends(self, task: Task, run: State, local: Any) -> Array:
        return attempts.enough(run.moves[self.name], task, local)

    def patience(self, task: Task, run: State) -> Patience:
        most = LONGEST_STALL + STALL_PER_INTEGER * jnp.sum(task.integers, dtype=jnp.int32)
        return Patience(Stall(AFTER_HITS), Stall(STALL, schedule.as_time(task, STALL_OPERATIONS)), most, share=1.0)
