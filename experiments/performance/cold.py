"""CPU seconds from the start of a process, with an empty cache, beside IPOPT and SCIP. It needs the extra `peers`.

Each case has a process and a core of its own. Run it from an installed or byte-compiled copy, as a user would.
"""

from __future__ import annotations

import argparse
import math
import os
import runpy
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

import tabcpso_jax as tabc
from experiments.support import cases, common, models, solvers
from tabcpso_jax.bench.tables import Table, rounded
from tabcpso_jax.core.incumbent import BEST
from tabcpso_jax.result.plots import figure
from tabcpso_jax.runtime import progress

LIMIT, MARKS = 60.0, (3, 10, 30, 60)  # Seconds.
JOBS = ("spring", "exponentials", "mpc", "pool", "lots", "truss", "risk")
_FLOOR = "import time, jax; jax.jit(lambda x: x + 1)(1.0); print(time.process_time())"


def _floor(_: argparse.Namespace, __: str) -> list[Any]:
    return [float(subprocess.run([sys.executable, "-c", _FLOOR], check=True, capture_output=True).stdout)]


def _ours(arguments: argparse.Namespace, name: str) -> list[Any]:
    """A default call, stopped as by Ctrl-C when its progress bar would first show the goal. The recheck is timed."""
    model = models.instance(arguments.minlplib, name)

    def watch(_: Any, search: Any, __: Any) -> None:
        best = search.outcome(stages=False).incumbent
        if np.any((best.rank[:, BEST, 0] == 0) & (best.y[:, BEST, 0] <= model.goal)):
            raise KeyboardInterrupt

    with tempfile.TemporaryDirectory() as cache, mock.patch.object(progress.Bar, "update", watch):
        os.environ["TABCPSO_CACHE"] = cache
        result = tabc.minimize(model.problem, max_time=LIMIT - time.process_time())
    return [time.process_time() if result.feasible and result.fun <= model.goal else math.inf, result.status]


def _ipopt(arguments: argparse.Namespace, name: str) -> list[Any]:
    model, began = models.instance(arguments.minlplib, name), time.process_time()
    attempts = solvers.ipopt(model, limit=LIMIT)
    while (f := next(attempts).f) > model.goal and time.process_time() - began < LIMIT:
        pass
    return [time.process_time() - began if f <= model.goal else math.inf]


def _scip(arguments: argparse.Namespace, name: str) -> list[Any]:
    model, began = models.instance(arguments.minlplib, name), time.process_time()
    return [time.process_time() - began if solvers.scip(model, LIMIT).f <= model.goal else math.inf]


def _job(arguments: argparse.Namespace, name: str) -> list[Any]:
    """A default call until it has returned and been printed; and the same again."""
    with tempfile.TemporaryDirectory() as cache:
        os.environ["TABCPSO_CACHE"] = cache
        if name == "spring":
            problem, best = (
                runpy.run_path(str(common.ROOT / "docs" / "examples" / "spring.py"))["problem"],
                0.01266523279,
            )
        else:
            everyday = models.module_at(arguments.everyday)
            problem, best = getattr(everyday, f"job_{name}")(), everyday.BEST[name]
        str(result := tabc.minimize(problem))
        cold = time.process_time()
        str(tabc.minimize(problem))
    right = result.success and abs(result.fun - best) <= 1e-6 * abs(best)
    return [cold, time.process_time() - cold, bool(right), result.proven]


CASES: list[cases.Case] = [_floor, _ours, _ipopt, _scip, _job]


def _t(arguments: argparse.Namespace) -> float:
    return float(np.median([row[1] for row in cases.rows(arguments, _floor, range(8))]))


