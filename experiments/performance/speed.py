"""The speed benchmark: each figure is a ratio beside a peer in the same run. It needs the extra `peers`.

Name some parts, or none for all. Each writes its own summary. Run it on a machine that is otherwise idle.
"""

from __future__ import annotations

import argparse
import functools
import json
import os
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import tabcpso_jax as tabc
from experiments.support import common, peers
from tabcpso_jax.api.arguments import prepare
from tabcpso_jax.bench.tables import Table, rounded
from tabcpso_jax.result.plots import figure
from tabcpso_jax.runtime.batches import CompiledSearch

G07 = "import tabcpso_jax as tabc; problem = tabc.problems.get('g07')\n"


def seconds(function: Callable[[], Any]) -> float:
    """How long one call takes."""
    began = time.perf_counter()
    function()
    return time.perf_counter() - began


def race(functions: dict[Any, Callable[[], Any]], repeats: int) -> dict[Any, float]:
    """Each one's median time. They take turns, so that a busy moment of the machine falls on all."""
    times = [[seconds(function) for function in functions.values()] for _ in range(repeats)]
    return dict(zip(functions, np.median(times, axis=0).tolist()))


def fresh(code: str, cache: str | None = None) -> str:
    """What a new Python process prints."""
    environment = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    environment |= {"TABCPSO_CACHE": cache} if cache else {}
    return subprocess.run(
        [sys.executable, "-c", code], env=environment, check=True, capture_output=True, text=True
    ).stdout


def throughput(_: argparse.Namespace) -> list[Table]:
    """Evaluations a second on g07."""
    problem = tabc.problems.get("g07")
    meter = peers.Meter(problem, seek=False)
    in_jax = {
        "paper": lambda: tabc.minimize(problem, method="paper"),
        "hybrid": lambda: tabc.minimize(problem, max_evals=peers.BUDGET),
        "bare swarm": peers.bare_swarm(meter, 30),
        "bare swarm with our compiler options": peers.bare_swarm(meter, 30, tuned=True),
        "evosax PSO": peers.evosax_pso(meter, 30),
    }
    first = race(in_jax, 1)
    times, evals = race(in_jax, 7), dict.fromkeys(in_jax, 30 * peers.BUDGET)
    for name, search in (
        ("SciPy DE", peers.scipy_de),
        ("pymoo ISRES", peers.pymoo_isres),
        ("pymoo PSO", peers.pymoo_pso),
    ):
        meter.run(search, 0, peers.BUDGET - 500)
        times[name], evals[name] = seconds(functools.partial(meter.run, search, 0)), peers.BUDGET
    evals["pygmo gaco"] = peers.pygmo_gaco("g07", 0)
    times |= race({"pygmo gaco": lambda: peers.pygmo_gaco("g07", 0)}, 7)
    rate = {name: evals[name] / times[name] for name in times}
    rows = [
        [
            name,
            evals[name],
            rounded(first.get(name), 3),
            rounded(times[name], 3),
            round(rate[name]),
            *(rounded(rate[ours] / rate[name], 3) for ours in ("paper", "hybrid")),
        ]
        for name in times
    ]
    note = (
        "The JAX programs make 30 runs on all cores, the others one run in one process. "
        "A first call includes compiling, or loading from the cache."
    )
    return [
        Table(
            "Throughput on g07",
            ["", "evaluations", "first call s", "warm s", "a second", "paper is times as fast", "hybrid is"],
            rows,
            note,
        )
    ]


def _look_up(x: Any, table: Any) -> tabc.Values:
    entry = jnp.take(table, (x[0] * 999).astype(np.int32))
    return tabc.Values(jnp.sum((x - 0.7) ** 2) + 1e-3 * entry, x.sum() - 1)


def host(_: argparse.Namespace) -> list[Table]:
    """What large data and many runs cost outside the search."""
    large = np.random.default_rng(0).random(25_000_000)
    calls: dict[str, Callable[[], Any]] = {
        "small": functools.partial(tabc.minimize, _look_up, [(0, 1)] * 4, args=(large[:1000],), max_evals=2_000),
        "large": functools.partial(tabc.minimize, _look_up, [(0, 1)] * 4, args=(large,), max_evals=2_000),
    }
    race(calls, 1)
    times = race(calls | {"upload": lambda: jax.device_put(large).block_until_ready()}, 9)
    ratio = times["large"] / (times["small"] + times["upload"])
    data = Table(
        "200 MB in args, one look-up a point",
        ["8 kB s", "200 MB s", "one upload s", "200 MB over 8 kB and one upload"],
        [[rounded(value, 3) for value in (*times.values(), ratio)]],
        "30 runs of 2,000 evaluations, warm. Medians of nine.",
    )
    rows = []
    for method, budget in (("hybrid", 2_000), ("paper", 10_000)):
        began = time.perf_counter()
        spent = tabc.minimize(tabc.problems.get("g07"), runs=10_000, method=method, max_evals=budget).diagnostics[
            "seconds"
        ]
        rest = time.perf_counter() - began - sum(spent.values())
        rows.append([method, budget, *(rounded(value, 3) for value in (spent["search"], rest, rest / spent["search"]))])
    header = ["method", "evaluations", "search s", "Python before and after s", "share"]
    return [data, Table("10,000 runs on g07", header, rows)]


