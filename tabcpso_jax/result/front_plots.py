"""A picture of a front, over a strip of what binds along it."""

from __future__ import annotations

import itertools
import textwrap
from typing import Any

import numpy as np

from . import plots
from .front_records import Points
from .plots import BLUE, GREY, ORANGE, literal

LIMITS, LONGEST_NAME = 12, 28  # Rows of the strip; and letters.
GAP = 3.0  # The curve is broken where neighbours are so many times the usual distance apart.
DECADES = 3  # An axis is logarithmic if its positive values span more.
_KNEE = {"marker": "o", "ms": 10, "color": ORANGE, "mec": "black", "ls": "", "zorder": 3}


def _label(front: Points, column: int) -> str:
    return literal(front.objectives[column]) + " (maximised)" * bool(front.maximize[column])


def _scale(values: np.ndarray) -> str:
    wide = values.min() > 0 and values.max() > 10**DECADES * values.min() and np.median(values) < 0.01 * values.max()
    return "log" if wide else "linear"


def _in_unit_cube(front: Points) -> np.ndarray:
    span = np.ptp(front.fun, axis=0)
    return np.where(span > 0, (front.fun - front.fun.min(axis=0)) / np.where(span > 0, span, 1), 0.5)


def _pair(axes: Any, front: Points, across: int, up: int) -> None:
    axes.plot(*front.fun[front.knee, [across, up]], **_KNEE)
    axes.set(xlabel=_label(front, across), ylabel=_label(front, up))
    axes.set(xscale=_scale(front.fun[:, across]), yscale=_scale(front.fun[:, up]))
    axes.grid(alpha=0.25)


def _curve(axes: Any, front: Points) -> None:
    steps = np.abs(np.diff(_in_unit_cube(front), axis=0)).sum(axis=1)
    if len(front) > 1 and np.isfinite(front.rates).any():  # Between whole points there is nothing.
        axes.plot(
            *np.insert(front.fun, 1 + np.flatnonzero(steps > GAP * np.median(steps)), np.nan, axis=0).T,
            color=BLUE,
            lw=1,
        )
    axes.plot(*front.fun.T, "o", color=BLUE, ms=3.5)
    _pair(axes, front, 0, 1)
    x, y = front.fun[front.knee]
    inwards = np.where(_in_unit_cube(front)[front.knee] > 0.7, -1, 1)
    axes.annotate(
        f"knee: {x:.4g}, {y:.4g}",
        (x, y),
        10 * inwards,
        textcoords="offset points",
        ha="left" if inwards[0] > 0 else "right",
        va="center",
    )


def _pairs(made: Any, places: Any, front: Points) -> None:
    """Each is coloured by the objective that it leaves out."""
    for place, (across, up) in zip(places, itertools.combinations(range(3), 2)):
        axes, third = made.add_subplot(place), 3 - across - up
        dots = axes.scatter(*front.fun[:, [across, up]].T, c=front.fun[:, third], s=18, cmap="viridis")
        _pair(axes, front, across, up)
        made.colorbar(dots, ax=axes, label=_label(front, third), location="top", aspect=30)


def _parallel(axes: Any, front: Points) -> None:
    from matplotlib import colormaps

    scaled, places = _in_unit_cube(front), np.arange(len(front.objectives))
    for point in scaled:
        axes.plot(places, point, color=colormaps["viridis"](point[0]), lw=0.8, alpha=0.6)
    axes.plot(places, scaled[front.knee], **_KNEE | {"ls": "-", "lw": 3, "ms": 7})
    for place, own in zip(places, front.fun.T):
        own = np.where(np.abs(own) < 1e-6 * np.ptp(own), 0.0, own)
        axes.plot([place, place], [0, 1], color="black", lw=0.8)
        axes.text(place, -0.02, f"{own.min():.4g}", ha="center", va="top")
        axes.text(place, 1.02, f"{own.max():.4g}", ha="center", va="bottom")
    axes.set_xticks(places, [_label(front, place) for place in range(places.size)])
    axes.set(yticks=[], ylim=(-0.1, 1.1), frame_on=False)
    axes.tick_params(length=0)


def _strip(axes: Any, front: Points, names: list[str]) -> None:
    for level, name in enumerate(names):
        axes.axhline(level, color=GREY, lw=0.3)
        axes.plot(at := front.fun[front.binding[name], 0], np.full(at.size, level), "s", color=BLUE, ms=4)
    axes.set_yticks(
        range(len(names)), [literal(name[:LONGEST_NAME] + "..." * (len(name) > LONGEST_NAME)) for name in names]
    )
    axes.set(ylim=(len(names) - 0.4, -0.6), xlabel=_label(front, 0), xscale=_scale(front.fun[:, 0]))
    more = len(front.binding) - len(names)
    axes.set_title("Where each limit binds" + f" ({more} more are left out)" * (more > 0), fontsize=10, loc="left")


def draw(front: Points, path: Any) -> Any:
    """The figure, which is also saved if there is a `path`."""
    made, (axes,) = plots.figure(1, 1, managed=path is None)
    if not len(front):
        axes.set_axis_off()
        axes.text(0.5, 0.5, literal(textwrap.fill(front.message, 60)), ha="center", va="center")
    else:
        axes.remove()
        names = list(front.binding)[:LIMITS]
        k, heights = len(front.objectives), [4.2, *[0.4 + 0.2 * len(names)] * bool(names)]
        made.set_size_inches({2: 7, 3: 12}.get(k, 9), sum(heights) + 0.9)
        grid = made.add_gridspec(len(heights), 3, height_ratios=heights)
        if k == 3:
            _pairs(made, [grid[0, i] for i in range(3)], front)
        else:
            (_curve if k == 2 else _parallel)(axes := made.add_subplot(grid[0, :]), front)
        if names:
            _strip(made.add_subplot(grid[1, :], sharex=axes if k == 2 else None), front, names)
        made.suptitle(f"A front of {len(front)} point{'s' * (len(front) > 1)}" + ", with its knee in orange" * (k > 2))
    if path is not None:
        plots.save(made, path, 150)
    return made
