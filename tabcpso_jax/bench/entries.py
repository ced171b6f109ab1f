"""One algorithm's results on one problem, from our records, other people's runs, or published figures."""

from __future__ import annotations

import math
import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..problems import cec2006, cec2017, engineering
from . import csv_input, rules, suite
from .csv_input import Row, Table

_NAMES = {name.lower(): name for name in (*cec2006.NAMES, *cec2017.NAMES, *engineering.NAMES)}
_STATISTICS = {"best": "best", "worst": "worst", "mean": "mean", "median": "median", "sd": "std", "std": "std"}
_STATISTICS |= {name: name for name in ("feasible_rate", "success_rate", "success_performance")} | {
    "feasibility_rate": "feasible_rate"
}
_NUMERIC = {"fun", "violation", "dim", "seed", "evals", "value", *_STATISTICS}


class Case(NamedTuple):
    """A problem at one size."""

    name: str
    dim: int | None  # None where the problem has only one size, or none was given
    official: bool = True

    @staticmethod
    def of(name: str, dim: float | None, official: bool = True) -> Case:
        """The case of a name as someone wrote it: G6 and g06 are the same."""
        name = _NAMES.get(re.sub(r"^([gc])(\d)$", r"\g<1>0\2", name.lower()), name)
        fixed = name in cec2006.NAMES or name in engineering.NAMES
        return Case(name, None if fixed or dim is None else int(dim), official)

    @property
    def suite(self) -> str:
        """Its suite's name, or "other"."""
        return next(
            (
                module.__name__.rpartition(".")[2]
                for module in (cec2006, cec2017, engineering)
                if self.name in module.NAMES
            ),
            "other",
        )

    @property
    def group(self) -> str:
        """The heading under which it is compared."""
        return (
            self.suite + (f" {self.dim}D" if self.dim else "") + ("" if self.official else " (generated, not official)")
        )

    @property
    def f_best(self) -> float | None:
        """The best known value."""
        if self.suite == "cec2017":
            return cec2017.best_known(self.name, self.dim)
        return (
            None
            if self.suite == "other"
            else (cec2006 if self.suite == "cec2006" else engineering).get(self.name).f_best
        )

    @property
    def can_be_feasible(self) -> bool:
        """False for the problems that have no feasible point, or no known one."""
        return self.name not in ("g20", "C17", "C19", "C26", "C28")


@dataclass
class Entry:
    """Statistics, and the runs behind them where those are known."""

    algorithm: str
    case: Case
    stats: dict[str, Any] = field(default_factory=dict)
    fun: np.ndarray | None = None
    violation: np.ndarray | None = None
    evals_to_success: np.ndarray | None = None
    curve: dict[str, list[Any]] | None = None
    half_unit: float = 0.0  # of the last printed digit of a published mean
    flagged: set[str] = field(default_factory=set)  # statistics that cannot be true as printed


Grid = dict[Case, dict[str, Entry]]


def from_runs(
    algorithm: str, case: Case, fun: Any, violation: Any, evals_to_success: Any = None, evals: Any = None
) -> Entry:
    """The entry of these runs. A missing value is None or NaN, and makes its run infeasible."""
    fun, violation = np.array(fun, float), np.array(violation, float)
    violation = np.where(np.isfinite(fun) & ~np.isnan(violation), violation, np.inf)
    goal = rules.goal(case.suite, case.f_best)
    stats = suite.summarise(fun, violation, goal)
    stats |= {"feasible_rate": stats["feasible"] / len(fun), "violation": float(violation.mean())}
    stats["mean_of_all"] = float(np.mean(fun)) if np.isfinite(fun).all() else math.inf
    needed = None
    if goal is not None:
        stats["success_rate"] = stats["successes"] / len(fun)
        if evals_to_success is not None or evals is not None:
            needed = np.where(
                (violation == 0) & (fun <= goal),
                np.array(evals if evals_to_success is None else evals_to_success, float),
                np.nan,
            )
            stats["success_performance"] = rules.success_performance(needed)
    return Entry(algorithm, case, stats, fun, violation, needed)


def from_record(record: dict[str, Any]) -> Entry:
    """The entry of a record of `tabcpso bench`."""
    runs, case = record["each_run"], Case.of(record["problem"], record["dim"], record["official"])
    entry = from_runs(record["algorithm"], case, runs["fun"], runs["violation"], runs["evals_to_success"])
    entry.curve = record["median_curve"]
    return entry


def _groups(table: Table) -> dict[tuple[str, Case], list[Row]]:
    groups, spelling = defaultdict(list), dict[str, str]()
    for row in table.rows:
        for column in ("algorithm", "problem"):
            if not row.cells[column]:
                raise table.fail(row, column, "but every row needs one")
        algorithm, problem = (
            spelling.setdefault(f"{c} {row.cells[c].casefold()}", row.cells[c]) for c in ("algorithm", "problem")
        )
        row.cells["dim"] = re.sub(r"(?<=\d)\s*[dD]$", "", row.cells.get("dim", ""))
        groups[algorithm, Case.of(problem, table.number(row, "dim", whole=True))].append(row)
    return groups


