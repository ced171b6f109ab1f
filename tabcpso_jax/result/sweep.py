"""`Sweep`. Pickles name this module, so it must stay importable from it."""

from __future__ import annotations

import os
from collections.abc import Iterable
from typing import Any

import numpy as np

from . import export, plots, summary
from .result import Result

SHOWN = 30  # Cases. Of more, only the first and the last few are printed.


class Sweep(list[Result]):
    """What `sweep` returns: a list of results, one for each case. `print` it for a table.

    Attributes:
        over: The arrays that gave the cases, with one row a case.
    """

    def __init__(self, results: Iterable[Result] = (), over: tuple[np.ndarray, ...] = ()) -> None:
        super().__init__(results)
        self.over = over
        self._cases = {id(result): (case, result) for case, result in enumerate(self)}

    def _over(self) -> list[np.ndarray]:
        """The rows of `over` in the order that the list has now. There are none if other results have been added."""
        if not all(id(result) in self._cases for result in self):
            return []
        return [column[[self._cases[id(result)][0] for result in self]] for column in self.over]

    def _table(self, form: str) -> str:
        from tabulate import tabulate

        over, cut = self._over(), len(self) > SHOWN
        shown = [*range(SHOWN // 2), *range(-SHOWN // 2, 0)] if cut else range(len(self))
        rows = [
            [
                *(summary.show(column[i].tolist(), 6, 3) for column in over),
                f"{self[i].fun:.8g}",
                f"{self[i].agreement} of {len(self[i].runs)} agree" if self[i].success else summary.flaw(self[i]),
                summary.show(self[i].x, 5, 4),
            ]
            for i in shown
        ]
        if cut:
            rows.insert(SHOWN // 2, ["..."] * len(rows[0]))
        heads = [*(f"over[{i}]" for i in range(len(over))), "fun", "runs", "x"]
        aligned = ["right"] * (len(over) + 1) + ["left"] * 2
        return str(tabulate(rows, heads, form, disable_numparse=True, colalign=aligned)) if rows else ""

    def _head(self) -> str:
        return f"{sum(result.success for result in self)} of {len(self)} cases have a feasible answer."

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write one row a case: its data, and its answer."""
        export.write_csv(export.of_cases(self, self._over()), path)

    def to_dataframe(self) -> Any:
        """A pandas `DataFrame` with one row a case, and the columns of `to_csv`."""
        return export.dataframe(export.of_cases(self, self._over()))

    def to_json(self, path: str | os.PathLike[str] | None = None) -> str:
        """The same columns as JSON, also written to `path` if that is given."""
        return export.write_json(export.of_cases(self, self._over()), path)

    def plot(self, path: str | os.PathLike[str] | None = None) -> Any:
        """A matplotlib figure of the optimum against the case, also written to `path` if that is given."""
        return plots.draw_cases(self, self._over(), path)

    def __reduce__(self) -> Any:
        return Sweep, ([*self], tuple(self._over()))

    def __str__(self) -> str:
        return f"{self._head()}\n{self._table('plain')}".rstrip()

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))

    def _repr_html_(self) -> str:
        return f"<p>{self._head()}</p>{self._table('html')}"
