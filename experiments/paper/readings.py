"""Search the readings of what the paper leaves open, all at once, and confirm the best on other seeds and problems."""

from __future__ import annotations

import functools
import json
from collections import Counter
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import tabcpso_jax as tabc
from experiments.paper import open_points
from experiments.paper.open_points import OPEN, PARTICLES, Reading
from experiments.support import cases, common
from tabcpso_jax._compat import xla
from tabcpso_jax.bench import entries
from tabcpso_jax.bench.tables import Table
from tabcpso_jax.runtime import machine
from tabcpso_jax.runtime.task import make_task, streams

# Our own choices.
ROUNDS, PARENTS, RERUNS, OFFSPRING, MUTATIONS = 16, 8, 1, 40, 2.0
DOUBT = 0.3  # Of the merit of one run a problem, by which a reading that has had few runs is marked down.
NEAR_MISS, DECADES = 0.3, 6  # What a run just short of success scores. That falls to 0 over so many decades.
SEARCH_SEEDS, CHOOSING_SEEDS, FRESH_SEEDS = range(10_000, 20_000), range(100, 105), range(200, 210)
EVALS, WITHIN = 100_000, 1e-4

LEAST_MERIT, UNDER_IT, NOT_WORTH_IT = (
    0.8,
    4.0,
    0.65,
)  # On CEC 2006; a shortfall's weight; and where no more is run.

# CEC 2017's problems that can be feasible. The search sees the odd ones, and the even ones are kept for checking.
ODD, EVEN = ([f"C{i:02d}" for i in range(first, 29, 2) if i not in (17, 19, 26, 28)] for first in (1, 2))
PLAIN = {point: ways[0] for point, ways in OPEN.items()} | {
    **{"first inertia": 0.9, "last inertia": 0.4, "velocity at a bound": "half reversed", "regions": 4},
    **{f"r{r} in flight {flight}": "variable" for r in (1, 2) for flight in (1, 2)},
    **{"the child that goes on": "by lot", "v in arc_s": "Eq. 4", "v of x_C": "Eq. 4"},
}
JOINT = PLAIN | {
    **{"first inertia": 0.6, "c1": 1.5, "c2": 1.5, "first velocity": "random"},
    **{f"r{r} in flight {flight}": "particle" for r in (1, 2) for flight in (1, 2)},
    **{"pbest in flight 1": "anyone's", "pbest in flight 2": "anyone's"},
    **{"the child that goes on": "by feasibility rules", "leaders before feasibility": "x_A, x_C", "v of x_C": "Eq. 3"},
}
ON_CEC2006 = JOINT | {
    **{"first inertia": 0.7, "last inertia": 0.5, "c2": 0.75, "a child's rival": "anyone's"},
    **{"position at a bound": "reflected", "velocity at a bound": "the step made"},
    **{"pbest is replaced": "by dominance, else by lot", "sparse regions": "in the archives"},
    **{"v of x_C": "Eq. 4", "v of particles": "Eq. 4", "scaled by": "population"},
}
# Where the search starts. The second is one of the best of 1,213 readings, judged on CEC 2006 alone.
STARTS = {
    "a textbook swarm": PLAIN,
    "chosen on CEC 2006": ON_CEC2006,
    "that, with some r1 by variable": ON_CEC2006 | {"r1 in flight 2": 0.05},
    "that, with some r2 by variable": ON_CEC2006 | {"r2 in flight 2": 0.1, "position at a bound": "halfway"},
}
# What `method="paper"` does: what the search's best readings have in common.
SHIPPED = ON_CEC2006 | {"r2 in flight 2": 0.1, "pbest in flight 1": "neighbour's"}
Measure = Callable[..., np.ndarray]


@functools.cache
def _problem(name: str) -> Any:
    """A name may end in the number of variables."""
    name, _, variables = name.partition(" ")
    return tabc.problems.get(name, int(variables) if variables else None)


@functools.cache
def _solver(name: str) -> Callable[..., Any]:
    """One problem's program, for any reading, number of generations and seed."""
    problem = _problem(name)
    spec, inside = problem._spec, 0.3 * problem.lower + 0.7 * problem.upper
    task = make_task(spec, spec.at(inside)[1], np.dtype(float), EVALS, None, False)
    values_fn = jax.vmap(lambda x: jnp.hstack(problem.evaluate(x)), 1, 1)
    solve = functools.partial(open_points.solve, values_fn, task, _goal(name))
    return jax.jit(solve, compiler_options=xla.compiler_options("cpu", "long"))


@functools.cache
def _rivals() -> list[entries.Entry]:
    printed = entries.read([cases.SHARED / "benchmarks" / "published" / "paper_cec2017.csv"])
    return [entry for entry in printed if entry.algorithm != "TABC-PSO" and "mean" not in entry.flagged]


@functools.cache
def _goal(name: str) -> float:
    """The best known value; or on CEC 2017, the median of the means that the paper prints for its six rivals."""
    problem = _problem(name)
    if problem.suite != "cec2017":
        return problem.f_best + WITHIN
    case = problem.name, problem.lower.size
    means = [own.stats["mean"] for own in _rivals() if (own.case.name, own.case.dim) == case]
    return max(float(np.median(means)), -np.inf if problem.f_best is None else problem.f_best) + WITHIN


def sized(names: Sequence[str], variables: int) -> list[str]:
    """Some of CEC 2017, with so many."""
    return [f"{name} {variables}" for name in names]


