"""`find_conflict`: a small set of constraints that could not be met together."""

from __future__ import annotations

import dataclasses
import time
from typing import Any

import numpy as np

from ..problem.layout import Layout
from ..problem.problem import Problem
from ..problem.spec import Spec
from ..runtime.options import Options
from .arguments import prepare
from .minimize import searched
from .options import refused_by


class Conflict(list[str]):
    """A list of constraints' names, which prints as a sentence. It is empty if a feasible point was found."""

    def __str__(self) -> str:
        if not self:
            return "No conflict: a point that meets all the constraints was found."
        what = (
            f"{self[0]}, even on its own"
            if len(self) == 1
            else f"all of {', '.join(self)}, though one was found with any of them dropped"
        )
        return f"No point within the bounds was found that meets {what}. This is evidence from a search, not proof."


def _attempt(spec: Spec, options: Options, dropped: np.ndarray | None) -> tuple[bool, Layout]:
    """Whether some run meets all the constraints that are not `dropped`, as `minimize` would judge it."""
    for _ in range(2):  # Each search has the whole `max_time`, and one whose time went on compiling shows nothing.
        search, result = searched(spec, dataclasses.replace(options, called_at=time.perf_counter()), dropped)
        seconds = result.diagnostics["seconds"]
        if result.feasible or result.status != "max_time" or seconds["compile"] < seconds["search"]:
            break
    if result.status == "interrupted":
        raise KeyboardInterrupt
    if result.status == "unconfirmed":
        raise ValueError(f"No conflict can be shown. {result.message}")
    return result.feasible and bool(np.isfinite(result.fun)), search.layout


def find_conflict(problem: Problem, **options: Any) -> Conflict:
    """Name constraints that could not be met together, such that dropping any one lets the rest be met.

    It searches for a feasible point again and again with some constraints lifted. The bounds always hold.
    A search can miss a feasible point, so the answer is evidence, not proof.

    Args:
        problem: What to examine.
        **options: As for `minimize`, for each search; but not `target`, `callback` or `checkpoint`.

    Returns:
        A list of names, in the problem's order. It is empty if all the constraints were met.
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"problem is {problem!r}. Give a tabc.Problem.")
    for name in refused_by("find_conflict", options):
        raise ValueError(
            f"find_conflict does not take {name}: it makes many searches, each to its first feasible point."
        )
    spec, read = prepare(problem, None, options)
    read = dataclasses.replace(read, target=spec.sign * np.inf)
    met, layout = _attempt(spec, read, None)
    if met:
        return Conflict()
    if not layout.size or not _attempt(spec, read, np.ones(layout.size, bool))[0]:
        raise ValueError(
            "The objective gave no finite value even with no constraints, so no conflict among them can be shown."
        )

    # Lift as many as can be spared at a time, so that the searches grow only as the logarithm of their number.
    dropped, groups = np.zeros(layout.size, bool), np.array_split(np.arange(layout.size), min(2, layout.size))
    while groups:
        group = groups.pop()
        trial = dropped | np.isin(np.arange(layout.size), group)
        if not trial.all() and not _attempt(spec, read, trial)[0]:
            dropped = trial
        elif group.size > 1:
            groups += np.array_split(group, 2)
    return Conflict(name for name, place in layout.rows.items() if not dropped[place])
