"""Every choice of algorithm, each with its reason. `choose` makes them for all calls, from counts and structure alone.

    variables    the model                                                  local solver
    up to 30     any                                                        SQP
    up to 160    kinks, jumps, whole integers, or a few constraints         SQP
                 no constraint                                              L-BFGS
                 else                                                       interior point
    more         many constraints; or smooth, and banded or not too large   interior point
                 else                                                       augmented Lagrangian on L-BFGS

A model whose second derivatives JAX cannot take, or whose Newton matrix would not fit, gets what is left in its row.
So does one that is not traced. One whose integers are relaxed gets the interior-point solver from a smaller size.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import jax
import numpy as np

from .._compat import dependence, jaxprs
from .._compat.dependence import Dependence
from ..core.arrays import constant
from ..core.fit.multistart import Effort
from ..core.hybrid import schedule
from ..core.hybrid.move import Move
from ..core.local.pattern import Pattern, Relaxation, Structure
from ..core.local.solvers import DENSE_LIMIT
from ..core.method import Ablation, LocalName, Method
from ..core.moves import breakpoints, linear_rows
from ..core.moves.diving import Diving
from ..core.moves.generations import Finish, Generations, least_evals
from ..core.moves.hopping import Hopping
from ..core.moves.multistart import Multistart
from ..core.settings import Hybrid, Settings
from ..core.task import Task
from ..problem.spec import Spec
from ..problem.tracing import Traced
from . import structure
from .options import MAX_EVALS, Options
from .task import padded

EVALS_PER_PARTICLE = 1_000
EVALS_PER_VARIABLE, LEAST_CAP, USUAL_CAP = 20_000, 200_000, 2_000_000  # CEC 2017's budget, at 10 to 100 variables.
# Tuned by trial.
SMALL, CROWDED = 30, 0.15  # Variables; and constraints for each of them, from which there are many.
DENSE_NEWTON = 400  # Variables up to which a dense Newton matrix pays for a few constraints.
TINY, RELAXED_SHARE = 16, 0.5  # No relaxation is used up to so many variables, or for a smaller share of the integers.
QUICK_READING = 10_000  # Entries of an array, beyond which a small model is not read just for its kinks.
ITERATIONS = 100_000  # A large model's default budget, in Jacobians.
FRONT_PARTICLES, FEW_FRONT_EVALS = (20, 50), 20_000  # In a generation on a CPU: up to so many for a run, and beyond.
FRONT_WIDTH = 8  # Local searches at once. Each batch hands on what it has learnt.
FEWEST_FITS, CHEAP_FITS = 16, 120  # Gauss-Newton searches in a round; and if the model is cheap.
FIT_OPERATIONS = 5e8  # In one iteration of all a fit's searches.
FIT_SEARCHES = 200, 6_000  # The range of their number.
# Our own choices.
FRONT_VARIABLES = 500
MOST_FOLLOWED = 1_000  # Variables and constraints. A warm step is dense.
MOST_LANES, LANE_VARIABLES = 32, 1280  # There are fewer lanes where they would hold more variables.
DEAR_LOOP = 100  # Equations in a loop's body, from which it is taken to cost more than the solver, as an ODE's does.
MOST_OPENED_RUNS = 240  # More than these are a batch's work.
NO_DENSE_NEWTON, SPARSE_FACTOR = 2_000, 0.1  # Variables; and the share of their square that a sparse factor fills.
FEW_PASSES = 0.25  # Of derivatives, for each variable.
SMALL_COMPILE, LARGE_COMPILE = 2.0, 8.0  # Seconds that an opening may cost, up to SMALL variables and beyond.
# Measured on two cores, from what the host adds to a step and what a fused program takes to compile.
LONG_BUDGET = 50_000  # From this budget even a single run is fused.
REPAYING_EVALS = 2_500_000  # And so are shorter runs, from this many evaluations in all.
REPAYING_STEPS = 4_000  # A run with no budget goes on fused once it has taken so many steps.

Engine = Literal["fused", "stepwise", "host"]

_UNTRACED, _NO_NEWTON = "the model is not traced", "second derivatives are missing, or too many"
_SOLVERS = {
    "sqp": "SQP",
    "interior_point": "the interior-point method",
    "lagrangian": "an augmented Lagrangian on L-BFGS",
}


@dataclass(frozen=True, eq=False)
class Strategy:
    """What will run."""

    method: Method
    task: Task  # with the structure that the method uses, and any padding
    engine: Engine
    reasons: tuple[str, ...]  # whole sentences
    in_turn: bool = False  # one point at a time, so that a loop of unknown length runs only as long as each needs
    fused_from: float = np.inf  # the steps after which a stepwise run goes on fused
    not_relaxed: str = ""  # why, if there are integers
    opening: dict[str, Any] | None = None  # the structure that it found, if no compiled search has been chosen

    @property
    def note(self) -> str:
        """What a result's message should say: only what a model of this size is likely to miss."""
        missed = self.not_relaxed and self.method.local and self.task.n > SMALL and self.engine != "host"
        return f"The integers were not relaxed, since {self.not_relaxed}." if missed else ""

    def __str__(self) -> str:
        return " ".join(self.reasons)


