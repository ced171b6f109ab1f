"""Run benchmark problems, and keep each one's record as it ends."""

from __future__ import annotations

import json
import platform
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .. import __version__, problems
from ..api.arguments import prepare
from ..api.minimize import minimize
from ..io.files import decode_text, write_atomically
from ..io.formats import plain
from ..problems._benchmark import Benchmark
from ..runtime import machine
from . import rules

FORMAT, VERSION = "tabcpso-jax bench", 1
SUITES = ("cec2006", "cec2017", "engineering")
CURVE_POINTS = 24


def resolve(names: Iterable[str], dim: int | None, generated: bool) -> list[Benchmark]:
    """The problems that these suites and names stand for. All are loaded first, so a mistake shows at once."""
    wanted = [one for name in names for one in (problems.names(name.lower()) if name.lower() in SUITES else [name])]
    scalable = {name.lower() for name in problems.names("cec2017")}
    mixed = any(name.lower() in scalable for name in wanted)
    found = [
        problems.get(name, dim if name.lower() in scalable or not mixed else None, generated=generated)
        for name in wanted
    ]
    for name in [problem.name for problem in found if problem.suite == "fronts"][:1]:
        raise ValueError(f"{name} has several objectives, and bench compares runs by one. Give it to tabc.pareto.")
    return list({problem.name: problem for problem in found}.values())


def hardware() -> dict[str, Any]:
    """What this machine is."""
    processor, info = platform.processor() or platform.machine(), Path("/proc/cpuinfo")
    if info.is_file():
        processor = next(
            (line.split(":", 1)[1].strip() for line in info.read_text().splitlines() if "model name" in line), processor
        )
    return {
        "processor": processor,
        "cores": machine.cores(),
        "devices": [device.device_kind for device in jax.devices()],
    }


def versions() -> dict[str, str]:
    """What this software is."""
    return {
        "tabcpso-jax": __version__,
        "jax": jax.__version__,
        "numpy": np.__version__,
        "python": platform.python_version(),
    }


def settings(problem: Benchmark, options: dict[str, Any], stop_at_success: bool) -> dict[str, Any]:
    """The options of a benchmark as they are recorded, checked and with the suite's budget filled in."""
    read = prepare(problem, None, {"max_evals": problem.budget} | options)[1]
    name = type(read.method).__name__.lower()
    return {
        "method": name,
        **vars(read.method),
        "runs": len(read.seeds),
        "seed": read.seeds[0],
        "max_evals": None if read.self_stop else read.budget,
        "dtype": read.dtype.name,
        "stop_at_success": stop_at_success,
    }


def summarise(fun: np.ndarray, violation: np.ndarray, goal: float | None) -> dict[str, Any]:
    """The usual statistics. They cover the feasible runs alone."""
    feasible = fun[(violation == 0) & np.isfinite(fun)]
    summary: dict[str, Any] = {
        "runs": len(fun),
        "feasible": len(feasible),
        "successes": None if goal is None else int(np.sum(feasible <= goal)),
    }
    for name, statistic in (("best", np.min), ("median", np.median), ("mean", np.mean), ("worst", np.max)):
        summary[name] = float(statistic(feasible)) if feasible.size else None
    return summary | {"std": float(np.std(feasible, ddof=1)) if feasible.size > 1 else None}


