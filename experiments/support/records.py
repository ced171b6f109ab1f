"""Benchmark records for the experiments: one problem a process, with a time limit, skipping finished ones."""

from __future__ import annotations

import json
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import tabcpso_jax as tabc
from tabcpso_jax.bench import suite
from tabcpso_jax.runtime import machine

TIME_LIMIT = 3_600


class Job(NamedTuple):
    """One problem under one method."""

    label: str
    name: str
    dim: int | None = None
    method: str = "hybrid"
    options: tuple[tuple[str, Any], ...] = ()
    wide: bool = False

    def path(self, work: Path) -> Path:
        """Where its record is kept."""
        return suite.path_of(work / self.label, tabc.problems.get(self.name, self.dim), self.label)


def collect(jobs: list[Job], work: Path) -> list[dict[str, Any]]:
    """Each job's record. Several processes run at once, since compiling keeps only one core busy."""

    def record(job: Job) -> dict[str, Any]:
        if not (path := job.path(work)).exists():
            subprocess.run([sys.executable, "-m", __name__, json.dumps(job), str(path)], check=True, timeout=TIME_LIMIT)
        return suite.load(path)[0]

    with ThreadPoolExecutor(min(machine.cores(), 4)) as pool:
        return list(pool.map(record, jobs))


if __name__ == "__main__":
    one, target = Job(*json.loads(sys.argv[1])), Path(sys.argv[2])
    # On CEC 2017 an error under 1e-8 counts as none, so a run that has got there need not go on.
    problem = tabc.problems.get(one.name, one.dim)
    options = {"method": tabc.Hybrid(wide=True) if one.wide else one.method, **dict(one.options)}
    made = suite.measure(problem, options, one.label, problem.suite == "cec2017")
    target.parent.mkdir(parents=True, exist_ok=True)
    suite.save(target, made)
    print(f"{target.stem}: {made['feasible']} feasible, {made['successes']} succeed, mean {made['mean']}", flush=True)
