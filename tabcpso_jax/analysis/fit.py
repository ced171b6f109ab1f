"""The results of a fit's search as it stands, with their errors. Those of many data sets are worked out together."""

from __future__ import annotations

import contextlib
import functools
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from ..core.fit import errors, gauss_newton, multistart
from ..core.fit.multistart import Books, Ends
from ..problem import auxiliary
from ..problem.spec import Spec
from ..result.brief import brief_result
from ..result.records import Fit, Lazy, Optimum, Runs, Sensitivity
from ..result.result import Result
from ..runtime import machine
from ..runtime.driver import Ending
from ..runtime.fit.search import FitSearch
from ..runtime.jobs import completed
from . import advice, sensitivity
from .build import ENDINGS, UNFINISHED, about_problem, by_name
from .plain import ROUNDING_MARGIN, SHARE_OF_CHANGE
from .recheck import SAFETY

# Our own choices.
NEARLY_AS_GOOD = 9.0  # In chi-squared, which is three standard deviations of one parameter.
ALWAYS_CHECKED = 2  # So many data sets get a plain call. Past them, only those that another rounding could change.


class Explained:
    """The errors of one point for each data set. The model is called for them once, when they are first wanted."""

    def __init__(self, search: FitSearch, z: np.ndarray) -> None:
        self._search, self._z, space = search, z, search.spec.space
        fixed = [space.integer, space.upper == space.lower]
        self._reasons = np.select(fixed, ["it is whole", "it is fixed"], "it lies on a bound").tolist()

    @functools.cached_property
    @np.errstate(all="ignore")
    def _found(self) -> tuple[np.ndarray, errors.Errors, gauss_newton.Normal]:
        search, task, z, parts = self._search, self._search.task, self._z, []
        eps, size = float(np.finfo(z.dtype).eps), search.engine.at_once
        for first in range(0, len(z), size):
            x = z[first : first + size]
            y, slopes = completed(search.engine.slopes_at(np.arange(first, first + len(x)), x))
            precision = max(search.spec.diff_step or 0, eps**0.5) / 10 if search.engine.by_differences else eps
            known = search.loss.sigma is not None
            own = np.nan_to_num(y, posinf=0.0)
            found = errors.estimated(np, task, search.loss, search.weights, known, x, own, slopes, precision)
            parts.append((y, found, gauss_newton.normal(np, search.loss, search.weights, y, slopes, task.m)))
        return jax.tree.map(lambda *each: np.concatenate(each), *parts)

    @functools.cached_property
    @np.errstate(all="ignore")
    def _flat(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """In the user's units: each variable's slope in the search form, the errors and the covariance."""
        space, found = self._search.spec.space, self._found[1]
        units = np.where(space.log, space.from_search(self._z), 1.0)
        stderr = found.stderr(np) * units
        lacking = np.where(np.isfinite(stderr), 0.0, np.nan)
        covariance = found.covariance * units[:, None] * units[..., None] + lacking[:, None] + lacking[..., None]
        return units, stderr, np.where(np.eye(space.size, dtype=bool), stderr[:, None] ** 2, covariance)

    def scatter(self, case: int) -> float:
        """Of the residuals, in sigmas."""
        return float(self._found[1].scatter[case])

    def fit(self, case: int) -> Fit:
        """Of one data set."""
        search, (y, found, _), (_, stderr, covariance) = self._search, self._found, self._flat
        space, layout = search.spec.space, search.layout
        return Fit(
            residuals=y[case, : layout.k].reshape(layout.residuals or ()).astype(float),
            sigma=search.loss.sigma,
            loss=search.loss.name,
            dof=int(found.dof[case]),
            scatter=float(found.scatter[case]),
            stderr=space.shaped(stderr[case]),
            covariance=covariance[case],
            unidentified=[name for name, own in zip(space.names, found.unidentified[case]) if own],
            held=[why * own for why, own in zip(self._reasons, found.held[case].tolist())],
        )

    def derivatives(self, case: int, x: np.ndarray) -> sensitivity.Derivatives:
        """Of the objective and the constraints at that data set's point, which is `x`."""
        at, units = gauss_newton.part(self._found[2], case), self._flat[0][case]
        typical = np.abs(at.hessian) @ (sensitivity.scales(self._search.spec.space, x) / units) / units
        return sensitivity.Derivatives((np.r_[at.gradient[None], at.rows] / units)[None], typical, 0, 0)


def _plainly(search: FitSearch, spec: Spec, z: np.ndarray) -> tuple[float, np.ndarray, Any]:
    """The objective, the constraints and the aux by the user's own functions."""
    with jax.default_device(machine.for_float64(search.options.devices[0])):
        y, layout, aux = spec.call(spec.space.from_search(z))
    y, k = search.layout.arranged(y, layout), search.layout.k
    return float(search.loss.terms(y[:k] * search.weights, np)[0]), y[k:], aux


def _broken(search: FitSearch, c: np.ndarray, tolerance: np.ndarray) -> np.ndarray:
    return np.nan_to_num(search.layout.folded(c) - tolerance, nan=np.inf)


def _rechecked(search: FitSearch, best: Ends, specs: Any) -> tuple[Ends, list[str], list[Any]]:
    """Each data set's best fit as plain calls give it; what they do not confirm; and any aux."""
    best, cases, spec = jax.tree.map(np.copy, best), len(best.f), search.spec
    doubts, aux, disagreement = [""] * cases, [None] * cases, np.zeros(search.task.m)
    if not spec.jit:
        return best, doubts, [search.engine.aux.get(best.x[0].tobytes())]
    share, slack = SHARE_OF_CHANGE[search.options.dtype.name], -_broken(search, best.c, best.tolerance)
    fault = search.integer_fault(search.engine.data.leaves, spec.space.from_search(best.x[:1]))
    for case in np.flatnonzero(best.f < np.inf).tolist():
        if (
            case < ALWAYS_CHECKED
            or spec.has_aux
            or any(doubts[:ALWAYS_CHECKED])
            or np.any(slack[case] < SAFETY * disagreement)
        ):
            f, c, aux[case] = _plainly(search, specs(case), best.x[case])
            if not abs(f - best.f[case]) <= share * best.f[case] + ROUNDING_MARGIN * best.noise[case]:
                doubts[case] = (
                    f"The search had {best.f[case]:.6g}, but a plain call gives {f:.6g}. If the functions or their "
                    "data changed meanwhile, fit again. With jit=False the search makes the plain calls itself."
                )
            disagreement = np.maximum(disagreement, np.abs(c - best.c[case]))
            best.f[case], best.c[case] = f, c
            best.violation[case] = _broken(search, c, best.tolerance[case]).max(initial=0.0)
    doubts[0] = fault or doubts[0]
    return best, doubts, aux


def _rival(fits: Ends, case: int, variance: float) -> str:
    """What to say of a different fit that is nearly as good."""
    for f in fits.f[case, 1:][(fits.violation[case, 1:] == 0) & (fits.preference[case, 1:] < np.inf)][:1]:
        if (more := (f - fits.f[case, 0]) / variance) <= NEARLY_AS_GOOD:
            return f"A different fit is nearly as good, with a chi-squared only {more:.2g} higher: see optima."
    return ""


@np.errstate(all="ignore")
def fit_results(search: FitSearch, over: tuple[np.ndarray, ...], whole: Spec, ending: Ending) -> list[Result]:
    """One for each data set. `whole` is the problem without any of `over` in its `args`."""
    books: Books = search.current()
    spec, layout, options, space, fits = search.spec, search.layout, search.options, search.spec.space, books.fits
    searched = Ends(*(field[:, 0] for field in fits))
    best, doubts, aux = _rechecked(
        search, searched, lambda i: whole.for_case(tuple(np.asarray(own[i]) for own in over))
    )
    explained, agree, cost = Explained(search, best.x), multistart.agreeing(books), int(search.task.jacobian_cost)
    if search.finished and np.any(best.f < np.inf):
        explained.scatter(0)
    # The run that has the answer, and those that were not needed, are given it as it was rechecked.
    leaders, evals = np.lexsort((books.runs.f, books.runs.violation))[:, 0], books.points + books.jacobians * cost
    given = (np.arange(len(options.seeds)) == leaders[:, None]) | (evals == 0)
    runs = Ends(
        *(
            np.where(given.reshape(given.shape + (1,) * (own.ndim - 2)), b[:, None], own)
            for own, b in zip(books.runs, best)
        )
    )
    flat, others, broken = (
        space.from_search(runs.x),
        space.from_search(fits.x),
        _broken(search, best.c, best.tolerance).clip(0),
    )
    distinct = (fits.violation == 0) & ((fits.preference < np.inf) | (np.arange(multistart.KEPT) == 0))
    asked = (own.sum(axis=1) + search.finished for own in (books.points, books.jacobians))
    nfev, njev, nfailed = search.engine.counts(*asked, books.failed, cost)
    spent = "converged" if options.self_stop else "max_evals"
    seeds, about, zeros = np.array(options.seeds), about_problem(spec, layout), np.zeros(len(options.seeds))
    seconds, remarks = {"compile": ending.compile_seconds, "search": ending.search_seconds}, search.remarks

    def explain(case: int, x: np.ndarray, answered: bool) -> Sensitivity:
        y = np.r_[best.f[case], best.c[case]]
        point = sensitivity.Point(space, layout, best.tolerance[case], 1.0, options.dtype, x, y, answered)
        return sensitivity.explain(point, functools.partial(explained.derivatives, case))

    def one(case: int) -> Result:
        feasible, leader, c = best.violation[case] == 0, int(leaders[case]), best.c[case]
        status = (
            "target" if feasible and best.f[case] <= search.task.target else spent if search.finished else ending.reason
        )
        flaw, said, rival = "unconfirmed" * bool(doubts[case]), doubts[case], ""
        if best.f[case] == np.inf:
            flaw, said = advice.of_no_value(search.finished, search.engine.caught)
        elif not feasible:
            said = said or advice.least_violating(layout, broken[case])
        elif not flaw and search.finished and distinct[case, 1:].any():
            said = rival = _rival(fits, case, 1.0 if search.loss.sigma is not None else explained.scatter(case) ** 2)
        status = flaw if flaw and status not in UNFINISHED else status
        x, answered = flat[case, leader], bool(feasible and not flaw)
        own = Runs(
            seeds,
            space.to_model(flat[case]),
            runs.f[case],
            runs.violation[case] == 0,
            runs.violation[case],
            np.full(seeds.size, status),
            evals[case],
            runs.c[case, :, : layout.n_ineq],
            runs.c[case, :, layout.n_ineq :],
            zeros,
            auxiliary.stacked([aux[case] if own else None for own in given[case]]) if spec.has_aux else None,
        )
        return brief_result(
            own,
            leader,
            space.to_model(x),
            about
            | {
                "broken": broken[case],
                "flat": flat[case],
                "fitted": x,
                "flaw": flaw,
                "aux_stacked": not isinstance(own.aux, list),
            },
            constraints=by_name(layout, c),
            status=status,
            message=" ".join(filter(None, [ENDINGS[status], said, *remarks])),
            strategy=f"It made {books.searches[case]} Gauss-Newton searches, from random starts and by hops.",
            nfev=int(nfev[case]),
            njev=int(njev[case]),
            nfailed=int(nfailed[case]),
            agreement=len(set(seeds[agree[case]].tolist())),
            optima=[
                Optimum(
                    space.to_model(others[case, i]),
                    float(fits.f[case, i] if i else best.f[case]),
                    max(int(fits.arrivals[case, i]), 1),
                )
                for i, shown in enumerate(distinct[case].tolist())
                # A much worse end that only one search came to is more likely a stall than an optimum.
                if shown and (i == 0 or rival or fits.arrivals[case, i] > 1)
            ],
            diagnostics={"seconds": seconds, "searches": int(books.searches[case]), "hits": int(best.hits[case])},
            aux=aux[case],
            _sensitivity=Lazy(functools.partial(explain, case, x, answered)),
            _fit=Lazy(functools.partial(explained.fit, case) if best.f[case] < np.inf else None),
        )

    return [*map(one, range(search.cases))]


def with_errors(search: FitSearch, result: Result) -> Result:
    """The result of the general search, as that of a fit."""
    if not np.isfinite(result.fun):
        return result
    space = search.spec.space
    flat = result._about["flat"][result.diagnostics["best_run"]]
    z = np.asarray(space.to_search(flat), search.options.dtype)[None]
    with contextlib.closing(search):
        search.prepare()
        search.learn_layout(z)
        fit = Explained(search, z).fit(0)
    return replace(result, _fit=Lazy(value=fit), _about=result._about | {"fitted": flat})
