"""On a GPU: check the answers, then time both methods beside a bare swarm and the same machine's CPU.

It runs from a checkout with nothing installed but JAX, optax, SciPy and tabulate, needs no network, and ends within
eight minutes. It prints and saves as it goes. With `--quick` it is a short trial, which a CPU alone can make.
"""

from __future__ import annotations

import functools
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import common
import jax
import peers

import tabcpso_jax as tabc
from tabcpso_jax.bench.tables import Table, rounded

LAST_START = 360  # Seconds after which nothing new is begun, so that the last compile and search end in time.
LONGEST_SEARCH = 25
BUDGET, RUNS = 50_000, (30, 3000, 1)
# Problem, method, precision, and how near to the best known value, as a share of it, every run must come.
CHECKS = [
    ("g07", "hybrid", "float64", 1e-6),
    ("g06", "paper", "float64", 1e-3),
    ("g07", "hybrid", "float32", 1e-3),
    ("g13", "hybrid", "float64", 1e-3),
    ("process_design", "hybrid", "float64", 1e-6),
]


def check(name: str, method: str, dtype: str, share: float, device: Any) -> list[Any]:
    """Whether every run is right, by the problem's own functions on the host, and a second call gives the same bits."""
    problem = tabc.problems.get(name)
    runs, again = (
        tabc.minimize(problem, method=method, dtype=dtype, devices=device, max_time=LONGEST_SEARCH).runs
        for _ in range(2)
    )
    right = 0
    for values in map(problem.evaluate, runs.x):
        feasible = all(values.ineq <= 0) and all(abs(values.eq) <= problem.eq_tol)
        right += bool(feasible and values.fun <= problem.f_best + share * abs(problem.f_best))
    repeats = runs.x.tobytes() == again.x.tobytes()
    return [
        name,
        method,
        dtype,
        f"{right}/{len(runs)}",
        "yes" if repeats else "no",
        "passed" if right == len(runs) else "FAILED",
    ]


def timed(call: Callable[[], int]) -> tuple[float, float]:
    """The seconds of a first call, and the evaluations a second of the next. `call` says how many it made."""
    began = time.perf_counter()
    call()
    between, evals = time.perf_counter(), call()
    return between - began, evals / (time.perf_counter() - between)


def timings(device: Any, all_runs: tuple[int, ...], budget: int) -> Iterator[Callable[[], list[Any]]]:
    """For each number of runs and each program, a function that measures one row."""
    problem = tabc.problems.get("g07")

    def search(name: str, runs: int, place: Any) -> Callable[[], int]:
        if name == "bare swarm":
            swarm = peers.bare_swarm(peers.Meter(problem, seek=False), runs, device=place, budget=budget)
            return lambda: len(swarm()) * budget
        options: dict[str, Any] = {"runs": runs, "max_evals": budget, "devices": place, "max_time": LONGEST_SEARCH}
        return lambda: int(tabc.minimize(problem, method=name, **options).runs.evals.sum())

    def row(name: str, runs: int) -> list[Any]:
        (first, rate), (_, on_cpu) = (timed(search(name, runs, place)) for place in (device, jax.devices("cpu")[0]))
        return [name, runs, rounded(first, 3), round(rate), round(on_cpu), rounded(rate / on_cpu, 3)]

    return (functools.partial(row, name, runs) for runs in all_runs for name in ("hybrid", "paper", "bare swarm"))


def main() -> int:
    """Check, then time. The exit status is 1 if a check fails or something was left out."""
    began, parser = time.perf_counter(), common.parser(__doc__)
    parser.add_argument("--quick", action="store_true", help="a short trial, which needs no GPU")
    arguments, device = parser.parse_args(), jax.devices()[0]
    if device.platform == "cpu" and not arguments.quick:
        parser.error("JAX sees no GPU. Install the extra `cuda`, or try --quick.")
    arguments.out = arguments.work if arguments.quick else arguments.out
    common.begin(arguments)
    jax.config.update("jax_enable_x64", True)  # For the bare swarm.

    budget, all_runs, checks = (1000, (3,), CHECKS[:2]) if arguments.quick else (BUDGET, RUNS, CHECKS)
    answers = Table("Answers", ["problem", "method", "precision", "right", "same bits twice", "check"], [])
    header = ["", "runs", "first call s", f"a second on {device.device_kind}", "on the CPU", "times as fast"]
    note = f"Evaluations a second of a whole warm call, with {budget:,} for each run. The CPU uses all its cores."
    speeds = Table("Speed on g07", header, [], note)
    jobs: list[tuple[Table, Callable[[], list[Any]]]] = [
        (answers, functools.partial(check, *one, device)) for one in checks
    ]
    jobs += [(speeds, job) for job in timings(device, all_runs, budget)]
    for done, (table, job) in enumerate(jobs, 1):
        if time.perf_counter() - began > LAST_START:
            print(f"Out of time: {len(jobs) - done + 1} rows were left out.")
            return 1
        table.rows.append(job())
        print(*table.rows[-1], sep="  ", flush=True)
        command, progress = "python experiments/gpu.py" + " --quick" * arguments.quick, f"{done} of {len(jobs)} rows."
        filled = [one for one in (answers, speeds) if one.rows]
        common.write(arguments.out / "gpu.md", f"On {device.device_kind}", command, filled, progress, done == len(jobs))
    return int(any(row[-1] != "passed" for row in answers.rows))


if __name__ == "__main__":
    sys.exit(main())
