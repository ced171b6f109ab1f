"""The parts of a `Result`. They hold only NumPy and plain Python values."""

from __future__ import annotations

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
        stderr: The standard error of `fun`; 0 unless the model is noisy.
        aux: With `has_aux`, what `fun` gave there, with each leaf stacked. A list, if the runs' are not alike.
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
    stderr: np.ndarray
    aux: Any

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


@dataclass(frozen=True, eq=False)
class Fit:
    """What `least_squares` adds to a result. The errors are those of the model made linear at `x`.

    Attributes:
        residuals: At `x`, as the function gave them, and so not divided by `sigma`.
        sigma: As it was given, or None.
        loss: Its name.
        dof: The residuals less the free parameters: those that no bound or constraint holds, and that the data fixes.
        scatter: The standard deviation of `residuals / sigma` that the fit shows, by its loss.
        stderr: The standard errors, shaped like `x`. One is infinite if the data cannot fix its parameter, and NaN if
            that is `held`.
        covariance: Their matrix, in the flat order. Off its diagonal such parameters have NaN.
        unidentified: The names of the parameters that the data cannot fix.
        held: For each in the flat order, why it has no error, such as "it lies on a bound"; or nothing.
    """

    residuals: np.ndarray
    sigma: np.ndarray | None
    loss: str
    dof: int
    scatter: float
    stderr: Any
    covariance: np.ndarray
    unidentified: list[str]
    held: list[str]

    @property
    def correlation(self) -> np.ndarray:
        """The `covariance` over the errors."""
        with np.errstate(all="ignore"):
            errors = np.sqrt(np.diag(self.covariance))
            return self.covariance / errors / errors[:, None]


class Lazy:
    """A value that is worked out when it is first needed. Pickling it works it out."""

    def __init__(self, value_fn: Callable[[], Any] | None = None, value: Any = None) -> None:
        self._value_fn, self._value = value_fn, value

    @property
    def pending(self) -> bool:
        """Whether it is still to be worked out."""
        return self._value_fn is not None

    def get(self) -> Any:
        """The value."""
        if (value_fn := self._value_fn) is not None:
            self._value = value_fn()
            self._value_fn = None
        return self._value

    def __reduce__(self) -> Any:
        return Lazy, (None, self.get())


@dataclass(frozen=True, eq=False, repr=False)
class Answer:
    """The fields of a `Result`, which describes them. Its summary, pictures and files are made from these."""

    x: Any
    fun: float
    ineq: np.ndarray
    eq: np.ndarray
    constraints: dict[str, Any]
    feasible: bool
    violation: float
    success: bool
    proven: bool
    bound: float
    status: str
    message: str
    strategy: str
    nfev: int
    njev: int
    nfailed: int
    runs: Runs
    agreement: int
    history: History
    optima: list[Optimum]
    diagnostics: dict[str, Any]
    stderr: float
    aux: Any
    _about: dict[str, Any] = field(repr=False)  # What printing and pictures need to know of the problem.
    _sensitivity: Lazy = field(repr=False)
    _landscape: Lazy = field(repr=False)
    _fit: Lazy = field(repr=False)

    @property
    def sensitivity(self) -> Sensitivity:
        """Which constraints and bounds bind, and their multipliers."""
        return self._sensitivity.get()

    @property
    def fit(self) -> Any:
        """For `least_squares`, the `Fit`: residuals and standard errors. Otherwise, or with no value, None."""
        return self._fit.get()
