"""Make a `Result` from each run's checked point."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..core.incumbent import CLEAR
from ..problem.layout import Layout
from ..problem.space import Space
from ..problem.spec import Spec
from ..result.records import History, Lazy, Optimum, Runs
from ..result.result import Result
from . import sensitivity
from .recheck import excess

GRID = 161  # Points along each side of the picture of a two-variable problem.
_ENDINGS = {
    "converged": "The search converged: further search found nothing better.",
    "max_evals": "The search spent its budget (max_evals).",
    "target": "The search reached its target.",
    "callback": "The callback stopped the search.",
    "max_time": "The search reached max_time.",
    "interrupted": "The search was interrupted.",
    "error": "An error ended the search.",
    "running": "The search is still running.",
}


class Findings(NamedTuple):
    """What a search found. Points are flat, values have the user's sign, and each row is a run."""

    spec: Spec
    layout: Layout
    tolerance: np.ndarray
    dtype: np.dtype
    seeds: np.ndarray
    flat: np.ndarray
    y: np.ndarray
    status: np.ndarray
    reason: str  # why the runs that have not ended were left
    incumbent: Any  # an `Incumbent`, in NumPy
    diagnostics_fn: Callable[[int], dict[str, Any]]  # of the best run
    autodiff: bool
    derivatives_fn: Callable[[np.ndarray], sensitivity.Derivatives | str]
    values_fn: Callable[[np.ndarray], np.ndarray] | None  # None if calls are too dear to spend on a picture


def _history(found: Findings, fun: np.ndarray, violation: np.ndarray) -> History:
    incumbent, sign = found.incumbent, found.spec.sign
    recorded = incumbent.history_evals > 0
    latest = np.maximum.accumulate(np.where(recorded, np.arange(recorded.shape[1]), 0), axis=1)
    latest = np.maximum(latest, recorded.argmax(axis=1)[:, None])
    evals, f, v = (
        np.take_along_axis(a, latest, 1) for a in (incumbent.history_evals, *np.moveaxis(incumbent.history, 2, 0))
    )
    # The last entries are the checked answer. A point that was given up for one with a margin, a few
    # roundings worse, does not show as a step back.
    last = latest == latest[:, -1:]
    f, v = np.where(last, sign * fun[:, None], f), np.where(last, violation[:, None], v)
    kept = np.maximum.accumulate(np.where(v == 0, f, -np.inf)[:, ::-1], axis=1)[:, ::-1]
    return History(
        np.where(last, incumbent.evals[:, None], evals).astype(np.int64), sign * np.where(v == 0, kept, f), v
    )


def _optima(space: Space, flat: np.ndarray, fun: np.ndarray, slack: float) -> list[Optimum]:
    """Group points, given best first, that are within 0.2% of each variable's scale of a better one."""
    if not len(flat):
        return []
    reach = np.where(space.integer, 0.0, slack * sensitivity.scales(space, flat))
    # Only the points within reach along the most telling variable need be compared.
    axis = int(
        np.argmax(flat.std(axis=0) / np.maximum(reach.mean(axis=0), slack * space.integer + np.finfo(float).tiny))
    )
    order = np.argsort(flat[:, axis])
    lined_up, free = flat[order], np.ones(len(flat), bool)
    starts = np.searchsorted(lined_up[:, axis], flat[:, axis] - reach[:, axis], "left")
    ends = np.searchsorted(lined_up[:, axis], flat[:, axis] + reach[:, axis], "right")
    optima = []
    for i, place in enumerate(np.argsort(order).tolist()):
        if free[place]:
            near = slice(starts[i], ends[i])
            same = free[near] & (np.abs(lined_up[near] - flat[i]) <= reach[i]).all(axis=1)
            free[near] &= ~same
            optima.append(Optimum(space.to_model(flat[i]), float(fun[i]), int(np.count_nonzero(same))))
    return optima


def _advice(found: Findings, best: int, broken: np.ndarray) -> str:
    """What to say, and to try, when there is no success."""
    y, layout = found.y[best], found.layout
    if not found.incumbent.evals.any():
        return "No point has been evaluated yet."
    if not np.isfinite(y[0]) or np.isinf(broken).any():
        return (
            "No finite value was met: the functions gave NaN or infinity, or failed, at every point tried. That says "
            "nothing of feasibility. Narrow the bounds to where they are defined, or give an x0 there."
        )
    worst = int(np.argmax(broken))
    name = next(name for name, place in layout.rows.items() if place == worst)
    text = f"No feasible point was found. The least violating breaks {name} by {broken[worst]:.3g}."
    return text + " tabc.find_conflict(problem) looks for constraints that cannot be met together."


