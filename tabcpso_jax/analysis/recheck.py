"""Each run's point as the user's own functions see it: uncompiled, and in float64."""

from __future__ import annotations

import copy
import itertools
from concurrent.futures import wait

import numpy as np

from .._compat import jaxprs
from ..core.incumbent import BEST, CLEAR, FAR_CLEAR, ROUNDINGS, Incumbent
from ..problem.spec import Spec
from ..runtime import watchdog
from ..runtime.batches import CompiledSearch
from ..runtime.search import Outcome
from . import variation
from .plain import SHARE_OF_CHANGE, PlainCalls
from .points import Points

ALWAYS_CHECKED = 100  # So many runs are each rechecked. Past them, only those that another rounding could change.
SAFETY = 30  # A margin is safe if it is this many times the largest disagreement that those runs showed.
MARGIN_COST = 1e-8  # The share of the objective that a point with a margin may cost.
PATIENCE = 5.0  # Seconds for the recheck, if a call that was given up may be holding JAX's threads.
NUDGES, MOST_NUDGES = (16, 4096), 400  # In roundings of a variable, to cross a jump; and the calls that may be spent.
_STALE = (
    "JAX held a stale trace of a jitted function or a loop's body, from before a global changed, so its caches were "
    "emptied. Pass what changes in args."
)


def _preferred(incumbent: Incumbent, target: float) -> np.ndarray:
    """For each run, the point with a margin if it is as good to eight digits, and else the best."""
    best, clear = incumbent.y[:, BEST, 0], incumbent.y[:, CLEAR, 0]
    with np.errstate(all="ignore"):
        # A large constant in the objective buys no slack: what counts is how much it varies.
        varies = incumbent.noise[:, 0] / (ROUNDINGS * np.finfo(best.dtype).eps) - np.abs(best)
        close = clear - best <= MARGIN_COST * np.clip(varies, 0, np.abs(best))
    if (learnt := incumbent.bands) is not None:
        off = np.any((learnt.price[:, None] > 0) & (np.abs(incumbent.y[..., 1:]) > learnt.kept.rounding), axis=2)
        close &= off[:, BEST] | ~off[:, CLEAR]
    return np.where((incumbent.rank[:, CLEAR, 0] == 0) & close & ((clear <= target) | (best > target)), CLEAR, BEST)


def _in_doubt(points: Points, disagreement: np.ndarray) -> np.ndarray:
    """The runs whose verdict a `disagreement` in each value, many times over, could change."""
    over, doubt = points.overshoot(points.y), SAFETY * disagreement[1:]
    return ~np.isfinite(disagreement[0]) | ~(np.all(over <= -doubt, axis=1) | np.any(over > doubt, axis=1))


def _as_searched(spec: Spec, search: CompiledSearch, outcome: Outcome) -> tuple[Points, np.ndarray]:
    incumbent = outcome.incumbent
    first = _preferred(incumbent, float(search.task.target))
    at = np.arange(len(first)), first
    flat, y = spec.space.from_search(np.asarray(incumbent.x)[at]), np.asarray(incumbent.y)[at]
    (points := Points(spec, search.layout, flat, y, search.dropped)).judge_as_searched(outcome, first)
    return points, first


def _across_jumps(
    search: CompiledSearch, values: PlainCalls, points: Points, run: int, searched: Points, margin: np.ndarray
) -> bool:
    """Whether plain calls give what the search saw a few roundings away. Each point on the way is offered to the run.

    A search converges on the very edge of a jump, which another rounding puts on the other side.
    """
    space, x, wanted = search.spec.space, searched.flat[run], searched.y[run]

    def gaps(point: np.ndarray) -> np.ndarray:
        return np.where(
            values.apart(point, wanted, margin), np.nan_to_num(np.abs(values(point) - wanted), nan=np.inf), 0
        )

    steps = np.finfo(search.options.dtype).eps * space.lengths(x)
    moves = itertools.product(NUDGES, np.flatnonzero(~space.integer & (space.upper > space.lower)), (1, -1))
    for roundings, i, sign in itertools.islice(moves, MOST_NUDGES):
        trial = np.clip(x + sign * roundings * steps * (np.arange(x.size) == i), space.lower, space.upper)
        points.offer(np.array([run]), trial, values(trial))
        if np.all(gaps(trial) <= gaps(x) + margin) and np.any(gaps(trial) < np.maximum(gaps(x) - margin, 0)):
            x = trial
        if not gaps(x).any():
            return bool(points.rank(points.y[run], run)[0] <= searched.rank(wanted, run)[0])
    return False


