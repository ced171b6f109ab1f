"""Costly models with few digits or noise, counted in calls, beside SciPy's COBYQA and pycma."""

from __future__ import annotations

import argparse
import json
import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

import tabcpso_jax as tabc
from experiments.support import cases, common, models
from experiments.support.black_boxes import PEERS_SLACK, SOLVERS, Box
from tabcpso_jax.bench.tables import Table, rounded

RUNS, CEC_RUNS, BUDGET = 30, 10, 300
CALLS_PER_VARIABLE, DIGITS = 100, 6
WITHOUT_EQUALITIES = "g01 g04 g06 g07 g08 g09 g10 g12 g16 g18 g19 g24".split()
COCO_VARIABLES, COCO_BUDGET = 10, 10_000
COCO_KINDS = ["sphere", "separable ellipsoid", "linear slope", "rotated ellipsoid", "discus", "bent cigar"]
COCO_KINDS += ["different powers", "separable Rastrigin", "rotated Rastrigin"]
BEST_CALL = (
    "A run counts by its best call that the model itself, as it prints, says is feasible: a peer's to within 1e-6."
)


def _percent(f: Any, best: float) -> np.ndarray:
    return 100 * (np.asarray(f) - best) / abs(best)


def _by_solver(arguments: argparse.Namespace, case_fn: cases.Case, names: list[Any]) -> dict[Any, dict[str, Any]]:
    found = iter(cases.rows(arguments, case_fn, [f"{name}-{solver}" for name in names for solver in arguments.solvers]))
    return {name: {solver: next(found)[1:] for solver in arguments.solvers} for name in names}


def _best_calls(solver: str, runs: int, *box: Any) -> list[float]:
    boxes = [Box(*box) for _ in range(runs)]
    for seed, own in enumerate(boxes):
        SOLVERS[solver](own, seed)
    return [own.best_f for own in boxes]


def _beam(arguments: argparse.Namespace, name: str) -> list[Any]:
    digits, solver = name.split("-")
    job, began = models.module_at(arguments.jobs).rounded_beam(int(digits)), time.process_time()
    errors = _percent(_best_calls(solver, RUNS, job.evaluate, job.bounds, BUDGET), job.reference)
    counts, each = [int(np.sum(errors < np.inf)), int(np.sum(errors <= 0.05))], (time.process_time() - began) / RUNS
    return [*counts, *(rounded(float(v), 2) for v in (np.median(errors), errors.max(), 1e3 * each / BUDGET))]


def beam(arguments: argparse.Namespace) -> list[Table]:
    """A cantilever whose simulator prints few digits."""
    rows = [
        [digits, *pair[:1], *pair[1]]
        for digits, own in _by_solver(arguments, _beam, [4, 6]).items()
        for pair in own.items()
    ]
    header = ["digits", "solver", "feasible", "within 0.05%", "median %", "worst %", "CPU ms a call"]
    return [Table(f"{RUNS} runs of {BUDGET} calls", header, rows, BEST_CALL)]


def _cec(_: argparse.Namespace, name: str) -> list[Any]:
    problem, solver = tabc.problems.get(name.split("-")[0]), name.split("-")[1]

    def printed(x: np.ndarray) -> tuple[float, np.ndarray]:
        f, g, _ = problem.evaluate(x)
        y = np.array([float(f"{value:.{DIGITS}g}") for value in (f, *g)])
        return y[0], y[1:]

    box = printed, np.stack([problem.lower, problem.upper], 1), CALLS_PER_VARIABLE * problem.lower.size
    return [int(np.sum(_percent(_best_calls(solver, CEC_RUNS, *box), problem.f_best) <= 0.1))]


