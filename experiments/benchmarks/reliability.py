"""How often the default method succeeds, and at what cost. Name some parts, or none for all."""

from __future__ import annotations

import argparse
from collections import Counter
from typing import Any

import numpy as np

import tabcpso_jax as tabc
from experiments.paper import tables as paper
from experiments.support import common, made
from experiments.support.bundle import bundled_in_groups
from experiments.support.memory import peak_megabytes
from experiments.support.records import Job, collect
from tabcpso_jax.bench import entries, report, rules
from tabcpso_jax.bench.tables import Table, rounded

TIE = 1e-7


def _geometric_mean(values: Any) -> int:
    return round(float(np.exp(np.mean(np.log(values)))))


def suites(arguments: argparse.Namespace) -> list[Table]:
    """CEC 2006 with and without a budget, g22, and the engineering problems."""
    winner = {
        e.case.name: e.stats.get("success_performance", 0)
        for e in entries.read([arguments.published / "cec2006_competition.csv"])
        if e.algorithm == "epsilon-DE"
    }
    rows = []
    for record in collect([Job("hybrid", name) for name in common.THE_22], arguments.work):
        problem = tabc.problems.get(record["problem"])
        unseen = tabc.minimize(problem, seed=1000, runs=100, max_evals=100_000, target=common.goal(problem)).runs
        default = tabc.minimize(problem).runs
        performance = round(entries.from_record(record).stats["success_performance"])
        good = int(np.sum(default.feasible & (default.fun <= common.goal(problem))))
        rows.append(
            [
                problem.name,
                record["successes"],
                performance,
                round(winner[problem.name]),
                int(np.sum(unseen.status == "target")),
                good,
                round(default.evals.mean()),
            ]
        )
    columns = list(zip(*rows))
    rows.append(
        [
            "all",
            sum(columns[1]),
            _geometric_mean(columns[2]),
            _geometric_mean(columns[3]),
            sum(columns[4]),
            sum(columns[5]),
            round(np.median(columns[6])),
        ]
    )
    header = [
        "problem",
        "successes of 30",
        "evaluations to success",
        "epsilon-DE's",
        "successes of 100 more seeds",
        "default call: successes of 30",
        "its evaluations",
    ]
    note = (
        "The last row has sums, geometric means, and the median of the default call's evaluations. "
        "epsilon-DE's figures are Takahama and Sakai's (CEC 2006)."
    )
    jobs = [
        Job("hybrid-500k", "g22", options=(("max_evals", 500_000),)),
        *(Job("hybrid", name) for name in tabc.problems.names("engineering")),
    ]
    others = [
        [
            r["problem"],
            r["options"]["max_evals"],
            r["successes"],
            round(r["evals_to_success"] or 0),
            r["worst"],
            r["f_best"],
        ]
        for r in collect(jobs, arguments.work)
    ]
    return [
        Table("CEC 2006, 100,000 evaluations", header, rows, note),
        Table(
            "g22 and the engineering problems",
            ["problem", "budget", "successes of 30", "evaluations to success", "worst", "best known"],
            others,
        ),
    ]


def cec2017(arguments: argparse.Namespace) -> list[Table]:
    """The default on CEC 2017 at 50 variables. `paper/tables.py` has 10 and 30."""
    grid = report.grids(entries.read([arguments.published / "paper_cec2017.csv"]))["cec2017 30D"]
    published, rows = {case: printed for case, printed in grid.items() if case.can_be_feasible}, []
    records = collect([Job("hybrid", case.name, 50) for case in published], arguments.work)
    for record, (case, printed) in zip(records, published.items(), strict=True):
        values = (rounded(record[key], 7) for key in ("best", "median", "mean", "worst", "f_best"))
        rival = paper.best_printed(case, printed)
        rows.append([case.name, record["feasible"], record["successes"], *values, rival.stats["mean"]])
    header = ["problem", "feasible", "successes", "best", "median", "mean", "worst", "optimum", "best printed at 30"]
    note = (
        f"{sum(own['feasible'] for own in records)} of {30 * len(rows)} runs are feasible. A run succeeds, and stops, "
        "within 1e-8 of the optimum, where that is known. The four problems with no feasible point are left out. "
        "We have no published figures at 50 variables, so the last column is the best mean of the paper's seven "
        "algorithms at 30. "
        "It is a yardstick only where the optimum is given, since that does not change with the size."
    )
    return [Table("50 variables: 30 runs of 1,000,000 evaluations", header, rows, note)]


def wide(arguments: argparse.Namespace) -> list[Table]:
    """The wide schedule, run on the CPU."""
    jobs = [Job("hybrid", name, 10, wide=True) for name in tabc.problems.names("cec2017")]
    ours = [entries.from_record(record) for record in collect(jobs, arguments.work / "wide")]
    grids = report.grids(ours + entries.read([arguments.published / "paper_cec2017.csv"]))
    rows = []
    for record in collect([Job("hybrid", name, wide=True) for name in common.THE_22], arguments.work / "wide"):
        problem = tabc.problems.get(record["problem"])
        default = tabc.minimize(problem, method=tabc.Hybrid(wide=True)).runs
        good = int(np.sum(default.feasible & (default.fun <= common.goal(problem))))
        rows.append([problem.name, record["successes"], round(record["evals_to_success"]), good])
    _, successes, evals, by_default = zip(*rows)
    rows.append(["all", sum(successes), _geometric_mean(evals), sum(by_default)])
    header = ["problem", "successes of 30", "evaluations to success", "default call: successes of 30"]
    return [
        Table("CEC 2006, 100,000 evaluations", header, rows, "The last row has sums and a geometric mean."),
        paper.against_the_best("CEC 2017, 10 variables", grids["cec2017 10D"]),
    ]


