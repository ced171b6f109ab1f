"""The default method: rounds of polishing and of generations, shared out by what each earns."""

from __future__ import annotations

from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from . import ledger, scouts, sqp, stages, starts, swarm
from .ledger import BEST, Ledger
from .random import draw
from .scouts import Proposal, Scouts
from .settings import Hybrid
from .stages import Stages
from .swarm import Swarm
from .task import CONVERGED, DONE, GENERATION, JACOBIAN, PLAN, RUNNING, TRIAL, Array, Task, choose, count, once, snap
from .violation import Scored, overshoot, score
from .sqp import K

DENSE_LIMIT = 120  # Beyond this many variables the polish keeps no n-by-n matrix.


class Agenda(NamedTuple):
    """What the run has learnt about its ground, and what it does next."""

    turn: Array  # () polishes begun
    kind: Array  # () of the last one's start; -1 once it has been reviewed
    rounds: Array  # () spells of generations begun
    until: Array  # () the generation at which this spell ends
    agreed: Array  # () polishes from elsewhere that came to the best value
    differed: Array  # () and those that did not
    mark: Array  # (2,) the best violation and objective at the last real gain
    gained_at: Array  # () evaluations at that time
    gained_in: Array  # () and the scouts' epoch
    reviewed_at: Array  # () evaluations at the last review
    credit: starts.Credit


class State(NamedTuple):
    """All of one run, a polish under way included."""

    stream: Array  # (2,) uint32, from the seed
    phase: Array
    status: Array
    ledger: Ledger
    stages: Stages
    swarm: Swarm
    scouts: Scouts
    polish: Any
    agenda: Agenda


def _polisher(task: Task) -> ModuleType:
    if task.lower.size <= DENSE_LIMIT:
        return sqp
    from . import lagrangian  # It imports optax, which small problems need not wait for.

    return lagrangian


def _scout_count(method: Hybrid) -> int:
    return method.particles - round(method.particles * method._parts.swarm_share)


def start(method: Hybrid, task: Task, stream: Array) -> State:
    """The run before its first evaluation. It opens with a polish, unless it has several `x0` to compare."""
    n, m, dtype = task.lower.size, task.floor.size, task.lower.dtype
    several = task.x0.shape[0] > 1
    agenda = Agenda(
        count(several), count(-1), count(), count(several), count(), count(), np.full(2, np.inf, dtype), count(), count(), count(), starts.no_credit(dtype)
    )
    return State(
        stream,
        count(GENERATION if several or not method.polish else PLAN),
        count(RUNNING),
        ledger.start(n, m, dtype),
        stages.start(n, m, dtype),
        swarm.start(method.particles - _scout_count(method), n, dtype),
        scouts.start(max(_scout_count(method), 1), task),
        _polisher(task).start(n, m, dtype) if method.polish else None,
        agenda,
    )


def _proceed(state: State, task: Task, wants: Array) -> State:
    """Go on to what is wanted, if the budget and the target allow."""
    status = ledger.status(state.ledger, task, settled=(wants == GENERATION) | (wants == PLAN))
    # What is too little for a Jacobian is still spent, on points.
    wants = jnp.where((wants == JACOBIAN) & (task.budget - state.ledger.evals <= task.jacobian_cost), GENERATION, wants)
    return state._replace(status=status, phase=jnp.where(status == RUNNING, wants, DONE))