def digits(arguments: argparse.Namespace) -> list[Table]:
    """CEC 2006's problems without equalities, but for g02, with every output rounded."""
    found = _by_solver(arguments, _cec, WITHOUT_EQUALITIES)
    counts = np.array([[row[0] for row in own.values()] for own in found.values()])
    rows = [[name, *own] for name, own in zip(found, counts.tolist())]
    rows += [["runs in all", *counts.sum(axis=0).tolist()]]
    rows += [["problems, in most runs", *np.sum(2 * counts > CEC_RUNS, axis=0).tolist()]]
    title = f"Runs of {CEC_RUNS} within 0.1%, with {DIGITS} digits and {CALLS_PER_VARIABLE} calls a variable"
    return [Table(title, ["problem", *arguments.solvers], rows, BEST_CALL)]


def _stock(arguments: argparse.Namespace, solver: str) -> list[Any]:
    jobs = models.module_at(arguments.jobs)
    true, noisy = jobs.noisy_stock(samples=0), [jobs.noisy_stock(seed=seed) for seed in range(RUNS)]
    answers = [SOLVERS[solver](Box(job.evaluate, job.bounds, BUDGET), seed) for seed, job in enumerate(noisy)]
    f, g = (np.array(own).ravel() for own in zip(*(true.evaluate(answer.x)[:2] for answer in answers)))
    errors, covered = (
        np.abs(_percent(f, true.reference)),
        [abs(a.fun - own) <= 3 * a.stderr for a, own in zip(answers, f)],
    )
    sizes = [rounded(float(v), 2) for v in (np.median(errors), errors.max())]
    return [int(np.sum(g <= PEERS_SLACK * (solver != "ours"))), *sizes, int(sum(covered)) if solver == "ours" else ""]


def noise(arguments: argparse.Namespace) -> list[Table]:
    """A newsvendor with fresh Monte-Carlo demand on each call."""
    header = ["solver", "feasible", "median % off", "worst % off", "fun within 3 standard errors"]
    note = "Each solver's own answer is scored on the model without noise, whether or not it is feasible."
    return [Table(f"{RUNS} runs of {BUDGET} calls", header, cases.rows(arguments, _stock, arguments.solvers), note)]


def _coco_box(function: int, instance: int) -> Box:
    import cocoex

    which = "bbob-constrained", f"instances: {instance}", f"dimensions: {COCO_VARIABLES} function_indices: {function}"
    problem, judge = cocoex.Suite(*which)[0], cocoex.Suite(*which)[0]

    def on_target(x: np.ndarray) -> bool:
        """The judge is shown only feasible points, since COCO itself also lets its target be met from outside."""
        judge.constraint(x)
        judge(x)
        return judge.final_target_hit

    bounds = np.stack([problem.lower_bounds, problem.upper_bounds], 1)
    return Box(lambda x: (problem(x), problem.constraint(x)), bounds, COCO_BUDGET, on_target)


def _coco(arguments: argparse.Namespace, name: str) -> list[Any]:
    instance, kind, solver = name.split("-")
    boxes = [_coco_box(6 * int(kind) + 1 + i, int(instance)) for i in range(6)]
    for box in boxes:
        SOLVERS[solver](box, 0)
    return [box.calls if box.done else None for box in boxes]


def coco(arguments: argparse.Namespace) -> list[Table]:
    """COCO's bbob-constrained suite."""
    found = _by_solver(arguments, _coco, [f"{arguments.instance}-{kind}" for kind in range(len(COCO_KINDS))])
    rows: list[list[Any]] = [
        [kind, *(" ".join(str(c or "-") for c in row) for row in own.values())]
        for kind, own in zip(COCO_KINDS, found.values())
    ]
    rows.append(["solved, of 54", *(sum(bool(c) for own in found.values() for c in own[s]) for s in arguments.solvers)])
    title = (
        f"Calls to the final target: {COCO_VARIABLES} variables, instance {arguments.instance}, {COCO_BUDGET:,} calls"
    )
    note = "Each objective has 1, 3, 9, 16, 24 and 54 constraints. One run of each, from a random point; - is a miss."
    return [Table(title, ["objective", *arguments.solvers], rows, note)]