class _Reading(NamedTuple):
    """What a model's structure allows."""

    why: str  # it gets its local solver
    structure: Structure | None = None
    separable: np.ndarray | bool = False  # (n,) the variables that have kinks of their own
    not_relaxed: str = ""


def method_of(settings: Settings) -> Method:
    """What a user's settings ask for, before the model is known. It is right for a small, continuous one."""
    sizes: dict[str, Any] = {"particles": settings.particles, "regions": settings.regions, "parts": settings._ablation}
    if isinstance(settings, Hybrid):
        lead = Multistart() if settings.polish else Generations()
        return Method(published=False, local="sqp" if settings.polish else None, moves=(lead,), **sizes)
    return Method(published=True, **sizes)


def default_budget(settings: Settings, n: int) -> int:
    """The cap when the caller sets none. The default method nearly always stops long before it."""
    swarms = EVALS_PER_PARTICLE * settings.particles
    if method_of(settings).published:
        return swarms
    return min(max(EVALS_PER_VARIABLE * n, LEAST_CAP, swarms), max(USUAL_CAP, 1_000 * n))


def pools(method: Method, task: Task, runs: int, cases: int) -> bool:
    """Whether the compiled runs of a call are reviewed together. A target asks for more than their agreement."""
    several = (runs >= schedule.HITS or cases > 1) and jax.process_count() == 1
    return several and not method.published and bool(task.self_stop) and float(task.target) == -np.inf


def finishes(settings: Settings, dtype: np.dtype) -> bool:
    """Whether a batch of compiled runs is finished in float64. That takes derivatives."""
    return dtype == np.float32 and method_of(settings).local is not None


def may_open(options: Options, n: int) -> bool:
    """Whether a call of `minimize` may open on the host: at once, or if its time runs out while compiling."""
    settings, plain = options.method, Ablation()
    usual = isinstance(settings, Hybrid) and settings.polish and not settings.wide and settings._ablation == plain
    here = options.dtype == np.float64 and options.devices[0].platform == "cpu" and jax.process_count() == 1
    wanted = options.self_stop or options.max_time is not None or n > NO_DENSE_NEWTON
    return usual and here and wanted and len(options.seeds) <= MOST_OPENED_RUNS


def can_open(traced: Traced) -> bool:
    """Whether a model can. One that calls out, or has a loop of unknown length, may be dear or never return."""
    return "while" not in traced.program.primitives and not any(map(jaxprs.calls_out, traced.program.primitives))


def allowance(task: Task) -> float:
    """The estimated seconds after which an opening hands over."""
    return SMALL_COMPILE if task.n <= SMALL else LARGE_COMPILE


def sparse_pattern(traced: Traced, task: Task) -> Pattern | None:
    """That of a large model which the opening cannot write out, if few passes give its derivatives."""

    def judge(found: Dependence) -> Pattern | None:
        pattern = structure.pattern(traced, task, found, False) if found.smooth or task.m >= CROWDED * task.n else None
        return pattern if pattern and pattern.colours.max() + pattern.dense.size < FEW_PASSES * task.n else None

    return structure.judged(traced, (), "sparse", judge)


def outgrows_band(traced: Traced, task: Task) -> bool:
    """Whether the compiled search would be left with a dense Jacobian of many constraints."""
    crowded = task.n > NO_DENSE_NEWTON and task.m >= CROWDED * task.n
    return crowded and _reading(traced, task, ()).why == _NO_NEWTON


def stays_open(task: Task, factor_entries: int) -> bool:
    """Whether an opening with a sparse factorisation of this size is the better search to the end.

    The compiled search has only a dense or a banded one.
    """
    return task.n > DENSE_NEWTON and (task.n > NO_DENSE_NEWTON or factor_entries <= SPARSE_FACTOR * task.n**2)


