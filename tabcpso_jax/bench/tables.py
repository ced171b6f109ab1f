"""A table, as text, Markdown, CSV or LaTeX."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import Any, NamedTuple

from ..io.formats import csv_bytes

# What could begin markup, an entity, a formula or a link. An underscore within a word cannot.
_MARKDOWN = re.compile(r"[\\`*\[\]<|&~$#@]|(?<![^\W_])_|_(?![^\W_])|:(?=//)|(?<=www)\.")
# After a row's end, a bracket or a star would be read as its option.
_LATEX = str.maketrans(
    {sign: f"\\{sign}" for sign in "&%$#_{}"}
    | {sign: f"{{{sign}}}" for sign in "[]*"}
    | {"\\": r"\textbackslash{}", "^": r"\^{}", "~": r"\textasciitilde{}", "|": r"\textbar{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}"}
)


def cell(value: Any) -> str:
    """A value as people read it."""
    return "-" if value is None else f"{value:.10g}" if isinstance(value, float) else str(value)


def rounded(value: float | None, digits: int) -> float | None:
    """`value` to so many significant digits."""
    return None if value is None else float(f"{value:.{digits}g}")


def _in_markdown(text: str) -> str:
    return _MARKDOWN.sub(r"\\\g<0>", " ".join(text.split()))


def _in_latex(text: str) -> str:
    return re.sub("(?<=[-`',!?])(?=[-`',])", "{}", " ".join(text.split()).translate(_LATEX))  # No ligatures.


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
        parts = [f"## {_in_markdown(self.title)}", self._laid_out("pipe", _in_markdown), _in_markdown(self.note)]
        return "\n\n".join(filter(None, parts))

    def csv(self) -> bytes:
        """The header and the rows."""
        return csv_bytes([self.header, *self.rows])

    def latex(self) -> str:
        """A `longtable`, which needs the package of that name."""
        # tabulate's own escapes miss some markup, so this is its raw table under another name.
        table = self._laid_out("latex_raw", _in_latex).removesuffix(r"\end{tabular}").removeprefix(r"\begin{tabular}")
        columns, body = table.split("\n", 1)
        caption = rf"\caption{{{_in_latex(self.title)}. {_in_latex(self.note)}}} \\"
        body = body.replace("\\\\\n\\hline\n", "\\\\\n\\hline\n\\endhead\n", 1)
        return "\n".join([rf"\begin{{longtable}}{columns}", caption, body + r"\end{longtable}"])
