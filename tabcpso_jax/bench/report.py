"""Compare algorithms: the paper's tables, the competitions' measures and ranks, and the tests."""

from __future__ import annotations

import re
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from ..io.files import write_atomically
from . import rules, statistics
from .entries import Entry, Grid
from .tables import Table, rounded

FORMATS = ("md", "csv", "tex", "png")


def grids(entries: list[Entry]) -> dict[str, Grid]:
    """The entries by group, problem and algorithm. The algorithms keep the order in which they first came."""
    found: dict[str, Grid] = defaultdict(lambda: defaultdict(dict))
    for entry in sorted(entries, key=lambda entry: (entry.case.suite, entry.case.dim or 0, entry.case.name)):
        found[entry.case.group][entry.case][entry.algorithm] = entry
    return found


def _results(group: str, grid: Grid) -> Table:
    rows: list[list[Any]] = []
    for case, entries in grid.items():
        for name, entry in entries.items():
            stats, rate = entry.stats, entry.stats.get("feasible_rate")
            remarks = [f"flagged: {', '.join(sorted(entry.flagged))}"] if entry.flagged else []
            if entry.fun is not None and rate != 1:
                remarks.append(
                    f"{'feasible runs only' if rate else 'infeasible'}; mean violation {stats['violation']:.4g}"
                )
            elif entry.fun is None and (not case.can_be_feasible or (rate is not None and rate < 1)):
                remarks.append("as printed, over infeasible runs too")
            feasible = (
                f"{stats['feasible']}/{stats['runs']}"
                if entry.fun is not None
                else "not given"
                if rate is None
                else f"{rate:.0%}"
            )
            values = [stats.get(key) for key in ("best", "worst", "mean")]
            rows.append([case.name, name, feasible, *values, rounded(stats.get("std"), 3), "; ".join(remarks)])
    header = ["problem", "algorithm", "feasible", "best", "worst", "mean", "std", "remark"]
    note = (
        "Statistics of runs cover the feasible ones alone. "
        "A published mean with no feasibility rate may include infeasible runs."
    )
    return Table(f"Results: {group}", header, rows, note)


def _measures(group: str, grid: Grid) -> Table:
    rows = [
        [
            case.name,
            name,
            rounded(e.stats.get("feasible_rate"), 3),
            rounded(e.stats["success_rate"], 3),
            rounded(e.stats.get("success_performance"), 6),
        ]
        for case, entries in grid.items()
        for name, e in entries.items()
        if "success_rate" in e.stats
    ]
    note = "Success performance is the successful runs' mean evaluations over the success rate."
    return Table(
        f"Success: {group}",
        ["problem", "algorithm", "feasible rate", "success rate", "success performance"],
        rows,
        note,
    )


def _ranks(group: str, grid: Grid, names: list[str]) -> Table:
    names = [
        name for name in names if any(name in entries and entries[name].fun is not None for entries in grid.values())
    ]
    blocks: list[list[Any]] = [
        [entries[name] for name in names]
        for entries in grid.values()
        if all(n in entries and entries[n].fun is not None for n in names)
    ]
    rows: list[list[Any]] = []
    if len(names) > 1 and blocks:
        by_mean = np.sum(
            [
                rules.ranks(
                    [rules.key_by_mean(*(e.stats[k] for k in ("feasible_rate", "violation", "mean_of_all"))) for e in b]
                )
                for b in blocks
            ],
            axis=0,
        )
        by_median = np.sum([rules.ranks([rules.key_by_median(e.fun, e.violation) for e in b]) for b in blocks], axis=0)
        rows = sorted(
            ([name, int(a), int(b), int(a + b)] for name, a, b in zip(names, by_mean, by_median)),
            key=lambda row: row[3],
        )
    note = f"CEC 2017's rules, summed over the {len(blocks)} problems that all have runs for. Lowest wins."
    return Table(f"Competition ranks: {group}", ["algorithm", "by mean", "by median run", "total"], rows, note)


def signed_ranks(grid: Grid, first: str, other: str, printed: bool) -> statistics.Wilcoxon | None:
    """Wilcoxon's test of two algorithms over a group's problems, or None if they share none."""
    gaps = [
        statistics.difference(found[first], found[other], printed)
        for found in grid.values()
        if {first, other} <= found.keys()
    ]
    known = [gap for gap in gaps if gap is not None]
    return statistics.wilcoxon(known) if known else None