def _large_budget(budget: int, task: Task) -> int:
    """The cap of a large model that stops by itself."""
    return max(budget, min(ITERATIONS * task.n, MAX_EVALS))


def opening_budget(options: Options, task: Task, newton: bool) -> int:
    """Each run's cap, which for a large model is that of the compiled search."""
    return _large_budget(options.budget, task) if newton and options.self_stop else options.budget


def unchosen(settings: Settings, task: Task) -> Strategy:
    """Of a call whose compiled search has not been chosen yet."""
    return Strategy(method_of(settings), task, "host", ())


def opened(strategy: Strategy, summary: str, structure: dict[str, Any], handed_over: bool) -> Strategy:
    """After an opening of which this is the `summary`."""
    later = ("That did not settle it, so the compiled search took over.", *strategy.reasons) if handed_over else ()
    return replace(strategy, reasons=(summary, *later), opening=None if strategy.reasons else structure)


def _against_relaxing(traced: Traced, task: Task, found: Dependence, relaxation: Relaxation) -> str:
    """Why the relaxation could do harm, or is not worth using; or nothing.

    It needs the interior-point solver, which only comes near an optimum on a kink where SQP lands on it. A kink in
    integers alone is gone once they are fixed.
    """
    n, space, relaxable = task.n, traced.spec.space, relaxation.relaxable
    if relaxable.sum() < RELAXED_SHARE * space.integer.sum():
        name = space.names[np.argmax(space.integer & ~relaxable)]
        return f"most of them, such as {name}, are used in more than arithmetic, as in an index or a comparison"
    if (rough := structure.mask(found.kinked, n) & ~space.integer).any() and n <= DENSE_LIMIT:
        return (
            f"{space.names[np.argmax(rough)]} reaches a kink, such as abs or maximum. To have them relaxed, write the "
            "kink as a new variable with an inequality for each side"
        )
    # Without rows to guide it, differential evolution is the better search of a small or a wavy landscape.
    held = relaxation.column if n <= SMALL else structure.mask(frozenset().union(*found.values[1:]), n)
    wavy = not dependence.NOT_POLYNOMIAL.isdisjoint(traced.program.primitives)
    if not relaxable[held].any() and n <= (DENSE_LIMIT if wavy else SMALL):
        return "no constraint that could guide it holds one"
    return ""


def _most_for_sqp(task: Task) -> int:
    """Up to so many variables, no structure would change the local solver."""
    return SMALL if task.integer is None else DENSE_LIMIT


def _unrelaxed(traced: Traced, task: Task, found: Dependence) -> _Reading:
    """The table at the top of this file."""
    n, m, separable = task.n, task.m, structure.mask(found.separable, task.n)
    if n <= _most_for_sqp(task):
        return _Reading(f"there are at most {_most_for_sqp(task)} variables", None, separable)
    crowded, large, pattern = m >= CROWDED * n, n > DENSE_LIMIT, None
    why = "the model has few constraints" if found.smooth else "the model has kinks or jumps"
    if (crowded and large) or (found.smooth and (crowded or large)):
        pattern = structure.pattern(traced, task, found)
        why = _NO_NEWTON if pattern is None else why
    if pattern is not None and (crowded or pattern.band.blocks > 1 or (m > 0 and n <= DENSE_NEWTON)):
        why = "the model has many constraints" if crowded else "the model is smooth, and its Newton matrix is cheap"
        return _Reading(why, structure.of(traced, task, found, pattern))
    # Generations search whole integers better than hops do, and only Newton's method is worth the loss.
    hops = task.integer is None and (large or (found.smooth and m == 0))
    return _Reading(why, structure.of(traced, task, found, None) if hops else None, separable)


def _relaxed(traced: Traced, task: Task, found: Dependence) -> _Reading:
    """The same, for a model whose integers are relaxed if they may be."""
    relaxation = structure.relaxation(traced, task, found)
    if not (against := _against_relaxing(traced, task, found, relaxation)):
        if pattern := structure.pattern(traced, task, found):
            return _Reading("the integers are relaxed", structure.of(traced, task, found, pattern, relaxation))
        against = "its second derivatives are missing, or too many"
    return _unrelaxed(traced, task, found)._replace(not_relaxed=against)


