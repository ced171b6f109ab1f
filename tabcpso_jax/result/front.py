"""`Front`. Pickles name this module, so it must stay importable from it."""

from __future__ import annotations

import dataclasses
import numbers
import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..io import storage
from . import export, front_plots, front_summary
from .brief import brief_result, one_run
from .front_records import Points, row
from .records import Lazy, Limit, Sensitivity
from .result import Result

MARGIN = 0.1  # Of each objective's range: how far beyond the worst point the default reference of a hypervolume lies.


@dataclass(frozen=True, eq=False, repr=False)
class Front(Points):
    """The trade-off between several objectives, with one row a point. `print` it for a short table.

    The points are feasible, distinct and not dominated, in the order of the first objective from its best.

    Attributes:
        x: The points. With named variables, a dict of such arrays.
        fun: The objectives, one a column, in your signs.
        ineq: The inequalities, flat.
        eq: The equalities, flat.
        constraints: The same values by name.
        objectives: The names of the columns of `fun`.
        maximize: For each, whether it was maximised.
        ends: For each, the index of its best point.
        knee: The index of the best compromise, whatever the units; None if there is no point. It is where the front
            bulges furthest towards the best of all objectives, or its middle if it does not bulge.
        rates: What it costs in the first objective to improve each by one unit, so the first column is 1. At a
            corner it is a value between those on either side. NaN where the point is not smooth, or not converged.
        binding: For each inequality and bound that some point lies on, the mask of those that do.
        aux: With `has_aux`, what `fun` gave beside its values, with each leaf stacked.
        success: Whether there are points, your own functions confirm them, and no objective is unbounded.
        status: As in a `Result`.
        message: The same in words. With no feasible point it names the constraints that were broken.
        strategy: What ran, in a few sentences whose wording may change.
        nfev: Points evaluated.
        njev: Jacobians taken by automatic differentiation, or by calls of `jac`.
        nfailed: Points that gave no finite value.
        seeds: Of the runs.
    """

    def _column(self, objective: Any) -> int:
        if isinstance(objective, str) and objective in self.objectives:
            return self.objectives.index(objective)
        if isinstance(objective, numbers.Integral) and objective in range(len(self.objectives)):
            return int(objective)
        raise ValueError(f"There is no objective {objective!r}. Give one of {self.objectives}, or its index.")

    def _by_column(self, values: Any, what: str) -> np.ndarray:
        """A number for some of the objectives, and NaN for the rest."""
        if not isinstance(values, Mapping):
            if np.shape(values) != (len(self.objectives),):
                raise ValueError(f"{what} is {values!r}. Give a number for each of {self.objectives}, or a dict.")
            values = dict(enumerate(values))
        found = np.full(len(self.objectives), np.nan)
        for name, value in values.items():
            if value is not None and (not isinstance(value, numbers.Real) or np.isnan(float(value))):
                raise ValueError(f"{what} has {value!r} for {name!r}. Give a number.")
            found[self._column(name)] = np.nan if value is None else value
        return found

    def pick(self, objective: str | int | None = None, limits: Any = None, /, **named: float) -> Result:
        """The point that is best in one objective, among those that are at least as good as some limits on the others.

        It is one of the front's own points, so the model is not called.

        Args:
            objective: A name or an index. With None it is the first that has no limit; or with no limits, the knee.
            limits: A dict by name or index, or a list with None for no limit. Or give them by name, as `sag=0.002`.

        Returns:
            A `Result` whose `fun` is that objective, and whose `diagnostics` hold the point's "index" and all its
            "objectives".
        """
        if self.knee is None:
            raise ValueError(f"The front has no point to pick. {self.message}")
        most = self._by_column({} if limits is None else limits, "limits")
        most = np.where(np.isnan(by_name := self._by_column(named, "pick")), most, by_name)
        if objective is None and np.isnan(most).all():
            return self._result(self.knee, 0)
        column = int(np.isnan(most).argmax()) if objective is None else self._column(objective)
        if not (meets := ~np.any(self.losses > np.where(self.maximize, -most, most), axis=1)).any():
            best = zip(self.objectives, self.fun[self.ends].diagonal(), most)
            bests = ", ".join(f"{name} is {value:.6g}" for name, value, limit in best if not np.isnan(limit))
            raise ValueError(f"No point of the front meets these limits. At best, {bests}.")
        return self._result(int(np.argmin(np.where(meets, self.losses[:, column], np.inf))), column)

    def _result(self, index: int, column: int) -> Result:
        one, fun, about = slice(index, index + 1), float(self.fun[index, column]), self._about
        values = dict(zip(self.objectives, self.fun[index].tolist()))
        said = ", ".join(f"{name} = {value:.7g}" for name, value in values.items())
        binds = {name: Limit(bool(own[index]), np.nan) for name, own in self.binding.items()}
        rows = {name: binds.pop(name, Limit(at >= self.ineq.shape[1], np.nan)) for name, at in about["rows"].items()}
        unknown = [np.full(len(like), np.nan) for like in (self.ineq.T, self.eq.T, about["log"], about["log"])]
        why = "Multipliers are not defined: a front has its rates in their place."
        sensitivity = Sensitivity(rows, binds, *unknown, np.nan, False, False, why, 0, 0)  # type: ignore[call-arg,arg-type]
        aux = [row(self.aux, which) if about["aux_stacked"] else self.aux[which] for which in (index, one)]
        runs = one_run(
            self.seeds[0], row(self.x, one), fun, self.ineq[index], self.eq[index], self.status, self.nfev, aux[1]
        )
        own = {"maximize": bool(self.maximize[column]), "broken": np.zeros(len(rows)), "flat": about["flat"][one]}
        own |= {"flaw": "" if self.success else self.status, "x0": False, "head": "Feasible, and picked from a front."}
        return brief_result(
            runs,
            0,
            row(self.x, index),
            about | own,
            constraints=row(self.constraints, index),
            status=self.status,
            message=f"It is point {index} of a front, where {said}. {self.message}",
            strategy=self.strategy,
            nfev=self.nfev,
            njev=self.njev,
            nfailed=self.nfailed,
            diagnostics={"index": index, "objectives": values},
            aux=aux[0],
            _sensitivity=Lazy(value=sensitivity),
        )

    def hypervolume(self, reference: Any = None) -> float:
        """The volume that the points dominate, up to a `reference`: a value for each objective, in your signs.

        By default that lies a tenth of each range beyond the worst point, so such volumes compare only with care.
        """
        import moocore

        if reference is not None and not np.isfinite(corner := self._by_column(reference, "reference")).all():
            raise ValueError(f"reference is {reference!r}. Give a finite number for each of {self.objectives}.")
        if not len(self):
            return 0.0
        usual = self.losses.max(axis=0) + MARGIN * np.ptp(self.losses, axis=0)
        return float(
            moocore.hypervolume(
                self.losses, ref=usual if reference is None else np.where(self.maximize, -corner, corner)
            )
        )

    def contents(self) -> dict[str, Any]:
        """As a tree of plain values and arrays, which is how files and pickles hold it."""
        return {entry.name.lstrip("_"): getattr(self, entry.name) for entry in dataclasses.fields(self)}

    @staticmethod
    def of_contents(tree: dict[str, Any]) -> Front:
        """The inverse."""
        return Front(**{entry.name: tree[entry.name.lstrip("_")] for entry in dataclasses.fields(Front)})

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write everything to a file that `tabc.load`, or `numpy.load` alone, can read."""
        storage.write(path, {"front": self.contents()})

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write one row a point."""
        export.write_csv(export.of_front(self), path)

    def to_dataframe(self) -> Any:
        """A pandas `DataFrame` with one row a point, and the columns of `to_csv`."""
        return export.dataframe(export.of_front(self))

    def to_json(self, path: str | os.PathLike[str] | None = None) -> str:
        """Every field as JSON, also written to `path` if that is given."""
        return export.write_json({name: own for name, own in self.contents().items() if name != "about"}, path)

    def plot(self, path: str | os.PathLike[str] | None = None) -> Any:
        """A matplotlib figure of the front and of what binds along it, also written to `path` if that is given."""
        return front_plots.draw(self, path)

    def __getstate__(self) -> dict[str, Any]:
        return {"version": storage.VERSION, "front": self.contents()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        storage.check_version(state["version"], "The pickle")
        vars(self).update(vars(Front.of_contents(state["front"])))

    def __str__(self) -> str:
        return front_summary.describe(self)

    def __repr__(self) -> str:
        return f"Front({len(self)} points, objectives={self.objectives!r}, status={self.status!r})"

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))