_EXACT = """
import json, sys, tabcpso_jax as tabc
problem = tabc.problems.get(sys.argv[1])
runs = tabc.minimize(problem, jit=False, runs=100, max_evals=100_000, target=problem.f_best + 1e-4).runs
print(json.dumps([int((runs.status == "target").sum()), runs.evals.mean()]))
"""


def _exact(arguments: argparse.Namespace, name: str) -> list[Any]:
    problem, side = name.split("-")
    folder = arguments.release if side == "release" else common.ROOT
    given: dict[str, Any] = {"cwd": folder, "env": os.environ | {"PYTHONPATH": str(folder)}}
    return json.loads(subprocess.check_output([sys.executable, "-c", _EXACT, problem], **given))


def exact(arguments: argparse.Namespace) -> list[Table]:
    """What finding all this out costs a NumPy model that is exact, beside another checkout."""
    if arguments.release is None:
        raise SystemExit("The part 'exact' needs --release, the folder of a checkout to compare with.")
    names = [name for name in common.THE_22 if name != "g02"]
    ours, theirs = (cases.rows(arguments, _exact, [f"{name}-{side}" for name in names]) for side in ("now", "release"))
    ratios = [now[2] / then[2] for now, then in zip(ours, theirs)]
    rows = [
        [name, a[1], round(a[2]), b[1], round(b[2]), rounded(r, 3)]
        for name, a, b, r in zip(names, ours, theirs, ratios)
    ]
    rows.append(["geometric mean", "", "", "", "", rounded(float(np.exp(np.mean(np.log(ratios)))), 3)])
    header = ["problem", "successes", "mean calls", "258e530's successes", "its calls", "ratio"]
    return [Table("100 runs with jit=False, to within 1e-4", header, rows, "g02 is left out for its time.")]


def _busy(arguments: argparse.Namespace, name: str) -> list[Any]:
    jobs = models.module_at(arguments.jobs)
    job = jobs.noisy_stock() if name == "noisy stock" else jobs.rounded_beam(4 if "4" in name else None)

    problem = tabc.Problem(lambda x: tabc.Values(*job.evaluate(x)), job.bounds, jit=False)

    class Counted(ThreadPoolExecutor):
        rounds = 0

        def map(self, call_fn: Any, points: Any) -> Any:  # type: ignore[override]
            self.rounds += -(-len(points) // self._max_workers)
            return super().map(call_fn, points)

    row = []
    for count in (1, 4, 8):
        with Counted(count) as pool:
            result = tabc.minimize(problem, workers=pool.map, max_evals=BUDGET, progress=False)
        f = jobs.noisy_stock(samples=0).evaluate(result.x)[0] if result.stderr else result.fun
        row += [rounded(BUDGET / pool.rounds / count, 2), rounded(float(_percent(f, job.reference)), 2)]
    return row[1:]


def workers(arguments: argparse.Namespace) -> list[Table]:
    """How busy the workers are kept."""
    header = ["model", "% off, 1 worker", "busy, 4", "% off", "busy, 8", "% off"]
    rows = cases.rows(arguments, _busy, ["exact beam", "beam of 4 digits", "noisy stock"])
    return [
        Table(
            f"One run of {BUDGET} calls", header, rows, "Busy is the share of slots filled if all calls take as long."
        )
    ]


def main() -> None:
    """Read the command line, and run."""
    parser = common.parser(__doc__)
    parser.add_argument("--solvers", type=lambda text: text.split(","), default=list(SOLVERS), help="with commas")
    parser.add_argument("--instance", type=int, default=1, help="of COCO's")
    parser.add_argument("--release", type=Path, help="a checkout of 258e530, for the part 'exact'")
    cases.main(parser, [beam, digits, noise, coco, workers, exact], [_beam, _cec, _stock, _coco, _exact, _busy])


if __name__ == "__main__":
    main()
