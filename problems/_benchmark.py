"""A problem with a name and a best known value."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from tabcpso_jax.problem.problem import Problem

SUITE_EQ_TOL = 1e-4


class Benchmark(Problem):
    """A `Problem` from a suite. The solver reads none of the attributes below.

    Attributes:
        name: Its name in the suite.
        suite: The suite's name.
        f_best: The best known feasible value, or None if there is none.
        budget: The evaluations that a run is allowed.
        official: False for a generated stand-in, whose results compare with nothing published.
    """

    def __init__(
        self,
        name: str,
        suite: str,
        model: Callable[..., Any],
        bounds: Any,
        f_best: float | None,
        budget: int,
        official: bool = True,
        **options: Any,
    ) -> None:
        super().__init__(model, bounds, eq_tol=SUITE_EQ_TOL, **options)
        self.name, self.suite, self.budget, self.official = name, suite, budget, official
        self.f_best: Any = f_best
        if not official:
            self._spec = replace(self._spec, note=f"{name} is a generated instance, not official.")

    def __repr__(self) -> str:
        return f"Problem({self.name!r}, {self.lower.size} variables{'' if self.official else ', not official'})"


def arrays(x: Any) -> Any:
    """The array library that suits `x`. The formulas then run at NumPy's speed for solvers that use it."""
    return np if isinstance(x, np.ndarray) else jax.numpy
