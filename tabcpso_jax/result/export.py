"""A result, a sweep or a front as CSV, JSON or a data frame, for other programs."""

from __future__ import annotations

import dataclasses
import json
import math
import os
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ..io.files import write_atomically
from ..io.formats import csv_bytes, plain
from ..problem.inputs import entry_names
from .front_records import Points
from .records import Answer

WIDEST_CASE = 50  # Entries.


def _columns(name: str, values: Any) -> Iterator[tuple[str, np.ndarray]]:
    if isinstance(values, dict | list | tuple):
        for key, item in values.items() if isinstance(values, dict) else enumerate(values):
            yield from _columns(f"{name}.{key}", item)
    elif values is not None:
        yield from zip(entry_names(name, values.shape[1:]), values.reshape(len(values), math.prod(values.shape[1:])).T)


def _cells(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """One run's entries. Whatever is no number is text."""
    if isinstance(value, dict | list | tuple):
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _cells(f"{name}.{key}", item)
    elif isinstance(value, np.ndarray | np.generic) and value.dtype != object:
        yield from zip(entry_names(name, value.shape), value.ravel().tolist())
    elif value is not None:
        yield name, value if isinstance(value, int | float) else str(value)


def _joined(rows: list[dict[str, Any]]) -> dict[str, np.ndarray]:
    """Each entry that any row has gets a column, which is empty for the others."""
    names = dict.fromkeys(name for row in rows for name in row)
    return {name: np.fromiter((row.get(name) for row in rows), object) for name in names}


def _aux(aux: Any, stacked: bool) -> dict[str, np.ndarray]:
    return dict(_columns("aux", aux)) if stacked or aux is None else _joined([dict(_cells("aux", own)) for own in aux])


def of_runs(result: Answer) -> dict[str, np.ndarray]:
    """A user's names stand behind "x.", "constraint." or "aux.", so they clash with nothing and stay text."""
    runs, values = result.runs, np.concatenate([result.runs.ineq, result.runs.eq], axis=1)
    table = {name: getattr(runs, name) for name in ("seed", "fun", "feasible", "violation", "status", "evals")}
    table |= _columns("x", runs.x)
    table |= {f"constraint.{name}": values[:, place] for name, place in result._about["rows"].items()}
    table |= {"stderr": runs.stderr} if runs.stderr.any() else {}
    return table | _aux(runs.aux, result._about["aux_stacked"])


def of_cases(results: Sequence[Answer], over: list[np.ndarray]) -> dict[str, np.ndarray]:
    """Likewise for each case's answer, after its data. An array of data with many entries a case is left out."""
    narrow = ((f"over[{i}]", column) for i, column in enumerate(over) if column[:1].size <= WIDEST_CASE)
    names = "fun", "success", "feasible", "violation", "status", "agreement"
    table = dict(cell for pair in narrow for cell in _columns(*pair))
    table |= {name: np.array([getattr(result, name) for result in results]) for name in names}
    rows = [
        dict(_cells("x", result.x))
        | dict(_cells("stderr", result.fit and result.fit.stderr))
        | dict(_cells("constraint", result.constraints))
        | dict(_cells("aux", result.aux))
        for result in results
    ]
    return table | _joined(rows)


def of_front(front: Points) -> dict[str, np.ndarray]:
    """Likewise, with the objectives behind "fun." and "rate."."""
    names = [name if name.startswith("fun[") else f"fun.{name}" for name in front.objectives]
    table, values = dict(zip(names, front.fun.T)), np.c_[front.ineq, front.eq]
    table |= {"knee": np.arange(len(front)) == front.knee}
    table |= {f"rate{name[3:]}": own for name, own in zip(names[1:], front.rates.T[1:])}
    table |= _columns("x", front.x)
    table |= {f"constraint.{name}": values[:, place] for name, place in front._about["rows"].items()}
    return table | _aux(front.aux, front._about["aux_stacked"])


def write_csv(table: dict[str, np.ndarray], path: str | os.PathLike[str]) -> None:
    """With the names in the first row."""
    write_atomically(path, csv_bytes([table, *zip(*(column.tolist() for column in table.values()))]))


def dataframe(table: dict[str, np.ndarray]) -> Any:
    """The same for pandas."""
    try:
        import pandas
    except ImportError:
        raise ImportError("to_dataframe needs pandas: pip install pandas. Or use to_csv.") from None
    return pandas.DataFrame(table, copy=True).infer_objects()


def json_fields(result: Answer) -> dict[str, Any]:
    """Every field but the history and the diagnostics."""
    names = [entry.name for entry in dataclasses.fields(result) if entry.name[0] != "_"]
    return {
        name: getattr(result, name)
        for name in (*names, "sensitivity", *["fit"] * bool(result.fit))
        if name not in ("history", "diagnostics")
    }


def write_json(fields: dict[str, Any], path: str | os.PathLike[str] | None) -> str:
    """The text, which is also written to a `path`."""
    text = json.dumps(plain(fields), indent=1, allow_nan=False, default=str)
    if path is not None:
        write_atomically(path, (text + "\n").encode())
    return text
