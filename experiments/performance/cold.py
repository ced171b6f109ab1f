"""CPU seconds from the start of a process, with an empty cache, beside IPOPT and SCIP. It needs the extra `peers`.

Each case has a process and a core of its own. Run it from an installed or byte-compiled copy, as a user would.
"""

from __future__ import annotations

import argparse
import dataclasses
import math
import os
import re
import runpy
import shutil
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np

import tabcpso_jax as tabc
from experiments.support import cases, common, models, race, solvers
from tabcpso_jax.bench.tables import Table, rounded
from tabcpso_jax.result.plots import figure

LIMIT, MARKS = 60.0, (3, 10, 30, 60)  # Seconds.
JOBS = ("spring", "exponentials", "mpc", "pool", "lots", "truss", "risk")


def _ours(arguments: argparse.Namespace, name: str) -> list[Any]:
    model = models.instance(arguments.minlplib, name, arguments.nl)
    return race.until(model.problem, model.goal, LIMIT)


def _ipopt(arguments: argparse.Namespace, name: str) -> list[Any]:
    model, began = models.instance(arguments.minlplib, name), time.process_time()
    attempts = solvers.ipopt(model, limit=LIMIT)
    while (f := next(attempts).f) > model.goal and time.process_time() - began < LIMIT:
        pass
    return [time.process_time() - began if f <= model.goal else math.inf]


def _scip(arguments: argparse.Namespace, name: str) -> list[Any]:
    model, began = models.instance(arguments.minlplib, name), time.process_time()
    return [time.process_time() - began if solvers.scip(model, LIMIT).f <= model.goal else math.inf]


def _model(arguments: argparse.Namespace, name: str) -> tuple[tabc.Problem, float]:
    if name == "spring":
        return runpy.run_path(str(common.ROOT / "docs" / "examples" / "spring.py"))["problem"], 0.01266523279
    everyday = models.module_at(arguments.everyday)
    return getattr(everyday, f"job_{name}")(), everyday.BEST[name]


def _job(arguments: argparse.Namespace, name: str) -> list[Any]:
    """A default call until it has returned and been printed; and the same again. Its cache is kept for an edit."""
    shutil.rmtree(cache := arguments.work / f"cache-{name}", ignore_errors=True)
    os.environ["TABCPSO_CACHE"], (problem, best) = str(cache), _model(arguments, name)
    str(result := tabc.minimize(problem))
    cold = time.process_time()
    str(tabc.minimize(problem))
    right = result.success and abs(result.fun - best) <= 1e-6 * abs(best)
    return [cold, time.process_time() - cold, bool(right), result.proven]


def _edited(arguments: argparse.Namespace, name: str) -> list[Any]:
    """In a new process, with a term added to the objective."""
    os.environ["TABCPSO_CACHE"], problem = str(arguments.work / f"cache-{name}"), _model(arguments, name)[0]

    fun = problem._spec.fun

    def edited(x: Any, *args: Any) -> tabc.Values:
        own = own if isinstance(own := fun(x, *args), tabc.Values) else tabc.Values(own)
        return own._replace(fun=own.fun + 1e-6 * jax.tree.leaves(x)[0].sum())

    vars(problem).update(_spec=dataclasses.replace(problem._spec, fun=edited))
    str(tabc.minimize(problem))
    return [time.process_time()]


def _command(_: argparse.Namespace, __: str) -> list[Any]:
    """The README's first."""
    words = re.findall(r"bin/tabcpso (.*)", (common.ROOT / "README.md").read_text("utf-8"))[0].split()
    with race.empty_cache():
        subprocess.run([sys.executable, "-m", "tabcpso_jax", *words], check=True, capture_output=True)
    return [sum(os.times()[2:4])]


CASES: list[cases.Case] = [race.floor, _ours, _ipopt, _scip, _job, _edited, _command]


def _race(arguments: argparse.Namespace, with_integers: bool) -> dict[str, np.ndarray]:
    """Each solver's seconds on each instance."""
    names, (peer, peer_fn) = (
        models.names(arguments.minlplib, with_integers),
        ("SCIP", _scip) if with_integers else ("IPOPT", _ipopt),
    )
    return {who: race.seconds(arguments, case_fn, names) for who, case_fn in (("ours", _ours), (peer, peer_fn))}


def _library(arguments: argparse.Namespace, with_integers: bool) -> list[Table]:
    found, names = _race(arguments, with_integers), models.names(arguments.minlplib, with_integers)
    peer = "IPOPT starts again from random points." + " We read the library's own .nl files." * bool(arguments.nl)
    return race.tables(names, found, race.t(arguments), MARKS, "of the best known value,", peer)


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
    t, first = race.t(arguments), cases.rows(arguments, _job, JOBS)
    rows = [
        [name, rounded(cold, 3), rounded(cold / t, 2), rounded(edit / t, 2), rounded(warm, 3)]
        + ["yes" if flag else "no" for flag in flags]
        for (name, cold, warm, *flags), edit in zip(first, race.seconds(arguments, _edited, JOBS))
    ]
    (command,) = race.seconds(arguments, _command, ["readme"])
    note = (
        f"A default call, until its result has been printed. T is {t:.2f} s. Right is within 1e-6 of the reference. "
        "The edit adds a term to the objective, and is solved in a new process with the first call's cache. "
        f"The README's first command takes {command:.1f} s after the install, which is {command / t:.1f} T."
    )
    header = ["job", "cold s", "in T", "after an edit, in T", "warm s", "right", "proven"]
    return [Table("Everyday jobs", header, rows, note)]


def main() -> None:
    """Read the command line, and run."""
    parser = common.parser(__doc__)
    parser.add_argument(
        "--minlplib", type=Path, default=cases.SHARED / "benchmarks" / "minlplib.json", help="the instances"
    )
    parser.add_argument("--nl", type=Path, help="a folder of MINLPLib's own NAME.nl files, which we then read")
    parser.add_argument("--everyday", type=Path, default=cases.SHARED / "everyday.py", help="the jobs")
    cases.main(parser, [everyday, continuous, mixed], CASES)


if __name__ == "__main__":
    main()
