"""Try the readings of what the paper leaves open, and score each by its distance from Tables 3 and 4."""

from __future__ import annotations

import json
from typing import Any

import common
import numpy as np
from bundle import bundled_in_groups

import tabcpso_jax as tabc
from tabcpso_jax.bench import entries
from tabcpso_jax.bench.tables import Table

RUNS = 10
SHIPPED = tabc.Paper._variant
# Each choice's alternatives. Those that differ from the shipped reading are tried one at a time.
CHOICES: dict[str, list[Any]] = {
    "inertia": [(0.9, 0.4), (0.7298, 0.7298), (0.7, 0.4), (0.9, 0.7)],
    "learning": [None, 1.49618, 2.0],
    "per_variable": [True, False],
    "pareto_memory": [True, False],
    "bounce": [True, False],
    "take_turns": [True, False],
    "scaled_violation": [True, False],
    "population_range": [True, False],
    "halve_all": [True, False],
    "divisions": [None, 10],
}


def score(change: dict[str, Any], printed: dict[str, float]) -> list[Any]:
    """Successes, feasible runs, and the mean over problems of log10 of the median run's shortfall."""
    method = type("Paper", (tabc.Paper,), {"_variant": SHIPPED._replace(**change)})()
    successes = feasible = 0
    gaps = []
    for problem, padded in bundled_in_groups(common.THE_22):
        runs = tabc.minimize(padded, method=method, runs=RUNS).runs
        fun = np.where(runs.feasible, runs.fun, np.inf)
        successes += int(np.sum(fun <= common.goal(problem)))
        feasible += int(runs.feasible.sum())
        shortfall = (np.median(fun) - printed[problem.name]) / max(abs(printed[problem.name]), 1)
        gaps.append(np.log10(np.clip(shortfall, 1e-6, 10)))
    return [successes, feasible, round(float(np.mean(gaps)), 2)]


def main() -> None:
    """Score the shipped reading and each of its neighbours."""
    arguments = common.parser(__doc__).parse_args()
    common.begin(arguments)
    published = entries.read([arguments.published / "paper_cec2006.csv"])
    printed = {entry.case.name: entry.stats["mean"] for entry in published if entry.algorithm == "TABC-PSO"}
    changes = [{name: value} for name, values in CHOICES.items() for value in values if value != getattr(SHIPPED, name)]
    kept = arguments.work / "readings.json"
    done = json.loads(kept.read_text()) if kept.exists() else {}
    rows = []
    for change in [{}, *changes]:
        if (key := str(SHIPPED._replace(**change))) not in done:
            done[key] = score(change, printed)
            kept.write_text(json.dumps(done))
        rows.append([", ".join(f"{name} = {value}" for name, value in change.items()) or "as shipped", *done[key]])
        print(rows[-1], flush=True)
    note = (
        f"{RUNS} runs of 100,000 evaluations on each of the 22 problems. "
        "The distance is the mean over problems of log10 of "
        "the median run's relative shortfall from the printed mean, kept within 1e-6 and 10: "
        "-6 would match the tables. "
        "The names are the fields of `Reading` in `tabcpso_jax/core/settings.py`."
    )
    table = Table("One change at a time", ["reading", f"successes of {22 * RUNS}", "feasible", "distance"], rows, note)
    common.write(arguments.out / "readings.md", "Readings of the paper", "python experiments/readings.py", [table])


if __name__ == "__main__":
    main()
