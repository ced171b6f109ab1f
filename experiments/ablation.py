"""Take each part of the default method away in turn."""

from __future__ import annotations

import json
from typing import Any

import common
import numpy as np
from bundle import bundled

import tabcpso_jax as tabc
from tabcpso_jax.bench.tables import Table

RUNS, BUDGET = 10, 100_000
SMOOTH = ["g03", "g05", "g07", "g08", "g10", "g13", "g14", "g17", "g18", "g21", "g23"]
# The best values that any method has reached, where the suite gives none or one that none reaches.
RUGGED = {
    "C03": None,
    "C04": 13.5728,
    "C06": None,
    "C08": None,
    "C10": None,
    "C13": None,
    "C15": None,
    "C16": None,
    "C22": None,
    "C24": None,
    "C25": None,
}


def variant(reading: dict[str, Any] | None = None, parts: dict[str, Any] | None = None, **settings: Any) -> tabc.Hybrid:
    """The default method with some of its private switches set."""
    switches = {
        "_reading": tabc.Hybrid._reading._replace(**reading or {}),
        "_parts": tabc.Hybrid._parts._replace(**parts or {}),
    }
    return type("Hybrid", (tabc.Hybrid,), switches)(**settings)


VARIANTS = {
    "nothing": tabc.Hybrid(),
    "the second archive": variant({"second_archive": False}),
    "angle pruning": variant({"angles": False}),
    "the second stage": variant({"second_stage": False}),
    "the swarm": variant(parts={"swarm_share": 0.0}),
    "the scouts": variant(parts={"swarm_share": 1.0}),
    "the shrinking tolerance": variant(parts={"tolerance": False}),
    "the polish": variant(polish=False),
    "restarts": variant(parts={"restarts": False}),
}


def measure(method: tabc.Hybrid) -> list[int]:
    """For each group of problems, the successes and the geometric mean of the evaluations spent."""
    rugged = [tabc.problems.get(name) for name in RUGGED]
    problems = [tabc.problems.get(name) for name in SMOOTH] + rugged
    found = {}
    for problem, padded in zip(problems, bundled(problems)):
        goal = (RUGGED.get(problem.name) or problem.f_best) + (1e-6 if problem in rugged else 1e-4)
        runs = tabc.minimize(padded, method=method, runs=RUNS, max_evals=BUDGET, target=goal).runs
        found[problem.name] = (np.sum(runs.status == "target"), np.log(runs.evals.mean()))
    groups = [np.array([found[name] for name in names]) for names in (SMOOTH, RUGGED)]
    return [int(cell) for group in groups for cell in (group[:, 0].sum(), np.exp(group[:, 1].mean()).round())]


def main() -> None:
    """Measure each variant that has not been measured yet."""
    arguments = common.parser(__doc__).parse_args()
    common.begin(arguments)
    kept = arguments.work / "ablation.json"
    done = json.loads(kept.read_text()) if kept.exists() else {}
    for name, method in VARIANTS.items():
        if name not in done:
            done[name] = measure(method)
            kept.write_text(json.dumps(done))
            print(name, done[name], flush=True)
    sizes = {"CEC 2006": RUNS * len(SMOOTH), "CEC 2017": RUNS * len(RUGGED)}
    header = [
        "without",
        *(cell for name, size in sizes.items() for cell in (f"{name}: successes of {size}", "evaluations")),
    ]
    note = (
        f"Runs end at success or at {BUDGET:,} evaluations; "
        f"evaluations are a geometric mean over the problems. CEC 2006: {', '.join(SMOOTH)}, "
        f"padded to 10 variables. CEC 2017 at 10D, to 1e-6: {', '.join(RUGGED)} (C04 to 13.5728). "
        "Without angle pruning each archive holds one point."
    )
    common.write(
        arguments.out / "ablation.md",
        "Ablation",
        "python experiments/ablation.py",
        [Table("One part away at a time", header, [[name, *done[name]] for name in VARIANTS], note)],
    )


if __name__ == "__main__":
    main()