def _rule(printed: bool) -> str:
    if printed:
        return "Means as given, on all problems; only equal means tie."
    return (
        "Flagged means and problems with no feasible point are left out; means tie within the printed digits or 1e-8."
    )


def _wilcoxon(group: str, grid: Grid, names: list[str], first: str, printed: bool) -> Table:
    tests = {name: test for name in names if name != first and (test := signed_ranks(grid, first, name, printed))}
    corrected = statistics.holm([test.p for test in tests.values()])
    rows = [[name, *test[:5], rounded(test.p, 4), rounded(p, 4)] for (name, test), p in zip(tests.items(), corrected)]
    note = (
        f"R+ is in favour of {first}. Two-sided, ties dropped, normal approximation. "
        f"{_rule(printed)} More infeasible runs lose."
    )
    return Table(
        f"Wilcoxon, {first} against each: {group}",
        ["versus", "wins", "ties", "losses", "R+", "R-", "p", "p (Holm)"],
        rows,
        note,
    )


def _friedman(group: str, grid: Grid, names: list[str], printed: bool) -> Table:
    names = [
        name
        for name in names
        if any(
            name in found and (found[name].fun is not None or "mean" in found[name].stats) for found in grid.values()
        )
    ]
    blocks = [
        [found[name] for name in names] for found in grid.values() if set(names) <= found.keys() and len(names) > 1
    ]
    ranks, p, count = statistics.friedman(blocks, printed)
    rows = [[names[i], round(float(ranks[i]), 3)] for i in np.argsort(ranks, kind="stable")]
    note = (
        f"Over the {count} problems that all share" + (f"; p = {p:.3g}. " if p is not None else ". ") + _rule(printed)
    )
    return Table(f"Friedman ranks: {group}", ["algorithm", "mean rank"], rows, note)


def compare(entries: list[Entry], reference: str | None = None, printed: bool | None = None) -> list[Table]:
    """All the tables.

    Args:
        entries: What to compare.
        reference: The algorithm that is tested against each other one. By default the first that has runs;
            among published figures alone, the last, where papers put their own.
        printed: Take the means as they are given. By default, only if all of them are published figures.
    """
    everyone = list(dict.fromkeys(entry.algorithm for entry in entries))
    if reference is not None:
        if not (matches := [name for name in everyone if name.casefold() == reference.casefold()]):
            raise ValueError(f"The reference is {reference!r}, but the algorithms are {', '.join(everyone)}.")
        reference = reference if reference in matches else matches[0]
    tables = []
    for group, grid in grids(entries).items():
        names = [name for name in everyone if any(name in found for found in grid.values())]
        ran = [name for name in names if any(name in found and found[name].fun is not None for found in grid.values())]
        first = reference if reference in names else ran[0] if ran else names[-1]
        plain = not ran if printed is None else printed
        tables += [_results(group, grid), _measures(group, grid), _ranks(group, grid, names)]
        tables += [_wilcoxon(group, grid, names, first, plain), _friedman(group, grid, names, plain)]
    return [table for table in tables if table.rows]


def slug(title: str) -> str:
    """A file's name for a title."""
    return re.sub(r"[^a-z0-9]+", "-", title.lower()).strip("-")[:120]


def write(folder: Path, entries: list[Entry], tables: list[Table], formats: list[str]) -> None:
    """Write the report's files."""
    folder.mkdir(parents=True, exist_ok=True)
    if "md" in formats:
        write_atomically(
            folder / "report.md", ("# Report\n\n" + "\n\n".join(table.markdown() for table in tables) + "\n").encode()
        )
    if "tex" in formats:
        write_atomically(folder / "report.tex", ("\n\n".join(table.latex() for table in tables) + "\n").encode())
    for table in tables if "csv" in formats else ():
        write_atomically(folder / f"{slug(table.title)}.csv", table.csv())
    if "png" in formats:
        from . import figures

        for group, grid in grids(entries).items():
            figures.convergence(grid, group, folder / f"convergence-{slug(group)}.png")
            figures.runtimes(grid, group, folder / f"runtimes-{slug(group)}.png")
