"""A result as CSV or JSON, for other programs."""

from __future__ import annotations

import dataclasses
import json
import os
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..io.files import write_atomically
from ..io.formats import csv_bytes, plain
from ..problem.space import entry_names
from .records import Answer


def _columns(name: str, values: Any) -> Iterator[tuple[str, list[Any]]]:
    if isinstance(values, dict):
        for key, item in values.items():
            yield from _columns(f"{name}.{key}", item)
    else:
        yield from zip(entry_names(name, values.shape[1:]), values.reshape(len(values), -1).T.tolist())


def write_csv(result: Answer, path: str | os.PathLike[str]) -> None:
    """One row a run. A user's names stand behind "x." or "constraint.", so they clash with nothing and stay text."""
    runs, values = result.runs, np.concatenate([result.runs.ineq, result.runs.eq], axis=1)
    columns = [
        (name, getattr(runs, name).tolist()) for name in ("seed", "fun", "feasible", "violation", "status", "evals")
    ]
    columns += _columns("x", runs.x)
    columns += [(f"constraint.{name}", values[:, place].tolist()) for name, place in result._about["rows"].items()]
    write_atomically(path, csv_bytes([[name for name, _ in columns], *zip(*(cells for _, cells in columns))]))


def write_json(result: Answer, path: str | os.PathLike[str] | None) -> str:
    """Every field but the history and the diagnostics."""
    names = [
        entry.name
        for entry in dataclasses.fields(result)
        if entry.name[0] != "_" and entry.name not in ("history", "diagnostics")
    ]
    text = json.dumps(
        plain({name: getattr(result, name) for name in (*names, "sensitivity")}), indent=1, allow_nan=False
    )
    if path is not None:
        write_atomically(path, (text + "\n").encode())
    return text
