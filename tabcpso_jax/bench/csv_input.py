"""Read a CSV file as people and spreadsheets save it, and refuse to guess where it is ambiguous."""

from __future__ import annotations

import contextlib
import csv
import io
import math
import re
import unicodedata
from pathlib import Path
from typing import NamedTuple

from ..io.files import decode_text

_DELIMITERS = ",;\t|"
_MISSING = {"", "na", "n/a", "#n/a", "null", "none", "-", "\N{EN DASH}", "\N{EM DASH}"}
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")


class Row(NamedTuple):
    """One line of data, by column name in lower case."""

    line: int
    cells: dict[str, str]


def _plain(text: str) -> str:
    # Colour codes, invisible marks and wide letters would make two names of one.
    text = unicodedata.normalize("NFC", re.sub(r"\x1b\[[0-9;]*m|[\x1a\u00ad\u200b\u200e\u200f\u2060\ufeff]", "", text))
    return re.sub("[\uff01-\uff5e]", lambda wide: unicodedata.normalize("NFKC", wide[0]), text)


def _clean(cell: str) -> str:
    cell = " ".join(_plain(cell).split())
    return (cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell.removeprefix("'")).strip()


def _column(cell: str) -> str:
    return re.sub(r"[\s_-]+", "_", _clean(cell).lstrip("# ").lower())


class Table:
    """The rows under the first line that has the `required` columns. Titles, blanks and notes are skipped."""

    def __init__(self, path: Path, required: set[str], numeric: set[str]) -> None:
        self.path, content = path, path.read_bytes()
        if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            raise ValueError(f"{path} is a workbook or an archive. Save the sheet as CSV.")
        lines = io.StringIO(decode_text(content).replace("\0", ""), newline=None).readlines()
        first, self.delimiter, self.columns = self._header(lines, required)
        for name in {name for name in self.columns if name and self.columns.count(name) > 1}:
            raise ValueError(f"{path}, line {first + 1}: two columns are named {name!r}. Rename or remove one.")
        self.rows: list[Row] = []
        reader = csv.reader(lines[first + 1 :], delimiter=self.delimiter, skipinitialspace=True, strict=True)
        try:
            for raw in reader:
                self._take(first + 1 + reader.line_num, raw)
        except csv.Error as error:
            raise ValueError(f"{path}, line {first + 1 + reader.line_num}: {error}. Check its quotes.") from None
        if not self.rows:
            raise ValueError(f"{path} has a header but no rows.")
        self._marks = {name: self._decimal_marks(name) for name in numeric & set(self.columns)}

    def _header(self, lines: list[str], required: set[str]) -> tuple[int, str, list[str]]:
        closest: list[str] = []
        for number, line in enumerate(lines[:200]):
            # The sniffer is shown only what stands beside the names, since other columns may have commas in theirs.
            sample = "".join(re.findall(rf"\W*(?:{'|'.join(required)})\W*", _plain(line[:100_000]).lower()))
            with contextlib.suppress(csv.Error):
                delimiter = csv.Sniffer().sniff(sample.strip("\n"), _DELIMITERS).delimiter
                names = list(map(_column, next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))))
                if required <= set(names):
                    return number, delimiter, names
                closest = max(closest, names, key=lambda found: len(required & set(found)))
        missing = ", ".join(sorted(required - set(closest)))
        raise ValueError(
            f"{self.path} has no header with the column {missing}. Give it the columns algorithm, problem, "
            "fun and violation."
        )

    def _take(self, line: int, raw: list[str]) -> None:
        cells = [_clean(cell) for cell in raw]
        filled = [cell for cell in cells if cell]
        if not filled or list(map(_column, raw)) == self.columns:
            return
        if filled[0].startswith("#") and not any(map(_numeric, filled[1:])):
            return
        named = dict(zip(self.columns, cells))
        if not named.get("problem") and len(cells) <= len(self.columns) and _is_remark(filled, named):
            return
        if any(cells[len(self.columns) :]):
            raise ValueError(
                f"{self.path}, line {line}: there are {len(cells)} cells under {len(self.columns)} columns. If numbers "
                "have commas in them, put them in quotes or save the file with semicolons."
            )
        self.rows.append(Row(line, dict(zip(self.columns, cells + [""] * len(self.columns)))))

    def _decimal_marks(self, column: str) -> set[str]:
        """The marks that some cell of the column shows to be decimal, in a way that grouping cannot explain."""
        marks = set()
        for row in self.rows:
            text = _compact(row.cells[column])
            seen = [c for c in text if c in ".,"]
            if seen and _numeric(text) and not _GROUPED.fullmatch(text):
                repeated = seen.count(seen[-1]) > 1
                marks.add({".": ",", ",": "."}[seen[-1]] if repeated else seen[-1])
        return marks

    def fail(self, row: Row, column: str, why: str) -> ValueError:
        """An error that names the cell."""
        return ValueError(f"{self.path}, line {row.line}: {column} is {row.cells[column]!r}, {why}.")

    def number(self, row: Row, column: str, whole: bool = False) -> float | None:
        """A cell's value, or None if it is empty or the column is absent."""
        text = _compact(row.cells.get(column, ""))
        if text.lower() in _MISSING:
            return None
        seen = [c for c in text if c in ".,"]
        mark = seen[-1] if seen and seen.count(seen[-1]) == 1 else ""
        if _GROUPED.fullmatch(text):
            known = self._marks[column] or set().union(*self._marks.values())
            if whole and (len(known) != 1 or not text.endswith("000")):
                mark = ""
            elif len(known) == 1:
                mark = mark if mark in known else ""
            elif (mark, self.delimiter) not in ((".", ","), (",", ";")) or known:
                raise self.fail(
                    row, column, f"where {mark!r} may mark decimals or thousands. Write it with more or fewer decimals"
                )
        integer, _, fraction = text.rpartition(mark) if mark else (text, "", "")
        grouped = re.fullmatch(r"[+-]?\d{1,3}(([.,])\d{2,3})*[.,]\d{3}", integer)
        try:
            if "_" in text or (not grouped and any(c in integer for c in ".,")):
                raise ValueError
            value = float(re.sub("[.,]", "", integer) + (f".{fraction}" if mark else ""))
        except ValueError:
            raise self.fail(row, column, "which is not a number") from None
        if whole and not (math.isfinite(value) and value % 1 == 0):
            raise self.fail(row, column, "but it must be a whole number")
        return value