def special(_: argparse.Namespace) -> list[Table]:
    """Hundreds of variables."""
    problem, best = made.large()
    runs = tabc.minimize(problem, runs=4).runs
    row = [int(runs.feasible.sum()), rounded(float(runs.fun.max() - best), 2), round(runs.evals.mean())]
    title = "500 variables and 10 nonlinear constraints: a default call of 4 runs"
    return [Table(title, ["feasible", "worst error", "evaluations", "peak MB"], [[*row, round(peak_megabytes())]])]


def dispatch(_: argparse.Namespace) -> list[Table]:
    """Kinks with an equality."""
    plants = []
    for seed in [*range(8), *range(100, 108)]:
        problem, best = made.dispatch(seed)
        runs = tabc.minimize(problem, max_evals=100_000).runs
        reached = int(np.sum(runs.feasible & (runs.fun <= best * (1 + 1e-6))))
        plants.append([seed, best, reached, rounded(float(runs.fun.max() / best - 1), 2)])
    header = ["plant", "optimum", "within 1e-6, of 30", "worst error"]
    note = "Plants 0 to 7 were used in developing the method, and the others were not."
    return [Table("Ten generators with valve points, 100,000 evaluations", header, plants, note)]


def disguise(_: argparse.Namespace) -> list[Table]:
    """CEC 2006 with the variables shuffled, mirrored and rescaled, and the objective and inequalities rescaled."""
    rows = []
    for problem, padded in bundled_in_groups(common.THE_22):
        found = []
        for seed in range(6):
            hidden, factor = made.disguised(padded, seed)
            found.append(
                tabc.minimize(
                    hidden, runs=5, seed=5 * seed, max_evals=100_000, target=factor * common.goal(problem)
                ).runs
            )
        rows.append(
            [
                problem.name,
                sum(int(np.sum(runs.status == "target")) for runs in found),
                round(np.mean([runs.evals for runs in found])),
            ]
        )
    note = (
        f"{sum(row[1] for row in rows)} of {30 * len(rows)} succeed. Five runs under each of six disguises, with "
        "factors from 1e-6 to 1e6. The problems are padded to share compiles, and Jacobians are charged for that."
    )
    return [Table("In disguise", ["problem", "successes of 30", "evaluations"], sorted(rows), note)]


def single(_: argparse.Namespace) -> list[Table]:
    """float32, with its finish in float64, on CEC 2006."""
    rows: list[list[Any]] = []
    for problem, padded in bundled_in_groups(common.THE_22):
        result = tabc.minimize(padded, dtype="float32", max_evals=100_000)
        fun, ineq, eq = problem.evaluate(result.x[: problem.lower.size])
        honest = result.feasible == bool(np.all(ineq <= 0) and np.all(np.abs(eq) <= problem.eq_tol))
        rows.append(
            [
                problem.name,
                int(result.runs.feasible.sum()),
                rounded(float((fun - problem.f_best) / abs(problem.f_best)), 2),
                result.feasible and honest,
            ]
        )
    note = (
        f"The best run is feasible and within 1e-6 on {sum(row[2] <= 1e-6 and row[3] for row in rows)} of "
        f"{len(rows)}. The problems are padded to share compiles."
    )
    return [
        Table(
            "float32, 100,000 evaluations",
            ["problem", "feasible of 30", "best run's relative error", "feasible in float64"],
            sorted(rows),
            note,
        )
    ]


def _median_run(fun: Any, violation: Any) -> tuple[float, float]:
    """Its mean violation and its objective."""
    median = rules.order(np.array(fun, float), np.array(violation, float))[len(fun) // 2]
    return float(violation[median]), float(fun[median])


def rdex(arguments: argparse.Namespace) -> list[Table]:
    """CEC 2017 at 30 variables, beside the winner of the constrained competition of 2025."""
    theirs = np.genfromtxt(arguments.published / "rdex_cec2017_30d.csv", None, delimiter=",", names=True)
    rows = []
    for record in collect([Job("hybrid", str(name), 30) for name in np.unique(theirs["problem"])], arguments.work):
        own, rival = record["each_run"], theirs[theirs["problem"] == record["problem"]]
        ours, other = _median_run(own["fun"], own["violation"]), _median_run(rival["f"], rival["violation"])
        a, b = (side[not (ours[0] or other[0])] for side in (ours, other))
        tie = abs(a - b) <= TIE * max(abs(b), 1) and bool(ours[0]) == bool(other[0])
        cells = (f"violation {violation:.9g}" if violation else f"{fun:.9g}" for violation, fun in (ours, other))
        rows.append([record["problem"], *cells, "ties" if tie else "wins" if a < b else "loses"])
    counts = Counter(row[-1] for row in rows)
    note = (
        f"The default wins on {counts['wins']}, ties on {counts['ties']} and loses on {counts['loses']}. Feasible runs "
        f"are compared by objective, and others by mean violation; values within {TIE:g} of their size, or of 1, tie. "
        "Ours are 30 runs, which stop within 1e-8 of a best known value, and use derivatives at one evaluation a "
        "variable. RDEx's are five runs of its own program (Tao and others, arXiv:2603.27090), which uses none. "
        "C09, C15 and C24 are left out, since its copy of them gives other values."
    )
    return [Table("The median run, of 600,000 evaluations", ["problem", "ours", "RDEx", ""], rows, note)]


def main() -> None:
    """Run the parts that were named."""
    parts = special, dispatch, suites, cec2017, rdex, wide, disguise, single
    arguments = common.parse_parts(common.parser(__doc__), parts)
    common.begin(arguments)
    common.run_parts(arguments)


if __name__ == "__main__":
    main()
