"""`Result` and its parts. They hold only NumPy and plain Python values."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False)
class Runs:
    """Every run's answer, in arrays with one row a run.

    Attributes:
        seed: Its seed.
        x: Its best point. With named variables, a dict of such arrays.
        fun: The objective there.
        feasible: Whether that point meets every constraint.
        violation: The largest amount by which it breaks one.
        status: Why the run ended.
        evals: What its budget was charged: 1 a point, and the number of variables a Jacobian.
        ineq: The inequalities at its point.
        eq: The equalities.
    """

    seed: np.ndarray
    x: Any
    fun: np.ndarray
    feasible: np.ndarray
    violation: np.ndarray
    status: np.ndarray
    evals: np.ndarray
    ineq: np.ndarray
    eq: np.ndarray

    def __len__(self) -> int:
        return len(self.seed)


@dataclass(frozen=True, eq=False)
class History:
    """Each run's best `fun` and `violation` after `evals` evaluations, with one row a run.

    There are four entries for each doubling of the evaluations. An entry repeats where there is no news.
    """

    evals: np.ndarray
    fun: np.ndarray
    violation: np.ndarray


@dataclass(frozen=True, eq=False)
class Optimum:
    """A distinct feasible solution, and how many runs ended at it."""

    x: Any
    fun: float
    count: int


@dataclass(frozen=True)
class Limit:
    """One constraint or bound at the answer.

    Attributes:
        binds: Whether the answer lies on it.
        multiplier: What the objective would gain from one unit of slack. For an equality, from asking for
            `eq == 1` in place of 0, which may be a loss. NaN where that is not defined.
    """

    binds: bool
    multiplier: float


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """What holds the answer in place, in the user's order, names and units.

    Attributes:
        constraints: A `Limit` for each constraint, by name.
        bounds: A `Limit` for each bound, under names such as "x[0] >= 13".
        ineq: The inequalities' multipliers.
        eq: The equalities' multipliers.
        lower: The lower bounds' multipliers, flat.
        upper: The upper bounds' multipliers.
        kkt_residual: The share of the objective's slope that the multipliers leave unexplained.
        defined: False if there are no multipliers, as at a kink or an infeasible point.
        unique: False if other multipliers would do as well, as with redundant constraints.
        message: The same in words.
        nfev: Points evaluated for this explanation. They are not in the result's `nfev`.
        njev: Jacobians taken for it, likewise.
    """

    constraints: dict[str, Limit]
    bounds: dict[str, Limit]
    ineq: np.ndarray
    eq: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    kkt_residual: float
    defined: bool
    unique: bool
    message: str
    nfev: int
    njev: int

    @property
    def binding(self) -> list[str]:
        """The names of the constraints and bounds that bind."""
        return [name for name, limit in (self.constraints | self.bounds).items() if limit.binds]


class Later:
    """A value that is worked out when it is first needed. Pickling it works it out."""

    def __init__(self, value_fn: Callable[[], Any] | None = None, value: Any = None) -> None:
        self._value_fn, self._value = value_fn, value

    def get(self) -> Any:
        """The value."""
        if (value_fn := self._value_fn) is not None:
            self._value = value_fn()
            self._value_fn = None
        return self._value

    def __reduce__(self) -> Any:
        return Later, (None, self.get())


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The answer of a search. `print` it for a summary.

    Attributes:
        x: The best run's point: feasible if any run's is, and else the least violating.
        fun: The objective at `x`.
        ineq: The inequalities at `x`, flat.
        eq: The equalities at `x`, flat.
        constraints: The same values by name.
        feasible: Whether every `ineq <= 0` and every `abs(eq) <= eq_tol`.
        violation: The largest amount by which a constraint is broken, in your units; 0 if feasible.
        success: Feasible, with a finite `fun`.
        status: Why the search ended: "converged", "max_evals", "target", "callback", "max_time",
            "interrupted" or "error"; "running" in a result so far.
        message: The same in words, with advice if there is no success.
        nfev: Points evaluated, over all runs.
        njev: Jacobians taken by automatic differentiation.
        nfailed: Points that gave no finite value.
        runs: Every run's answer.
        agreement: How many runs are feasible and within `max(1e-6 * abs(fun), 1e-9)` of `fun`.
        history: How each run got there.
        optima: The distinct feasible solutions that the runs found, best first.
        diagnostics: The archives, the generation of the switch, timings and the like. Free to change.
    """

    x: Any
    fun: float
    ineq: np.ndarray
    eq: np.ndarray
    constraints: dict[str, Any]
    feasible: bool
    violation: float
    success: bool
    status: str
    message: str
    nfev: int
    njev: int
    nfailed: int
    runs: Runs
    agreement: int
    history: History
    optima: list[Optimum]
    diagnostics: dict[str, Any]
    _about: dict[str, Any] = field(repr=False)  # What printing and pictures need to know of the problem.
    _sensitivity: Later = field(repr=False)
    _landscape: Later = field(repr=False)

    @property
    def sensitivity(self) -> Sensitivity:
        """Which constraints and bounds bind, and their multipliers."""
        return self._sensitivity.get()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write everything to a file that `tabc.load`, or `numpy.load` alone, can read."""
        from . import storage

        storage.write(path, {"result": storage.contents(self)})

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write one row a run."""
        from . import export

        export.write_csv(self, path)

    def to_json(self, path: str | os.PathLike[str] | None = None) -> str:
        """The answer and the runs as JSON, also written to `path` if that is given."""
        from . import export

        return export.write_json(self, path)

    def plot(self, path: str | os.PathLike[str] | None = None) -> Any:
        """A matplotlib figure of the search, also written to `path` if that is given."""
        from . import plots

        return plots.draw(self, path)

    def __getstate__(self) -> dict[str, Any]:
        from . import storage

        return {"version": storage.VERSION, "result": storage.contents(self)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        from . import storage

        storage.check_version(state["version"], "The pickle")
        loaded = storage.from_contents(state["result"])
        vars(self).update({entry.name: getattr(loaded, entry.name) for entry in dataclasses.fields(self)})

    def __str__(self) -> str:
        from . import summary

        return summary.describe(self)

    def __repr__(self) -> str:
        return (
            f"Result(fun={self.fun!r}, feasible={self.feasible}, status={self.status!r}, "
            f"agreement={self.agreement}/{len(self.runs)}, x={self.x!r})"
        )

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))