def _reading(traced: Traced | None, task: Task, varying: Collection[int]) -> _Reading:
    """For a method that takes derivatives. A program is read only where that could change something."""
    if traced is None:  # Only calls can tell which variables have breakpoints.
        why = (
            f"the model is not traced, and has {'over' if task.n > DENSE_LIMIT else 'at most'} {DENSE_LIMIT} variables"
        )
        return _Reading(why, None, True, _UNTRACED)
    primitives, varying = traced.program.primitives, {i - len(traced.data) for i in varying}
    if task.integer is None:
        against = ""
    elif task.n <= TINY:
        against = f"there are at most {TINY} variables"
    elif any(map(jaxprs.calls_out, primitives)):
        against = "the model has a callback or jax.debug.print, which would be given fractions"
    else:
        relaxed = traced.relaxed
        reading = structure.judged(relaxed, varying, "relaxed", lambda found: _relaxed(relaxed, task, found))
        if relaxed is traced or not (against := reading.not_relaxed):
            return reading
    kinks = task.m > 0 and not dependence.NOT_SMOOTH.isdisjoint(primitives)
    if task.n > _most_for_sqp(task) or (kinks and jaxprs.largest_array(traced.program.jaxpr) <= QUICK_READING):
        reading = structure.judged(traced, varying, "whole", lambda found: _unrelaxed(traced, task, found))
        return reading._replace(not_relaxed=against)
    return _Reading(f"there are at most {_most_for_sqp(task)} variables", not_relaxed=against)


def _with_breakpoints(task: Task, separable: np.ndarray | bool) -> Task:
    """The task in which those of the `separable` variables that are real are scanned, if there are enough."""
    kinked = separable & (task.upper > task.lower) & (True if task.integer is None else ~task.integer)
    able = task.structure is None and task.n <= DENSE_LIMIT and kinked.sum() >= breakpoints.FEWEST_VARIABLES
    return task._replace(kinked=constant(kinked)) if able else task


def moves_for(task: Task) -> tuple[Move, ...]:
    """The moves of a search with local solvers, the lead first."""
    lead = Multistart() if task.structure is None else Diving() if task.relaxes else Hopping()
    beside = [
        (breakpoints.Breakpoints(), task.kinked is not None),
        (linear_rows.LinearRows(), linear_rows.applies(task)),
    ]
    return lead, *(move for move, wanted in beside if wanted)


