"""A result as CSV, JSON or a data frame, for other programs."""

from __future__ import annotations

import dataclasses
import json
import os
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..io.files import write_atomically
from ..io.formats import csv_bytes, plain
from ..problem.inputs import entry_names
from .records import Answer


def _columns(name: str, values: Any) -> Iterator[tuple[str, np.ndarray]]:
    if isinstance(values, dict | list | tuple):
        for key, item in values.items() if isinstance(values, dict) else enumerate(values):
            yield from _columns(f"{name}.{key}", item)
    elif values is not None:
        yield from zip(entry_names(name, values.shape[1:]), values.reshape(len(values), -1).T)


def _cells(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """One run's entries. Whatever is no number is text."""
    if isinstance(value, dict | list | tuple):
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _cells(f"{name}.{key}", item)
    elif isinstance(value, np.ndarray | np.generic) and value.dtype != object:
        yield from zip(entry_names(name, value.shape), value.ravel().tolist())
    elif value is not None:
        yield name, value if isinstance(value, int | float) else str(value)


def _table(result: Answer) -> dict[str, np.ndarray]:
    """A user's names stand behind "x.", "constraint." or "aux.", so they clash with nothing and stay text."""
    runs, values = result.runs, np.concatenate([result.runs.ineq, result.runs.eq], axis=1)
    table = {name: getattr(runs, name) for name in ("seed", "fun", "feasible", "violation", "status", "evals")}
    table |= _columns("x", runs.x)
    table |= {f"constraint.{name}": values[:, place] for name, place in result._about["rows"].items()}
    table |= {"stderr": runs.stderr} if runs.stderr.any() else {}
    if result._about["aux_stacked"]:
        table |= _columns("aux", runs.aux)
    elif runs.aux is not None:  # Each entry that any run has gets a column, which is empty for the others.
        cells = [dict(_cells("aux", aux)) for aux in runs.aux]
        for name in dict.fromkeys(name for row in cells for name in row):
            table[name] = np.fromiter((row.get(name) for row in cells), object)
    return table


def write_csv(result: Answer, path: str | os.PathLike[str]) -> None:
    """One row a run."""
    table = _table(result)
    write_atomically(path, csv_bytes([table, *zip(*(column.tolist() for column in table.values()))]))


def dataframe(result: Answer) -> Any:
    """The same for pandas."""
    try:
        import pandas
    except ImportError:
        raise ImportError("to_dataframe needs pandas: pip install pandas. Or use to_csv.") from None
    return pandas.DataFrame(_table(result), copy=True)


def write_json(result: Answer, path: str | os.PathLike[str] | None) -> str:
    """Every field but the history and the diagnostics."""
    names = [
        entry.name
        for entry in dataclasses.fields(result)
        if entry.name[0] != "_" and entry.name not in ("history", "diagnostics")
    ]
    text = json.dumps(
        plain({name: getattr(result, name) for name in (*names, "sensitivity")}), indent=1, allow_nan=False, default=str
    )
    if path is not None:
        write_atomically(path, (text + "\n").encode())
    return text
