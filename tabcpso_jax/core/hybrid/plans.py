"""The step between local searches and global phases: review the last, and choose the next."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
from jax import Array

from ..arrays import barrier, tree_where, when
from ..discrete import corners, marks, presolve, propagation, survey
from ..incumbent import BEST, CONVERGED
from ..local.protocol import Start
from ..local.solvers import DENSE_LIMIT, solver_of
from ..method import Method, PlanName
from ..random import Draw, draw, words
from ..steps import DONE, GENERATION, PLAN, TRIAL
from ..task import LOW_BITS, Task
from ..violation import outside
from . import assignments, diving, hopping, schedule, starts
from .searches import distance
from .state import State

Plan = Callable[[Method, Task, State], State]

# Tuned by trial, for a model whose linear rows a survey has found.
REJECTIONS = 20  # Starts in a row that are of no use, after which the generations go on.
EARLY_HOPS = 3  # Before the first generation one start in so many is random, and the others are hops.
# Our own choices, for a budget that is too small for generations: one start in so many is random.
SPARING_HOPS, SPARING_STEPS = 2, 12  # The second where all variables are whole, and a search is one point.


def _feasible_f(task: Task, y: Array) -> Array:
    return jnp.where(jnp.all(outside(y[1:], task.c_lower, task.c_upper) == 0) & jnp.isfinite(y[0]), y[0], jnp.inf)


def _proceed(run: State, wants: Array, ended: Array) -> State:
    return run._replace(phase=jnp.where(ended, DONE, wants), status=jnp.where(ended, CONVERGED, run.status))


def _begin(
    method: Method, task: Task, run: State, start: Start, numbers: Draw, searching: Array
) -> tuple[State, Array]:
    """The run with a local search begun, and the step that it wants, which is PLAN if the start is of no use.

    A start is first made to meet the linear rows that a survey has found. What it changed in the best point is set
    first, and the other integers then give way, which makes swaps, and turns a switch with what it switches.
    """
    wants, (_, surveyed, reduced, _) = jnp.where(searching, TRIAL, jnp.int32(GENERATION)), run.discrete
    if surveyed is not None and reduced is not None:
        rows, integer, best = survey.rows(surveyed, task), task.integers, run.incumbent.x[BEST]
        wanted = searching & (run.phase == PLAN)
        root = propagation.propagate(rows, integer, jnp.stack([task.lower, task.upper]), wanted).box
        order = propagation.order(root, best, start.x, numbers.second[: task.n] * LOW_BITS % 1)
        box, empty, _ = propagation.rounded(rows, integer, root, start.x, order, wanted)
        start = start._replace(x=jnp.clip(start.x, *(new := presolve.reduced(task, rows, root, box)).box))
        # An assignment is searched again only from anywhere, or if it is the best one.
        anew = jnp.any(task.movable) & (~start.in_basin | jnp.all((start.x == best) | ~integer))
        wanted &= survey.ties_integers(surveyed, task)
        rejected = wanted & (empty | (marks.has(surveyed.known, task, start.x) & ~anew))
        surveyed = surveyed._replace(
            rejected=jnp.where(rejected, surveyed.rejected + 1, 0) % REJECTIONS,
            known=jnp.where(wanted & ~rejected, marks.added(surveyed.known, task, start.x), surveyed.known),
        )
        wants = jnp.where(rejected, jnp.where(surveyed.rejected > 0, PLAN, jnp.int32(GENERATION)), wants)
        run = run.with_discrete(survey=surveyed, reduced=new).trying(start.x, rejected)
    return run._replace(local=solver_of(method).begin(run.local, start)), wants


def _ruled(task: Task, run: State) -> Array | bool:
    return run.discrete.survey is not None and survey.ties_integers(run.discrete.survey, task)


def _can_search(task: Task, run: State) -> Array:
    """Whether a local search is worth its plan. With only integers it is one point, made to meet the linear rows."""
    # A traced model's point costs far less than its plan, so there it pays only until one is feasible.
    dear = (task.jacobian_cost == 0) | (run.incumbent.f_best == jnp.inf)
    return jnp.any(task.movable) | (dear & _ruled(task, run))


def _sparing_kind(task: Task, run: State) -> Array:
    """Without a population a search starts anywhere, or by a hop. The first after several `x0` starts at the best."""
    period, number = jnp.where(jnp.any(task.movable), SPARING_HOPS, jnp.int32(SPARING_STEPS)), run.schedule.searches
    anywhere = (number % period == 0) | (run.incumbent.rank[BEST, 0] == jnp.inf)
    kind = jnp.where(anywhere, starts.RANDOM, jnp.int32(starts.HOP))
    return jnp.where((run.schedule.kind == starts.NONE) & ~anywhere, starts.INCUMBENT, kind)


def _finish(method: Method, task: Task, run: State) -> State:
    """After the one local search of a finish."""
    return _proceed(run, jnp.int32(GENERATION), task.self_stop)


def _multistart(method: Method, task: Task, run: State) -> State:
    """For a small model, or one that JAX does not trace, where `schedule` and `starts` choose."""
    best, generation, task = run.incumbent, run.stages.generation, task.around(run.incumbent.x[BEST])
    local_f = run.local.search.y[0] if method.local else jnp.full((), jnp.nan, task.dtype)
    reviewed = barrier(schedule.review(run.schedule, task, best, run.population, local_f, ruled := _ruled(task, run)))
    ended = barrier(schedule.converged(reviewed, task, best.evals, run.population.restarts))
    following = schedule.next_phase(reviewed, generation)
    if not method.local:
        return _proceed(run._replace(schedule=following), jnp.int32(GENERATION), ended)

    first, able, scan = run.schedule.kind == starts.NONE, _can_search(task, run), run.discrete.scan
    searching = barrier(
        schedule.may_search(reviewed, task, best.evals, generation, method.particles, first, able, ruled)
    )
    numbers = draw(words(run.stream, ~reviewed.searches, (task.n + starts.SPARE_DRAWS,)), task.dtype)
    kind = starts.next_kind(reviewed.operators, generation == 0)
    kind = jnp.where(ruled & (generation == 0) & (reviewed.searches % EARLY_HOPS != 0), starts.HOP, kind)
    if task.costly is not None:
        sparing = schedule.sparing(task, method.particles)
        kind, searching = jnp.where(sparing, _sparing_kind(task, run), kind), searching | sparing
    x, relaxed = starts.point(kind, task, best, run.population, run.stages.archives, numbers)
    if len(task.x0):
        x = jnp.where(reviewed.searches == 0, task.x0[0], x)
    if scan is not None:
        # Counting generations, the runs of a batch scan together. None does where multistart suffices.
        scan = corners.advanced(scan, task, best, jnp.where(reviewed.hard, generation * method.particles, 0))
        tabled, lots = corners.has_starts(scan, task, best.evals) & (run.phase == PLAN), numbers.part(slice(task.n))
        x, searching = when(tabled, partial(corners.combined, scan, task, lots, tabled), x), searching | tabled
        kind, relaxed = jnp.where(tabled, starts.HOP, kind), jnp.where(tabled, 0, relaxed)
        run = run.with_discrete(scan=scan._replace(starts=scan.starts + tabled))
    run, wants = _begin(
        method, task, run, Start(x, relaxed, kind > starts.RELAXED, numbers.fine[-2:]), numbers, searching
    )
    if scan is not None:
        scanning = corners.under_way(scan)
        run = run.trying(when(scanning, partial(corners.ask, scan, task), x), scanning)
        kind, wants = jnp.where(scanning, starts.INCUMBENT, kind), jnp.where(scanning, TRIAL, wants)
    begun = reviewed._replace(searches=reviewed.searches + 1, kind=kind, distance=distance(task, x, run))
    return _proceed(run._replace(schedule=tree_where(wants == GENERATION, following, begun)), wants, ended)


def _hop(method: Method, task: Task, run: State) -> State:
    """For a model with a profile, where `hopping` chooses."""
    assert run.walk is not None
    best, generation, (_, x, y, *_) = run.incumbent, run.stages.generation, run.local.search
    task, searches = task.around(run.walk.x), run.schedule.searches
    numbers = draw(words(run.stream, ~(searches + run.schedule.phases), (task.n + hopping.SPARE_DRAWS,)), task.dtype)
    reviewed = barrier(schedule.review(run.schedule, task, best, run.population, y[0]))
    gained, hop, hits = reviewed.gained_at != run.schedule.gained_at, reviewed.distance, reviewed.hits
    walk = barrier(hopping.review(run.walk, task, best, x, _feasible_f(task, y), hop, gained, hits, numbers.first[-1]))
    ended = hopping.converged(walk, task, hits, reviewed.misses, searches, best.jacobians // (1 + task.newton))
    generated = generation.astype(task.dtype) * method.particles
    owed = task.integer is not None or (task.n <= DENSE_LIMIT and not task.newton)
    walk = walk._replace(kind=hopping.next_kind(walk, task, best, searches, generated, owed, _can_search(task, run)))
    run, start = run._replace(walk=walk), hopping.next_start(walk, task.around(walk.x), best, run.population, numbers)
    if len(task.x0):
        start = start._replace(x=jnp.where(searches == 0, task.x0[0], start.x))
    kind = hopping.booked_as(walk.kind)
    begun = reviewed._replace(searches=searches + 1, kind=kind, distance=distance(task, start.x, run))
    run, wants = _begin(method, task, run, start, numbers, walk.kind != hopping.GENERATIONS)
    following = tree_where(wants == GENERATION, schedule.next_phase(reviewed, generation), begun)
    return _proceed(run._replace(schedule=following), wants, ended)


def _dive(method: Method, task: Task, run: State) -> State:
    """For a model whose relaxation is used, where `diving` chooses."""
    best, (_, x, y, *_), (dives, _, reduced, _) = run.incumbent, run.local.search, run.discrete
    assert dives is not None and reduced is not None
    numbers = draw(words(run.stream, ~dives.plans, (2 * task.n + assignments.SPARE_DRAWS,)), task.dtype)
    reviewed = barrier(schedule.review(run.schedule, task, best, run.population, _feasible_f(task, y)))
    gained, hits = reviewed.gained_at != run.schedule.gained_at, reviewed.hits
    dives, going_on = diving.review(dives, task, x, y, reduced.pinned, gained)
    owed = (task.n <= DENSE_LIMIT) & hopping.behind(
        task, best, run.stages.generation.astype(task.dtype) * method.particles
    )
    following = diving.next_attempt(dives, task, best, gained, hits, owed, numbers.first[2 * task.n])
    dives = barrier(tree_where(going_on, dives, following))
    dives, reduced, start = assignments.plan(dives, task, best, going_on, numbers, run.phase == PLAN)

    kind, stage = dives.attempt.kind, dives.attempt.stage
    from_anywhere, generating = (kind == diving.RANDOM) & (stage == diving.FIXED), kind == diving.GENERATIONS
    begun = reviewed._replace(
        searches=reviewed.searches + 1, kind=jnp.where(from_anywhere, starts.RANDOM, jnp.int32(starts.HOP))
    )
    run = run.with_discrete(dives=dives, reduced=reduced)._replace(
        local=solver_of(method).begin(run.local, start),
        schedule=tree_where(generating, schedule.next_phase(reviewed, run.stages.generation), begun),
    )
    wants = jnp.where(generating, GENERATION, jnp.where(stage == diving.IDLE, PLAN, jnp.int32(TRIAL)))
    return _proceed(run, wants, diving.converged(dives.ledger, task, hits, reviewed.misses))


PLANS: dict[PlanName, Plan] = {"multistart": _multistart, "hopping": _hop, "diving": _dive, "finish": _finish}
