"""Pictures of a search. They need matplotlib, which is the extra `plot`."""

from __future__ import annotations

import io
import os
import sys
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..io.files import write_atomically
from .records import Answer, Fit

BLUE, ORANGE, RED, GREY = "#0072b2", "#e69f00", "#d55e00", "#9a9a9a"
HIGHEST = 1e100  # matplotlib overflows on a logarithmic axis that nears the largest float.
CURVES = 300  # The convergence of so many runs is drawn.
VARIABLES = 10  # Of a sweep.


def figure(columns: int, rows: int, managed: bool = False) -> tuple[Any, list[Any]]:
    """A figure and its axes. One that is `managed` belongs to pyplot, so that it can be shown."""
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise ImportError("Pictures need matplotlib. Install it with: pip install matplotlib") from None
    make: Any = sys.modules["matplotlib.pyplot"].figure if managed and "matplotlib.pyplot" in sys.modules else Figure
    made = make(figsize=(5.4 * columns, 4.4 * rows), layout="constrained")
    return made, list(made.subplots(rows, columns, squeeze=False).ravel())


def literal(name: str) -> str:
    """A user's name, so that matplotlib does not read it as mathematics."""
    return name.replace("$", r"\$")


def legend(owner: Any, lines: dict[str, Any], **style: Any) -> None:
    """A legend of users' names. matplotlib would leave out one that begins with an underscore."""
    made = owner.legend(list(lines.values()), ["name"] * len(lines), **style)
    for text, name in zip(made.get_texts(), lines):
        text.set_text(literal(name))


def save(made: Any, path: Any, dpi: int) -> None:
    """`savefig`, such that a failure leaves an old picture whole."""
    if not isinstance(path, str | os.PathLike):  # An open file.
        made.savefig(path, dpi=dpi)
        return
    kind = Path(path).suffix[1:] or made.canvas.get_default_filetype()
    made.savefig(buffer := io.BytesIO(), dpi=dpi, format=kind.lower())
    write_atomically(path if Path(path).suffix else f"{os.fspath(path)}.{kind}", buffer.getvalue())


def convergence(axes: Any, result: Answer) -> None:
    """Every run's distance from the best value while it is feasible, and its violation before that."""
    history = result.history
    gap = np.where(history.violation == 0, np.abs(history.fun - result.fun), np.nan)
    floor = max(1e-12 * abs(result.fun), 1e-14) if np.isfinite(result.fun) else 1e-14
    broken = np.where((history.violation > 0) & np.isfinite(history.violation), history.violation, np.nan)
    for values, colour, label in (
        (broken, ORANGE, "violation, while infeasible"),
        (np.maximum(gap, floor), BLUE, "distance from the best value"),
    ):
        if np.isfinite(values).any():
            lines = axes.plot(
                np.maximum(history.evals, 1).T[:, :CURVES],
                np.minimum(values.T[:, :CURVES], HIGHEST),
                color=colour,
                alpha=0.35,
                lw=1,
                drawstyle="steps-post",
            )
            lines[0].set_label(label)
    drawn = f" (the first {CURVES} drawn)" * (len(result.runs) > CURVES)
    verb = "from x0 end at" if result._about["x0"] else "agree on"
    axes.set(xlabel="evaluations", title=f"{len(result.runs)} runs{drawn}; {result.agreement} {verb} {result.fun:.8g}")
    if axes.lines:
        axes.set(xscale="log", yscale="log")
        axes.legend(loc="upper right", fontsize="small")


