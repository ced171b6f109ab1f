"""Redo the paper's experiments, for its method and for the default, beside its printed figures."""

from __future__ import annotations

import argparse
from typing import Any

import numpy as np

import tabcpso_jax as tabc
from experiments.support import common
from experiments.support.records import Job, collect
from tabcpso_jax.bench import entries, report, statistics
from tabcpso_jax.bench.tables import Table, rounded
from tabcpso_jax.result import plots

METHODS = ("hybrid", "paper")
PRINTED = "TABC-PSO"


def characteristics(records: list[dict[str, Any]], samples: int) -> Table:
    """Table 1, measured: a constraint is linear if its second differences vanish."""
    rows, rng = [], np.random.default_rng(0)
    for record in records:
        problem = tabc.problems.get(record["problem"])
        x = rng.uniform(problem.lower, problem.upper, (samples, problem.lower.size))
        _, ineq, eq = problem.evaluate(x)
        share = np.mean(np.all(ineq <= 0, axis=1) & np.all(np.abs(eq) <= problem.eq_tol, axis=1))
        ends, middle = (
            np.hstack([ineq, eq])[:40],
            np.array([np.hstack(problem.evaluate(p)[1:]) for p in (x[:20] + x[20:40]) / 2]),
        )
        linear = np.all(np.abs(ends[:20] + ends[20:] - 2 * middle) <= 1e-9 * (1 + np.abs(ends).max(axis=0)), axis=0)
        counts = [int(np.sum(kind == wanted)) for kind in np.split(linear, [ineq.shape[1]]) for wanted in (True, False)]
        _, at_best, _ = problem.evaluate(record["best_x"])
        active = eq.shape[1] + int(np.sum(at_best > -1e-6))
        rows.append([problem.name, problem.lower.size, round(100 * float(share), 4), *counts, active, problem.f_best])
    note = (
        f"The feasible share is of {samples:,} uniform points. Active: the equalities, "
        "and inequalities within 1e-6 at the default method's best point."
    )
    return Table(
        "Table 1: the problems", ["problem", "D", "feasible %", "LI", "NI", "LE", "NE", "active", "f*"], rows, note
    )


def beside_printed(title: str, grid: report.Grid, keys: tuple[str, ...]) -> Table:
    """Both of our methods beside the figures that the paper prints for its own."""
    rows = []
    for case, found in grid.items():
        for name in (PRINTED, "paper", "hybrid"):
            stats = found[name].stats
            counts = [None, None] if name == PRINTED else [stats["feasible"], stats["successes"]]
            values = [rounded(stats.get(key), 3 if key == "std" else 9) for key in keys]
            remark = (
                "flagged" if found[name].flagged else f"violation {stats['violation']:.4g}" if counts[0] == 0 else ""
            )
            rows.append([case.name, "printed" if name == PRINTED else name, *counts, *values, remark])
    note = (
        "Our statistics cover the feasible runs. "
        "A printed row is flagged if its cells contradict each other or the best known value."
    )
    return Table(title, ["problem", "", "feasible", "successes", *keys, ""], rows, note)


def best_printed(case: entries.Case, found: dict[str, entries.Entry]) -> entries.Entry:
    """The best unflagged mean. Of those that are equal, the one with the most digits is the hardest to tie."""
    printed = [entry for entry in found.values() if entry.fun is None and "mean" not in entry.flagged]
    floor = -np.inf if case.f_best is None else case.f_best
    return min(printed, key=lambda entry: (max(entry.stats["mean"], floor), entry.half_unit))


def against_the_best(title: str, grid: report.Grid) -> Table:
    """The default's mean against the best of the seven printed columns."""
    rows = []
    for case, found in grid.items():
        if case.can_be_feasible:
            rival = best_printed(case, found)
            gap = statistics.difference(found["hybrid"], rival, printed=False) or 0.0
            verdict = "ties" if gap == 0 else "beats" if gap > 0 else "loses"
            rows.append(
                [
                    case.name,
                    found["hybrid"].stats["feasible"],
                    found["hybrid"].stats["mean"],
                    rival.stats["mean"],
                    rival.algorithm,
                    verdict,
                ]
            )
    note = f"It ties or beats the best on {sum(row[-1] != 'loses' for row in rows)} of {len(rows)}."
    return Table(title, ["problem", "feasible", "hybrid's mean", "best printed mean", "by", ""], rows, note)