_MANY = """
import json, time, tabcpso_jax as tabc
from experiments.support.memory import peak_megabytes
before, began = peak_megabytes(), time.perf_counter()
tabc.minimize(lambda x: ((x - 1) ** 2).sum(), [(-3, 3)] * 3, jit=False, runs={runs}, max_evals=100)
print(json.dumps([time.perf_counter() - began, peak_megabytes() - before]))
"""


def many(_: argparse.Namespace) -> list[Table]:
    """How the cost of a NumPy model's search grows with its runs."""
    counts = 30, 300
    rounds = [[json.loads(fresh(_MANY.format(runs=runs))) for runs in counts] for _ in range(4)]
    few, more = np.median(rounds[1:], axis=0)
    rows = [
        [name, *(rounded(value, 3) for value in row)] for name, row in zip((*counts, "ratio"), (few, more, more / few))
    ]
    note = "A quadratic of 3 variables, 100 calls a run. Medians of three new processes, with the steps on disk."
    return [Table("Many runs with jit=False", ["runs", "seconds", "more MB"], rows, note)]


def success(arguments: argparse.Namespace) -> list[Table]:
    """Time and evaluations to success."""
    searches = {"SLSQP": peers.slsqp, "SciPy DE": peers.scipy_de, "ISRES": peers.pymoo_isres}
    evals: dict[str, Any] = {}
    times, rows = {}, []
    for name in common.THE_22:
        problem = tabc.problems.get(name)
        ours = functools.partial(tabc.minimize, problem, max_evals=peers.BUDGET, target=common.goal(problem))
        runs, meter = ours().runs, peers.Meter(problem)
        times[name], evals[name] = (
            race({"ours": ours}, 5),
            {"ours": [int(e) if s == "target" else None for e, s in zip(runs.evals, runs.status)]},
        )
        for peer, search in searches.items():
            meter.run(search, 99, peers.BUDGET - 400)
            spent, evals[name][peer] = 0.0, []
            while len(evals[name][peer]) < 30 and spent < arguments.patience:
                began = time.perf_counter()
                evals[name][peer].append(meter.run(search, len(evals[name][peer])))
                spent += time.perf_counter() - began
            times[name][peer] = spent * 30 / len(evals[name][peer])
        counts = {who: f"{sum(e is not None for e in found)}/{len(found)}" for who, found in evals[name].items()}
        evals[name] = {
            who: np.mean([peers.BUDGET if e is None else e for e in found]) for who, found in evals[name].items()
        }
        rows.append(
            [
                name,
                *(
                    cell
                    for who in counts
                    for cell in (counts[who], round(evals[name][who]), rounded(times[name][who], 3))
                ),
            ]
        )
        print(rows[-1], flush=True)
    totals = []
    for label, names in (
        ("all 22", common.THE_22),
        ("the 21 without g02", [name for name in common.THE_22 if name != "g02"]),
    ):
        for who in ("ours", *searches):
            total, own = (sum(times[name][key] for name in names) for key in (who, "ours"))
            totals.append(
                [
                    label,
                    who,
                    round(np.exp(np.mean([np.log(evals[name][who]) for name in names]))),
                    rounded(total, 3),
                    rounded(total / own, 3),
                ]
            )
    note = (
        "Seconds are for 30 warm runs; a failed run costs its whole budget of 100,000. "
        "A peer runs in one process. It makes 30 runs "
        f"or stops after the run that passes {arguments.patience:g} s, and its time is then scaled to 30."
    )
    header = ["problem", *(f"{who}{what}" for who in ("ours", *searches) for what in ("", " evals", " s"))]
    return [
        Table(
            "To success, summed", ["problems", "", "evaluations, geometric mean", "seconds", "times ours"], totals, note
        ),
        Table("To success, by problem", header, rows),
    ]


def cores(_: argparse.Namespace) -> list[Table]:
    """Two cores against one, beside what two processes with nothing to share make of them."""
    first, second = sorted(os.sched_getaffinity(0))[:2]
    code = """
import os; os.sched_setaffinity(0, {cores})
import sys, time, statistics
sys.path.insert(0, {folder!r})
from experiments.support.memory import peak_megabytes
{setup}call = lambda: tabc.minimize(problem, max_evals=100_000)
call(); times = []
for _ in range(5):
    began = time.perf_counter(); call(); times.append(time.perf_counter() - began)
print(statistics.median(times), peak_megabytes())
"""

    def measure(*chosen: int) -> list[float]:
        printed = fresh(code.format(cores=set(chosen), setup=G07, folder=str(common.ROOT)))
        return list(map(float, printed.split()))

    with peers.ThreadPoolExecutor(2) as pool:
        rounds = [
            [
                measure(first),
                measure(first, second),
                np.mean(list(pool.map(measure, (first, second))), axis=0) * [0.5, 1],
            ]
            for _ in range(2)
        ]
    found = np.mean(rounds, axis=0)
    names = ["one core", "two cores", "two separate processes, for each call"]
    rows = [[name, rounded(t, 3), rounded(found[0, 0] / t, 3), round(peak)] for name, (t, peak) in zip(names, found)]
    return [
        Table(
            "Two cores against one",
            ["", "seconds", "speed-up", "peak MB"],
            rows,
            "The default method, 30 runs of 100,000 evaluations on g07, warm.",
        )
    ]


