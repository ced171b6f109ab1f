"""Fronts beside pymoo's NSGA-II and C-TAEA: distances, the clock, and what each part earns. It needs the extra `peers`.

The peers' distances take about 40 minutes on one core. Run `clock` on an idle machine, from a byte-compiled copy.
"""

from __future__ import annotations

import argparse
import time
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

import tabcpso_jax as tabc
from experiments.support import cases, common, fronts, models, race
from tabcpso_jax.bench.tables import Table, rounded

NAMES = tabc.problems.names("fronts")
MW, DESIGNS = NAMES[:14], NAMES[14:]
SEEDS, BUDGET, STATIONARY = range(10), 60_000, 1e-6
WITHOUT = ("nothing", "arc_p", "arc_s", "regions", "local searches")
METHOD = (
    "IGD+ to the reference front, in thousandths of its range: the median of 10 seeds, with 100 points. "
    "A Jacobian is charged one evaluation for each variable. The peers have 100 members, or 91 for C-TAEA on three "
    "objectives, and their default settings. A run with no feasible point is infinitely far."
)


def _found(arguments: argparse.Namespace, name: str, **options: Any) -> tuple[list[tabc.Front], list[float]]:
    found = [tabc.pareto(tabc.problems.get(name), seed=seed, **{"max_evals": BUDGET} | options) for seed in SEEDS]
    return found, [fronts.distance(arguments.fronts, name, front.fun) for front in found]


def _traced(arguments: argparse.Namespace, name: str) -> list[Any]:
    return _found(arguments, name)[1]


def _black_box(arguments: argparse.Namespace, name: str) -> list[Any]:
    return _found(arguments, name, jit=False)[1]


def _peers(arguments: argparse.Namespace, name: str) -> list[Any]:
    return [
        [fronts.distance(arguments.fronts, name, fronts.peer(method, name, seed, BUDGET)[0]) for seed in SEEDS]
        for method in fronts.PEERS
    ]


