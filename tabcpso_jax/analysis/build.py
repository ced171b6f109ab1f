"""Make a `Result` from each run's checked point."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..core.incumbent import CLEAR
from ..core.moves.generations import least_evals
from ..problem import auxiliary
from ..problem.layout import Layout
from ..problem.spec import Spec
from ..result.records import History, Lazy, Runs
from ..result.result import Result
from ..runtime import runaway
from . import advice, agreement, landscape, sensitivity
from .points import Points

ENDINGS = {
    "converged": "The search converged: further search found nothing better.",
    "max_evals": "The search spent its budget (max_evals).",
    "target": "The search reached its target.",
    "callback": "The callback stopped the search.",
    "max_time": "The search reached max_time.",
    "interrupted": "The search was interrupted.",
    "error": "An error ended the search.",
    "running": "The search is still running.",
    "unbounded": "The problem is unbounded.",
    "unconfirmed": "The answer could not be confirmed.",
    "failed": "The search gave up.",
}
_PROVEN = "The model's form proves that this is the global optimum."
_NOTHING_FEASIBLE = "The model's form proves that no point is feasible."
UNFINISHED = ("interrupted", "error", "running")


class Findings(NamedTuple):
    """What a search found. Points are flat, values have the user's sign, and each row is a run."""

    spec: Spec
    layout: Layout
    dtype: np.dtype
    strategy: str
    seeds: np.ndarray
    points: Points
    status: np.ndarray
    reason: str  # why the runs that have not ended were left
    incumbent: Any  # an `Incumbent`, in NumPy
    diagnostics_fn: Callable[[int], dict[str, Any]]  # of the best run
    nfev: int
    njev: int
    aux: list[Any] | None
    derivatives_fn: Callable[[np.ndarray], sensitivity.Derivatives | str]
    sparse: bool  # it gives sparse arrays
    values_fn: Callable[[np.ndarray], np.ndarray] | None  # None if calls are too dear to spend on a picture
    operations: float  # for one point
    change_fn: Callable[[int], float]  # of the objective near a run's point: see `variation`
    slopes_fn: Callable[[int], advice.Slopes]  # at a run's point
    unbounded_fn: Callable[[int], str]  # what shows that a feasible run's point is only on the way to infinity
    notes: list[str]  # for the message
    proof_fn: Callable[[float, float], tuple[float, bool]] = lambda *_: (-np.inf, False)  # see `Search.proof`
    stderr: np.ndarray | None = None  # of each run's objective
    blur: float = 0.0  # by which the objectives of two runs that agree may differ, if the model is rough
    binding: np.ndarray | None = None  # (m,) bool: then the constraints that its fits found to bind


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


def _advice(
    found: Findings, best: int, broken: np.ndarray, violations: np.ndarray, history: History, status: str
) -> str:
    """What to say, and to try, when there is no success."""
    incumbent = found.incumbent
    if not incumbent.evals.any():
        return "No point has been evaluated yet."
    if not np.isfinite(found.points.y[best, 0]) or np.isinf(broken).any():
        return advice.NO_VALUE
    failure = advice.Failure(
        layout=found.layout,
        broken=broken,
        noise=np.resize(incumbent.noise[best], 1 + broken.size)[1:],
        violations=violations,
        history=History(history.evals[best], history.fun[best], history.violation[best]),
        status=status,
        barely_begun=status != "converged"
        and incumbent.evals[best] < least_evals(found.spec.space.size, not found.spec.jit),
        slopes_fn=functools.partial(found.slopes_fn, best),
    )
    return advice.of_failure(failure)


def _on_the_edge(found: Findings, best: int) -> str:
    """What to say of an answer that uses `ineq_tol`, or where two inequalities leave no room between them."""
    ineq = found.points.y[best, rows := slice(1, 1 + found.layout.n_ineq)]
    if (used := ineq > 0).any():
        return f"It uses ineq_tol in {used.sum()} of the inequalities, by up to {ineq.max():.2g}."
    tight = np.abs(ineq) <= np.maximum(1e4 * found.incumbent.noise[best, rows], 1e-9)
    if tight.sum() < 2 or np.any(found.incumbent.rank[:, CLEAR, 0] == 0) or found.spec.space.integer.all():
        return ""
    return "No point was found with room to spare: if two inequalities stand for an equality, give it as eq."


def about_problem(spec: Spec, layout: Layout) -> dict[str, Any]:
    """What printing and pictures need to know of one."""
    return {
        "variables": list(spec.space.names),
        "log": spec.space.log.copy(),
        "maximize": spec.sign < 0,
        "rows": dict(layout.rows),
        "x0": len(spec.x0) > 0,
    }


def by_name(layout: Layout, c: np.ndarray) -> dict[str, Any]:
    """The constraints at one point."""
    return {name: c[at] if at.ndim else float(c[at]) for name, at in layout.groups.items()}