def _with_lanes(task: Task) -> Task:
    """The task in which local searches go side by side, unless some move is a chain whose steps each need the last."""
    if not all(move.side_by_side for move in moves_for(task)):
        return task
    most = MOST_LANES if task.structure is None else MOST_LANES // 2
    count = next((lanes for lanes in (most, most // 2) if lanes * task.n <= LANE_VARIABLES), most // 4)
    return task._replace(lanes=constant(np.arange(count), np.int32))


def _engine(method: Method, task: Task, platform: str, runs: int | None, dear: bool) -> tuple[Engine, str]:
    """For a traced model. A search that stops by itself is expected to do so soon."""
    if runs is None:
        return "fused", "the call is a pure function"
    if platform != "cpu":
        return "fused", "an accelerator should not wait for the host"
    if method.published:
        return "fused", "the paper's method is quick to compile"
    if task.structure is not None:
        return "fused", "the solver's steps depend on the model's structure"
    if task.lanes is not None:
        return "fused", "local searches go side by side"
    if dear:
        return "stepwise", "the model's loop costs more than the solver"
    each = least_evals(task.n) if task.self_stop else int(task.budget)
    if runs * each >= REPAYING_EVALS or (not task.self_stop and each >= LONG_BUDGET):
        return "fused", "the search is long enough to repay the compile"
    return "stepwise", "that compiles sooner, and the search may be short"


def _sentences(method: Method, task: Task, reading: _Reading) -> list[str]:
    """What the search consists of."""
    if method.published:
        return [f"The method is TABC-PSO as published, with {method.particles} particles."]
    said = [f"The method is differential evolution beside the swarm of TABC-PSO, on {method.particles} points."]
    said += [move.summary for move in method.moves]
    said += [] if task.lanes is None else [f"Up to {len(task.lanes)} local searches go side by side."]
    if method.local is not None:
        said += [f"The local solver is {_SOLVERS[method.local]}, since {reading.why}."]
        said += [f"The integers are not relaxed, since {reading.not_relaxed}."] * bool(reading.not_relaxed)
    return said


def suits_gauss_newton(settings: Settings, task: Task) -> bool:
    """Whether a fit does. Its steps are dense, and hold integers."""
    return method_of(settings).local is not None and task.integer is None and task.n + task.m <= DENSE_NEWTON


def can_be_followed(settings: Settings, spec: Spec) -> bool:
    """Whether a `Tracker` may take warm steps. They hold integers, and would not give a fit's errors."""
    return method_of(settings).local is not None and spec.jit and not spec.space.integer.any() and spec.loss is None


def fit_effort(traced: Traced | None, task: Task, runs: int) -> Effort:
    """How many searches a fit gets: the more, the less each costs."""
    each = (1 + task.n) * (jaxprs.operations(traced.program.jaxpr) if traced else np.inf) + (task.n + task.m) ** 3
    most, lap = np.clip(FIT_OPERATIONS / each, *FIT_SEARCHES), -(-FEWEST_FITS // runs) * runs
    at_once = -(-CHEAP_FITS // runs) * runs if most > 10 * CHEAP_FITS else lap
    return Effort(lap, at_once, at_once * (2 if at_once > lap else 1), max(most, 4 * lap))


def for_front(settings: Settings, task: Task, runs: int, platform: str) -> tuple[Method, int]:
    """The method for several objectives, and how many local searches it makes at once."""
    if not isinstance(settings, Hybrid):
        raise ValueError("method is the paper's, which has one objective. Leave it out, or give tabc.Hybrid(...).")
    usual = FRONT_PARTICLES[int(task.budget) > FEW_FRONT_EVALS * runs] if platform == "cpu" else settings.particles
    particles = usual if settings.particles == Hybrid.particles else settings.particles
    method = replace(method_of(settings), particles=particles, moves=())
    if method.local is not None and task.n > FRONT_VARIABLES and task.movable.any():
        raise ValueError(
            f"There are {task.n:,} variables, and the local searches of a front take at most {FRONT_VARIABLES:,}. "
            "Limit all objectives but one in ineq and use tabc.sweep; or give tabc.Hybrid(polish=False)."
        )
    return method, FRONT_WIDTH if platform == "cpu" or task.n > DENSE_LIMIT else MOST_LANES


def choose(
    settings: Settings,
    task: Task,
    traced: Traced | None,
    platform: str = "cpu",
    runs: int | None = None,
    varying: Collection[int] = (),
    finishing: bool = False,
) -> Strategy:
    """The strategy for a task from `make_task`. For a traced model the caller has entered the precision's scope.

    Args:
        settings: The user's.
        task: It has no structure yet.
        traced: The model, or None if it is called from Python.
        platform: Where the runs go.
        runs: How many are advanced in batches; None for one run as a pure function.
        varying: The leaves of the model's data that differ from run to run.
        finishing: Whether the runs only finish in float64 what float32 has found.
    """
    method = method_of(settings)
    reading = _Reading("", not_relaxed=_UNTRACED if traced is None else "the method takes no derivatives")
    if method.local is not None:
        assert isinstance(settings, Hybrid)
        reading = _reading(traced, task, varying)
        task = task._replace(structure=reading.structure)
        if traced is not None and len(task.x0) == 1:  # It is the `first`, so its program is that of a call with none.
            task = task._replace(x0=task.x0[:0])
        if task.structure is not None and task.self_stop and not finishing:
            task = task._replace(budget=constant(_large_budget(int(task.budget), task), np.int32))
        if method.parts.breakpoints and (task.m or traced is None):
            task = _with_breakpoints(task, reading.separable)
        if traced is not None and not finishing and (platform != "cpu" if settings.wide is None else settings.wide):
            task = _with_lanes(task)
    reading = reading._replace(not_relaxed=reading.not_relaxed * (task.integer is not None))

    engine: Engine = "host"
    how, in_turn, dear = "The model is called from Python, since it is not traced.", False, False
    if traced is not None:
        in_turn = runs is not None and platform == "cpu" and "while" in traced.program.primitives
        dear = in_turn and jaxprs.longest_loop(traced.program.jaxpr) >= DEAR_LOOP
        engine, why = _engine(method, task, platform, runs, dear)
        how = f"The solver and the model are compiled {'as one' if engine == 'fused' else 'apart'}, since {why}."
    task = task if engine == "fused" or method.published else padded(task)

    if method.local is not None:
        dense = task.structure is None and task.n <= DENSE_LIMIT
        local: LocalName = "sqp" if dense else "interior_point" if task.newton else "lagrangian"
        method = replace(method, local=local, moves=(Finish(),) if finishing else moves_for(task))
    fused_from = REPAYING_STEPS if engine == "stepwise" and task.self_stop and not dear else np.inf
    reasons = (
        *_sentences(method, task, reading),
        how,
        *["A run that proves long goes on as one."] * (fused_from < np.inf),
    )
    return Strategy(method, task, engine, reasons, in_turn, fused_from, reading.not_relaxed)
