"""Take each part of the default method away in turn."""

from __future__ import annotations

import json
from typing import Any, NamedTuple

import common
import made
import numpy as np
from bundle import bundled

import tabcpso_jax as tabc
from tabcpso_jax.bench.tables import Table
from tabcpso_jax.io.files import write_atomically

RUNS, BUDGET = 30, 100_000
SMOOTH = ["g03", "g05", "g08", "g13", "g17", "g21"]
RUGGED = ["C04", "C06", "C12", "C13", "C15", "C18", "C22", "C23", "C24", "C25"]
BLIND = ["g04", "g05", "g06", "g07", "g08", "g09", "g11", "g15", "g24"]
PLANTS = [0, 1, 4, 5]
REACHABLE = {"C04": 13.5728, "C18": 36.6}  # The best published means, where the best known point is isolated.
Case = tuple[tabc.Problem, float]  # A problem, and the value that counts as success.


class Group(NamedTuple):
    """Problems of one kind."""

    cases: list[Case]
    runs: int = RUNS
    budget: int = BUDGET


def variant(reading: dict[str, Any] | None = None, parts: dict[str, Any] | None = None, **settings: Any) -> tabc.Hybrid:
    """The default method with some of its private switches set."""
    switches = {
        "_variant": tabc.Hybrid._variant._replace(**reading or {}),
        "_ablation": tabc.Hybrid._ablation._replace(**parts or {}),
    }
    return type("Hybrid", (tabc.Hybrid,), switches)(**settings)


VARIANTS = {
    "nothing": tabc.Hybrid(),
    "the second archive": variant({"second_archive": False}),
    "angle pruning": variant({"angles": False}),
    "the second stage": variant({"second_stage": False}),
    "the swarm": variant(parts={"swarm_share": 0.0}),
    "exchanges": variant(parts={"exchanges": False}),
    "the scouts": variant(parts={"swarm_share": 1.0}),
    "the shrinking tolerance": variant(parts={"epsilon": False}),
    "the polish": variant(polish=False),
    "restarts": variant(parts={"restarts": False}),
}


def groups() -> dict[str, Group]:
    """The problems, by the kind of ground. All but g02 are padded to ten variables, to share one compile."""
    get = tabc.problems.get
    small: dict[str, list[Case]] = {
        "smooth": [(get(name), common.goal(get(name))) for name in SMOOTH],
        "rugged": [(get(name), REACHABLE.get(name, get(name).f_best) + 1e-6) for name in RUGGED],
        "kinks": [(problem, best * (1 + 1e-6)) for problem, best in map(made.dispatch, PLANTS)],
        "no slopes": [(made.blind(get(name)), common.goal(get(name))) for name in BLIND],
    }
    padded = bundled([problem for cases in small.values() for problem, _ in cases])
    shared = {kind: Group([(next(padded), goal) for _, goal in cases]) for kind, cases in small.items()}
    return shared | {
        "g02": Group([(get("g02"), common.goal(get("g02")))], runs=150),
        "long": Group(shared["kinks"].cases[::2], budget=4 * BUDGET),
    }


def measure(method: tabc.Hybrid, group: Group) -> dict[str, float]:
    """The successes, and the mean of the logarithm of the evaluations spent, with that mean's variance."""
    found = [
        tabc.minimize(problem, method=method, runs=group.runs, seed=500, max_evals=group.budget, target=goal).runs
        for problem, goal in group.cases
    ]
    spent = np.log([runs.evals for runs in found])
    return {
        "successes": sum(int(np.sum(runs.status == "target")) for runs in found),
        "mean": float(spent.mean()),
        "variance": float(spent.var(axis=1, ddof=1).mean() / spent.size),
    }


def tables(done: dict[str, Any], sizes: dict[str, int]) -> list[Table]:
    """Successes, and cost beside the whole method's."""

    def cost(name: str, kind: str) -> str:
        own, whole = done[name][kind], done["nothing"][kind]
        if name == "nothing":
            return f"{np.exp(own['mean']):,.0f}"
        gap = own["mean"] - whole["mean"]
        return f"x{np.exp(gap):.2f}" + " *" * (gap**2 > 4 * (own["variance"] + whole["variance"]))

    return [
        Table(
            "Successes",
            ["without", *(f"{kind}, of {size}" for kind, size in sizes.items())],
            [[name, *(done[name][kind]["successes"] for kind in sizes)] for name in VARIANTS],
        ),
        Table(
            "Evaluations",
            ["without", *sizes],
            [[name, *(cost(name, kind) for kind in sizes)] for name in VARIANTS],
            "The geometric mean over all runs, and below it the factor by which that changes. "
            "A star marks a change of over two standard errors.",
        ),
    ]


def main() -> None:
    """Measure each variant that has not been measured yet."""
    arguments = common.parser(__doc__).parse_args()
    common.begin(arguments)
    kept, problems = arguments.work / "ablation.json", groups()
    done = json.loads(kept.read_text()) if kept.exists() else {}
    for name, method in VARIANTS.items():
        for kind, group in problems.items():
            if kind not in done.setdefault(name, {}):
                done[name][kind] = measure(method, group)
                write_atomically(kept, json.dumps(done).encode())
        print("without", name, [own["successes"] for own in done[name].values()], flush=True)
    text = (
        f"{RUNS} runs a problem (more on g02), which end at success or at {BUDGET:,} evaluations. "
        f"Smooth: {', '.join(SMOOTH)}. "
        f"Rugged: {', '.join(RUGGED)} at 10D, to 1e-6 (C04 to 13.5728 and C18 to 36.6). Kinks: {len(PLANTS)} "
        f"valve-point dispatches. No slopes: {', '.join(BLIND)}, with every derivative made 0. "
        "Long: two of the dispatches, with four times the budget. All but g02 are padded "
        "to 10 variables. Without angle pruning each archive holds one point. The exchanges are made by the swarm, "
        "and go with it."
    )
    sizes = {kind: group.runs * len(group.cases) for kind, group in problems.items()}
    common.write(arguments.out / "ablation.md", "Ablation", "python experiments/ablation.py", tables(done, sizes), text)


if __name__ == "__main__":
    main()
