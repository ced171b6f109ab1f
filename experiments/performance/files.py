"""Models that people already have, from a cold start: CUTE's .nl files, a Pyomo model and power networks, beside IPOPT.

It needs the extra `peers`. Run it from an installed or byte-compiled copy, with `tabcpso` on the PATH.
"""

from __future__ import annotations

import argparse
import json
import math
import os
import resource
import tempfile
import time
import timeit
import tracemalloc
import types
from pathlib import Path
from typing import Any

import numpy as np

import tabcpso_jax as tabc
from experiments.support import cases, common, models, race
from tabcpso_jax.bench.tables import Table, rounded

LIMIT, MARKS = 20.0, (3, 10, 20)  # Seconds.
KNOTS = (1_000, 10_000)
# With its usual bound_relax_factor of 1e-8, IPOPT misses a limit of over 100 by more than the tolerance.
_IPOPT = {
    "print_time": False,
    "show_eval_warnings": False,
    "ipopt": {"print_level": 0, "sb": "yes", "max_cpu_time": LIMIT, "bound_relax_factor": 1e-10},
}


def _references(arguments: argparse.Namespace) -> dict[str, Any]:
    return json.loads((arguments.cute / "references.json").read_text())


def _goal(arguments: argparse.Namespace, name: str) -> float:
    best = _references(arguments)[name]["best"]
    return best + 1e-4 * max(abs(best), 1)


def _ours(arguments: argparse.Namespace, name: str) -> list[Any]:
    return race.until(tabc.read_nl(arguments.cute / f"{name}.nl"), _goal(arguments, name), LIMIT)


def _ipopt(arguments: argparse.Namespace, name: str) -> list[Any]:
    began = time.process_time()
    import casadi

    (model := casadi.NlpBuilder()).import_nl(str(arguments.cute / f"{name}.nl"))
    solver_fn = casadi.nlpsol("solver", "ipopt", model, _IPOPT | {"expand": True})
    found = solver_fn(x0=model.x_init, lbx=model.x_lb, ubx=model.x_ub, lbg=model.g_lb, ubg=model.g_ub)
    rows = found["g"].full().ravel()
    feasible = np.all(np.abs(rows - np.clip(rows, model.g_lb, model.g_ub)) <= models.TOLERANCE)
    return [time.process_time() - began if feasible and float(found["f"]) <= _goal(arguments, name) else math.inf]


def _network(arguments: argparse.Namespace, name: str, *how: Any) -> tuple[Any, ...]:
    """Its bounds, function, flat start and cost."""
    power = models.module_at(arguments.power.with_suffix(".py"))
    return *power.model((arguments.power / f"case{name}.m").read_text(), *how), power.COST[name]


def _flow(arguments: argparse.Namespace, name: str, to_target: bool) -> list[Any]:
    bounds, evaluate, start, cost = _network(arguments, name)
    with race.empty_cache():
        target = cost * (1 + 1e-4) if to_target else None
        result = tabc.minimize(lambda x: tabc.Values(*evaluate(x)), bounds, x0=start, runs=1, target=target)
    right = result.success and abs(result.fun / cost - 1) <= 1e-4
    return [len(bounds), time.process_time() if right else math.inf, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss]


def _flow_to_cost(arguments: argparse.Namespace, name: str) -> list[Any]:
    return _flow(arguments, name, True)


def _flow_to_end(arguments: argparse.Namespace, name: str) -> list[Any]:
    return _flow(arguments, name, False)


def _flow_by_ipopt(arguments: argparse.Namespace, name: str) -> list[Any]:
    began = time.process_time()
    import casadi

    def gathered(terms: Any, places: np.ndarray, size: int) -> Any:
        return (
            casadi.DM(casadi.Sparsity.triplet(size, len(places), places.tolist(), list(range(len(places)))), 1.0)
            @ terms
        )

    xp = types.SimpleNamespace(sin=casadi.sin, cos=casadi.cos, sum=casadi.sum1, concatenate=casadi.vcat)
    bounds, evaluate, start, cost = _network(arguments, name, xp, gathered)
    f, g, h = evaluate(x := casadi.SX.sym("x", len(bounds)))
    solver_fn = casadi.nlpsol("solver", "ipopt", {"x": x, "f": f, "g": casadi.vertcat(g, h)}, _IPOPT)
    built, floor = time.process_time(), np.repeat([-np.inf, 0], [g.numel(), h.numel()])
    found = solver_fn(x0=start, lbx=bounds[:, 0], ubx=bounds[:, 1], lbg=floor, ubg=0)
    ended = time.process_time() if abs(float(found["f"]) / cost - 1) <= 1e-4 else math.inf
    return [ended - began, ended - built]


