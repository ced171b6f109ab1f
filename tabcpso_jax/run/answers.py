"""From what the runs hold to what may be reported: each point as the user's own functions see it."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ..core.ledger import BEST, CLEAR, FAR_CLEAR, ROUNDINGS, Ledger
from ..core.task import DONE
from ..problem.layout import Layout
from ..problem.problem import Problem
from ..result import kkt
from ..result.build import Findings, build, standing
from ..result.result import Result
from . import slopes
from .batches import CompiledSearch
from .calls import HostSearch
from .dialogue import Dialogue
from .driver import Ending
from .options import Options
from .search import Outcome

_STATUS = np.array(["running", "max_evals", "target", "converged"], "U11")
_LOOPS = {"while", "scan", "cond"}


class _Points:
    """Each run's answer so far. An offer replaces it only if it is better."""

    def __init__(self, problem: Problem, layout: Layout, flat: np.ndarray, y: np.ndarray) -> None:
        self.flat, self.y = flat.copy(), y.astype(np.float64)
        self.y[:, 0] *= problem._sign
        self.tolerance = layout.tolerances(problem._eq_tol)
        self.standing = functools.partial(standing, sign=problem._sign, tolerance=self.tolerance)

    def offer(self, run: int, flat: np.ndarray, y: np.ndarray) -> None:
        if self.standing(y) < self.standing(self.y[run]):
            self.flat[run], self.y[run] = flat, y


def _preferred(ledger: Ledger, target: float) -> np.ndarray:
    """For each run, the point with a margin if it is as good to eight digits, and else the best."""
    best, clear = ledger.y[:, BEST, 0], ledger.y[:, CLEAR, 0]
    with np.errstate(all="ignore"):
        # A large constant in the objective buys no slack: what counts is how much it varies.
        varies = ledger.noise[:, 0] / (ROUNDINGS * np.finfo(best.dtype).eps) - np.abs(best)
        close = clear - best <= 1e-8 * np.clip(varies, 0, np.abs(best))
    return np.where((ledger.rank[:, CLEAR, 0] == 0) & close & ((clear <= target) | (best > target)), CLEAR, BEST)


def _recheck(problem: Problem, search: CompiledSearch, outcome: Outcome) -> _Points:
    """Call the user's functions, uncompiled and in float64, on the points that are about to be reported.

    These points have been counted already. Where compiled and plain arithmetic disagree on whether one
    is feasible, the run falls back on its point with a margin.
    """
    ledger, flat = outcome.ledger, problem._space.from_search(outcome.ledger.x)
    first = _preferred(ledger, float(search.task.target))
    points = _Points(problem, search.layout, *(held[np.arange(len(first)), first] for held in (flat, ledger.y)))
    seen: dict[bytes, np.ndarray] = {}

    def values(x: np.ndarray) -> np.ndarray:
        if (key := x.tobytes()) not in seen:
            seen[key] = problem._at(x)[0]
        return seen[key]

    def check(run: int) -> None:
        points.y[run] = values(points.flat[run])
        for fallback in (CLEAR, FAR_CLEAR):
            if points.standing(points.y[run])[0] > 0 and ledger.rank[run, fallback, 0] == 0:
                points.offer(run, flat[run, fallback], values(flat[run, fallback]))

    begun = ledger.evals > 0
    due = begun.copy()
    if _LOOPS & search.traced.program.primitives and search.options.dtype == np.float64:
        # A plain call compiles such a model anew each time. Its points with a margin are left as they are.
        due &= (ledger.rank[:, BEST, 0] == 0) & (first == BEST)
    for run in np.flatnonzero(due):
        check(int(run))
    while (
        not due.all()
        and begun[best := min(range(len(due)), key=lambda r: points.standing(points.y[r]))]
        and not due[best]
    ):
        check(best)
        due[best] = True
    for start in problem._x0:
        for run in np.flatnonzero(begun):
            points.offer(int(run), start, values(start))
    return points


