"""A table, as text, Markdown, CSV or LaTeX."""

from __future__ import annotations

import re
from typing import Any, NamedTuple

from ..result.export import csv_bytes

_LATEX = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": "$<$",
    ">": "$>$",
    "|": "$|$",
}


def cell(value: Any) -> str:
    """A value as people read it."""
    return "-" if value is None else f"{value:.10g}" if isinstance(value, float) else str(value)


def rounded(value: float | None, digits: int) -> float | None:
    """`value` to so many significant digits."""
    return None if value is None else float(f"{value:.{digits}g}")


class Table(NamedTuple):
    """Cells are text, numbers or None."""

    title: str
    header: list[str]
    rows: list[list[Any]]
    note: str = ""

    def _cells(self) -> list[list[str]]:
        return [[" ".join(cell(value).split()) for value in row] for row in (self.header, *self.rows)]

    def text(self) -> str:
        """Aligned for a terminal."""
        cells = self._cells()
        widths = [max(map(len, column)) for column in zip(*cells)]
        words = [
            all(isinstance(row[i], str) and not row[i][:1].isdigit() for row in self.rows) for i in range(len(widths))
        ]
        lines = [
            "  ".join(c.ljust(w) if left else c.rjust(w) for c, w, left in zip(row, widths, words)).rstrip()
            for row in cells
        ]
        return "\n".join(filter(None, [self.title, *lines, self.note]))

    def markdown(self) -> str:
        """With a heading."""
        lines = ["| " + " | ".join(re.sub(r"([|<*])", r"\\\1", c) for c in row) + " |" for row in self._cells()]
        return "\n".join(
            [
                f"## {self.title}",
                "",
                lines[0],
                "|" + "---|" * len(self.header),
                *lines[1:],
                *(["", self.note] if self.note else []),
            ]
        )

    def csv(self) -> bytes:
        """The header and the rows."""
        return csv_bytes([self.header, *self.rows])

    def latex(self) -> str:
        """A `longtable`, which needs the package of that name."""

        def escape(text: str) -> str:
            return re.sub(r"[\\~^<>|&%$#_{}]", lambda match: _LATEX.get(match[0], "\\" + match[0]), text)

        lines = [" & ".join(map(escape, row)) + r" \\" for row in self._cells()]
        caption = rf"\caption{{{escape(self.title)}. {escape(self.note)}}} \\"
        top = rf"\begin{{longtable}}{{l{'r' * (len(self.header) - 1)}}}"
        return "\n".join(
            [top, caption, r"\hline", lines[0], r"\hline", r"\endhead", *lines[1:], r"\hline", r"\end{longtable}"]
        )