def _quadratic(x: Any, rows: Any) -> tabc.Values:
    return tabc.Values(jnp.sum((x - 1) ** 2), rows @ x**2 - 1)


def scaling(arguments: argparse.Namespace) -> list[Table]:
    """How the time and memory of a generation, and of the polish, grow with each size."""
    base, rows = {"runs": 30, "particles": 100, "variables": 10, "constraints": 8}, []
    generations = 500  # Enough that the search is fused at every size, so that like is set beside like.

    @functools.cache
    def cost(runs: int, particles: int, variables: int, constraints: int) -> np.ndarray:
        weights = np.random.default_rng(0).random((constraints, variables)) * 4 / variables
        problem = tabc.Problem(_quadratic, [(-2, 2)] * variables, args=(weights,))
        options: dict[str, Any] = {
            "runs": runs,
            "method": tabc.Hybrid(particles=particles, polish=False),
            "max_evals": generations * particles,
        }
        search = CompiledSearch(*prepare(problem, None, options))
        search.prepare()
        search.close()
        state = sum(leaf.nbytes for leaf in jax.tree.leaves(search._blank)) + search.scratch_bytes
        seconds = [tabc.minimize(problem, **options).diagnostics["seconds"]["search"] for _ in range(3)]
        generation = np.median(seconds) / generations
        polish = np.nan
        if (runs, particles) == (30, 100):  # The opening of a run is all polish.
            results = [tabc.minimize(problem, max_evals=20 * variables) for _ in range(4)][1:]
            polish = np.median([r.diagnostics["seconds"]["search"] / r.njev * 30 for r in results])
        return np.array([generation, state / search.width * runs, polish])

    made, panels = figure(2, 1)
    for size in base:
        found = np.array([cost(**base | {size: base[size] * factor}) for factor in (1, 3, 10)])
        rows.append([size, *(rounded(float(v), 3) if np.isfinite(v) else None for v in found[2] / found[0])])
        for axes, column, label in zip(panels, (found / found[0]).T, ("time of a generation", "memory")):
            axes.loglog((1, 3, 10), column, marker="o", label=size)
            axes.set(xlabel="times the size", ylabel=f"times the {label}")
    panels[0].legend()
    made.savefig(arguments.out / "scaling.png", dpi=70)
    generation, memory, polish = cost(**base)
    note = (
        "From 30 runs, 100 particles, 10 variables and 8 dense quadratic constraints, "
        f"where a fused generation of all runs takes {1e3 * generation:.2f} ms "
        f"and {memory / 1e6:.1f} MB (state and XLA's scratch space), "
        f"and a stepwise polish iteration {1e3 * polish:.2f} ms. See scaling.png."
    )
    return [
        Table(
            "Ten times each size",
            ["size", "times the time", "times the memory", "times a polish iteration"],
            rows,
            note,
        )
    ]


def sweep(_: argparse.Namespace) -> list[Table]:
    """A sweep of 256 cases against a warm loop over `minimize`."""
    problem = tabc.Problem(lambda x, p: jnp.sum((x - p) ** 2), [(-3, 3)] * 2, ineq=lambda x, p: x.sum() - 1)
    values, rows = np.linspace(-1, 3, 256), []

    def loop(runs: int) -> list[tabc.Result]:
        return [tabc.minimize(problem, args=(p,), runs=runs) for p in values]

    for runs, repeats in ((1, 3), (30, 1)):
        swept = functools.partial(tabc.sweep, problem, (values,), runs=runs)
        right = np.sum(
            np.abs(
                [result.fun for result in tabc.sweep(problem, (values,), runs=1)] - 2 * np.maximum(values - 0.5, 0) ** 2
            )
            < 1e-9
        )
        tabc.minimize(problem, args=(1.0,), runs=runs)
        times = race(
            {"sweep": swept, "loop": functools.partial(loop, runs)},
            repeats,
        )
        rows.append(
            [
                runs,
                int(right) if runs == 1 else None,
                rounded(times["sweep"], 3),
                rounded(times["loop"], 3),
                rounded(times["loop"] / times["sweep"], 3),
            ]
        )
    return [Table("A sweep of 256 cases", ["runs", "right", "sweep s", "loop s", "times as fast"], rows)]


def main() -> None:
    """Run the parts that were named."""
    parser = common.parser(__doc__)
    parser.add_argument(
        "--patience", type=float, default=1.0, help="seconds after which a peer makes no more runs of a problem"
    )
    arguments = common.parse_parts(parser, (throughput, host, many, success, cores, scaling, sweep))
    common.begin(arguments)
    jax.config.update("jax_enable_x64", True)  # For the peers' models.
    common.run_parts(arguments, by_version=(throughput, host))


if __name__ == "__main__":
    main()