def _race(arguments: argparse.Namespace, with_integers: bool) -> dict[str, np.ndarray]:
    """Each solver's seconds on each instance."""
    names, (peer, peer_fn) = (
        models.names(arguments.minlplib, with_integers),
        ("SCIP", _scip) if with_integers else ("IPOPT", _ipopt),
    )
    return {
        who: np.array([row[1] for row in cases.rows(arguments, case_fn, names)])
        for who, case_fn in (("ours", _ours), (peer, peer_fn))
    }


def _library(arguments: argparse.Namespace, with_integers: bool) -> list[Table]:
    t, found, names = _t(arguments), _race(arguments, with_integers), models.names(arguments.minlplib, with_integers)
    rows = [
        [who, rounded(np.median(own), 3), rounded(np.median(own) / t, 2), *(int(np.sum(own <= mark)) for mark in MARKS)]
        for who, own in found.items()
    ]
    note = (
        "Seconds until the first point within 1e-4 of the best known value, with constraints to 1e-6. "
        f"T is {t:.2f} s: a process that imports JAX and compiles x + 1. Ours is a default call, with Python, the "
        "imports, any compiling and the recheck. The peer's time covers its import, building its model and its "
        "search, but not Python's start. IPOPT starts again from random points."
    )
    slow = [
        [name, *(rounded(each, 3) if each <= LIMIT else "never" for each in seconds)]
        for name, *seconds in zip(names, *found.values())
        if max(seconds) > MARKS[1]
    ]
    return [
        Table(
            f"{len(names)} instances",
            ["solver", "median s", "in T", *(f"solved in {mark} s" for mark in MARKS)],
            rows,
            note,
        ),
        Table(f"Those that took either over {MARKS[1]} s", ["instance", *found], slow),
    ]


def continuous(arguments: argparse.Namespace) -> list[Table]:
    """MINLPLib's continuous instances."""
    return _library(arguments, False)


def mixed(arguments: argparse.Namespace) -> list[Table]:
    """Its mixed-integer ones, and the picture of both halves."""
    made, panels = figure(2, 1)
    for axes, title, with_integers in zip(panels, ("Continuous", "Mixed-integer"), (False, True)):
        for who, seconds in _race(arguments, with_integers).items():
            solved = np.sort(seconds[seconds <= LIMIT])
            shares = 100 * np.r_[0 : solved.size + 1, solved.size] / seconds.size
            axes.step(np.r_[0.01, solved, LIMIT], shares, where="post", label=who.replace("ours", "tabcpso-jax"))
        axes.set(xscale="log", xlim=(0.1, LIMIT), ylim=(0, 100), title=f"MINLPLib: {title.lower()}")
        axes.set(xlabel="CPU seconds from a cold start", ylabel="models solved, %")
        axes.set_xticks([0.1, 0.3, 1, *MARKS], ["0.1", "0.3", "1", *map(str, MARKS)])
        axes.legend(loc="lower right")
    made.savefig(arguments.out / "cold.png", dpi=80)
    return _library(arguments, True)


def everyday(arguments: argparse.Namespace) -> list[Table]:
    """The README's spring, and an engineer's jobs."""
    t = _t(arguments)
    rows = [
        [name, rounded(cold, 3), rounded(cold / t, 2), rounded(warm, 3), *("yes" if flag else "no" for flag in flags)]
        for name, cold, warm, *flags in cases.rows(arguments, _job, JOBS)
    ]
    note = f"A default call, until its result has been printed. T is {t:.2f} s. Right is within 1e-6 of the reference."
    return [Table("Everyday jobs", ["job", "cold s", "in T", "warm s", "right", "proven"], rows, note)]


def main() -> None:
    """Read the command line, and run."""
    parser = common.parser(__doc__)
    parser.add_argument(
        "--minlplib", type=Path, default=cases.SHARED / "benchmarks" / "minlplib.json", help="the instances"
    )
    parser.add_argument("--everyday", type=Path, default=cases.SHARED / "everyday.py", help="the jobs")
    cases.main(parser, [everyday, continuous, mixed], CASES)


if __name__ == "__main__":
    main()
