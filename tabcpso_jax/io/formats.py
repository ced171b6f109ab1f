"""CSV and JSON, for other programs."""

from __future__ import annotations

import csv
import dataclasses
import io
import math
import re
from collections.abc import Iterable
from typing import Any

import numpy as np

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


def plain(value: Any) -> Any:
    """`value` in the types of JSON, where a number that is not finite is null."""
    if dataclasses.is_dataclass(value):
        value = {entry.name: getattr(value, entry.name) for entry in dataclasses.fields(value)}
    if isinstance(value, np.ndarray | np.generic):
        value = (value.astype(float) if value.dtype.kind == "f" else value).tolist()
    if isinstance(value, dict):
        return {str(name): plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
