"""On a GPU: check the answers, then time whole calls and both methods beside two cores of the same machine.

It runs from a checkout with nothing installed but JAX, optax, SciPy, psutil and tabulate, needs no network, and ends
within eight minutes. It prints and saves as it goes. With `--quick` it is a short trial, which a CPU alone can make.
The CPU's calls are made meanwhile, in a process of their own that is held to two cores.
"""

from __future__ import annotations

import faulthandler
import functools
import multiprocessing
import os
import sys
import time
from collections.abc import Callable, Iterator
from multiprocessing.pool import Pool
from pathlib import Path
from typing import Any

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import jax
import numpy as np

import tabcpso_jax as tabc
from experiments.performance import counts
from experiments.support import common, made, peers
from tabcpso_jax.bench.tables import Table, rounded

LAST_START, END = 380, 460  # Seconds after which nothing new is begun, and at which the process ends.
LONGEST_SEARCH, CPU_CORES = 100, 2
BUDGET = 50_000
# What is timed: a model, a method, runs, and the budget of each or None for a default call.
# The runs of a fit are its data sets.
Case = tuple[str, str, int, int | None]
CASES: list[Case] = [
    ("g07", "hybrid", 30, None),
    ("g07", "hybrid", 3000, None),
    ("packing", "hybrid", 30, None),
    ("spectrum", "hybrid", 30, None),
    ("decays", "sweep of fits", 10_000, None),
    ("decays", "vmap of fits", 10_000, None),
    ("g07", "paper", 30, BUDGET),
    ("g07", "paper", 3000, BUDGET),
    ("g07", "bare swarm", 3000, BUDGET),
]
PACKED = -2.62  # A sum of 26 radii within about half a per cent of the record.
# Problem, method, precision, and how near to the best known value, as a share of it, every run must come.
CHECKS = [
    ("g07", "hybrid", "float64", 1e-6),
    ("g06", "paper", "float64", 1e-3),
    ("g07", "hybrid", "float32", 1e-6),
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


def _model(name: str) -> tuple[Any, float]:
    """A problem, and the value at or under which a run succeeds."""
    if name == "packing":
        return made.packing(), PACKED
    if name == "spectrum":
        return made.spectrum()
    return tabc.problems.get(name), common.goal(tabc.problems.get(name))


def _fits(method: str, count: int) -> tuple[float, float, str]:
    """As `timed`. A fit succeeds if each parameter is within five of its errors of the truth."""
    (problem, data), seconds = made.decays(count), []
    each_fn = jax.jit(jax.vmap(lambda y: tabc.solve(problem, jax.random.key(0), args=(y,))))
    for _ in range(2):
        began = time.perf_counter()
        if method.startswith("sweep"):
            x, stderr = np.array([[own.x, own.fit.stderr] for own in tabc.sweep(problem, (data,))]).swapaxes(0, 1)
        else:
            with jax.enable_x64(True):
                x, *_, stderr = jax.device_get(each_fn(data))
        seconds.append(time.perf_counter() - began)
    return seconds[0], seconds[1], f"{np.all(np.abs(x - made.DECAY) < 5 * stderr, axis=1).sum()}/{count}"


def timed(case: Case) -> tuple[float, float, str]:
    """On JAX's default device: the seconds of compiling, those of a warm call or NaN, and its successes."""
    (name, method, runs, budget), began = case, time.perf_counter()
    if name == "decays":
        return _fits(method, runs)
    problem, goal = _model(name)
    if method == "bare swarm":
        with jax.enable_x64(True):
            swarm = peers.bare_swarm(
                peers.Meter(problem, seek=False), runs, device=jax.devices()[0], budget=budget or BUDGET
            )
            swarm()
            warm = time.perf_counter()
            swarm()
        return warm - began, time.perf_counter() - warm, ""
    call = functools.partial(tabc.minimize, problem, method=method, runs=runs, max_evals=budget)
    call(max_time=0.1)
    warm, found = time.perf_counter(), call(max_time=LONGEST_SEARCH).runs
    seconds = np.nan if "max_time" in found.status else time.perf_counter() - warm
    return warm - began, seconds, f"{np.sum(found.feasible & (found.fun <= goal))}/{runs}"


def _on_few_cores() -> None:
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:CPU_CORES])
    jax.config.update("jax_platforms", "cpu")


def timings(cases: list[Case], pool: Pool) -> Iterator[Callable[[], list[Any]]]:
    """For each case, a function that measures one row."""

    def row(case: Case, on_cpu: Any) -> list[Any]:
        (compiling, seconds, successes), (_, theirs, their_successes) = timed(case), on_cpu.get()
        times = (rounded(value, 3) for value in (compiling, seconds, theirs, theirs / seconds))
        return [*case[:3], *times, successes, their_successes]

    return (functools.partial(row, case, pool.apply_async(timed, [case])) for case in cases)


def main() -> int:
    """Check, time, and count. The exit status is 1 if a check fails or something was left out."""
    began, parser = time.perf_counter(), common.parser(__doc__)
    parser.add_argument("--quick", action="store_true", help="a short trial, which needs no GPU")
    arguments, device = parser.parse_args(), jax.devices()[0]
    if device.platform == "cpu" and not arguments.quick:
        parser.error("JAX sees no GPU. Install the extra `cuda`, or try --quick.")
    arguments.out = arguments.work if arguments.quick else arguments.out
    common.begin(arguments)
    faulthandler.dump_traceback_later(END, exit=True)  # Nothing can interrupt a compile.

    short: list[Case] = [
        ("spectrum", "paper", 3, 1000),
        ("g07", "bare swarm", 3, 1000),
        ("decays", "sweep of fits", 20, None),
    ]
    checks, cases = (CHECKS[:2], short) if arguments.quick else (CHECKS, CASES)
    answers = Table("Answers", ["problem", "method", "precision", "right", "same bits twice", "check"], [])
    header = ["", "method", "runs", "compile s", "s", "s on the CPU", "times as fast", "successes", "on the CPU"]
    note = (
        f"Timed: whole warm calls, beside {CPU_CORES} CPU cores. The default method stops by itself; the others have "
        f"{BUDGET:,} evaluations a run. A call that was cut short at {LONGEST_SEARCH} s has no time."
    )
    speeds, counted = Table("Speed", header, [], note), counts.table([])
    with multiprocessing.get_context("spawn").Pool(1, _on_few_cores) as pool:
        jobs: list[tuple[Table, Callable[[], list[Any]]]] = [(speeds, job) for job in timings(cases, pool)]
        # The checks of programs that the timings use come first, and the others when those are safely saved.
        jobs[:0] = [(answers, functools.partial(check, *one, device)) for one in checks[:1]]
        jobs += [(answers, functools.partial(check, *one, device)) for one in checks[1:]]
        if device.platform == "gpu":
            jobs += [(counted, functools.partial(counts.row, "g07", method)) for method in ("paper", "hybrid")]
        for done, (table, job) in enumerate(jobs, 1):
            if time.perf_counter() - began > LAST_START:
                print(f"Out of time: {len(jobs) - done + 1} rows were left out.")
                return 1
            table.rows.append(job())
            print(*table.rows[-1], sep="  ", flush=True)
            command, filled = "python experiments/gpu.py", [one for one in (answers, speeds, counted) if one.rows]
            title, progress = f"On {device.device_kind}", f"{done} of {len(jobs)} rows."
            path = arguments.out / "gpu.md"
            common.write(path, title, command + " --quick" * arguments.quick, filled, progress, done == len(jobs))
    return int(any(row[-1] != "passed" for row in answers.rows))


if __name__ == "__main__":
    sys.exit(main())
