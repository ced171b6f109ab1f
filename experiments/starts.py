"""Do the wide schedule's starts from across the archives' regions do better than random ones in their place?"""

from __future__ import annotations

import json

import ablation
import common
import numpy as np
from bundle import bundled

import tabcpso_jax as tabc
from tabcpso_jax.bench.tables import Table
from tabcpso_jax.io.files import write_atomically

SMOOTH = ["g01", "g08", "g13", "g17", "g18"]
SHARES = (tabc.Hybrid._ablation.archived_share, 6.0)


def groups() -> dict[str, ablation.Group]:
    """Problems with several local optima. Those of a group are padded to share one compile."""

    def group(names: list[str], goals: list[float], runs: int) -> ablation.Group:
        problems = list(map(tabc.problems.get, names))
        return ablation.Group(list(zip(bundled(problems) if names[1:] else problems, goals)), runs)

    get = tabc.problems.get
    rugged = [ablation.REACHABLE.get(name, get(name).f_best) + 1e-6 for name in ablation.RUGGED]
    return {
        "smooth": group(SMOOTH, [common.goal(get(name)) for name in SMOOTH], 30),
        "rugged": group(ablation.RUGGED, rugged, 30),
        "g02": group(["g02"], [common.goal(get("g02"))], 60),
    }


def main() -> None:
    """Measure what has not been measured yet."""
    common.begin(arguments := common.parser(__doc__).parse_args())
    kept, rows = arguments.work / "starts.json", []
    done = json.loads(kept.read_text()) if kept.exists() else {}
    for kind, group in groups().items():
        for share in SHARES:
            for archived in (True, False):
                if (key := f"{kind} {share} {archived}") not in done:
                    method = ablation.variant(parts={"archived_share": share, "archived_starts": archived}, wide=True)
                    first = tabc.minimize(group.cases[0][0], method=method, runs=1, max_evals=1)
                    assert first.diagnostics["lanes"] > 1
                    done[key] = ablation.measure(method, group)
                    write_atomically(kept, json.dumps(done).encode())
            own, other = (done[f"{kind} {share} {archived}"] for archived in (True, False))
            gap, error = other["mean"] - own["mean"], np.sqrt(own["variance"] + other["variance"])
            successes = own["successes"], other["successes"]
            cost = round(np.exp(own["mean"])), f"x{np.exp(gap):.2f}" + " *" * bool(abs(gap) > 2 * error)
            rows.append([kind, share, group.runs * len(group.cases), *successes, *cost])
            print(*rows[-1], flush=True)
    header = ["problems", "share", "runs", "successes: archives", "random", "evaluations: archives", "random"]
    note = (
        f"Runs on the CPU, which end at success or at {ablation.BUDGET:,} evaluations. Smooth: {', '.join(SMOOTH)}. "
        f"Rugged: {', '.join(ablation.RUGGED)} at 10D. The share is beside 13.9 for all other kinds of start, and "
        f"{SHARES[0]} is the default. Evaluations are geometric means; a star marks over two standard errors."
    )
    table = Table("Starts from the archives, and random ones in their place", header, rows, note)
    common.write(arguments.out / "starts.md", "The wide schedule's starts", "python experiments/starts.py", [table])


if __name__ == "__main__":
    main()
