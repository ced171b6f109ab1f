"""Models of real size, beside IPOPT, SCIP and SciPy's basin hopping.

Each case has a process of its own on one core, so that seconds are CPU seconds. Ours are warm: the compile is apart.
"""

from __future__ import annotations

import argparse
import itertools
import math
import statistics
import time
from pathlib import Path
from typing import Any

import numpy as np

import tabcpso_jax as tabc
from experiments.support import cases, common, models, solvers
from experiments.support.memory import peak_megabytes
from experiments.support.models import Model
from tabcpso_jax.bench.tables import Table, rounded

RUNS, TRIES, STARTS, PATIENCE = 30, 5, 1_000, 120.0
PACKING = -2.63598  # Past AlphaEvolve's 2.635863.
INSTANCE_RUNS, INSTANCE_SECONDS = 10, 20.0
PROVEN, LIMITS = 1e-5, [0.5 * 1.5**i for i in range(15)]  # Of a proven optimum; and seconds at which to look for it.
ENDLESS = 2_000_000_000  # Evaluations.


def _timed(model: Model, **options: Any) -> tuple[tabc.Result, float]:
    began = time.process_time()
    return tabc.minimize(model.problem, progress=False, **options), time.process_time() - began


def _compile_seconds(model: Model) -> float:
    return _timed(model, runs=1, max_evals=1)[1]


def _successes(result: tabc.Result, goal: float) -> int:
    return int(np.sum(result.runs.feasible & (result.runs.fun <= goal)))


def _tries(model: Model, goal: float, limit: float) -> list[float]:
    """How long each of some single runs took to reach the goal. One that did not counts as infinite."""
    made = (_timed(model, runs=1, seed=i, target=goal, max_evals=ENDLESS, max_time=limit) for i in range(TRIES))
    return [seconds if _successes(result, goal) else math.inf for result, seconds in made]


def _listed(seconds: list[float]) -> str:
    return ", ".join("never" if each == math.inf else f"{each:.3g}" for each in seconds)


def _swing_up(arguments: argparse.Namespace, knots: str) -> list[Any]:
    model = models.job(arguments.jobs, "cartpole", int(knots))
    compiling, (default, seconds) = _compile_seconds(model), _timed(model, runs=RUNS)
    aimed, ours = _timed(model, runs=RUNS, target=model.goal)
    attempts, theirs, solved = solvers.ipopt(model), 0.0, 0
    while solved < RUNS:
        attempt = next(attempts)
        theirs, solved = theirs + attempt.seconds, solved + (attempt.f <= model.goal)
    row = [int(default.runs.feasible.sum()), _successes(default, model.goal), rounded(seconds, 3)]
    return [*row, _successes(aimed, model.goal), *(rounded(v, 3) for v in (ours, theirs, ours / theirs, compiling))]


def _growth(arguments: argparse.Namespace, knots: str) -> list[Any]:
    model = models.job(arguments.jobs, "cartpole", int(knots))
    compiling, (result, seconds), peak = _compile_seconds(model), _timed(model, runs=1), peak_megabytes()
    iterations, attempts = result.njev // 2, list(itertools.islice(solvers.ipopt(model), 3))
    ours = [rounded(result.fun, 7) if result.success else "infeasible", rounded(seconds, 3), iterations]
    ours += [rounded(1e3 * seconds / iterations, 3), rounded(result.diagnostics["bytes"] / 1e6, 3), round(peak)]
    theirs = rounded(min(attempts).f, 7), rounded(sum(attempt.seconds for attempt in attempts), 3)
    return [*ours, rounded(compiling, 3), *theirs]


def _circles(arguments: argparse.Namespace, count: str) -> list[Any]:
    model = models.job(arguments.jobs, "circles", int(count))
    attempts = list(itertools.islice(solvers.ipopt(model), STARTS))
    theirs, compiling = sum(attempt.seconds for attempt in attempts), _compile_seconds(model)
    result, seconds = _timed(model, runs=RUNS, max_time=theirs)
    row = [rounded(-min(attempts).f, 7), rounded(theirs, 3), rounded(-result.fun, 7), _successes(result, PACKING)]
    return [*row, rounded(seconds, 3), rounded(compiling, 3)]


