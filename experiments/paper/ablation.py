"""Take each part of both methods away in turn."""

from __future__ import annotations

import argparse
import functools
from typing import Any, NamedTuple

import numpy as np

import tabcpso_jax as tabc
from experiments.support import common, made
from experiments.support.bundle import bundled, bundled_in_groups
from tabcpso_jax.bench.tables import Table

RUNS, BUDGET = 30, 100_000
SMOOTH = ["g03", "g05", "g08", "g13", "g17", "g21"]
RUGGED = ["C04", "C06", "C12", "C13", "C15", "C18", "C22", "C23", "C24", "C25"]
BLIND = ["g04", "g05", "g06", "g07", "g08", "g09", "g11", "g15", "g24"]
PLANTS = [0, 1, 4, 5]
REACHABLE = {"C04": 13.5728, "C18": 36.6}  # The best published means, where the best known point is isolated.
SHARED_NOTE = "Most problems are padded, to share compiles. Without angle pruning each archive holds one point."
Case = tuple[tabc.Problem, float]  # A problem, and the value that counts as success.


class Group(NamedTuple):
    """Problems of one kind."""

    cases: list[Case]
    runs: int = RUNS
    budget: int = BUDGET


def variant(kind: type[Any], **parts: Any) -> Any:
    """A method with some of its private switches set."""
    return type(kind.__name__, (kind,), {"_ablation": kind._ablation._replace(**parts)})()


SHARED = {"the second archive": "second_archive", "angle pruning": "angles", "the second stage": "second_stage"}
PAPERS = {"nothing": tabc.Paper()} | {name: variant(tabc.Paper, **{part: False}) for name, part in SHARED.items()}
DEFAULTS = {
    "nothing": tabc.Hybrid(),
    **{name: variant(tabc.Hybrid, **{part: False}) for name, part in SHARED.items()},
    "the swarm": variant(tabc.Hybrid, swarm_share=0.0),
    "exchanges": variant(tabc.Hybrid, exchanges=False),
    "differential evolution": variant(tabc.Hybrid, swarm_share=1.0),
    "the shrinking epsilon": variant(tabc.Hybrid, epsilon=False),
    "local search": tabc.Hybrid(polish=False),
    "restarts": variant(tabc.Hybrid, restarts=False),
    "the scan for breakpoints": variant(tabc.Hybrid, breakpoints=False),
}


def groups() -> dict[str, Group]:
    """The problems, by the kind of ground. Most are padded to ten variables, to share one compile."""
    get = tabc.problems.get
    small: dict[str, list[Case]] = {
        "smooth": [(get(name), common.goal(get(name))) for name in SMOOTH],
        "rugged": [(get(name), REACHABLE.get(name, get(name).f_best) + 1e-6) for name in RUGGED],
        "no slopes": [(made.blind(get(name)), common.goal(get(name))) for name in BLIND],
    }
    padded = bundled([problem for cases in small.values() for problem, _ in cases])
    shared = {kind: Group([(next(padded), goal) for _, goal in cases]) for kind, cases in small.items()}
    return shared | {
        "kinks": Group([(problem, best * (1 + 1e-6)) for problem, best in map(made.dispatch, PLANTS)]),
        "g02": Group([(get("g02"), common.goal(get("g02")))], runs=150),
        "long": Group(shared["rugged"].cases, runs=10, budget=4 * BUDGET),
    }


def papers_groups() -> dict[str, Group]:
    """The paper's 22 problems, without and with equalities."""
    kinds: dict[str, list[Case]] = {"inequalities": [], "equalities": []}
    for problem, padded in bundled_in_groups(common.THE_22):
        kind = "equalities" if problem.evaluate(problem.upper).eq.size else "inequalities"
        kinds[kind].append((padded, common.goal(problem)))
    return {kind: Group(cases) for kind, cases in kinds.items()}


def measure(method: Any, group: Group) -> dict[str, float]:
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


def tables(title: str, variants: dict[str, Any], problems: dict[str, Group], kept: common.Kept) -> list[Table]:
    """Successes, and cost beside the whole method's."""
    sizes, done = {kind: group.runs * len(group.cases) for kind, group in problems.items()}, dict[str, Any]()
    for name, method in variants.items():
        done[name] = {
            kind: kept(f"{title}, {name}, {kind}", functools.partial(measure, method, group))
            for kind, group in problems.items()
        }
        print(title, "without", name, [own["successes"] for own in done[name].values()], flush=True)

    def cost(name: str, kind: str) -> str:
        own, whole = done[name][kind], done["nothing"][kind]
        if name == "nothing":
            return f"{np.exp(own['mean']):,.0f}"
        gap = own["mean"] - whole["mean"]
        return f"x{np.exp(gap):.2f}" + " *" * (gap**2 > 4 * (own["variance"] + whole["variance"]))

    return [
        Table(
            f"{title}: successes",
            ["without", *(f"{kind}, of {size}" for kind, size in sizes.items())],
            [[name, *(done[name][kind]["successes"] for kind in sizes)] for name in variants],
        ),
        Table(
            f"{title}: evaluations",
            ["without", *sizes],
            [[name, *(cost(name, kind) for kind in sizes)] for name in variants],
            "The geometric mean over all runs, and below it the factor by which that changes. "
            "A star marks a change of over two standard errors.",
        ),
    ]


def default(arguments: argparse.Namespace) -> list[Table]:
    """The default method, on each kind of ground."""
    successes, costs = tables("The default", DEFAULTS, groups(), common.Kept(arguments.work / "ablation.jsonl"))
    note = (
        f"{RUNS} runs a problem (more on g02), which end at success or at {BUDGET:,} evaluations. "
        f"Smooth: {', '.join(SMOOTH)}. "
        f"Rugged: {', '.join(RUGGED)} at 10D, to 1e-6 (C04 to 13.5728 and C18 to 36.6). Kinks: {len(PLANTS)} "
        f"valve-point dispatches. No slopes: {', '.join(BLIND)}, with every derivative made 0. "
        f"Long: 10 runs of each rugged problem, with four times the budget. {SHARED_NOTE} "
        "The exchanges are made by the swarm, and go with it."
    )
    return [successes._replace(note=note), costs]


def paper(arguments: argparse.Namespace) -> list[Table]:
    """The paper's method, on its own problems."""
    kept = common.Kept(arguments.work / "ablation.jsonl")
    successes, costs = tables("The paper's method", PAPERS, papers_groups(), kept)
    note = f"{RUNS} runs on each of its 22 problems of CEC 2006, which end at success or at {BUDGET:,} evaluations."
    return [successes._replace(note=f"{note} {SHARED_NOTE}"), costs]


def main() -> None:
    """Measure each variant that has not been measured yet."""
    arguments = common.parse_parts(common.parser(__doc__), (default, paper))
    common.begin(arguments)
    common.run_parts(arguments)


if __name__ == "__main__":
    main()
