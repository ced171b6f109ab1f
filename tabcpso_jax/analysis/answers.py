"""The result of a search as it stands."""

from __future__ import annotations

import contextlib
import functools
from typing import Any

import numpy as np

from .._compat import jaxprs
from ..core.incumbent import BEST, ROUNDINGS
from ..core.ranking import Rank
from ..core.steps import DONE
from ..problem.layout import Layout
from ..problem.notices import warn
from ..problem.spec import Spec
from ..result.result import Result
from ..runtime import poles, runaway
from ..runtime.batches import CompiledSearch
from ..runtime.driver import Ending
from ..runtime.options import Options
from ..runtime.search import Outcome, Search
from ..runtime.strategy import Strategy
from . import derivatives, diagnostics, variation
from .advice import Slopes
from .build import Findings, build
from .plain import PlainCalls
from .points import Points
from .recheck import recheck
from .sensitivity import LARGEST_JACOBIAN

STEEP = 1e4  # Our own choice. Beside a pole, the objective's slopes times the variables are this many times its value.
_STATUS = np.array(["running", "max_evals", "target", "converged"], "U11")


def result_of(
    spec: Spec,
    options: Options,
    strategy: Strategy,
    layout: Layout,
    outcome: Outcome,
    points: Points,
    ending: Ending,
    **rest: Any,
) -> Result:
    """The result of these points. The `rest` are those of the `Findings` that depend on how the model is called."""

    def diagnose(best: int) -> dict[str, Any]:
        return {
            "method": "paper" if strategy.method.published else "hybrid",
            "settings": dict(vars(options.method)),
            "dtype": options.dtype.name,
            "seconds": {"compile": ending.compile_seconds, "search": ending.search_seconds},
            "best_run": best,
            **diagnostics.of_stages(spec, outcome.stages, best),
            **diagnostics.of_structure(strategy),
        }

    found = Findings(
        spec=spec,
        layout=layout,
        dtype=options.dtype,
        strategy=str(strategy),
        seeds=np.array(options.seeds),
        points=points,
        status=np.where(outcome.phase == DONE, _STATUS[outcome.status], ending.reason),
        reason=ending.reason,
        incumbent=outcome.incumbent,
        diagnostics_fn=diagnose,
        **rest,
    )
    return build(found)


def _unbounded(
    spec: Spec, search: CompiledSearch, values: PlainCalls, points: Points, noise: np.ndarray, run: int
) -> str:
    """What shows that a feasible run's point is no optimum, since there is none."""

    def rank(flat: np.ndarray) -> Rank:
        try:
            y = values(flat)
        except Exception:  # The search has not been there.
            return Rank(np.inf, np.nan)
        return Rank(points.excess(y, run).max(initial=0.0), spec.sign * y[0])  # An infinite objective tells a pole.

    x, f, dtype = points.flat[run], spec.sign * points.y[run, 0], search.options.dtype
    if not values.usable or search.stuck:
        return runaway.at_the_end(spec.space, x, dtype)
    if seen := runaway.answered(runaway.probed(spec.space, x, f, dtype), rank) or poles.on_a_limit(spec.space, x, rank):
        return seen
    # Each plain call compiles a model's loops, so there the search's own slopes must give a reason for more.
    gentle = noise[run, 0] <= STEEP * ROUNDINGS * np.finfo(dtype).eps * abs(f)
    if gentle and jaxprs.LOOPS & search.traced.program.primitives:
        return ""
    return runaway.answered(poles.followed(spec.space, x, f, np.dtype(float)), rank)


def compiled_result(search: CompiledSearch, outcome: Outcome, ending: Ending, case: tuple[Any, ...] = ()) -> Result:
    """The result of a compiled search, or of one `case` of a sweep."""
    spec, snapshot = search.spec.for_case(case), derivatives.Snapshot(search, case, ending.search_seconds)
    values = PlainCalls(spec, search, snapshot.data)
    points = recheck(spec, search, values, outcome)
    best = points.order(outcome.incumbent.evals > 0)[:1]
    if outcome.incumbent.evals[best].any() and not search.stuck:
        points.doubt = search.integer_fault(snapshot.data, points.flat[best]) or points.doubt

    def change(run: int) -> float:
        with contextlib.suppress(Exception):
            if values.usable and not search.stuck:
                return float(variation.probed(spec.space, points.flat[run], values).least[0])
        return 0.0

    def slopes(run: int) -> Slopes:
        flat: Any = np.zeros(search.layout.size, bool)
        if not spec.space.integer.any() and (snapshot.sparse or flat.size * spec.space.size <= LARGEST_JACOBIAN):
            with contextlib.suppress(Exception):
                sizes = [abs(each).sum(axis=1) for each in snapshot.near(points.flat[run]).jacobians]
                flat = np.sum(sizes, axis=0)[1:] == 0
        single = jaxprs.coarsest_epsilon(search.traced.program.jaxpr) > np.finfo(search.options.dtype).eps
        return Slopes(flat, np.full(flat.size, values.noisy), bool(single))

    jacobians = int(outcome.incumbent.jacobians.sum(dtype=np.int64)) * (not search.by_differences)
    result = result_of(
        spec,
        search.options,
        search.strategy,
        search.layout,
        outcome,
        points,
        ending,
        nfev=int(outcome.incumbent.evals.sum(dtype=np.int64)) - jacobians * spec.space.size,
        njev=jacobians,
        aux=values.aux(points.flat, outcome.incumbent.evals > 0) if spec.has_aux and not search.stuck else None,
        derivatives_fn=snapshot.near,
        sparse=snapshot.sparse,
        values_fn=snapshot.values,
        operations=jaxprs.operations(search.traced.program.jaxpr),
        change_fn=change,
        slopes_fn=slopes,
        unbounded_fn=functools.partial(_unbounded, spec, search, values, points, outcome.incumbent.noise),
        proof_fn=search.proof,
        notes=[*search.notes, points.note, search.strategy.note],
    )
    result.diagnostics.update(plain_calls=values.calls + search.plain_calls, bytes=search.call_bytes)
    result.diagnostics["lanes"] = 1 if search.task.lanes is None else len(search.task.lanes)
    result.diagnostics["integer_checks"] = search.integer_check.calls
    return result


def warn_if_too_fine(search: Search, result: Result) -> None:
    """Warn of an equality whose tolerance is under what the precision resolves at the answer."""
    layout, dtype = search.layout, search.options.dtype
    if (dtype == np.float64 and result.feasible) or layout.size == layout.n_ineq:
        return
    if not len((outcome := search.outcome(False)).phase):  # This host had no runs.
        return
    run = int(np.argmin(outcome.incumbent.rank[:, BEST, 0]))
    # The incumbent's noise is four roundings of the size of the terms; a number's spacing is under one.
    resolution = (outcome.incumbent.noise[run, 1:] / 6)[layout.n_ineq :]
    tolerance = search.task.c_upper[layout.n_ineq : layout.size]
    names = {place: name for name, place in layout.rows.items()}
    given = ~search.spec.relative(layout)[layout.n_ineq :]
    for i in np.flatnonzero(given & (tolerance < 0.5 * resolution) & (result.violation <= 100 * resolution.max()))[:1]:
        other = " or use dtype='float64'" if dtype == np.float32 else " or rescale it"
        warn(
            f"{dtype.name} resolves {names[layout.n_ineq + int(i)]} only to about {resolution[i]:.0e} here, "
            "but eq_tol is "
            f"{tolerance[i]:.3g}. Raise eq_tol to {10 * resolution[i]:.0e}{other}."
        )
