"""A front in a short table."""

from __future__ import annotations

import textwrap

import numpy as np

from . import summary
from .front_records import Points

ROWS, BINDING = 7, 3  # Points that are shown, besides ends and the knee; and names in each row.


def _shown(front: Points) -> list[int]:
    special = {*front.ends.tolist(), front.knee or 0}
    steps = np.linspace(0, len(front) - 1, ROWS).round().astype(int).tolist()
    return sorted(special | {i for i in steps if min(abs(i - j) for j in special) > len(front) / (4 * ROWS)})


def _table(front: Points) -> str:
    from tabulate import tabulate

    names, rows = front.objectives, []
    # What binds everywhere is said once, below.
    changing = {name: own for name, own in front.binding.items() if not own.all()}
    rated = len(names) == 2 and len(front) > 1 and not np.isnan(front.rates).all()
    for i in _shown(front):
        marks = [f"best {name}" for name, end in zip(names, front.ends) if end == i] + ["knee"] * (i == front.knee)
        rate = [f"{front.rates[i, 1]:.3g}" if np.isfinite(front.rates[i, 1]) else ""] * rated
        binds = [summary.listed([name for name, own in changing.items() if own[i]], BINDING)] * bool(changing)
        rows.append(
            [str(i), *(f"{value:.6g}" for value in front.fun[i]), *rate, *binds, ", ".join(marks * (len(front) > 1))]
        )
    heads = ["", *names, *["rate"] * rated, *["binding"] * bool(changing), ""]
    aligned = ["right"] * (1 + len(names) + rated) + ["left"] * (1 + bool(changing))
    return textwrap.indent(tabulate(rows, heads, "plain", disable_numparse=True, colalign=aligned), "  ")


def describe(front: Points) -> str:
    """What `print(front)` shows."""
    rows = [("cost", summary.cost(front.nfev, front.njev, front.nfailed)), ("status", front.message)]
    if not len(front):
        return "\n".join(["NO FEASIBLE POINT.", *summary.labelled(rows)])
    head = f"A front of {len(front)} feasible point{'s' * (len(front) > 1)}."
    head = head if front.success else f"{front.status.upper()}. Do not rely on these {len(front)} points as a front."
    if always := [name for name, own in front.binding.items() if own.all()]:
        rows.insert(0, ("always", f"{summary.listed(always)} bind{'s' * (len(always) == 1)} at every point."))
    if len(front.objectives) == 2 and len(front) > 1 and not np.isnan(front.rates).all():
        rows.insert(0, ("rate", "What one unit of {1} costs in {0}.".format(*front.objectives)))
    return "\n".join([head, _table(front), *summary.labelled(rows)])
