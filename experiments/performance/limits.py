"""Each limit of the reference at a large size, and what printing, saving and drawing cost there.

Every case has a process of its own, with 4 GB of address space and a time limit.
"""

from __future__ import annotations

import json
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np

import tabcpso_jax as tabc
from experiments.support import common
from experiments.support.memory import peak_megabytes
from tabcpso_jax.bench.tables import Table, rounded

CAP, TIME_LIMIT = 4 * 2**30, 400
PATIENCE = 60  # Seconds for a search that has a target.
Case = tuple[tabc.Problem, float, dict[str, Any]]  # A problem, its least value, and the options of the call.


def variables(n: int) -> Case:
    """Half of the variables end on a bound, and their sum on its limit. The largest has 10 particles."""
    a = np.random.default_rng(0).uniform(-1, 1, n)
    best = np.clip(a - 0.25, 0, 1)
    problem = tabc.Problem(lambda x: jnp.sum((x - a) ** 2), [(0, 1)] * n, ineq=lambda x: x.sum() - best.sum())
    least, method = float(np.sum((best - a) ** 2)), tabc.Hybrid(particles=100 if n <= 10_000 else 10)
    return problem, least, {"runs": 1, "method": method, "target": least + 1e-6, "max_time": PATIENCE}


def constraints(m: int) -> Case:
    """A disc as a polygon, with 40 particles."""
    angles = np.linspace(0, 2 * np.pi, m, endpoint=False)
    problem = tabc.Problem(lambda x: -x[0], [(-2, 2)] * 2, ineq=lambda x: np.c_[np.cos(angles), np.sin(angles)] @ x - 1)
    return problem, -1.0, {"runs": 1, "method": tabc.Hybrid(particles=40), "max_evals": 300}


def both(n: int) -> Case:
    """As many constraints as variables, all of which bind."""
    problem = tabc.Problem(lambda x: jnp.mean((x - 2) ** 2), [(0, 3)] * n, ineq=lambda x: x**2 - 1)
    return problem, 1.0, {"runs": 1, "target": 1 + 1e-6, "max_time": PATIENCE}


def rows(count: int) -> Case:
    """A fit of two variables."""
    t = np.linspace(0, 1, count)
    problem = tabc.Problem(
        lambda x, t, y: jnp.mean((x[0] * jnp.exp(-x[1] * t) - y) ** 2), [(0, 5)] * 2, args=(t, 2 * np.exp(-t))
    )
    return problem, 0.0, {"max_evals": 150}


def _bowl(reach: float = 3.0) -> tabc.Problem:
    return tabc.Problem(lambda x: jnp.sum((x - 2) ** 2), [(-reach, reach)] * 2, ineq=lambda x: x.sum() - 1)


def runs(count: int) -> Case:
    """Short runs of a small problem."""
    return _bowl(), 4.5, {"runs": count, "max_evals": 30}


def particles(count: int) -> Case:
    """Five generations."""
    return _bowl(), 4.5, {"runs": 1, "method": tabc.Hybrid(particles=count), "max_evals": 5 * count}


def bounds(power: int) -> Case:
    """A box of ten to this power on each side of an optimum near 1."""
    return _bowl(10.0**power), 4.5, {"runs": 5, "max_evals": 20_000}


def integers(power: int) -> Case:
    """A whole number up to two to this power, whose best value is a third of that."""
    wanted = 2**power // 3
    problem = tabc.Problem(lambda x: jnp.abs(x[0] - wanted) + x[1] ** 2, [(0, 2**power), (-1, 1)], integrality=[1, 0])
    return problem, 0.0, {"runs": 5, "max_evals": 40_000, "target": 1e-12}


def evaluations(count: int) -> Case:
    """One long run."""
    return _bowl(), 4.5, {"runs": 1, "method": tabc.Hybrid(polish=False), "max_evals": count}


SIZES: dict[Callable[[int], Case], tuple[int, ...]] = {
    variables: (500, 5_000, 100_000),
    constraints: (100_000,),
    both: (2_000,),
    rows: (100_000, 1_000_000),
    runs: (1_000, 10_000),
    particles: (20_000,),
    bounds: (15, 150),
    integers: (53,),
    evaluations: (10_000_000,),
}


def measure(case_fn: Callable[[int], Case], size: int) -> list[Any]:
    """One row of the table, but for its name."""
    problem, best, options = case_fn(size)
    result = tabc.minimize(problem, **options)
    row = [rounded(result.fun - best, 2) if result.success else "infeasible"]
    row.append(rounded(result.diagnostics["seconds"]["search"], 2))
    with tempfile.TemporaryDirectory() as folder:
        for step_fn in (str, lambda _: result.save(Path(folder, "r")), lambda _: result.plot(Path(folder, "r.png"))):
            began = time.perf_counter()
            step_fn(result)
            row.append(rounded(time.perf_counter() - began, 2))
    return [*row, round(peak_megabytes()), "multipliers" * ("left out" in result.sensitivity.message)]


def main() -> None:
    """Run the cases that have no record yet, and write the summary."""
    parser = common.parser(__doc__)
    parser.add_argument("--one", nargs=2, metavar=("CASE", "SIZE"), help="print one row, from this process")
    arguments, named = parser.parse_args(), {case_fn.__name__: case_fn for case_fn in SIZES}
    if arguments.one:
        resource.setrlimit(resource.RLIMIT_AS, (CAP, CAP))
        print(json.dumps(measure(named[arguments.one[0]], int(arguments.one[1]))))
        return
    common.begin(arguments)
    table = []
    for name, size in ((name, size) for name, case_fn in named.items() for size in SIZES[case_fn]):
        if not (path := arguments.work / f"limit-{name}-{size}.json").exists():
            command = [sys.executable, "-m", common.main_module(), "--one", name, str(size)]
            path.write_bytes(subprocess.run(command, stdout=subprocess.PIPE, check=True, timeout=TIME_LIMIT).stdout)
        table.append([name, size, *json.loads(path.read_text())])
        print(table[-1], flush=True)
    header = ["case", "size", "error", "search s", "print s", "save s", "plot s", "peak MB", "left out"]
    note = " ".join(f"{name.capitalize()}: {case_fn.__doc__}" for name, case_fn in named.items())
    note += f" Variables and both run until within 1e-6, or for {PATIENCE} s."
    note += " Printing includes the multipliers, and saving the contours, each with its compile."
    summary = Table("Under 4 GB of address space", header, table, note)
    common.write(arguments.out / "limits.md", "Limits", "python -m experiments.performance.limits", [summary])


if __name__ == "__main__":
    main()