def measure(problem: Benchmark, options: dict[str, Any], label: str, stop_at_success: bool = False) -> dict[str, Any]:
    """One problem's record.

    Unless they `stop_at_success`, the runs spend their whole budget. They are then repeated with a target,
    which changes only where they stop, to count the evaluations to success. Those of a call with no budget are
    read from its history.
    """
    recorded, goal = settings(problem, options, stop_at_success), rules.goal(problem.suite, problem.f_best)
    defaults: dict[str, Any] = {"max_evals": problem.budget, "target": goal if stop_at_success else None}
    options = defaults | options
    result = minimize(problem, **options)
    runs, history, needed = result.runs, result.history, np.full(len(result.runs), np.nan)
    succeeded = np.zeros(len(runs), bool) if goal is None else runs.feasible & (runs.fun <= goal) & (runs.evals > 0)
    timed = result
    if stop_at_success:
        needed[succeeded] = runs.evals[succeeded]
    elif recorded["max_evals"] is None and goal is not None:
        met = (history.violation == 0) & (history.fun <= goal)
        needed[succeeded] = np.where(met, history.evals, np.inf).min(axis=1)[succeeded]
    elif succeeded.any() and result.status != "interrupted":
        # On an accelerator the number of runs is part of the program, so all are repeated there.
        again = succeeded if jax.default_backend() == "cpu" else np.ones(len(runs), bool)
        options.update(runs=None, seed=runs.seed[again], target=goal, progress=False)
        timed = minimize(problem, **options)
        needed[again] = timed.runs.evals
        needed[~succeeded] = np.nan
    if "interrupted" in (result.status, timed.status):
        raise KeyboardInterrupt
    violation = np.where(runs.feasible, 0.0, np.maximum(rules.mean_violation(runs.ineq, runs.eq), np.finfo(float).tiny))
    most = recorded["max_evals"] or max(runs.evals.max(), 1)
    marks = np.unique(np.geomspace(min(100, most), most, CURVE_POINTS).round().astype(int))
    at = np.maximum((history.evals[:, :, None] <= marks).sum(axis=1) - 1, 0)
    curves = np.take_along_axis(np.where(history.violation == 0, history.fun, np.inf), at, 1)
    record = {
        "format": FORMAT,
        "version": VERSION,
        "algorithm": label,
        "problem": problem.name,
        "suite": problem.suite,
        "dim": problem.lower.size,
        "official": problem.official,
        "f_best": problem.f_best,
        **summarise(runs.fun, violation, goal),
        "best_x": result.x,
        "evals_to_success": float(needed[succeeded].mean()) if succeeded.any() else None,
        "compile_seconds": result.diagnostics["seconds"]["compile"],
        "run_seconds": result.diagnostics["seconds"]["search"],
        "options": recorded,
        "versions": versions(),
        "hardware": hardware(),
        "each_run": {
            "seed": runs.seed,
            "fun": runs.fun,
            "violation": violation,
            "evals": runs.evals,
            "evals_to_success": needed,
        },
        "median_curve": {"evals": marks, "fun": np.sort(curves, axis=0)[len(runs) // 2]},
    }
    return dict(plain(record))


def path_of(folder: Path, problem: Benchmark, label: str) -> Path:
    """Where a problem's record goes."""
    dim = f"-{problem.lower.size}D" if problem.suite == "cec2017" else ""
    safe = "".join(letter if letter.isalnum() or letter in "-_=+" else "_" for letter in label)
    return folder / f"{safe}-{problem.name}{dim}{'' if problem.official else '-not-official'}.json"


def save(path: Path, record: dict[str, Any]) -> None:
    """Write a record, one field a line."""
    lines = ",\n".join(f" {json.dumps(name)}: {json.dumps(value)}" for name, value in record.items())
    write_atomically(path, f"{{\n{lines}\n}}\n".encode())


def load(path: Path) -> list[dict[str, Any]]:
    """The records in a file that `--out` or `--json` wrote."""
    try:
        content = json.loads(decode_text(path.read_bytes()))
    except ValueError as error:
        raise ValueError(f"{path} is damaged or cut short ({error}). Delete it, and run that problem again.") from None
    records = content if isinstance(content, list) else [content]
    for record in records:
        if not isinstance(record, dict) or record.get("format") != FORMAT or not isinstance(record.get("version"), int):
            raise ValueError(f"{path} is not a record of `tabcpso bench`.")
        if record["version"] > VERSION:
            raise ValueError(
                f"{path} has format version {record['version']}, from a newer tabcpso-jax. Upgrade to read it."
            )
        for name in {"algorithm", "problem", "dim", "official", "options", "each_run", "median_curve"} - record.keys():
            raise ValueError(f"{path} is damaged: it has no {name!r}. Delete it, and run that problem again.")
    return records


def finished(path: Path, now: dict[str, Any]) -> dict[str, Any] | None:
    """The record that an earlier start left at `path`. One with other options is refused, not overwritten."""
    if not path.exists():
        return None
    record = load(path)[0]
    if differences := [
        f"{name} was {was} and is now {now[name]}"
        for name, was in record["options"].items()
        if now.get(name, was) != was
    ]:
        raise ValueError(f"{path} was made with other options: {'; '.join(differences)}. Give --out another folder.")
    return record
