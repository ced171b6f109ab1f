"""How a problem with a `loss` is solved: by Gauss-Newton searches, and by the general search where those cannot do."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import jax
import numpy as np

from ..analysis.fit import fit_results, with_errors
from ..problem.spec import Spec
from ..result.result import Result
from ..runtime import strategy
from ..runtime.driver import drive
from ..runtime.fit.search import FitSearch
from ..runtime.options import Options

General = Callable[[Spec, Options], Result]


def _by_general_search(general_fn: General, spec: Spec, options: Options, before: Result | None = None) -> Result:
    """With the errors of its answer. It begins where a search `before` it has ended."""
    own = replace(spec, jac=None)  # That is of the residuals.
    if before is not None:
        own = replace(own, x0=before._about["fitted"][None] if np.isfinite(before.fun) else spec.x0)
        options = replace(options, checkpoint=None)
    found = general_fn(own, options)
    if before is not None:
        said = f"{before.strategy} That did not settle it, so the general search took over. {found.strategy}"
        found = replace(found, nfev=found.nfev + before.nfev, njev=found.njev + before.njev, strategy=said)
    step = spec.diff_step or found.diagnostics.get("diff_step")
    return with_errors(FitSearch(replace(spec, several=True, diff_step=step), replace(options, budget=2**30)), found)


def fitted(general_fn: General, spec: Spec, options: Options, over: tuple[np.ndarray, ...] = ()) -> list[Result]:
    """One result; or with `over`, one for each of its rows."""
    if spec.noisy:
        raise ValueError(
            "A fit does not take noisy=True. Fix the model's random numbers, as with one seed for all calls."
        )
    if jax.process_count() > 1:
        raise ValueError("A fit does not spread over jax.distributed hosts. Call it in one process.")

    def case(number: int) -> Spec:
        return spec.for_case(tuple(np.asarray(column[number]) for column in over))

    search = FitSearch(replace(case(0), several=True), options, over)
    if not strategy.suits_gauss_newton(options.method, search.task):
        return [_by_general_search(general_fn, case(i), options) for i in range(search.cases)]
    whole = replace(spec, several=True)
    results = fit_results(
        search, over, whole, drive(search, lambda ending: fit_results(search, over, whole, ending)[0])
    )
    for i, result in enumerate(results):
        # Differences may be of no use on a model with few digits, and no two searches then agree.
        unsettled = not result.feasible or (not spec.jit and result.optima[0].count < 2)
        if unsettled and result.status == "converged" and results[i - 1].status != "interrupted":
            results[i] = _by_general_search(general_fn, case(i), options, result)
    return results