def _atoms(arguments: argparse.Namespace, count: str) -> list[Any]:
    model = models.job(arguments.jobs, "lennard_jones", int(count))
    compiling, ours = _compile_seconds(model), _tries(model, model.goal, PATIENCE)
    attempts = (solvers.basin_hopping(model, seed, PATIENCE) for seed in range(TRIES))
    theirs = [attempt.seconds if attempt.f <= model.goal else math.inf for attempt in attempts]
    medians = (_listed([statistics.median(each)]) for each in (ours, theirs))
    return [_listed(ours), _listed(theirs), *medians, rounded(compiling, 3)]


def _counts(result: tabc.Result) -> bool:
    """Every solver is scored by its feasible value, also on an instance that has no lower limit."""
    return result.success or result.status == "unbounded"


def _instance(arguments: argparse.Namespace, name: str) -> list[Any]:
    """Its size, best value and goal, then our value, seconds and compile."""
    model = models.instance(arguments.minlplib, name)
    compiling = _timed(model, runs=INSTANCE_RUNS, max_evals=1)[1]
    result, seconds = _timed(model, runs=INSTANCE_RUNS, max_time=INSTANCE_SECONDS)
    f = result.fun if _counts(result) else math.inf
    return [model.problem.lower.size, model.best, model.goal, f, seconds, compiling]


def _portfolio(arguments: argparse.Namespace, assets: str) -> list[Any]:
    model = models.job(arguments.jobs, "portfolio", int(assets))
    goal, theirs = model.best * (1 + PROVEN), solvers.scip(model, PATIENCE).seconds
    compiling, (result, seconds) = _compile_seconds(model), _timed(model, runs=RUNS)
    cut_short = (_timed(model, runs=RUNS, max_time=limit) for limit in LIMITS)
    first = next((spent for so_far, spent in cut_short if _successes(so_far, goal)), math.inf)
    times = seconds, first, theirs, first / theirs, compiling, (first + compiling) / theirs
    return [int(result.runs.feasible.sum()), _successes(result, goal), *(rounded(value, 3) for value in times)]


def _instance_scip(arguments: argparse.Namespace, name: str) -> list[Any]:
    return [*solvers.scip(models.instance(arguments.minlplib, name), INSTANCE_SECONDS)]


def _instance_peers(arguments: argparse.Namespace, name: str) -> list[Any]:
    """The values and seconds of SCIP and of IPOPT. Each stops once it has solved the instance."""
    model, f, spent = models.instance(arguments.minlplib, name), math.inf, 0.0
    attempts = solvers.ipopt(model, limit=INSTANCE_SECONDS)
    while f > model.goal and spent + (attempt := next(attempts)).seconds <= INSTANCE_SECONDS:
        f, spent = min(f, attempt.f), spent + attempt.seconds
    return [*solvers.scip(model, INSTANCE_SECONDS), f, spent]


CASES: list[cases.Case] = [_swing_up, _growth, _circles, _atoms, _portfolio, _instance, _instance_scip, _instance_peers]


def trajectory(arguments: argparse.Namespace) -> list[Table]:
    """The cart-pole's swing-up, with 5 variables and 4 equalities a knot."""
    header = ["knots", "feasible", "solved", "s", "solved with a target", "s", "IPOPT s", "ratio", "compile s"]
    note = f"Solved is within 1e-4 of the reference. IPOPT starts from random points until {RUNS} have solved it."
    return [Table(f"A default call of {RUNS} runs", header, cases.rows(arguments, _swing_up, [50, 200]), note)]


def growth(arguments: argparse.Namespace) -> list[Table]:
    """The same with ten times the knots."""
    header = ["knots", "objective", "s", "iterations", "ms each", "program MB", "peak MB", "compile s", "IPOPT", "s"]
    note = "All of the call's time is put down to its iterations. IPOPT's is the best of three random starts."
    return [Table("One run that stops by itself", header, cases.rows(arguments, _growth, [200, 2_000]), note)]