def by_generations(names: list[str], counts: tuple[int, ...], runs: int | None) -> Table:
    """The paper's method for as long as the paper ran it. It names both 1,000 and 1,500 generations."""
    rows, totals = [], np.zeros((len(counts), 2), int)
    for problem in map(tabc.problems.get, names):
        cells = []
        for total, generations in zip(totals, counts):
            found = tabc.minimize(problem, method="paper", runs=runs, max_evals=generations * common.PAPER_POINTS).runs
            fun = np.where(found.feasible, found.fun, np.inf)
            total += (own := [np.sum(fun <= common.goal(problem)), found.feasible.sum()])
            cells.append("{} ({})".format(*own))
        missed = fun[fun > common.goal(problem)]
        rows.append(
            [problem.name, *cells, rounded(float(np.median(missed)), 7) if missed.size else None, problem.f_best]
        )
    rows.append(["all", *("{} ({})".format(*total) for total in totals), None, None])
    header = ["problem", *(f"{count:,} generations" for count in counts), "median miss at the last", "best known"]
    note = "Successes, and in brackets feasible runs. A generation is 200 evaluations: 100 particles under each leader."
    return Table("The paper's method, by the number of generations", header, rows, note)


def figures(arguments: argparse.Namespace) -> None:
    """Figs. 1 and 2, from one run on g24."""
    result = tabc.minimize(tabc.problems.get("g24"), method="paper", runs=1, max_evals=6_000)
    made, panels = plots.figure(2, 1)
    for axes, (name, view) in zip(panels, result.diagnostics["planes"].items()):
        plots.plane(axes, view, name == "stage_2")
    made.savefig(arguments.out / "paper-figures.png", dpi=80)


def main() -> None:
    """Make the runs that are missing, and write the summaries."""
    parser = common.parser(__doc__)
    parser.add_argument(
        "--quick", action="store_true", help="two problems and a small budget, to check that it all works"
    )
    arguments = parser.parse_args()
    if arguments.quick:
        arguments.work = arguments.out = arguments.work / "quick"
    common.begin(arguments)
    options = {"runs": 5, "max_evals": 3_000} if arguments.quick else {}
    names = ["g24"] if arguments.quick else common.THE_22
    scalable = (
        [("C01", 10)]
        if arguments.quick
        else [(name, dim) for dim in (10, 30) for name in tabc.problems.names("cec2017")]
    )
    published = entries.read([arguments.published / "paper_cec2006.csv", arguments.published / "paper_cec2017.csv"])
    jobs = [
        Job(method, name, dim, method, tuple(options.items()))
        for method in METHODS
        for name, dim in [(n, None) for n in names] + scalable
    ]
    records = collect(jobs, arguments.work)
    ours = [entries.from_record(record) for record in records]
    published = [entry for entry in published if any(entry.case == own.case for own in ours)]
    grids, command = report.grids(ours + published), "python -m experiments.paper.tables" + " --quick" * arguments.quick

    def tests(group: str, reference: str, printed: bool) -> list[Table]:
        chosen = [e for e in ours + published if e.case.group == group and (e.fun is None or e.algorithm == reference)]
        return [table for table in report.compare(chosen, reference, printed) if table.title.startswith("Wilcoxon")]

    tables = [characteristics(records[: len(names)], 1_000 if arguments.quick else 1_000_000)]
    tables += [
        beside_printed(
            "Tables 3 and 4: 30 runs of 100,000 evaluations", grids["cec2006"], ("best", "worst", "mean", "std")
        )
    ]
    common.write(
        arguments.out / "paper-cec2006.md",
        "The paper, redone: CEC 2006",
        command,
        [*tables, by_generations(names, (15,) if arguments.quick else (500, 1_000, 1_500), options.get("runs"))],
    )
    for group, numbers in (("cec2017 10D", "6 and 7"), ("cec2017 30D", "8 and 9"))[: 1 if arguments.quick else 2]:
        tables = [
            beside_printed(
                f"Tables {numbers}: 30 runs of 20,000 D evaluations, or to within 1e-8 of the best known value",
                grids[group],
                ("mean", "std"),
            )
        ]
        tables += [against_the_best("The default against the best printed mean", grids[group])]
        tables += [*tests(group, "hybrid", False), *tests(group, "paper", False), *tests(group, PRINTED, True)]
        text = (
            "The Wilcoxon tables redo the paper's Tables 10 and 11: for the default, "
            "for the paper's method as run here, and from the printed means."
        )
        common.write(
            arguments.out / f"paper-{report.slug(group)}.md", f"The paper, redone: {group}", command, tables, text
        )
    figures(arguments)


if __name__ == "__main__":
    main()
