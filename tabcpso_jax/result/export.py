"""A result as CSV or JSON, for other programs."""

from __future__ import annotations

import csv
import dataclasses
import io
import json
import math
import os
import re
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from ..files import write_atomically
from ..problem.space import entry_names

if TYPE_CHECKING:
    from .result import Result

# Text that a spreadsheet would run as a formula, or turn into a number, a date or a truth value.
_NOT_LEFT_ALONE = re.compile(
    r"\s*([=+\-@\t\r'#]|[\d\s.,:/%$€£()eE+-]*\d[\d\s.,:/%$€£()eE+-]*$|(true|false)\s*$"
    r"|(\d+[\s/-]*)?(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[\s/-]*\d*$(?<=\d))",
    re.IGNORECASE,
)


def as_text(cell: Any) -> Any:
    """A CSV cell. Text that a spreadsheet would not leave alone gets the apostrophe that marks text there."""
    return f"'{cell}" if isinstance(cell, str) and _NOT_LEFT_ALONE.match(cell) else cell


def csv_bytes(rows: Iterable[Iterable[Any]]) -> bytes:
    """A CSV file. It has a byte-order mark only if Excel needs one, to read letters beyond ASCII."""
    csv.writer(text := io.StringIO(), lineterminator="\n", quoting=csv.QUOTE_MINIMAL).writerows(
        map(as_text, row) for row in rows
    )
    return text.getvalue().encode("ascii" if text.getvalue().isascii() else "utf-8-sig")


def _columns(name: str, values: Any) -> Iterator[tuple[str, list[Any]]]:
    if isinstance(values, dict):
        for key, item in values.items():
            yield from _columns(f"{name}.{key}", item)
    else:
        yield from zip(entry_names(name, values.shape[1:]), values.reshape(len(values), -1).T.tolist())


def write_csv(result: Result, path: str | os.PathLike[str]) -> None:
    """One row a run. A user's names stand behind "x." or "constraint.", so they clash with nothing and stay text."""
    runs, values = result.runs, np.concatenate([result.runs.ineq, result.runs.eq], axis=1)
    columns = [
        (name, getattr(runs, name).tolist()) for name in ("seed", "fun", "feasible", "violation", "status", "evals")
    ]
    columns += _columns("x", runs.x)
    columns += [(f"constraint.{name}", values[:, place].tolist()) for name, place in result._about["rows"].items()]
    write_atomically(path, csv_bytes([[name for name, _ in columns], *zip(*(cells for _, cells in columns))]))


def plain(value: Any) -> Any:
    """`value` in the types of JSON, where a number that is not finite is null."""
    if dataclasses.is_dataclass(value):
        value = {entry.name: getattr(value, entry.name) for entry in dataclasses.fields(value)}
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {name: plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def write_json(result: Result, path: str | os.PathLike[str] | None) -> str:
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
