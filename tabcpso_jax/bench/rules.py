"""The competitions' rules: violation, success, the order of runs, and ranks."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..problems._benchmark import SUITE_EQ_TOL


def mean_violation(ineq: np.ndarray, eq: np.ndarray) -> np.ndarray:
    """The competitions' measure, for one run a row. Unlike Eq. 2, it does not subtract the tolerance."""
    parts = np.concatenate([np.maximum(ineq, 0.0), np.where(np.abs(eq) <= SUITE_EQ_TOL, 0.0, np.abs(eq))], axis=-1)
    return np.where(np.isnan(parts), np.inf, parts).sum(axis=-1) / max(parts.shape[-1], 1)


def goal(suite: str | None, f_best: float | None) -> float | None:
    """The value that a feasible run must reach to succeed.

    CEC 2006 asks for 1e-4. The other two competitions have no such rule, so these are ours: 1e-6
    (relative) for the engineering problems, and 1e-8 for CEC 2017.
    """
    if f_best is None:
        return None
    return f_best + {"engineering": 1e-6 * abs(f_best), "cec2017": 1e-8}.get(suite or "", 1e-4)


def order(fun: np.ndarray, violation: np.ndarray) -> np.ndarray:
    """Runs from best to worst: the feasible ones by objective, then the others by violation."""
    return np.lexsort((fun, violation))


def success_performance(evals_to_success: np.ndarray) -> float | None:
    """The successful runs' mean evaluations, over the success rate. A failed run is NaN."""
    succeeded = np.isfinite(evals_to_success)
    return float(evals_to_success[succeeded].mean() / succeeded.mean()) if succeeded.any() else None


def _rounded(value: float) -> float:
    """Values that differ only in their last digits, or are under 1e-8, must not decide a rank."""
    return math.inf if math.isnan(value) else 0.0 if abs(value) < 1e-8 else float(f"{value:.10g}")


def key_by_mean(feasible_rate: float, violation: float, mean: float) -> tuple[float, ...]:
    """CEC 2017's first ranking: feasibility rate, then mean violation, then mean objective."""
    return -feasible_rate, float(f"{violation:.10g}"), _rounded(mean)


def key_by_median(fun: np.ndarray, violation: np.ndarray) -> tuple[float, ...]:
    """CEC 2017's second ranking: the median run, feasible before infeasible."""
    median = order(fun, violation)[len(fun) // 2]
    return (0.0, _rounded(float(fun[median]))) if violation[median] == 0 else (1.0, float(f"{violation[median]:.10g}"))


def ranks(keys: Sequence[Any]) -> list[int]:
    """Competition ranks: equals share the best of their places, as in 1, 1, 3."""
    return [1 + sum(other < key for other in keys) for key in keys]
