"""A `Result` that is quick to make: of a point of a front, a fit, or a warm step."""

from __future__ import annotations

from typing import Any

import numpy as np

from .records import History, Lazy, Optimum, Runs
from .result import Result


def brief_result(runs: Runs, best: int, x: Any, about: dict[str, Any], **fields: Any) -> Result:
    """With the values of the `best` run. The `fields` give its constraints, messages, cost and sensitivity."""
    fun, violation = float(runs.fun[best]), float(runs.violation[best])
    usual = {
        "x": x,
        "fun": fun,
        "ineq": runs.ineq[best],
        "eq": runs.eq[best],
        "feasible": violation == 0,
        "violation": violation,
        "success": violation == 0 and not about["flaw"],
        "proven": False,
        "bound": np.inf if about["maximize"] else -np.inf,
        "nfailed": 0,
        "runs": runs,
        "agreement": int(violation == 0),
        "history": History(runs.evals[:, None], runs.fun[:, None], runs.violation[:, None]),
        "optima": [Optimum(x, fun, 1)] if violation == 0 else [],
        "diagnostics": {},
        "stderr": 0.0,
        "aux": None,
        "_about": about,
        "_landscape": Lazy(),
        "_fit": Lazy(),
    }
    return Result(**usual | fields)


def one_run(
    seed: int, x: Any, fun: float, ineq: np.ndarray, eq: np.ndarray, status: str, evals: int, aux: Any = None
) -> Runs:
    """Of a feasible point. `x` and `aux` have their axis for the runs already."""
    seeds, funs, feasible, statuses, counts = (np.array([own]) for own in (seed, fun, True, status, evals))
    return Runs(seeds, x, funs, feasible, np.zeros(1), statuses, counts, ineq[None], eq[None], np.zeros(1), aux)