def _compact(text: str) -> str:
    """A number without its spaces and apostrophes for thousands, and with a plain minus sign in front."""
    text = (
        re.sub(r"(?<=\d)[\s'\u2019](?=\d{3}(\D|$))", "", text)
        .replace("\N{MINUS SIGN}", "-")
        .replace("\N{INFINITY}", "inf")
    )
    text = re.sub(r"^\N{EN DASH}(?=.)", "-", re.sub(r"(?<=\d)[dD](?=[+-]?\d)", "e", text))
    return re.sub(r"^\((\d.*)\)$|^(\d.*\d|\d)-$", lambda match: "-" + (match[1] or match[2]), text)


def _is_remark(filled: list[str], named: dict[str, str]) -> bool:
    """Whether a line with no problem in it is a note, a row of units or a total, and not a damaged row."""
    if len(filled) == 1:
        return not re.search(r"[;|,].*[;|,]-?\d", filled[0])
    units = not named.get("algorithm") and not any(map(_numeric, filled))
    return units or filled[0].lower().rstrip(":") in ("total", "totals", "grand total", "sum", "mean", "average")


def _numeric(text: str) -> bool:
    return re.fullmatch(r"[+-]?[\d.,]*\d[\d.,]*([eE][+-]?\d+)?", text) is not None


def half_unit(printed: str) -> float:
    """Half a unit of the last digit of a printed number."""
    match = re.fullmatch(r"[^eE]*?(?:[.,](\d*))?(?:[eE]([+-]?\d+))?", _compact(printed))
    return 0.5 * 10.0 ** (int(match[2] or 0) - len(match[1] or "")) if match else 0.0