def _runs(table: Table, algorithm: str, case: Case, rows: list[Row]) -> Entry:
    seeds: dict[str, int] = {}
    for row in rows:
        violation = table.number(row, "violation")
        if violation is None and table.number(row, "fun") is not None:
            raise table.fail(row, "violation", "so it is not known whether the run is feasible. Write 0 if it is")
        if violation is not None and violation < 0:
            raise table.fail(row, "violation", "but it cannot be negative. Write 0 for a feasible run")
        if (seed := row.cells.get("seed")) and seeds.setdefault(seed, row.line) != row.line:
            raise table.fail(
                row, "seed", f"as on line {seeds[seed]} for the same algorithm and problem. Remove the repeated run"
            )
    fun, violations, evals = (
        [table.number(row, name, name == "evals") for row in rows] for name in ("fun", "violation", "evals")
    )
    return from_runs(algorithm, case, fun, violations, evals=evals if None not in evals else None)


def _published(table: Table, algorithm: str, case: Case, rows: list[Row]) -> Entry:
    entry = Entry(algorithm, case)
    for row in rows:
        long_form = "statistic" in table.columns
        named = (
            [(row.cells["statistic"].lower().replace(" ", "_"), "value")]
            if long_form
            else [(c, c) for c in table.columns]
        )
        for name, column in named:
            if name not in _STATISTICS or (value := table.number(row, column)) is None or math.isnan(value):
                continue
            if _STATISTICS[name] in entry.stats:
                raise table.fail(
                    row, column, f"but the {name} of {algorithm} on {case.name} was given before. Keep one"
                )
            entry.stats[_STATISTICS[name]] = value
            entry.flagged |= {_STATISTICS[name]} if row.cells.get("flag") else set()
            if name == "mean" and value != 0:
                entry.half_unit = csv_input.half_unit(row.cells.get("as_printed") or row.cells[column])
    return entry


def from_csv(path: Path) -> list[Entry]:
    """The entries of a file of runs, or of published figures."""
    table = Table(path, {"algorithm", "problem"}, _NUMERIC)
    columns = set(table.columns)
    if {"fun", "violation"} <= columns:
        return [_runs(table, *key, rows) for key, rows in _groups(table).items()]
    if "fun" in columns or not ({"statistic", "value"} <= columns or "mean" in columns):
        raise ValueError(
            f"{path} has the columns {', '.join(filter(None, table.columns))}. "
            "Runs need fun and violation (0 if feasible); "
            "published figures need mean, or statistic and value."
        )
    entries = [entry for key, rows in _groups(table).items() if (entry := _published(table, *key, rows)).stats]
    if not entries:
        raise ValueError(f"{path} holds none of the statistics {', '.join(_STATISTICS)}.")
    return entries


def read(paths: Iterable[str | Path]) -> list[Entry]:
    """The entries of folders and files. An algorithm that has one problem twice is told apart by its source."""
    sources: dict[Path, list[Entry]] = {}
    for path in dict.fromkeys(map(Path, paths)):
        if not path.exists():
            raise FileNotFoundError(f"{path} does not exist. Give folders of `tabcpso bench --out`, or CSV files.")
        files = sorted(path.glob("*.json")) or sorted(path.glob("*.[cC][sS][vV]")) if path.is_dir() else [path]
        if not files:
            raise ValueError(f"{path} holds no results: no .json file of `tabcpso bench --out`, and no .csv file.")
        sources[path] = [
            entry
            for file in files
            for entry in (map(from_record, suite.load(file)) if file.suffix.lower() == ".json" else from_csv(file))
        ]
    entries = [entry for found in sources.values() for entry in found]
    for entry in entries:
        dims = {other.case.dim for other in entries if other.case.name == entry.case.name} - {None}
        if entry.case.dim is None and len(dims) > 1:
            raise ValueError(
                f"{entry.algorithm} gives no dim for {entry.case.name}, "
                f"which others ran at {sorted(map(str, dims))}. Add a dim column."
            )
        if entry.case.dim is None and dims:
            entry.case = entry.case._replace(dim=dims.pop())
            if entry.fun is not None:
                entry.stats = from_runs(entry.algorithm, entry.case, entry.fun, entry.violation).stats
    seen, twice = set(), set()
    for entry in entries:
        twice |= {entry.algorithm} if (entry.algorithm, entry.case) in seen else set()
        seen.add((entry.algorithm, entry.case))
    short = len({path.stem for path in sources}) == len(sources)
    for path, found in sources.items():
        if len({(entry.algorithm, entry.case) for entry in found}) < len(found):
            raise ValueError(
                f"{path} has two results of one algorithm on one problem. Keep one of them, or give them other labels."
            )
        for entry in found:
            entry.algorithm += f" ({path.stem if short else path})" if entry.algorithm in twice else ""
    return entries