def build(found: Findings) -> Result:
    """The result of these findings. The explanation and the picture's grid are left until they are asked for.

    It is a success if the user's own calls find the point feasible, nothing casts doubt on the search that found it,
    and the model is not unbounded.
    """
    spec, layout, points, incumbent = found.spec, found.layout, found.points, found.incumbent
    space, y, fun, broken = spec.space, points.y, points.y[:, 0], points.excess(points.y)
    # A run that was not needed is given the answer, but is no evidence for it.
    spared = (incumbent.evals == 0) & (found.status == "converged")
    leader = points.order(incumbent.evals > 0)[0]
    points.flat[spared], y[spared], broken[spared] = points.flat[leader], y[leader], broken[leader]
    # With no finite value at all, a model that is not traced has not even shown its constraints.
    unknown = ((incumbent.evals == 0) & ~spared) | (~np.isfinite(fun) & (not spec.jit)) | (not points.checked)
    violation = np.where(unknown, np.inf, broken.max(axis=1, initial=0.0))
    good, order = (violation == 0) & np.isfinite(fun), points.order(incumbent.evals > 0)
    best = int(order[0])
    flat = np.where(((incumbent.evals > 0) | spared)[:, None], points.flat, space.window()[0])

    status = str(found.status[best])
    status = found.reason if found.reason in found.status else "target" if "target" in found.status else status
    # Runs of one seed are one run over again, and no evidence for each other.
    distinct = order[np.sort(np.unique(found.seeds[order], return_index=True)[1])]
    solved, history = (
        distinct[(good & ~spared)[distinct]],
        _history(found, fun, np.where(np.isfinite(fun), violation, np.inf)),
    )
    begun = violation[distinct[incumbent.evals[distinct] > 0]]
    flaw, said = "unconfirmed" * bool(points.doubt), points.doubt
    if not flaw and not good[best]:
        said = _advice(found, best, broken[best], begun, history, status)
        flaw = "failed" * (status == "converged" and not np.isfinite(fun[best]))
    elif not flaw:
        if status != "target":  # A caller who gives a target has said what is good enough.
            said = runaway.overflowing(space, spec.sign * fun[best], found.dtype) or found.unbounded_fn(best)
        flaw, said = "unbounded" * bool(said), said or _on_the_edge(found, best)
    status = status if not flaw or status in UNFINISHED else flaw
    answered = bool(good[best] and not flaw)
    bound, proven = found.proof_fn(spec.sign * fun[best] if good[best] else np.inf, incumbent.noise[best, 0])
    bound, proven = (-np.inf if flaw else bound), bool(proven and answered)
    ending = _PROVEN if proven and status == "converged" else ENDINGS[status]
    if bound == np.inf and broken[best].any():
        ending, said = _NOTHING_FEASIBLE, f"{advice.least_violating(layout, broken[best])} {advice.FIND_CONFLICT}"
    message = " ".join(filter(None, [ending, said, *found.notes, spec.note]))
    change_fn = functools.partial(found.change_fn, best)
    agreeing = agreement.count(space, flat[solved], fun[solved], found.dtype, change_fn, found.blur)
    side = landscape.side(found.operations, found.nfev)
    stderr = np.zeros(len(fun)) if found.stderr is None else found.stderr
    each_aux = found.aux and [found.aux[best] if given else own for given, own in zip(spared, found.aux)]
    aux = each_aux and auxiliary.stacked(each_aux)
    ineq, eq = y[:, 1 : 1 + layout.n_ineq], y[:, 1 + layout.n_ineq :]
    answer = flat[best].copy(), y[best].copy(), answered
    limits = points.tolerance[best] - spec.spare(layout)
    point = sensitivity.Point(space, layout, limits, spec.sign, found.dtype, *answer, found.sparse, found.binding)
    return Result(
        x=space.to_model(flat[best]),
        fun=float(fun[best]),
        ineq=ineq[best].copy(),
        eq=eq[best].copy(),
        constraints=by_name(layout, y[best, 1:]),
        feasible=bool(violation[best] == 0),
        violation=float(violation[best]),
        success=answered,
        proven=proven,
        bound=float(spec.sign * bound),
        status=status,
        message=message,
        strategy=found.strategy,
        nfev=found.nfev,
        njev=found.njev,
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
            stderr,
            aux,
        ),
        agreement=agreeing,
        history=history,
        optima=agreement.optima(space, flat[solved], fun[solved], found.dtype),
        diagnostics=found.diagnostics_fn(best),
        stderr=float(stderr[best]),
        aux=found.aux and found.aux[best],
        _about=about_problem(spec, layout)
        | {"broken": broken[best], "flat": flat, "flaw": flaw, "aux_stacked": aux is not each_aux},
        _fit=Lazy(),
        _sensitivity=Lazy(functools.partial(sensitivity.explain, point, found.derivatives_fn)),
        _landscape=Lazy(
            functools.partial(landscape.grid, space, flat[best].copy(), layout.n_ineq, side, found.values_fn)
        ),
    )