def _design(arguments: argparse.Namespace, name: str) -> list[Any]:
    found, distances = _found(arguments, name, max_evals=BUDGET // 10)
    shares = [
        float(
            np.mean(fronts.kkt_residuals(tabc.problems.get(name), np.concatenate([one.x for one in own])) <= STATIONARY)
        )
        for own in (found, _found(arguments, name, max_evals=None)[0])
    ]
    return [distances, *shares]


def _without(arguments: argparse.Namespace, name: str) -> list[Any]:
    name, number = name.split("-")
    part = WITHOUT[int(number)]
    parts = tabc.Hybrid._ablation._replace(second_archive=part != "arc_s", angles=part != "regions")
    if part == "arc_p":
        mock.patch("tabcpso_jax.core.front.evolution.FROM_SECOND", 1.0).start()
    with mock.patch.object(tabc.Hybrid, "_ablation", parts):
        return _found(arguments, name, method=tabc.Hybrid(polish=part != "local searches"))[1]


def _warm(_: argparse.Namespace, name: str) -> list[Any]:
    seconds = []
    for seed in range(4):
        began = time.perf_counter()
        tabc.pareto(tabc.problems.get(name), seed=seed, max_evals=BUDGET)
        seconds.append(time.perf_counter() - began)
    return [seconds[0], float(np.median(seconds[1:])), fronts.peer(fronts.PEERS[0], name, 0, BUDGET)[1]]


def _beam(arguments: argparse.Namespace, _: str) -> list[Any]:
    import jax.numpy as jnp

    everyday = models.module_at(arguments.everyday)

    def model(x: Any) -> tabc.Values:
        cost, sag, limits = everyday.beam(x, jnp)
        return tabc.Values([cost, sag], limits)

    with race.empty_cache():
        front = tabc.pareto(model, everyday.BEAM_BOUNDS)
        return [time.process_time(), len(front), *front.fun.min(axis=0).tolist()]


def _median(distances: Any) -> Any:
    return rounded(1e3 * float(np.median(distances)), 3)


def mw(arguments: argparse.Namespace) -> list[Table]:
    """MW1 to MW14, traced and as black boxes."""
    rows, found = [], [cases.rows(arguments, case_fn, MW) for case_fn in (_traced, _black_box, _peers)]
    for (name, *traced), (_, *called), (_, *peers) in zip(*found):
        runs = traced, called, *peers
        rows.append([name, *map(_median, runs), " / ".join(str(np.isfinite(own).sum()) for own in runs)])
    nearer = [sum(row[column] < min(row[3:5]) for row in rows) for column in (1, 2)]
    note = f"{METHOD} We are nearer than both peers on {nearer[0]} when traced, and on {nearer[1]} as a black box."
    return [
        Table(
            f"{BUDGET:,} evaluations",
            ["problem", "ours", "ours, jit=False", *fronts.PEERS, "feasible runs"],
            rows,
            note,
        )
    ]


def designs(arguments: argparse.Namespace) -> list[Table]:
    """The four engineering problems, with a tenth of the peers' evaluations."""
    rows = [
        [name, _median(ours), *map(_median, peers), *(f"{share:.1%}" for share in shares)]
        for (name, ours, *shares), (_, *peers) in zip(
            *(cases.rows(arguments, own, DESIGNS) for own in (_design, _peers))
        )
    ]
    note = (
        f"{METHOD} The last two columns give the share of our points that meet the KKT conditions to {STATIONARY:g}, "
        "by a check that is apart from the search. At a distance of 0 the points dominate the reference front."
    )
    header = ["problem", "ours", *fronts.PEERS, "KKT", "KKT, by a default call"]
    return [Table(f"{BUDGET // 10:,} evaluations for us, and {BUDGET:,} for the peers", header, rows, note)]


def ablation(arguments: argparse.Namespace) -> list[Table]:
    """MW with each part taken away in turn."""
    found = cases.rows(arguments, _without, [f"{name}-{i}" for name in MW for i in range(len(WITHOUT))])
    distances = np.reshape([row[1:] for row in found], (len(MW), len(WITHOUT), -1))
    rows = [[name, *map(_median, own)] for name, own in zip(MW, distances)]
    rows.append(
        [
            "runs over twice as far",
            *np.sum(distances > 2 * np.median(distances[:, :1], 2, keepdims=True) + 1e-3, (0, 2)).tolist(),
        ]
    )
    note = (
        f"{METHOD.partition(' The peers')[0]} Without arc_p no parent comes from it. Without arc_s both archives count "
        "every violation. Without regions, points compete by lot. The last row counts the runs, of 140, that are "
        "further than twice the whole method's median and a thousandth."
    )
    return [Table(f"{BUDGET:,} evaluations, without", ["problem", *WITHOUT], rows, note)]


def clock(arguments: argparse.Namespace) -> list[Table]:
    """MW beside NSGA-II, and the welded beam from a cold start."""
    rows = [
        [name, *(rounded(own, 3) for own in (*seconds, seconds[2] / seconds[1]))]
        for name, *seconds in cases.rows(arguments, _warm, MW)
    ]
    beam, unit = np.array([row[1:] for row in cases.rows(arguments, _beam, range(6))]), race.t(arguments)
    seconds, points, cost, sag = np.median(beam, axis=0)
    warm = (
        "Seconds on one core. A warm call is the median of three, and includes its trace and its recheck. The first "
        f"call compiles, or reads the disk's cache. The median ratio is {np.median([row[-1] for row in rows]):.3g}."
    )
    cold = (
        "A default call on the model of everyday.py: CPU seconds from the start of the process, with an empty cache, "
        f"as the median of {len(beam)}. T is {unit:.2f} s: a process that imports JAX and compiles x + 1."
    )
    return [
        Table(f"{BUDGET:,} evaluations", ["problem", "first call", "warm", fronts.PEERS[0], "ratio"], rows, warm),
        Table(
            "The welded beam",
            ["seconds", "in T", "points", "least cost", "least sag"],
            [[rounded(seconds, 3), rounded(seconds / unit, 2), int(points), rounded(cost, 6), rounded(sag, 6)]],
            cold,
        ),
    ]


def main() -> None:
    """Read the command line, and run."""
    parser = common.parser(__doc__)
    parser.add_argument("--fronts", type=Path, default=cases.SHARED / "benchmarks" / "fronts", help="the references")
    parser.add_argument("--everyday", type=Path, default=cases.SHARED / "everyday.py", help="the welded beam")
    known = [_traced, _black_box, _peers, _design, _without, _warm, _beam, race.floor]
    cases.main(parser, [mw, designs, ablation, clock], known)


if __name__ == "__main__":
    main()
