"""A model whose cost varies by point: rate constants fitted through an adaptive ODE solver, beside SLSQP over LSODA."""

from __future__ import annotations

import functools
import os
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np
from scipy import integrate, optimize

import tabcpso_jax as tabc
from experiments.support import common, models
from tabcpso_jax.bench.tables import Table, rounded

RUNS, NEAR = 30, 1e-4  # A run succeeds within this share of the reference.
# The job's reactions, A <-> B, 2B -> C and C -> out, and its measurements.
TIMES, TRUTH, NOISE, MOST_C = [0.1, 0.2, 0.4, 0.7, 1, 1.5, 2, 3, 4, 6, 8, 10], (2, 0.5, 8, 0.3), 0.005, 0.03


def _concentrations(constants: Any) -> np.ndarray:
    (k0, k1, k2, k3) = constants

    def slopes(_: float, amounts: np.ndarray) -> tuple[float, float, float]:
        a, b, c = amounts
        return k1 * b - k0 * a, k0 * a - k1 * b - 2 * k2 * b * b, k2 * b * b - k3 * c

    return integrate.solve_ivp(slopes, (0, TIMES[-1]), [1, 0, 0], "LSODA", TIMES, rtol=1e-9, atol=1e-12).y.T


def slsqp(job: Any, goal: float) -> tuple[int, float]:
    """How many random starts succeed, and the seconds that all take."""
    measured = _concentrations(TRUTH) + np.random.default_rng(0).normal(0, NOISE, (len(TIMES), 3))
    solved = functools.lru_cache(16)(lambda *x: _concentrations(10 ** np.array(x)))  # Both functions share each solve.

    def misfit(x: np.ndarray) -> float:
        return float(np.sum((solved(*x) - measured) ** 2))

    with jax.enable_x64(True):
        np.testing.assert_allclose(misfit(np.ones(4)), job.evaluate(np.ones(4))[0], rtol=1e-4)
    limit, began = {"type": "ineq", "fun": lambda x: MOST_C - solved(*x)[-1, 2]}, time.perf_counter()
    found = [
        optimize.minimize(misfit, x, method="SLSQP", bounds=job.bounds, constraints=limit, tol=1e-10)
        for x in np.random.default_rng(0).uniform(job.bounds[:, 0], job.bounds[:, 1], (RUNS, 4))
    ]
    return sum(one.fun <= goal and limit["fun"](one.x) > -1e-6 for one in found), time.perf_counter() - began  # type: ignore[operator]


def main() -> None:
    """Time both, from nothing."""
    parser = common.parser(__doc__)
    parser.add_argument("--jobs", type=Path, default=common.ROOT.parent / "shared" / "jobs.py", help="the models' file")
    common.begin(arguments := parser.parse_args())
    os.environ["TABCPSO_CACHE"] = "off"
    job = models.module_at(arguments.jobs).kinetics()
    goal, began, cpu = job.reference * (1 + NEAR), time.perf_counter(), time.process_time()
    result = tabc.minimize(lambda x: tabc.Values(*job.evaluate(x)), job.bounds, runs=RUNS)
    seconds, cpu = time.perf_counter() - began, time.process_time() - cpu
    successes, theirs = slsqp(job, goal)
    reached = int(np.sum(result.runs.feasible & (result.runs.fun <= goal)))
    rows: list[list[Any]] = [
        ["a default call", reached, rounded(seconds, 3), rounded(cpu, 3), rounded(seconds / theirs, 2)],
        ["SLSQP over LSODA", successes, rounded(theirs, 3), rounded(theirs, 3), 1],
    ]
    note = (
        f"Ours is a first call, with {result.diagnostics['seconds']['compile']:.0f} s of compiling, on all cores. "
        f"It took {result.nfev:,} points, of which {result.nfailed:,} were too stiff for its explicit solver, and "
        f"{result.njev:,} Jacobians. SLSQP uses one core, differences, tol=1e-10, and LSODA with rtol=1e-9."
    )
    table = Table("Kinetics", ["", f"successes of {RUNS}", "s", "CPU s", "times SLSQP's s"], rows, note)
    common.write(
        arguments.out / "uneven.md", "A cost that varies by point", "python -m experiments.performance.uneven", [table]
    )


if __name__ == "__main__":
    main()