def _review(state: State, task: Task) -> Agenda:
    """Note any real gain, and whether the polish that has just ended agrees with the best point."""
    agenda, books = state.agenda, state.ledger
    violation, f = books.rank[BEST, 0], books.y[BEST, 0]
    eps = jnp.finfo(f.dtype).eps
    close = jnp.maximum(eps**0.5 * jnp.minimum(jnp.abs(f), books.noise[0] / eps - 4 * jnp.abs(f)), 1e3 * books.noise[0])
    close = jnp.maximum(close, 1e-12)
    gained = jnp.where(agenda.mark[0] > 0, violation < 0.99 * agenda.mark[0], f < agenda.mark[1] - close)
    elsewhere = (agenda.kind >= 0) & (agenda.kind < starts.BEYOND)
    same = False
    if state.polish is not None:
        y = state.polish.search.y
        same = (violation == 0) & (jnp.abs(y[0] - f) <= 100 * close)
    return agenda._replace(
        kind=jnp.int32(-1),
        reviewed_at=books.evals,
        credit=starts.charge(agenda.credit, agenda.kind, books.evals - agenda.reviewed_at + 3 * task.jacobian_cost, gained),
        agreed=jnp.where(gained, 0, agenda.agreed) + (elsewhere & same).astype(jnp.int32),
        differed=agenda.differed + (elsewhere & jnp.logical_not(same)).astype(jnp.int32),
        mark=jnp.where(gained, jnp.stack([violation, f]), agenda.mark),
        gained_at=jnp.where(gained, books.evals, agenda.gained_at),
        gained_in=jnp.where(gained, state.scouts.epoch, agenda.gained_in),
    )