def _too_thin(found: Findings, best: int) -> str:
    """A hint for when two inequalities bind to within rounding, and no run met a point with room to spare."""
    rows = slice(1, 1 + found.layout.n_ineq)
    tight = np.abs(found.y[best, rows]) <= np.maximum(1e4 * found.incumbent.noise[best, rows], 1e-9)
    if tight.sum() < 2 or np.any(found.incumbent.rank[:, CLEAR, 0] == 0) or found.spec.space.integer.all():
        return ""
    return "No point was found with room to spare: if two inequalities stand for an equality, give it as eq."


def _landscape(
    space: Space, tolerance: np.ndarray, values_fn: Callable[[np.ndarray], np.ndarray] | None
) -> dict[str, np.ndarray] | None:
    """The values on a grid, for the picture of a two-variable problem."""
    if space.size != 2 or values_fn is None or np.any(space.lower == space.upper):
        return None
    z = np.linspace(space.to_search(space.lower), space.to_search(space.upper), GRID)
    axes = space.from_search(np.where(space.integer, np.round(z), z)).T
    first, second = np.unique(axes[0]), np.unique(axes[1])
    y = values_fn(np.stack(np.meshgrid(first, second), axis=-1).reshape(-1, 2)).reshape(second.size, first.size, -1)
    split = y.shape[-1] - tolerance.size
    with np.errstate(over="ignore"):
        worst, eq = (
            y[..., 1:split].max(axis=-1, initial=-1.0).astype(np.float32),
            y[..., split:][..., :8].astype(np.float32),
        )
    return {"first": first, "second": second, "fun": y[..., 0], "ineq": worst, "eq": eq}


def build(found: Findings) -> Result:
    """The result of these findings. The explanation and the picture's grid are left until they are asked for."""
    spec, layout, y, incumbent = found.spec, found.layout, found.y, found.incumbent
    space, fun, single = spec.space, y[:, 0], found.dtype == np.float32
    broken = excess(y, found.tolerance)
    # With no finite value at all, a model that is not traced has not even shown its constraints.
    unknown = (incumbent.evals == 0) | (~np.isfinite(fun) & (not spec.jit))
    violation = np.where(unknown, np.inf, broken.max(axis=1, initial=0.0))
    good = (violation == 0) & np.isfinite(fun)
    order = np.lexsort((spec.sign * fun, np.where(np.isfinite(fun), violation, np.inf), incumbent.evals == 0))
    best = int(order[0])
    flat = np.where(incumbent.evals[:, None] > 0, found.flat, space.lower)

    status = str(found.status[best])
    status = found.reason if found.reason in found.status else "target" if "target" in found.status else status
    advice = "" if good[best] else _advice(found, best, broken[best])
    message = " ".join(filter(None, [_ENDINGS[status], advice, _too_thin(found, best), spec.note]))
    close = max(1e-4 * abs(fun[best]), 1e-6) if single else max(1e-6 * abs(fun[best]), 1e-9)
    jacobians = int(incumbent.jacobians.sum(dtype=np.int64)) * found.autodiff
    ineq, eq = y[:, 1 : 1 + layout.n_ineq], y[:, 1 + layout.n_ineq :]
    point = sensitivity.Point(
        space, layout, found.tolerance, spec.sign, found.dtype, flat[best].copy(), y[best].copy(), bool(good[best])
    )
    return Result(
        x=space.to_model(flat[best]),
        fun=float(fun[best]),
        ineq=ineq[best].copy(),
        eq=eq[best].copy(),
        constraints={
            name: y[best, 1 + at] if at.ndim else float(y[best, 1 + at]) for name, at in layout.groups.items()
        },
        feasible=bool(violation[best] == 0),
        violation=float(violation[best]),
        success=bool(good[best]),
        status=status,
        message=message,
        nfev=int(incumbent.evals.sum(dtype=np.int64)) - jacobians * space.size,
        njev=jacobians,
        nfailed=int(incumbent.failed.sum(dtype=np.int64)),
        runs=Runs(
            found.seeds,
            space.to_model(flat),
            fun,
            violation == 0,
            violation,
            found.status,
            incumbent.evals.astype(np.int64),
            ineq,
            eq,
        ),
        agreement=int(np.sum(np.abs(fun[good] - fun[best]) <= close)),
        history=_history(found, fun, np.where(np.isfinite(fun), violation, np.inf)),
        optima=_optima(space, flat[order[good[order]]], fun[order[good[order]]], 2e-2 if single else 2e-3),
        diagnostics=found.diagnostics_fn(best),
        _about={
            "variables": list(space.names),
            "log": space.log.copy(),
            "maximize": spec.sign < 0,
            "rows": dict(layout.rows),
            "broken": broken[best],
            "flat": flat,
        },
        _sensitivity=Lazy(functools.partial(sensitivity.explain, point, found.derivatives_fn)),
        _landscape=Lazy(functools.partial(_landscape, space, found.tolerance, found.values_fn)),
    )
