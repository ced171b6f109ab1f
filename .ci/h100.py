"""Compile for an H100, on a machine that has none, and hold the counts of kernels and waits to those on record.

It needs `jax[cuda13]`.
"""

import re
import sys
from pathlib import Path
from unittest import mock

EXPERIMENTS = Path(__file__).resolve().parents[1] / "experiments"
sys.path.insert(0, str(EXPERIMENTS.parent))

import jax  # noqa: E402
import jax.numpy as jnp  # noqa: E402

import tabcpso_jax as tabc  # noqa: E402
from experiments.performance import counts  # noqa: E402
from experiments.performance.front_programs import front_programs  # noqa: E402
from experiments.support import made  # noqa: E402

MOST_GROWTH = 1.2
jax.config.update("jax_platforms", "cpu")

record = max((EXPERIMENTS / "results").glob("counts-jax-*.md")).read_text(encoding="utf-8")
for method in ("paper", "hybrid"):
    (before,) = re.findall(rf"^\| g07 +\| {method} +\| +([\d.]+) +\| +([\d.]+) +\|$", record, re.MULTILINE)
    for what, was, now in zip(("kernels", "waits"), map(float, before), counts.row("g07", method)[2:], strict=True):
        print(f"{method} on g07: {now} {what}, and {was} on record", flush=True)
        assert was / 2 < now < MOST_GROWTH * was, (
            "Mend that, or else run experiments/performance/counts.py for a new record."
        )

small = tabc.problems.get("g07")
banded = tabc.Problem(lambda x: x[0], [(None, 1)] * 200, ineq=lambda x: jnp.diff(x) ** 2 - x[0])
counted = tabc.Problem(lambda x: x @ x, [(0, 3)] * 20, eq=lambda x: x.sum() - 7, integrality=True)
for problem, dtype in [(small, "float32"), (banded, "float64"), (counted, "float64")]:
    search = counts.search_of(problem, dtype=dtype)
    task, text = search.inputs[0], counts.compiled_text(search)
    print(f"{task.n} variables in {dtype} compile for an H100", flush=True)
    assert " while(" in text and "kind=kInput" in text and "callback" not in text
    assert ("f64[" in text) == (dtype == "float64") and task.newton == (problem is not small)
    assert task.relaxes == (task.lanes is None) == (problem is counted)

for name, search in front_programs(tabc.problems.get("carside")).items():
    text = counts.compiled_text(search)
    print(f"A front's {name} compiles for an H100", flush=True)
    assert " while(" in text and "kind=kInput" in text and "callback" not in text

fit, data = made.decays(64, tied=True)
each_fn = jax.vmap(lambda y: tabc.solve(fit, jax.random.key(0), args=(y,)).x)
with mock.patch("tabcpso_jax._compat.xla.default_platform", lambda: "gpu"):
    text = counts.compiled_text(counts.Search(each_fn, (data,), data.dtype))
print("Fits under vmap compile for an H100", flush=True)
assert " while(" in text and "lapack" not in text
