"""`Result`. Pickles name this module, so it and its parts must stay importable from it."""

from __future__ import annotations

import os
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from ..io import storage
from ..legacy.results import upgraded
from . import export, plots, summary, tree
from .records import Answer, History, Limit, Optimum, Runs, Sensitivity

__all__ = ["History", "Limit", "Optimum", "Result", "Runs", "Sensitivity"]
_SCIPYS = {
    "nit": "runs.evals",
    "constr": "constraints",
    "constr_violation": "violation",
    "population": "runs.x",
    "population_energies": "runs.fun",
    "jac": "sensitivity",
}


@dataclass(frozen=True, eq=False, repr=False)
class Result(Answer):
    """The answer of a search. `print` it for a summary.

    Attributes:
        x: The best run's point: feasible if any run's is, and else the least violating.
        fun: The objective at `x`. For a noisy model this and the constraints are means of fresh calls.
        stderr: The standard error of that mean; 0 without noise.
        aux: With `has_aux`, what `fun` gave at `x` beside its value.
        ineq: The inequalities at `x`, flat.
        eq: The equalities at `x`, flat.
        constraints: The same values by name.
        feasible: Whether every `ineq <= ineq_tol` and every equality is within its tolerance.
        violation: The largest amount by which a constraint is broken, in your units; 0 if feasible.
        success: Feasible, with a finite `fun` that your own functions confirm, and not unbounded.
        proven: Whether the model's form proves `x` to be a global optimum: `bound` is within a millionth of `fun`, or
            within its rounding.
        bound: The best limit on `fun` that is proved; or an infinity, if there is none or if nothing is feasible.
        status: Why the search ended: "converged", "max_evals", "target", "callback", "max_time",
            "interrupted" or "error"; "running" in a result so far. Or why it is no success, whatever its values:
            "unbounded", "unconfirmed", or "failed" if no call gave a value.
        message: The same in words, with advice if there is no success.
        strategy: What ran and why, in a few sentences whose wording may change.
        nfev: Points evaluated, over all runs.
        njev: Jacobians taken by automatic differentiation, or by calls of `jac`.
        nfailed: Points that gave no finite value.
        runs: Every run's answer.
        agreement: How many runs, of different seeds, are feasible and as good as moving `x` in its sixth digit
            could explain. The objective's scale and offset do not matter.
        history: How each run got there.
        optima: The distinct feasible solutions that the runs found, best first.
        fit: For `least_squares`, the residuals and the standard errors; otherwise None.
        diagnostics: The archives, the generation of the switch, timings and the like. Free to change.
    """

    @property
    def maxcv(self) -> float:
        """SciPy's name for `violation`."""
        return self.violation

    def __getitem__(self, name: str) -> Any:
        """A field by its name, as from SciPy's result."""
        if not isinstance(name, str):
            raise TypeError("A Result is not a sequence. Read its fields, such as result.x and result.fun.")
        try:
            return getattr(self, name)
        except AttributeError as error:
            raise KeyError(str(error)) from None

    if not TYPE_CHECKING:  # To a type checker, it would make every name a field.

        def __getattr__(self, name: str) -> Any:
            instead = f" In place of SciPy's, see {_SCIPYS[name]}." if name in _SCIPYS else ""
            raise AttributeError(f"A Result has no field {name!r}.{instead}")

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write everything to a file that `tabc.load`, or `numpy.load` alone, can read."""
        # Multipliers and contours call the model, which may crash. A pipe can be written only once.
        if (self._sensitivity.pending or self._landscape.pending) and (
            os.path.isfile(path) or not os.path.exists(path)
        ):
            storage.write(path, {"result": tree.contents(self, explained=False)})
        storage.write(path, {"result": tree.contents(self)})

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write one row a run."""
        export.write_csv(export.of_runs(self), path)

    def to_dataframe(self) -> Any:
        """A pandas `DataFrame` with one row a run, and the columns of `to_csv`."""
        return export.dataframe(export.of_runs(self))

    def to_json(self, path: str | os.PathLike[str] | None = None) -> str:
        """The answer and the runs as JSON, also written to `path` if that is given."""
        return export.write_json(export.json_fields(self), path)

    def plot(self, path: str | os.PathLike[str] | None = None) -> Any:
        """A matplotlib figure of the search, also written to `path` if that is given."""
        return plots.draw(self, path)

    def __getstate__(self) -> dict[str, Any]:
        return {"version": storage.VERSION, "result": tree.contents(self)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        storage.check_version(state["version"], "The pickle")
        vars(self).update(tree.fields_of(upgraded(state["result"], state["version"])))

    def __str__(self) -> str:
        return summary.describe(self)

    def __repr__(self) -> str:
        return (
            f"Result(fun={self.fun!r}, feasible={self.feasible}, status={self.status!r}, "
            f"agreement={self.agreement}/{len(self.runs)}, x={self.x!r})"
        )

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))

    def _repr_html_(self) -> str:
        return summary.as_html(self)
