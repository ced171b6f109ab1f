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
from experiments.paper.open_points import OPEN, PARTICLES, SHARES, SPREADS, Reading
from experiments.support import common
from tabcpso_jax._compat import xla
from tabcpso_jax.bench.tables import Table, rounded
from tabcpso_jax.runtime import machine
from tabcpso_jax.runtime.task import make_task, streams

# Our own choices.
ROUNDS, PARENTS, RERUNS, OFFSPRING, MUTATIONS = 24, 12, 2, 56, 2.5
DOUBT = 0.1  # Of the merit of one run a problem, by which a reading that has had few runs is marked down.
NEAR_MISS, DECADES = 0.3, 6  # What a run just short of success scores. That falls to 0 over so many decades.
SEARCH_SEEDS, CHOOSING_SEEDS, FRESH_SEEDS = range(10_000, 20_000), range(100, 110), range(200, 210)
EVALS, WITHIN = 100_000, 1e-4

MIXED = "r2 in flight 2"
SEARCHED = OPEN | {MIXED: SPREADS}  # The shares in between gain nothing on CEC 2006.
LARGER = ["C01 30", "C05 30", "C12 30", "C14 30"]  # They are chosen on these.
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
# Where the search starts.
STARTS = {
    "a textbook swarm": PLAIN,
    "falling inertia": JOINT,
    "rising inertia": JOINT | {"first inertia": 0.4, "last inertia": 0.7, "regions": 2, "a child's rival": "anyone's"},
    "pbest by dominance": JOINT
    | {"pbest is replaced": "unless it dominates", "scaled by": "population", "position at a bound": "reflected"}
    | {"a child's rival": "anyone's", "sparse regions": "in the archives"},
}
# What `method="paper"` does. It is one of the search's best, with the plainest choice wherever all did as well,
# and with the least share that serves 30 variables.
SHIPPED = JOINT | {
    **{"first inertia": 0.7, "last inertia": 0.5, "c2": 0.75, "a child's rival": "anyone's"},
    **{"position at a bound": "reflected", "velocity at a bound": "the step made"},
    **{"pbest is replaced": "by dominance, else by lot", "sparse regions": "in the archives"},
    **{"v of x_C": "Eq. 4", "v of particles": "Eq. 4", "scaled by": "population", MIXED: 0.02},
}
Measure = Callable[..., np.ndarray]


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
def _goal(name: str) -> float:
    return _problem(name).f_best + WITHIN


def shortfalls(reading: Reading, names: Sequence[str], seed: int, evals: int) -> list[float]:
    """How far one run on each problem ends above success, or infinity if it is infeasible."""
    given = open_points.encoded(reading), evals // (2 * PARTICLES), streams([seed])[0]

    def of(name: str) -> float:
        with jax.enable_x64(True):
            return float(_solver(name)(*given)) - _goal(name)

    with ThreadPoolExecutor(machine.cores()) as pool:
        return list(pool.map(of, names))


def merit(gaps: np.ndarray) -> float:
    """The mean over runs of 1 for a success, a little for a near miss, and -1 for no feasible point."""
    near = NEAR_MISS * np.clip(1 - np.log10(np.maximum(gaps, WITHIN) / WITHIN) / DECADES, 0, 1)
    return float(np.mean(np.where(gaps <= 0, 1, np.where(gaps < np.inf, near, -1))))


def search(measure_fn: Measure) -> tuple[Reading, int]:
    """The best reading, and how many were tried. It breeds from the best so far, which also get further runs."""
    rng, runs = np.random.default_rng(0), Counter({tuple(reading.values()): 1 for reading in STARTS.values()})

    def standing(ways: tuple[Any, ...]) -> float:
        return merit(measure_fn(dict(zip(OPEN, ways)), SEARCH_SEEDS[: runs[ways]])) - DOUBT / runs[ways] ** 0.5

    def child(parents: list[tuple[Any, ...]]) -> tuple[Any, ...]:
        pair = [parents[i] for i in rng.choice(len(parents), 2)]
        return tuple(
            ways[rng.integers(len(ways))] if rng.random() * len(OPEN) < MUTATIONS else pair[rng.integers(2)][i]
            for i, ways in enumerate(SEARCHED.values())
        )

    for _ in range(ROUNDS):
        parents = sorted(runs, key=standing, reverse=True)[:PARENTS]
        print(f"{len(runs)} readings, of which the best stands at {standing(parents[0]):.3f}", flush=True)
        runs.update(parents * RERUNS + [child(parents) for _ in range(OFFSPRING)])
    return dict(zip(OPEN, max(runs, key=standing))), len(runs)


def _counts(gaps: np.ndarray) -> str:
    return f"{np.sum(gaps <= 0)} ({np.sum(gaps < np.inf)})"


def confirmed(measure_fn: Measure, readings: dict[str, Reading], tried: int) -> Table:
    """On seeds and problems that had no part in the choice."""
    others = [name for name in tabc.problems.names("cec2017") if tabc.problems.get(name).f_best is not None]
    cases = [(common.THE_22, 2 * PARTICLES * generations) for generations in (500, 1_000, 1_500)] + [
        (others, 2 * EVALS)
    ]
    rows = [[name, *(_counts(measure_fn(own, FRESH_SEEDS, *case)) for case in cases)] for name, own in readings.items()]
    note = (
        f"Runs within {WITHIN:g} of the best known value, and in brackets feasible ones: of {len(FRESH_SEEDS)} on each "
        f"of the paper's 22 problems of CEC 2006, and of the {len(others)} of CEC 2017 that have such a value, at 10 "
        f"variables and 200,000 evaluations. 500 generations are {EVALS:,} evaluations. The search tried {tried:,} "
        f"readings at that budget, and started from the first {len(STARTS)}."
    )
    return Table("On fresh seeds", ["reading", "500 generations", "1,000", "1,500", "CEC 2017"], rows, note)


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
        f"{_counts(measure_fn(SHIPPED, CHOOSING_SEEDS))}. A difference of under about 8 may be chance."
    )
    return Table(
        "One change at a time", ["open point", "shipped", "the search's best", "shipped, but with"], rows, note
    )


def larger(measure_fn: Measure) -> Table:
    """What mixing the two kinds of r2 does with 30 variables."""
    gaps = {
        way: measure_fn(SHIPPED | {MIXED: way}, CHOOSING_SEEDS[:3], LARGER, 6 * EVALS) for way in ["particle", *SHARES]
    }
    rows = [[way, *(rounded(v, 2) for v in np.median(own + WITHIN, axis=0).tolist())] for way, own in gaps.items()]
    note = "The median of three runs of 600,000 evaluations, above the best known value. Infinity is infeasible."
    return Table("With 30 variables", [MIXED, *(name.split()[0] for name in LARGER)], rows, note)


def main() -> None:
    """Make the runs that are missing, and write the summary."""
    common.begin(arguments := common.parser(__doc__).parse_args())
    kept = common.Kept(arguments.work / "readings.jsonl")

    def measure(reading: Reading, seeds: range, names: Sequence[str] = common.THE_22, evals: int = EVALS) -> np.ndarray:
        cases = [(reading, names, seed, evals) for seed in seeds]
        return np.array([kept(json.dumps(case), functools.partial(shortfalls, *case)) for case in cases])

    best, tried = search(measure)
    tables = [
        confirmed(measure, STARTS | {"the search's best": best, "shipped": SHIPPED}, tried),
        neighbours(measure, best),
        larger(measure),
    ]
    common.write(arguments.out / "readings.md", "Readings of the paper", "python -m experiments.paper.readings", tables)


if __name__ == "__main__":
    main()
