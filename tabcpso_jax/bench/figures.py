"""A report's pictures."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from ..result.plots import figure, legend, literal, save
from .entries import Grid


def convergence(grid: Grid, group: str, path: Path) -> None:
    """For each problem, the median run's distance from the best known value, or else the best seen."""
    cases = {
        case: [e for e in found.values() if e.curve and any(v is not None for v in e.curve["fun"])]
        for case, found in grid.items()
    }
    cases = {case: entries for case, entries in cases.items() if entries}
    if not cases:
        return
    names = list(dict.fromkeys(entry.algorithm for entries in cases.values() for entry in entries))
    columns = min(len(cases), 5)
    made, panels = figure(columns, -(-len(cases) // columns))
    if len(cases) > 2:
        made.set_size_inches(made.get_size_inches() * 0.6)
    lines = {}
    for axes, (case, entries) in zip(panels, cases.items()):
        curves = {e.algorithm: np.array([e.curve["evals"], e.curve["fun"]], float) for e in entries if e.curve}
        floor = min([np.nanmin(curve[1]) for curve in curves.values()] + ([] if case.f_best is None else [case.f_best]))
        for name, (evals, fun) in curves.items():
            lines[name] = axes.plot(
                evals, np.maximum(fun - floor, 1e-10), color=f"C{names.index(name) % 10}", marker="."
            )[0]
        axes.set(xscale="log", yscale="log", title=literal(case.name))
    for axes in panels[len(cases) :]:
        axes.set_visible(False)
    made.supxlabel("evaluations")
    made.supylabel("median distance from the best value, once feasible")
    legend(made, lines, loc="outside upper center", ncols=min(len(lines), 5), title=literal(group))
    save(made, path, 90)


def runtimes(grid: Grid, group: str, path: Path) -> None:
    """The share of all runs that have succeeded, against evaluations, on the problems that all have."""
    timed = [
        {name: e.evals_to_success for name, e in found.items() if e.evals_to_success is not None}
        for found in grid.values()
    ]
    names = list(dict.fromkeys(name for found in timed for name in found))
    shared = [found for found in timed if found and len(found) == len(names)]
    if not shared:
        return
    made, (axes,) = figure(1, 1)
    pooled = {name: np.concatenate([found[name] for found in shared]) for name in names}
    last = 1.5 * max(np.nanmax(evals, initial=10) for evals in pooled.values())
    for evals in pooled.values():
        done = np.sort(evals[np.isfinite(evals)])
        axes.step(
            [1, *done, last],
            np.array([*range(done.size + 1), done.size]) / evals.size,
            where="post",
        )
    axes.set(
        xscale="log",
        ylim=(0, 1.02),
        xlabel="evaluations",
        ylabel="share of runs that have succeeded",
        title=f"{literal(group)}: {len(shared)} problems",
    )
    legend(axes, dict(zip(pooled, axes.lines)))
    save(made, path, 110)
