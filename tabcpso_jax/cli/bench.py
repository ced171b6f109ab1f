"""`tabcpso bench`: run benchmark suites or problems."""

from __future__ import annotations

import argparse
import json
from pathlib import Path
from typing import Any

from ..bench import suite
from ..io.files import check_writable
from . import shared

_COLUMNS = {
    "feasible": 8,
    "success": 7,
    "best": 15,
    "median": 15,
    "mean": 15,
    "worst": 15,
    "std": 8,
    "evals to success": 16,
    "compile s": 9,
    "run s": 6,
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The command's flags."""
    parser.add_argument(
        "names", nargs="+", metavar="NAME", help="cec2006, cec2017, engineering, or a problem such as g06"
    )
    shared.add_search_flags(parser, "bench", "the suite's budget")
    parser.add_argument("--dim", type=shared.count, help="CEC 2017's variables: 10 (the default), 30, 50 or 100")
    parser.add_argument(
        "--generated", action="store_true", help="use generated CEC 2017 instances, which are not official"
    )
    parser.add_argument("--no-budget", action="store_true", help="make default calls, which stop by themselves")
    parser.add_argument("--stop-at-success", action="store_true", help="end a run once it succeeds, which is quicker")
    parser.add_argument(
        "--out", type=Path, metavar="DIR", help="save each problem as it ends, and skip those that are there"
    )
    parser.add_argument("--label", help="the algorithm's name in reports (the method's)")


def _line(name: str, width: int, cells: list[str]) -> str:
    return "  ".join([name.ljust(width), *(cell.rjust(size) for cell, size in zip(cells, _COLUMNS.values()))])


def _cells(record: dict[str, Any]) -> list[str]:
    def shown(name: str, form: str, suffix: str = "") -> str:
        return "-" if record[name] is None else format(record[name], form) + suffix

    counts = [shown(name, "d", f"/{record['runs']}") for name in ("feasible", "successes")]
    values = [shown(name, ".9g") for name in ("best", "median", "mean", "worst")]
    return [
        *counts,
        *values,
        shown("std", ".2g"),
        shown("evals_to_success", ",.0f"),
        shown("compile_seconds", ".1f"),
        shown("run_seconds", ".2f"),
    ]


def run(arguments: argparse.Namespace) -> int:
    """Run each problem, printing and saving as it ends."""
    options, label = shared.search_options(arguments), arguments.label or (arguments.method or "hybrid").lower()
    if arguments.no_budget:
        if "max_evals" in options:
            raise ValueError("--no-budget and --max-evals contradict each other. Give one of them.")
        options["max_evals"] = None
    problems = suite.resolve(arguments.names, arguments.dim, arguments.generated)
    used = [suite.settings(problem, options, arguments.stop_at_success) for problem in problems]
    paths = [arguments.out and suite.path_of(arguments.out, problem, label) for problem in problems]
    if arguments.out:
        arguments.out.mkdir(parents=True, exist_ok=True)
        check_writable(paths[0], "--out")
    records: list[Any] = [path and suite.finished(path, own) for path, own in zip(paths, used)]

    names = [
        p.name + (f" {p.lower.size}D" if p.suite == "cec2017" else "") + ("" if p.official else " (not official)")
        for p in problems
    ]
    width = max(7, *map(len, names))
    if not arguments.json:
        budgets = " or ".join(f"{budget:,}" for budget in sorted({own["max_evals"] for own in used} - {None}))
        length = f"of {budgets} evaluations" if budgets else "that stop by themselves"
        print(f"{label}: {used[0]['runs']} runs {length}. The statistics cover the feasible runs.")
        print(_line("problem", width, list(_COLUMNS)), flush=True)
    for i, problem in enumerate(problems):
        if records[i] is None:
            records[i] = suite.measure(problem, options, label, arguments.stop_at_success)
            if paths[i]:
                suite.save(paths[i], records[i])
        if not arguments.json:
            print(_line(names[i], width, _cells(records[i])), flush=True)
    if arguments.json:
        print(json.dumps(records, indent=1))
    return shared.SOLVED