def _converged(state: State, task: Task, agenda: Agenda) -> Array:
    """The rule by which a run with no budget stops."""
    n, evals = task.lower.size, state.ledger.evals
    waited = evals - agenda.gained_at
    smooth = (agenda.agreed >= 8) & (4 * agenda.agreed >= agenda.differed) & (waited >= 200 * (n + 10))
    searched = (state.scouts.epoch >= agenda.gained_in + 3) & (waited >= agenda.gained_at // 2)
    return task.self_stop & (smooth | searched)


def plan(method: Hybrid, task: Task, state: State) -> State:
    """Between polishes and spells of generations: review the last, and choose the next."""
    agenda, books, generation = _review(state, task), state.ledger, state.stages.generation
    n, dtype = task.lower.size, task.lower.dtype
    converged = _converged(state, task, agenda)
    polishing: Array = False
    if method.polish:
        searched = (generation * method.particles).astype(dtype)
        polished = books.evals.astype(dtype) - searched
        # Where polishes agree, more of them would only repeat the answer.
        easy = (agenda.agreed >= 4) & (2 * agenda.agreed >= agenda.differed)
        allowance = jnp.where(easy, 0.0, K("OPEN",100) * (n + 1) * jnp.minimum(1 + generation, 5).astype(dtype) / 5 + K("SHARE",0.7) * searched)
        polishing = (state.agenda.kind < 0) | ((polished < allowance) & jnp.any(task.movable))
        numbers = draw(state.stream, ~agenda.turn, (n + starts.SPARE_DRAWS,), dtype)
        best_f = jnp.where(books.rank[BEST, 0] == 0, books.y[BEST, 0], jnp.inf)
        x, kind, loose = starts.choose(
            agenda.turn, generation == 0, task, books.x[BEST], best_f, agenda.credit, state.scouts, state.stages.archives, numbers
        )
        state = state._replace(polish=_polisher(task).begin(state.polish, x, loose, jnp.where((kind == starts.RANDOM) | (kind == starts.LOOSE), 1.0, K("RAD",0.03)).astype(dtype)))
        agenda = choose(polishing, agenda._replace(turn=agenda.turn + 1, kind=kind), agenda)
    # Spells lengthen by a rule that all runs share, so a batch polishes at the same moments.
    spell = agenda._replace(rounds=agenda.rounds + 1, until=generation + jnp.minimum(1 + agenda.rounds, 50))
    return state._replace(
        agenda=choose(polishing, agenda, spell),
        phase=jnp.where(converged, DONE, jnp.where(polishing, jnp.int32(TRIAL), GENERATION)),
        status=jnp.where(converged, CONVERGED, state.status),
    )


def ask(method: Hybrid, task: Task, state: State) -> tuple[Array, Any]:
    """The next generation's points, scouts first, and what `tell` needs to know of how they were made."""
    n, dtype, size, reading = task.lower.size, task.lower.dtype, _scout_count(method), method._reading
    numbers = draw(state.stream, state.stages.generation, (method.particles, n + scouts.SPARE_DRAWS), dtype)
    proposal = once(scouts.propose(state.scouts, task, numbers.part(slice(max(size, 1)))))
    scatter = (state.scouts.age == 0) if size else (state.stages.generation == 0)
    moved = swarm.fly(state.swarm, state.stages, task, numbers.part(slice(size, None)), reading.inertia[0], scatter, reading)
    moved = once(moved)
    x = jnp.concatenate([proposal.x[:size], once(snap(task, moved.x))])
    # A single x0 has been evaluated already, as the start of the first polish.
    if (given := task.x0.shape[0]) > method.polish:
        x = x.at[:given].set(jnp.where(state.stages.generation == 0, task.x0, x[:given]))
    return x, (proposal, moved)


def tell(method: Hybrid, task: Task, state: State, x: Array, made: tuple[Proposal, Swarm], y: Array) -> State:
    """Take in the values `y` at the points `x` that `ask` gave."""
    size, books = _scout_count(method), state.ledger
    live = ledger.affordable(books, task, method.particles)
    # The best point joins the archives, so that the swarm searches around what the polish has found.
    points = score(
        task,
        jnp.concatenate([x, books.x[:1]]),
        jnp.concatenate([y, books.y[:1]]),
        jnp.concatenate([live, books.evals[None] > 0]),
    )
    points, books = once(points), ledger.record(books, task, x, y, live)
    if not method.polish:
        witness = state.stages.generation % method.particles
        books = ledger.sense_noise(books, task, x[witness], y[witness])
    found = Scored(*(field[: max(size, 1)] for field in points))
    state = state._replace(
        ledger=books,
        stages=stages.step(state.stages, points, method.regions, method._reading),
        swarm=swarm.remember(made[1], Scored(*(field[size:-1] for field in points)), method._reading),
        scouts=scouts.select(state.scouts, task, made[0], found, y[: max(size, 1), 1:], jnp.where(books.rank[BEST, 0] == 0, books.y[BEST, 0], jnp.inf), method._parts),
    )
    return _proceed(state, task, jnp.where(state.stages.generation < state.agenda.until, jnp.int32(GENERATION), PLAN))


def ask_trial(state: State) -> Array:
    """The one point that the polish wants."""
    return state.polish.search.trial


def tell_trial(task: Task, state: State, y: Array) -> State:
    """Take in the values at the polish's point."""
    books = ledger.record(state.ledger, task, ask_trial(state)[None], y[None], np.ones(1, bool))
    polish, wants = _polisher(task).tell_trial(state.polish, task, y)
    wants = jnp.where(jnp.any(task.movable), wants, PLAN)
    return _proceed(state._replace(ledger=books, polish=polish), task, wants)


def ask_jacobian(state: State) -> tuple[Array, Array]:
    """Where the polish wants a Jacobian, and the values there."""
    return state.polish.search.x, state.polish.search.y


def tell_jacobian(task: Task, state: State, jacobian: Array) -> State:
    """Take in the (1 + m, n) Jacobian that the polish asked for."""
    books, search = state.ledger, state.polish.search
    jacobian = jnp.where(jnp.isfinite(jacobian), jacobian, 0.0)
    noise = ledger.noise_from_slopes(search.x, search.y, jacobian)
    rival = jnp.where(books.rank[BEST, 0] == 0, books.y[BEST, 0], jnp.inf)
    polish, wants = _polisher(task).tell_jacobian(state.polish, task, jacobian, noise, rival, state.phase == JACOBIAN)
    # The ledger's noise must be that near the best point, not wherever a polish has wandered.
    near_best = (rival == jnp.inf) | (jnp.abs(search.y[0] - rival) <= 0.1 * jnp.abs(rival)) | (search.y[0] < rival)
    books = books._replace(
        noise=jnp.where(near_best, noise, books.noise),
        evals=books.evals + task.jacobian_cost,
        jacobians=books.jacobians + 1,
    )
    return _proceed(state._replace(ledger=books, polish=polish), task, wants)