def plane(axes: Any, view: dict[str, np.ndarray], second_stage: bool) -> None:
    """The scaled plane with the regions' rays, the archives and the leaders, as in the paper's Figs. 1 and 2."""
    points, (first, second), regions = view["plane"], view["leaders"], int(view["regions"])
    # A member under all of the last population is below 0. One that is far below is drawn on the lower edge.
    floor = float(np.clip(points[points[:, 0] >= 0, 1].min(initial=0.0), -1.0, 0.0))
    drawn = np.maximum(points, [-1.0, floor])

    def rays(angles: np.ndarray, **style: Any) -> None:
        turn = angles * np.pi / 2
        length = 1 / np.maximum(np.cos(turn), np.sin(turn) / (1 - floor))
        axes.plot(
            [np.ones_like(turn), 1 - length * np.cos(turn)],
            [np.ones_like(turn), 1 - length * np.sin(turn)],
            zorder=0,
            **style,
        )

    rays(np.arange(regions + 1) / max(regions, 1), color=GREY, lw=0.4)
    if second_stage:
        own = np.floor(regions * np.arctan2(1 - points[first, 1], 1 - points[first, 0]) / (np.pi / 2) + 1e-9)
        rays((own + np.arange(3) + 0.5) / regions, color=RED, lw=0.7, ls="--")
        axes.plot([], [], color=RED, lw=0.7, ls="--", label="halved regions")
    for members, colour, label in (
        (drawn[: len(points) // 2], BLUE, "arc_p (feasible)"),
        (drawn[len(points) // 2 :], ORANGE, "arc_s (infeasible)"),
    ):
        axes.scatter(*members[members[:, 0] >= 0].T, s=16, color=colour, label=label, clip_on=False)
    for slot, marker, label in ((first, "o", "first leader"), (second, "s", "second leader"))[: 1 + (first != second)]:
        if points[slot, 0] >= 0:
            axes.scatter(
                *drawn[slot], s=130, marker=marker, facecolor="none", edgecolor="black", label=label, clip_on=False
            )
    title = f"Stage {'II' if second_stage else 'I'}, last generation: {regions} regions"
    axes.set(
        xlim=(-0.03, 1.03), ylim=(floor - 0.03, 1.03), xlabel="scaled violation", ylabel="scaled objective", title=title
    )
    axes.legend(loc="lower right", fontsize="small", framealpha=0.9)


def landscape(axes: Any, result: Answer) -> None:
    """A two-variable problem: the objective's contours, the feasible set, and where the runs ended."""
    grid, names, flat = result._landscape.get(), result._about["variables"], result._about["flat"]
    if grid is not None and "left_out" in grid:
        text = literal(f"The contours are left out. {grid['left_out']}")
        axes.text(0.02, 0.98, textwrap.fill(text[:200], 60), transform=axes.transAxes, va="top", fontsize="small")
    elif grid is not None:
        at, fun = (grid["first"], grid["second"]), np.ma.masked_invalid(grid["fun"])
        if fun.count() and (levels := np.unique(np.quantile(fun.compressed(), np.linspace(0.02, 0.98, 14)))).size > 1:
            axes.contour(*at, fun, levels=levels, colors=GREY, linewidths=0.5, linestyles="solid")
        worst = np.clip(np.nan_to_num(grid["ineq"], nan=1.0), -1e30, 1e30)
        if worst.min() < 0:
            axes.contourf(*at, worst, levels=[2 * float(worst.min()), 0], colors=[BLUE], alpha=0.25)
            axes.fill([], [], color=BLUE, alpha=0.25, label="inequalities met")
        if worst.min() < 0 < worst.max():
            axes.contour(*at, worst, levels=[0], colors=BLUE, linewidths=0.8)
        crossing = [
            eq for eq in np.ma.masked_invalid(np.moveaxis(grid["eq"], -1, 0)) if eq.count() and eq.min() < 0 < eq.max()
        ]
        for eq in crossing:
            axes.contour(*at, eq, levels=[0], colors=BLUE, linewidths=1.8)
        if crossing:
            axes.plot([], [], color=BLUE, lw=1.8, label="equalities met")
    for chosen, colour, label in (
        (result.runs.feasible, "black", "feasible runs"),
        (~result.runs.feasible, ORANGE, "infeasible runs"),
    ):
        if chosen.any():
            axes.scatter(*flat[chosen].T, s=14, color=colour, label=label, zorder=4, clip_on=False)
    axes.scatter(
        *flat[result.diagnostics["best_run"]], s=220, marker="*", color=RED, label="best", zorder=3, clip_on=False
    )
    scales = ["log" if log else "linear" for log in result._about["log"]]
    axes.set(
        xlabel=literal(names[0]),
        ylabel=literal(names[1]),
        xscale=scales[0],
        yscale=scales[1],
        title="The feasible set and the optima",
    )
    axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.13), ncols=3, fontsize="small", frameon=False)


def residuals(along: Any, spread: Any, fit: Fit) -> None:
    """A fit's residuals by row, and their histogram beside the normal curve that its errors assume."""
    r, unit = (
        (fit.residuals / (1.0 if fit.sigma is None else fit.sigma)).ravel(),
        "residual" + " / sigma" * (fit.sigma is not None),
    )
    width = fit.scatter if fit.sigma is None else 1.0
    along.plot(r, ".", color=BLUE, ms=5 if r.size < 1_000 else 1, rasterized=r.size > 10_000)
    along.axhline(0, color="black", lw=0.8)
    along.set(xlabel="row", ylabel=unit, title="Residuals")
    spread.hist(r, int(np.clip(r.size**0.5, 5, 100)), density=True, color=BLUE, alpha=0.6)
    spread.set(xlabel=unit, yticks=[], title="Their distribution")
    if 0 < width < np.inf:
        along.axhspan(-2 * width, 2 * width, color=GREY, alpha=0.2, lw=0, label="two standard deviations")
        along.legend(loc="upper right", fontsize="small")
        at = np.linspace(-4, 4, 200)
        spread.plot(at * width, np.exp(-(at**2) / 2) / (width * np.sqrt(2 * np.pi)), color=ORANGE)


def _of_search(result: Answer, managed: bool) -> Any:
    views = {name: view for name, view in result.diagnostics.get("planes", {}).items() if view["regions"] > 0}
    two = len(result._about["variables"]) == 2
    count = 1 + two + len(views)
    made, panels = figure(*((2, 2) if count == 4 else (count, 1)), managed=managed)
    convergence(panels[0], result)
    if two:
        landscape(panels[1], result)
    for axes, (name, view) in zip(panels[1 + two :], views.items()):
        plane(axes, view, name == "stage_2")
    return made


def draw(result: Answer, path: str | os.PathLike[str] | None) -> Any:
    """All the pictures that apply, in one figure."""
    if result.fit:
        made, panels = figure(2, 1, managed=path is None)
        residuals(panels[0], panels[1], result.fit)
    else:
        made = _of_search(result, path is None)
    if path is not None:
        save(made, path, 110)
    return made


def draw_cases(results: Sequence[Answer], over: list[np.ndarray], path: str | os.PathLike[str] | None) -> Any:
    """A sweep's optima and their variables: against its data if just one number varies, and else in order."""
    varying = [(f"over[{i}]", own) for i, own in enumerate(over) if np.any(own != own[:1])]
    label, at = varying[0] if len(varying) == 1 and varying[0][1].ndim == 1 else ("case", np.arange(len(results)))
    order, (made, (values, variables)) = np.argsort(at, kind="stable"), figure(2, 1, managed=path is None)
    at, results = at[order], [results[i] for i in order]
    solved = np.array([result.success for result in results], bool)
    values.plot(at, np.where(solved, [result.fun for result in results], np.nan), ".-", color=BLUE)
    if not solved.all():
        marks = {"color": RED, "transform": values.get_xaxis_transform(), "clip_on": False}
        values.plot(at[~solved], 0 * at[~solved], "x", label="no answer", **marks)
        values.legend(fontsize="small")
    values.set(xlabel=label, ylabel="fun", title="The optimum of each case")
    if results:
        names, flat = results[0]._about["variables"], np.array([*map(_flat_answer, results)])
        lines = variables.plot(at, np.where(solved[:, None], flat, np.nan)[:, :VARIABLES], ".-")
        legend(variables, dict(zip(names, lines)), fontsize="small")
        title = "Its variables" if len(names) <= VARIABLES else f"The first {VARIABLES} of its variables"
        variables.set(xlabel=label, title=title, xlim=values.get_xlim())
    if path is not None:
        save(made, path, 110)
    return made


def _flat_answer(result: Answer) -> np.ndarray:
    about = result._about
    return about["fitted"] if "fitted" in about else about["flat"][result.diagnostics.get("best_run", 0)]
