"""Each run's point as the user's own functions see it: uncompiled, and in float64."""

from __future__ import annotations

from concurrent.futures import wait

import jax
import numpy as np

from .._compat import jaxprs
from ..core.incumbent import BEST, CLEAR, FAR_CLEAR, ROUNDINGS, Incumbent
from ..problem.layout import Layout
from ..problem.spec import Spec
from ..runtime import watchdog
from ..runtime.batches import CompiledSearch
from .plain import PlainCalls

ALWAYS_CHECKED = 100  # So many runs are each rechecked. Past them, only those that another rounding could change.
SAFETY = 30  # A margin is safe if it is this many times the largest disagreement that those runs showed.
MARGIN_COST = 1e-8  # The share of the objective that a point with a margin may cost.
PATIENCE = 5.0  # Seconds for the recheck, if a call that was given up may be holding JAX's threads.


def _overshoot(y: np.ndarray, tolerance: np.ndarray, n_ineq: int) -> np.ndarray:
    return np.concatenate([y[..., 1 : 1 + n_ineq], np.abs(y[..., 1 + n_ineq :])], axis=-1) - tolerance


def excess(y: np.ndarray, tolerance: np.ndarray, n_ineq: int) -> np.ndarray:
    """The amount by which each constraint is broken, beyond its tolerance. NaN is broken without limit."""
    over = _overshoot(y, tolerance, n_ineq)
    return np.where(np.isnan(over), np.inf, np.maximum(over, 0.0))


class Points:
    """Each run's answer so far, flat and in the user's sign. An offer replaces it only if it is better."""

    def __init__(self, spec: Spec, layout: Layout, flat: np.ndarray, y: np.ndarray) -> None:
        self.flat, self.y, self._sign = flat.copy(), y.astype(np.float64), spec.sign
        self.y[:, 0] *= spec.sign
        self.tolerance, self.n_ineq = spec.tolerances(layout), layout.n_ineq
        self.warning = ""  # If they could not be rechecked, or were not what the search saw.

    def standing(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What orders points, lowest first: violation, then objective. No finite objective comes last."""
        finite, violation = np.isfinite(y[..., 0]), excess(y, self.tolerance, self.n_ineq).max(axis=-1, initial=0.0)
        return np.where(finite, violation, np.inf), np.where(finite, self._sign * y[..., 0], np.inf)

    def offer(self, runs: np.ndarray, flat: np.ndarray, y: np.ndarray) -> bool:
        """Offer one point to each of these `runs`, and say whether any took it."""
        (violation, f), (old_violation, old_f) = self.standing(y), self.standing(self.y[runs])
        better = runs[(violation < old_violation) | ((violation == old_violation) & (f < old_f))]
        self.flat[better], self.y[better] = flat, y
        return bool(better.size)


def _preferred(incumbent: Incumbent, target: float) -> np.ndarray:
    """For each run, the point with a margin if it is as good to eight digits, and else the best."""
    best, clear = incumbent.y[:, BEST, 0], incumbent.y[:, CLEAR, 0]
    with np.errstate(all="ignore"):
        # A large constant in the objective buys no slack: what counts is how much it varies.
        varies = incumbent.noise[:, 0] / (ROUNDINGS * np.finfo(best.dtype).eps) - np.abs(best)
        close = clear - best <= MARGIN_COST * np.clip(varies, 0, np.abs(best))
    return np.where((incumbent.rank[:, CLEAR, 0] == 0) & close & ((clear <= target) | (best > target)), CLEAR, BEST)


def _in_doubt(points: Points, disagreement: np.ndarray) -> np.ndarray:
    """The runs whose verdict a `disagreement` in each value, many times over, could change."""
    over, doubt = _overshoot(points.y, points.tolerance, points.n_ineq), SAFETY * disagreement[1:]
    return ~np.isfinite(disagreement[0]) | ~(np.all(over <= -doubt, axis=1) | np.any(over > doubt, axis=1))


def _as_searched(spec: Spec, search: CompiledSearch, incumbent: Incumbent) -> tuple[Points, np.ndarray]:
    first = _preferred(incumbent, float(search.task.target))
    at = np.arange(len(first)), first
    return Points(
        spec, search.layout, spec.space.from_search(np.asarray(incumbent.x)[at]), np.asarray(incumbent.y)[at]
    ), first


def _rechecked(spec: Spec, search: CompiledSearch, values: PlainCalls, incumbent: Incumbent) -> Points:
    """Where compiled and plain arithmetic disagree on whether a point is feasible, its run falls back on one with a
    margin. The best run is always rechecked, and so is every run that is feasible without a margin.
    """
    (points, first), flat = _as_searched(spec, search, incumbent), spec.space.from_search(np.asarray(incumbent.x))
    runs, begun = np.arange(len(first)), np.asarray(incumbent.evals > 0)
    compiled, checked = points.y.copy(), np.zeros(len(runs), bool)
    disagreement = np.zeros(points.y.shape[1])

    def check(due: np.ndarray) -> None:
        if not len(due := runs[due & begun & ~checked]):
            return
        points.y[due], checked[due] = [values(x) for x in points.flat[due]], True
        with np.errstate(invalid="ignore"):
            gaps = np.where(points.y[due] == compiled[due], 0.0, np.abs(points.y[due] - compiled[due]))
        np.maximum(disagreement, gaps[np.isfinite(compiled[due, 0])].max(axis=0, initial=0.0), out=disagreement)
        for fallback in (CLEAR, FAR_CLEAR):
            for run in due[(points.standing(points.y[due])[0] > 0) & (incumbent.rank[due, fallback, 0] == 0)]:
                points.offer(run[None], flat[run, fallback], values(flat[run, fallback]))

    on_edge = (incumbent.rank[:, BEST, 0] == 0) & (first == BEST)
    if search.options.dtype != np.float64:
        check(begun)
    elif jaxprs.LOOPS & search.traced.program.primitives:  # A plain call compiles such a model anew each time.
        check(on_edge)
    else:
        check((runs < ALWAYS_CHECKED) | on_edge)
    while not checked[best := np.lexsort((*points.standing(points.y)[::-1], ~begun))[0]] and begun[best]:
        check(runs == best)
        check(_in_doubt(points, disagreement))
    check(_in_doubt(points, disagreement))
    if begun[best] and not values.afresh:
        points.warning = values.disagreement(flat[best, first[best]], compiled[best], np.asarray(incumbent.noise)[best])
        if values.afresh:
            warning, points = points.warning, _rechecked(spec, search, values, incumbent)
            points.warning = warning
    for start in spec.x0:
        points.offer(runs[begun], start, values(start))
    return points


def recheck(spec: Spec, search: CompiledSearch, values: PlainCalls, incumbent: Incumbent) -> Points:
    """The points to report, which have been counted already. If plain calls fail, they keep their compiled values."""

    def attempt() -> Points:
        with jax.default_device(search.options.devices[0]):
            return _rechecked(spec, search, values, incumbent)

    try:
        if not search.stuck:
            return attempt()
        if wait([call := watchdog.started(attempt)], PATIENCE).done or not search.stuck:
            return call.result()
        cause = "it did not return"
    except Exception as error:
        cause = f"{type(error).__name__}: {error}".splitlines()[0]
    points = _as_searched(spec, search, incumbent)[0]
    points.warning = f"The values are those of the compiled search, since a plain call failed ({cause})."
    values.usable = False
    return points
