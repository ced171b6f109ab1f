"""A table, as text, Markdown, CSV or LaTeX."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import Any, NamedTuple

from ..io.formats import csv_bytes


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

    def _laid_out(self, style: str, escape_fn: Callable[[str], str] = str) -> str:
        from tabulate import tabulate

        header, *rows = ([escape_fn(" ".join(cell(v).split())) for v in row] for row in (self.header, *self.rows))
        words = [all(isinstance(v, str) and not v[:1].isdigit() for v in column) for column in zip(*self.rows)]
        sides = ["left" if left else "right" for left in words]
        return tabulate(rows, header, style, disable_numparse=True, colalign=sides)

    def text(self) -> str:
        """Aligned for a terminal."""
        return "\n".join(filter(None, [self.title, self._laid_out("plain"), self.note]))

    def markdown(self) -> str:
        """With a heading."""
        table = self._laid_out("pipe", lambda text: re.sub(r"([|<*])", r"\\\1", text))
        return "\n\n".join(filter(None, [f"## {self.title}", table, self.note]))

    def csv(self) -> bytes:
        """The header and the rows."""
        return csv_bytes([self.header, *self.rows])

    def latex(self) -> str:
        """A `longtable`, which needs the package of that name."""
        from tabulate import LATEX_ESCAPE_RULES  # type: ignore[attr-defined]

        def escape(text: str) -> str:
            return text.translate(str.maketrans(LATEX_ESCAPE_RULES))

        top, body = self._laid_out("latex_longtable").split("\n", 1)
        table = "\n".join([top, rf"\caption{{{escape(self.title)}. {escape(self.note)}}} \\", body])
        return table.replace("|", r"\textbar{}")