def _result(
    problem: Problem, options: Options, layout: Layout, outcome: Outcome, points: _Points, ending: Ending, **rest: Any
) -> Result:
    status = np.where(outcome.phase == DONE, _STATUS[outcome.status], ending.reason)
    found = Findings(
        problem=problem,
        layout=layout,
        tolerance=points.tolerance,
        method=options.method,
        dtype=options.dtype,
        seeds=np.array(options.seeds),
        flat=points.flat,
        y=points.y,
        status=status,
        reason=ending.reason,
        ledger=outcome.ledger,
        stages=outcome.stages,
        seconds={"compile": ending.compile_seconds, "search": ending.search_seconds},
        **rest,
    )
    return build(found)


def compiled_result(search: CompiledSearch, outcome: Outcome, ending: Ending, case: tuple[Any, ...] = ()) -> Result:
    """The result of a compiled search, or of one `case` of a sweep."""
    problem = search.problem._with(_args=(*case, *search.problem._args)) if case else search.problem
    explainer = slopes.Traced(search, problem, case)
    return _result(
        problem,
        search.options,
        search.layout,
        outcome,
        _recheck(problem, search, outcome),
        ending,
        autodiff=not search.executable.by_differences,
        slopes_fn=explainer.near,
        values_fn=explainer.values,
    )


def dialogue_result(dialogue: Dialogue, ending: Ending, search: HostSearch | None = None) -> Result:
    """The result of a search on the host, with any calls of a request that was cut short."""
    outcome, problem, layout = dialogue.outcome(), dialogue.problem, dialogue.layout
    y, unfinished = outcome.ledger.y[:, BEST], search.unfinished if search else []
    if search and search.partial_layout and not dialogue.known:
        layout, y = search.partial_layout, np.full((len(y), 1 + search.partial_layout.size), np.nan)
    points = _Points(problem, layout, dialogue.flat(outcome.ledger.x[:, BEST]), y)
    evals, failed = outcome.ledger.evals.copy(), outcome.ledger.failed.copy()
    for run, flat, values in unfinished:
        evals[run] += 1
        failed[run] += values is None or points.standing(values)[0] == np.inf
        if values is not None:
            points.offer(run, flat, values)
    for flat, values in dialogue.given if dialogue.known else ():
        for run in range(len(y)):
            points.offer(run, flat, values)
    outcome = outcome._replace(ledger=outcome.ledger._replace(evals=evals, failed=failed))
    kept = jax.tree.map(np.copy, dialogue.slopes)
    slopes_fn: Callable[[np.ndarray], kkt.Slopes | str] = functools.partial(slopes.kept, problem, kept)
    return _result(
        problem, dialogue.options, layout, outcome, points, ending, autodiff=False, slopes_fn=slopes_fn, values_fn=None
    )


def warn_if_too_fine(search: CompiledSearch | HostSearch, outcome: Outcome, result: Result) -> None:
    """Warn of an equality whose tolerance is under what the precision resolves at the answer."""
    layout, dtype = search.layout, search.options.dtype
    if (dtype == np.float64 and result.feasible) or layout.size == layout.n_ineq:
        return
    run = int(np.argmin(outcome.ledger.rank[:, BEST, 0]))
    # The ledger's noise is four roundings of the size of the terms; a number's spacing is under one.
    resolution = (outcome.ledger.noise[run, 1:] / 6)[layout.n_ineq :]
    tolerance = search.task.ceiling[layout.n_ineq :]
    names = {place: name for name, place in layout.rows.items()}
    for i in np.flatnonzero((tolerance < 0.5 * resolution) & (result.violation <= 100 * resolution.max()))[:1]:
        other = " or use dtype='float64'" if dtype == np.float32 else " or rescale it"
        warnings.warn(
            f"{dtype.name} resolves {names[layout.n_ineq + int(i)]} only to about {resolution[i]:.0e} here, "
            "but eq_tol is "
            f"{tolerance[i]:.3g}. Raise eq_tol to {10 * resolution[i]:.0e}{other}.",
            stacklevel=3,
        )
