"""The default method: rounds of polishing and of generations, shared out by what each earns."""

from __future__ import annotations

from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from . import agenda, escorts, ledger, moves, scouts, sqp, stages, starts, swarm
from .agenda import Agenda
from .ledger import BEST, Ledger
from .moves import Proposal
from .random import draw
from .scouts import Scouts
from .settings import Hybrid
from .stages import Stages
from .swarm import Swarm
from .task import CONVERGED, DONE, GENERATION, JACOBIAN, PLAN, RUNNING, TRIAL, Array, Task, choose, count, once
from .violation import Scored, score

DENSE_LIMIT = 160  # Beyond this many variables the polish keeps no n-by-n matrix.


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
    polish_first = method.polish and task.x0.shape[0] <= 1
    return State(
        stream,
        count(PLAN if polish_first else GENERATION),
        count(RUNNING),
        ledger.start(n, m, dtype),
        stages.start(n, m, dtype),
        swarm.start(method.particles - _scout_count(method), n, dtype),
        scouts.start(max(_scout_count(method), 1), task),
        _polisher(task).start(n, m, dtype) if method.polish else None,
        agenda.start(dtype, polish_first),
    )


def _proceed(state: State, task: Task, wants: Array) -> State:
    """Go on to what is wanted, if the budget and the target allow."""
    wants = once(wants)
    status = once(ledger.status(state.ledger, task, settled=(wants == GENERATION) | (wants == PLAN)))
    # What is too little for a Jacobian is still spent, on points.
    wants = jnp.where((wants == JACOBIAN) & (task.budget - state.ledger.evals <= task.jacobian_cost), GENERATION, wants)
    return state._replace(status=status, phase=jnp.where(status == RUNNING, wants, DONE))


def _record(books: Ledger) -> Array:
    """The best feasible objective so far."""
    return jnp.where(books.rank[BEST, 0] == 0, books.y[BEST, 0], jnp.inf)


def _apart(task: Task, x: Array, books: Ledger) -> Array:
    """How far `x` is from the best point, in box widths."""
    return jnp.max(jnp.abs(x - books.x[BEST]) / task.scale)


def plan(method: Hybrid, task: Task, state: State) -> State:
    """Between polishes and spells of generations: review the last, and choose the next."""
    books, generation = state.ledger, state.stages.generation
    polished_f = state.polish.search.y[0] if method.polish else jnp.nan
    reviewed = once(agenda.review(state.agenda, task, books, state.scouts, polished_f))
    ended = once(agenda.converged(reviewed, task, books.evals, state.scouts.epoch))
    following, wants = agenda.next_spell(reviewed, generation), jnp.int32(GENERATION)
    if method.polish:
        polishing = once(
            agenda.may_polish(reviewed, task, books.evals, generation, method.particles, state.agenda.kind < 0)
        )
        numbers = draw(state.stream, ~reviewed.turn, (task.lower.size + starts.SPARE_DRAWS,), task.lower.dtype)
        kind = starts.next_kind(reviewed.credit, generation == 0)
        x, loose = starts.choose(
            kind, task, books.x[BEST], _record(books), state.scouts, state.stages.archives, numbers
        )
        if task.x0.shape[0]:
            x = jnp.where(reviewed.turn == 0, task.x0[0], x)
        state = state._replace(polish=_polisher(task).begin(state.polish, x, loose, kind > starts.LOOSE))
        following = choose(
            polishing, reviewed._replace(turn=reviewed.turn + 1, kind=kind, apart=_apart(task, x, books)), following
        )
        wants = jnp.where(polishing, TRIAL, wants)
    return state._replace(
        agenda=following, phase=jnp.where(ended, DONE, wants), status=jnp.where(ended, CONVERGED, state.status)
    )


def ask(method: Hybrid, task: Task, state: State) -> tuple[Array, Any]:
    """The next generation's points, scouts first, and what `tell` needs to know of how they were made."""
    n, dtype, size, reading = task.lower.size, task.lower.dtype, _scout_count(method), method._reading
    numbers = draw(state.stream, state.stages.generation, (method.particles, n + moves.SPARE_DRAWS), dtype)
    proposal = once(moves.propose(state.scouts, scouts.standing(state.scouts), task, numbers.part(slice(max(size, 1)))))
    scatter = (state.scouts.age == 0) if size else (state.stages.generation == 0)
    own, moved = escorts.fly(
        state.swarm, state.stages, task, numbers.part(slice(size, None)), scatter, reading, method._parts
    )
    x = jnp.concatenate([proposal.x[:size], own])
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
    if not method.polish or task.integer is not None:  # There may be no Jacobian to tell the noise from.
        witness = state.stages.generation % method.particles
        books = choose(books.jacobians == 0, ledger.sense_noise(books, task, x[witness], y[witness]), books)
    found = Scored(*(field[: max(size, 1)] for field in points))
    state = state._replace(
        ledger=books,
        stages=stages.step(state.stages, points, method.regions, method._reading),
        swarm=escorts.remember(
            made[1], state.stages, Scored(*(field[size:-1] for field in points)), method._reading, method._parts
        ),
        scouts=scouts.select(state.scouts, task, made[0], found, y[: max(size, 1), 1:], _record(books), method._parts),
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
    noise = once(ledger.noise_from_slopes(search.x, search.y, jacobian))
    rival = _record(books)
    polish, wants = _polisher(task).tell_jacobian(state.polish, task, jacobian, noise, rival, state.phase == JACOBIAN)
    # A polish that is heading back to the best point would only find it again.
    homing = (
        (state.agenda.kind > starts.LOOSE)
        & (search.y[0] > rival)
        & (_apart(task, search.x, books) < 0.15 * state.agenda.apart)
    )
    wants = jnp.where(homing, PLAN, wants)
    # The ledger's noise must be that near the best point, not wherever a polish has wandered.
    near_best = (rival == jnp.inf) | (jnp.abs(search.y[0] - rival) <= 0.1 * jnp.abs(rival)) | (search.y[0] < rival)
    books = books._replace(
        noise=jnp.where(near_best, noise, books.noise),
        evals=books.evals + task.jacobian_cost,
        jacobians=books.jacobians + 1,
    )
    return _proceed(state._replace(ledger=books, polish=polish), task, wants)