def _pool(arguments: argparse.Namespace, seed: str) -> list[Any]:
    import pyomo.environ as pe

    everyday, before = models.module_at(arguments.everyday), os.times()
    with race.empty_cache():
        pe.SolverFactory("tabcpso").solve(model := everyday.pyomo_pool(), options={"seed": seed})
    right = abs(pe.value(model.obj) / everyday.BEST["pool"] - 1) <= 1e-6
    return [sum(os.times()[2:4]) - sum(before[2:4]), bool(right)]


def _length(_: argparse.Namespace, knots: str) -> list[Any]:
    """A van der Pol oscillator's control, by Euler's rule."""
    import pyomo.environ as pe

    model, count, step = pe.ConcreteModel(), int(knots), 10 / int(knots)
    x, v, u = model.x, model.v, model.u = [pe.Var(range(count + 1)) for _ in range(3)]
    model.position = pe.Constraint(range(count), rule=lambda _, i: x[i + 1] == x[i] + step * v[i])
    model.speed = pe.Constraint(
        range(count), rule=lambda _, i: v[i + 1] == v[i] + step * ((1 - x[i] ** 2) * v[i] - x[i] + u[i])
    )
    model.cost = pe.Objective(expr=sum(x[i] ** 2 + u[i] ** 2 for i in range(count)))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(model.write(f"{folder}/model.nl")[0])
        reading = min(timeit.repeat(lambda: tabc.read_nl(path), "import gc; gc.enable()", number=1, repeat=3))
        tracemalloc.start()
        problem, size = tabc.read_nl(path), path.stat().st_size
    most = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    point = np.ones(problem.lower.size)
    return [
        size / 1e6,
        reading,
        most / 1e6,
        1e3 * min(timeit.repeat(lambda: problem.evaluate(point), number=1, repeat=30)),
    ]


CASES: list[cases.Case] = [race.floor, _ours, _ipopt, _flow_to_cost, _flow_to_end, _flow_by_ipopt, _pool, _length]


def cute(arguments: argparse.Namespace) -> list[Table]:
    """CUTE."""
    names = sorted(_references(arguments))
    found = {who: race.seconds(arguments, case_fn, names) for who, case_fn in (("ours", _ours), ("IPOPT", _ipopt))}
    goal = "of the best value that IPOPT found from 16 starts, relative to that or to 1,"
    return race.tables(names, found, race.t(arguments), MARKS, goal, "IPOPT makes one search, from the file's start.")


def networks(arguments: argparse.Namespace) -> list[Table]:
    """Optimal power flow, written in JAX."""
    names, t = list(models.module_at(arguments.power.with_suffix(".py")).COST), race.t(arguments)
    found = zip(*(cases.rows(arguments, case_fn, names) for case_fn in (_flow_to_cost, _flow_to_end, _flow_by_ipopt)))
    rows = [
        [name, n, *(rounded(each, 3) for each in (first, ended, kilobytes / 2**20, *theirs))]
        for (name, n, first, _), (_, _, ended, kilobytes), (_, *theirs) in found
    ]
    header = ["network", "variables", "to the cost, s", "to the end, s", "GB", "IPOPT, s", "its search alone, s"]
    note = (
        "One run from the flat start, in CPU seconds from the start of the process: with PGLib's cost, plus 1e-4 of "
        "it, as the target; and with no target, until it stops by itself. IPOPT's time covers CasADi's import, "
        f"building the model with its derivatives, and one search. T is {t:.2f} s."
    )
    return [Table("PGLib's networks", header, rows, note)]


def pyomo(arguments: argparse.Namespace) -> list[Table]:
    """A pooling model through Pyomo, and how the work grows with a file."""
    t, found = race.t(arguments), cases.rows(arguments, _pool, range(0, 500, 100))
    calls = [[seed, rounded(own, 3), rounded(own / t, 2), "yes" if right else "no"] for seed, own, right in found]
    note = f"CPU seconds of the processes that Pyomo starts for a default call. T is {t:.2f} s."
    sizes = [[knots, *(rounded(each, 3) for each in rest)] for knots, *rest in cases.rows(arguments, _length, KNOTS)]
    return [
        Table("A pooling model of 36 variables", ["seed", "s", "in T", "the best value"], calls, note),
        Table("A control problem's file", ["knots", "file, MB", "to read, s", "memory, MB", "to evaluate, ms"], sizes),
    ]


def main() -> None:
    """Read the command line, and run."""
    parser, benchmarks = common.parser(__doc__), cases.SHARED / "benchmarks"
    parser.add_argument("--cute", type=Path, default=benchmarks / "cute", help="the files, with references.json")
    parser.add_argument("--power", type=Path, default=benchmarks / "power", help="the networks, beside power.py")
    parser.add_argument("--everyday", type=Path, default=cases.SHARED / "everyday.py", help="the Pyomo model")
    cases.main(parser, [cute, networks, pyomo], CASES)


if __name__ == "__main__":
    main()