def packing(arguments: argparse.Namespace) -> list[Table]:
    """Circles in a square."""
    header = ["circles", "IPOPT's best", "s", "our best", "runs there", "s", "compile s"]
    note = f"IPOPT has {STARTS:,} random starts, and our {RUNS} runs their time at most. There is {-PACKING} or more."
    return [Table("The sum of the radii", header, cases.rows(arguments, _circles, [26]), note)]


def cluster(arguments: argparse.Namespace) -> list[Table]:
    """A Lennard-Jones cluster."""
    header = ["atoms", "ours", "basinhopping", "our median", "its median", "compile s"]
    note = f"Each try is one run, given up after {PATIENCE:.0f} s. The record counts as reached within 1e-4."
    return [Table("Seconds to the record", header, cases.rows(arguments, _atoms, [38]), note)]


def portfolio(arguments: argparse.Namespace) -> list[Table]:
    """The 8 assets of least variance, with a switch and a weight for each."""
    header = ["assets", "feasible", "at the optimum", "s", "the first there, s", "SCIP s", "ratio", "compile s"]
    note = f"At the optimum is within {PROVEN:g} of the one that SCIP proved. The first run there is found by making "
    note += "the same call with time limits that grow by half. SCIP stops once it is within 1e-4, without its proof."
    rows = cases.rows(arguments, _portfolio, [50, 100])
    return [Table(f"A default call of {RUNS} runs", [*header, "ratio with it"], rows, note)]


def _library(ours: list[list[Any]], peers: dict[str, list[float]], remark: str) -> list[Table]:
    """What each solver found on some of MINLPLib's instances."""
    goals, found, summary, missed = (
        np.array([row[3] for row in ours]),
        {"ours": [row[4] for row in ours]} | peers,
        [],
        [],
    )
    for solver, values in found.items():
        summary.append([solver, int(np.sum(np.less(values, np.inf))), int(np.sum(values <= goals))])
    for (name, n, best, goal, *_), *values in zip(ours, *found.values()):
        if max(values) > goal:
            cells = ("solved" if f <= goal else rounded(f, 6) if f < math.inf else "infeasible" for f in values)
            missed.append([name, n, rounded(best, 6), *cells])
    search, compiling = (statistics.median(row[i] for row in ours) for i in (5, 6))
    note = f"Bounds as given, constraints to 1e-6, and {INSTANCE_SECONDS:.0f} s each. Solved is within 1e-4 of the "
    note += f"best known value. We make {INSTANCE_RUNS} runs with no target: in the median {search:.1f} s of search, "
    note += f"after {compiling:.1f} s of compiling. {remark} A maximum is negated."
    return [
        Table(f"{len(ours)} instances", ["solver", "feasible", "solved"], summary, note),
        Table("Those that any solver missed", ["instance", "variables", "best known", *found], missed),
    ]


def minlplib(arguments: argparse.Namespace) -> list[Table]:
    """MINLPLib's continuous instances."""
    ours, theirs = (
        cases.rows(arguments, case_fn, models.names(arguments.minlplib, False))
        for case_fn in (_instance, _instance_peers)
    )
    peers = {"SCIP": [row[1] for row in theirs], "IPOPT": [row[3] for row in theirs]}
    return _library(ours, peers, "IPOPT starts again from random points.")


def mixed(arguments: argparse.Namespace) -> list[Table]:
    """MINLPLib's mixed-integer instances."""
    ours, theirs = (
        cases.rows(arguments, case_fn, models.names(arguments.minlplib, True))
        for case_fn in (_instance, _instance_scip)
    )
    remark = f"SCIP stops once it has solved one, in the median after {statistics.median(r[2] for r in theirs):.1f} s."
    return _library(ours, {"SCIP": [row[1] for row in theirs]}, remark)


def main() -> None:
    """Read the command line, and run."""
    parser, instances = common.parser(__doc__), cases.SHARED / "benchmarks" / "minlplib.json"
    parser.add_argument("--minlplib", type=Path, default=instances, help="the instances")
    cases.main(parser, [trajectory, growth, packing, cluster, minlplib, portfolio, mixed], CASES)


if __name__ == "__main__":
    main()