def shortfalls(reading: Reading, names: Sequence[str], seed: int) -> list[float]:
    """How far one run on each problem, with its suite's budget, ends above its goal; infinity if it is infeasible."""
    choices, stream = open_points.encoded(reading), streams([seed])[0]

    def of(name: str) -> float:
        with jax.enable_x64(True):
            return float(_solver(name)(choices, _problem(name).budget // (2 * PARTICLES), stream)) - _goal(name)

    with ThreadPoolExecutor(machine.cores()) as pool:
        return list(pool.map(of, names))


def merit(gaps: np.ndarray) -> float:
    """The mean over runs of 1 for a success, a little for a near miss, and -1 for no feasible point."""
    near = NEAR_MISS * np.clip(1 - np.log10(np.maximum(gaps, WITHIN) / WITHIN) / DECADES, 0, 1)
    return float(np.mean(np.where(gaps <= 0, 1, np.where(gaps < np.inf, near, -1))))


def score(measure_fn: Measure, reading: Reading, runs: int) -> float:
    """The merits on both suites. CEC 2006 has twice the runs, and must not be given up for the other."""
    if (small := merit(measure_fn(reading, SEARCH_SEEDS[: 2 * runs]))) < NOT_WORTH_IT:
        return small - UNDER_IT
    ten, thirty = (merit(measure_fn(reading, SEARCH_SEEDS[:runs], sized(ODD, n))) for n in (10, 30))
    return small - UNDER_IT * max(LEAST_MERIT - small, 0) + (ten + 2 * thirty) / 3


def search(measure_fn: Measure) -> tuple[Reading, int]:
    """The best reading, and how many were tried. It breeds from the best so far, which also get further runs."""
    rng, runs = np.random.default_rng(0), Counter({tuple(reading.values()): 1 for reading in STARTS.values()})

    def standing(ways: tuple[Any, ...]) -> float:
        return score(measure_fn, dict(zip(OPEN, ways)), runs[ways]) - DOUBT / runs[ways] ** 0.5

    def child(parents: list[tuple[Any, ...]]) -> tuple[Any, ...]:
        pair = [parents[i] for i in rng.choice(len(parents), 2)]
        return tuple(
            ways[rng.integers(len(ways))] if rng.random() * len(OPEN) < MUTATIONS else pair[rng.integers(2)][i]
            for i, ways in enumerate(OPEN.values())
        )

    for _ in range(ROUNDS):
        parents = sorted(runs, key=standing, reverse=True)[:PARENTS]
        print(f"{len(runs)} readings, of which the best stands at {standing(parents[0]):.3f}", flush=True)
        runs.update(parents * RERUNS + [child(parents) for _ in range(OFFSPRING)])
    return dict(zip(OPEN, max(runs, key=standing))), len(runs)


def _counts(gaps: np.ndarray) -> str:
    return f"{np.sum(gaps <= 0)} ({np.sum(gaps < np.inf)})"


def confirmed(measure_fn: Measure, readings: dict[str, Reading], tried: int) -> Table:
    """On seeds, and on half of CEC 2017, that had no part in the search."""
    halves = {f"{n} variables, {name}": sized(own, n) for n in (10, 30) for name, own in (("odd", ODD), ("even", EVEN))}
    groups = {"CEC 2006": common.THE_22} | halves
    rows = [
        [name, *(_counts(measure_fn(own, FRESH_SEEDS, names)) for names in groups.values())]
        for name, own in readings.items()
    ]
    note = (
        f"Runs that come within {WITHIN:g} of their goal, and in brackets feasible ones, of {len(FRESH_SEEDS)} on each "
        "problem with its suite's budget. On the paper's 22 problems of CEC 2006 the goal is the best known value. On "
        "CEC 2017 it is the median of the six rivals' printed means. The search saw its 12 odd problems, and not its "
        f"12 even ones. It tried {tried:,} readings, and started from the first {len(STARTS)}."
    )
    return Table("On fresh seeds", ["reading", *groups], rows, note)


def neighbours(measure_fn: Measure, best: Reading) -> Table:
    """The shipped reading with one choice changed."""

    def changed(point: str, way: Any) -> str:
        return f"{way}: {_counts(measure_fn(SHIPPED | {point: way}, CHOOSING_SEEDS))}"

    rows = [
        [
            point,
            str(SHIPPED[point]),
            str(best[point]),
            "; ".join(changed(point, w) for w in ways if w != SHIPPED[point]),
        ]
        for point, ways in OPEN.items()
    ]
    note = (
        f"CEC 2006 at {EVALS:,} evaluations, on seeds that were used in choosing. As shipped: "
        f"{_counts(measure_fn(SHIPPED, CHOOSING_SEEDS))}. A difference of under about 6 may be chance."
    )
    return Table(
        "One change at a time", ["open point", "shipped", "the search's best", "shipped, but with"], rows, note
    )


def main() -> None:
    """Make the runs that are missing, and write the summary."""
    common.begin(arguments := common.parser(__doc__).parse_args())
    kept = common.Kept(arguments.work / "readings.jsonl")

    def measure(reading: Reading, seeds: range, names: Sequence[str] = common.THE_22) -> np.ndarray:
        runs = [(reading, names, seed) for seed in seeds]
        return np.array([kept(json.dumps(case), functools.partial(shortfalls, *case)) for case in runs])

    best, tried = search(measure)
    tables = [
        confirmed(measure, STARTS | {"the search's best": best, "shipped": SHIPPED}, tried),
        neighbours(measure, best),
    ]
    common.write(arguments.out / "readings.md", "Readings of the paper", "python -m experiments.paper.readings", tables)


if __name__ == "__main__":
    main()