def _disagreement(
    search: CompiledSearch, values: PlainCalls, points: Points, searched: Points, incumbent: Incumbent
) -> str:
    """What plain calls do not confirm, of the point that the search took for its best or of the one that they do."""
    begun = np.asarray(incumbent.evals > 0)
    for run in dict.fromkeys(int(own.order(begun)[0]) for own in (searched, points)):
        x, y = searched.flat[run], searched.y[run]
        if not (begun[run] and np.isfinite(y[0])):
            continue
        margin = values.margin(x, y, np.asarray(incumbent.noise)[run])
        if (apart := values.apart(x, y, margin)).any() and not _across_jumps(
            search, values, points, run, searched, margin
        ):
            row = int(np.argmax(apart))
            name = next((name for name, place in search.layout.rows.items() if place == row - 1), "the objective")
            return f"The search had {name} at {y[row]:.6g}, but a plain call gives {values(x)[row]:.6g}."
    return ""


def _lost_to_rounding(
    search: CompiledSearch, values: PlainCalls, points: Points, searched: Points, begun: np.ndarray
) -> str:
    """If plain calls reject the search's best point by a rounding, and what they accept is not nearly as good."""
    leader, best = searched.order(begun)[0], points.order(begun)[0]
    x, (violation, hoped), f = searched.flat[leader], searched.rank(searched.y[leader], leader), points.y[best, 0]
    if (
        violation > 0
        or points.rank(points.y[best], best)[0] > 0
        or not (broken := searched.excess(values(x), leader)).any()
    ):
        return ""
    change = variation.probed(search.spec.space, x, values).most[0]
    if search.spec.sign * f - hoped <= SHARE_OF_CHANGE[search.options.dtype.name] * change + MARGIN_COST * abs(f):
        return ""
    name = next(name for name, place in search.layout.rows.items() if place == np.argmax(broken))
    return (
        f"The search found {searched.y[leader, 0]:.10g}, but there a plain call breaks {name} by {broken.max():.2g}, "
        "which is only rounding. Allow some slack with ineq_tol or eq_tol. If it is a share of booleans, write "
        "jnp.sum(...) / count, since jnp.mean takes it in float32."
    )


def _rechecked(spec: Spec, search: CompiledSearch, values: PlainCalls, outcome: Outcome) -> Points:
    """Where compiled and plain arithmetic disagree on whether a point is feasible, its run falls back on one with a
    margin. The best run is always rechecked, and so is every run that is feasible without a margin.
    """
    incumbent, (searched, first) = outcome.incumbent, _as_searched(spec, search, outcome)
    points = copy.deepcopy(searched)
    flat, runs, begun = spec.space.from_search(np.asarray(incumbent.x)), np.arange(len(first)), incumbent.evals > 0
    checked, disagreement = ~np.isfinite(searched.y[:, 0]), np.zeros(points.y.shape[1])

    def check(due: np.ndarray) -> None:
        if not len(due := runs[due & begun & ~checked]):
            return
        points.y[due], checked[due] = [values(x) for x in points.flat[due]], True
        with np.errstate(invalid="ignore"):
            gaps = np.where(points.y[due] == searched.y[due], 0.0, np.abs(points.y[due] - searched.y[due]))
        np.maximum(disagreement, gaps.max(axis=0, initial=0.0), out=disagreement)
        for fallback in (CLEAR, FAR_CLEAR):
            for run in due[(points.rank(points.y[due], due)[0] > 0) & (incumbent.rank[due, fallback, 0] == 0)]:
                points.offer(run[None], flat[run, fallback], values(flat[run, fallback]))

    def too_wide(run: int) -> bool:
        return points.unlanded(run) and points.tighten(run, variation.sizes(spec.space, points.flat[run], values))

    on_edge = (incumbent.rank[:, BEST, 0] == 0) & (first == BEST)
    if search.options.dtype != np.float64:
        check(begun)
    elif jaxprs.LOOPS & search.traced.program.primitives:  # A plain call compiles such a model anew each time.
        check(on_edge)
    else:
        check((runs < ALWAYS_CHECKED) | on_edge)
    while begun[best := points.order(begun)[0]] and (not checked[best] or too_wide(best)):
        check(runs == best)
        check(_in_doubt(points, disagreement))
    check(_in_doubt(points, disagreement))
    if seen := _disagreement(search, values, points, searched, incumbent):
        if values.forget_stale_traces():
            points = _rechecked(spec, search, values, outcome)
            points.note = _STALE * (not points.doubt)
            return points
        points.doubt = f"{seen} {values.cause(searched.flat[best])}"
    points.doubt = points.doubt or _lost_to_rounding(search, values, points, searched, begun)
    for start in spec.x0:
        points.offer(runs[begun], start, values(start))
    return points


def recheck(spec: Spec, search: CompiledSearch, values: PlainCalls, outcome: Outcome) -> Points:
    """The points to report, which have been counted already. If plain calls fail, they keep their compiled values."""

    def attempt() -> Points:
        return _rechecked(spec, search, values, outcome)

    try:
        if not search.stuck:
            return attempt()
        if wait([call := watchdog.started(attempt)], PATIENCE).done or not search.stuck:
            return call.result()
        cause = "it did not return"
    except Exception as error:
        cause = f"{type(error).__name__}: {error}".splitlines()[0]
    points = _as_searched(spec, search, outcome)[0]
    points.doubt = f"The values are those of the compiled search, since a plain call failed ({cause})."
    points.checked = values.usable = False
    return points
