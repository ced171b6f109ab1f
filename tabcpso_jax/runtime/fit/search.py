"""A fit's search under way. A job is one round of `multistart`, whose searches advance together."""

from __future__ import annotations

import dataclasses
from typing import Any

import jax
import numpy as np

from ..._compat.fingerprint import array_digest
from ...core.fit import gauss_newton, multistart
from ...core.fit.gauss_newton import GOING, Normal
from ...core.fit.multistart import Books, Ends, Round
from ...core.steps import Waits
from ...problem.layout import Layout
from ...problem.loss import rows_named
from ...problem.spec import Spec
from .. import strategy
from ..host.kept_calls import KeptCalls
from ..jobs import JobSearch, completed
from ..options import Options
from ..task import make_task
from .residuals import Residuals

# Our own choices.
HOPELESS = 30  # Searches with no value, after which a row that never had one is taken for a fault in the data.
MOST_FAILED = 1_000  # Calls from Python, after which a model that has given no value is given up.


@dataclasses.dataclass
class _UnderWay:
    """A round, with its searches in one flat batch."""

    plan: Round
    searches: Any
    points: np.ndarray
    jacobians: np.ndarray
    failed: np.ndarray


class FitSearch(JobSearch):
    """With `over`, there is a data set for each of its rows. The `spec` is that of the first."""

    def __init__(self, spec: Spec, options: Options, over: tuple[np.ndarray, ...] = ()) -> None:
        super().__init__(spec, options)
        assert spec.loss is not None
        self.loss, self.cases = spec.loss, len(over[0]) if over else 1
        self._under_way: _UnderWay | None = None
        self._sample: list[Any] = []
        self._fit_to(self.traced.layout if self.traced else None)
        if options.budget < 2 + 2 * int(self.task.jacobian_cost):
            raise ValueError(f"max_evals is {options.budget}, but one step of this fit takes {2 + 2 * self.task.n}.")
        self.effort = strategy.fit_effort(self.traced, self.task, len(options.seeds))
        wanted = self.effort.at_once * min(self.cases, 32)
        timed = options.max_time is not None
        self.engine = (
            Residuals(self.traced, self.task, options, over, wanted) if spec.jit else KeptCalls(spec, self.task, timed)
        )

    def _fit_to(self, layout: Layout | None) -> None:
        """Take in the residuals and constraints, once they are known."""
        spec, options = self.spec if layout else self.spec.without_tolerances(), self.options
        # With `jit=False` a call is repeated, and the answer's Jacobian may need differences.
        budget = options.budget - min((2 + spec.space.size) * (not spec.jit), options.budget // 2)
        self.task = make_task(spec, layout or Layout(), options.dtype, budget, options.target, options.self_stop)
        self.weights = self.loss.weights(layout.residuals or ()).astype(options.dtype) if layout else None
        self.books = multistart.opened(self.task, self.cases, len(options.seeds))

    @property
    def charged(self) -> int:
        """See `Driven`."""
        books = self.current()
        return int(np.max(books.points + books.jacobians * int(self.task.jacobian_cost)))

    @property
    def particulars(self) -> dict[str, Any]:
        """See `Driven`."""
        sigma = None if self.loss.sigma is None else array_digest(self.loss.sigma)
        return {"method": "least_squares", "loss": self.loss.name, "f_scale": self.loss.f_scale, "sigma": sigma}

    def standing(self) -> tuple[float, str] | None:
        """See `Driven`."""
        books = self.books
        share = (
            np.mean(books.searches) / self.effort.most if self.options.self_stop else self.charged / self.options.budget
        )
        found = f"best {books.fits.f[0, 0]:.8g}" if books.fits.violation[0, 0] == 0 else "no feasible point yet"
        return 1.0 if self._ended else min(float(share), 1.0), f"{found}  {books.searches.sum():,} searches"

    def _values(self, case: int, x: np.ndarray) -> Waits[np.ndarray]:
        if case:
            return (yield from self.engine.slopes_at(np.array([case]), x[None]))[0][0]
        return (yield from self.engine.values(x[None]))[0]

    def learn_layout(self, x: np.ndarray) -> None:
        """By a call at a point that has values, if no trace has shown it."""
        if self.weights is None:
            completed(self.engine.values(x))
            self._fit_to(self.layout)

    def _normal(self, y: np.ndarray, slopes: np.ndarray) -> Normal:
        return gauss_newton.normal(np, self.loss, self.weights, y, slopes, self.task.m)

    def _traced_normals(self, cases: np.ndarray, x: np.ndarray) -> Waits[tuple[Normal, np.ndarray]]:
        found = []
        for first in range(0, len(x), size := self.engine.at_once):
            found.append(
                self._normal(*(yield from self.engine.slopes_at(cases[first : first + size], x[first : first + size])))
            )
        return Normal(*map(np.concatenate, zip(*found))), np.ones(len(x), bool)

    def _called_normals(self, searches: Any, first: bool) -> Waits[tuple[Normal, np.ndarray]]:
        """Only a trial that is accepted gets a Jacobian."""
        x, task = searches.trial, self.task
        y = yield from self.engine.values(x)
        slopes = np.zeros((len(x), task.n, y.shape[1]), x.dtype)
        bare = self._normal(y, slopes)
        if (wanted := gauss_newton.judged(np, task, searches, bare.f, bare.c)[0]).any():
            slopes[wanted] = (yield from self.engine.jacobians(x[wanted], y[wanted], first)).mT
        return self._normal(y, slopes), wanted

    def _round(self, plan: Round) -> Waits[None]:
        task, x, called = self.task, plan.x.reshape(-1, self.task.n), not self.spec.jit
        cases, going = plan.cases.repeat(plan.kinds.shape[1]), np.arange(len(x))
        searches = gauss_newton.begin(np, task, x, plan.kinds.ravel() == multistart.FINAL)
        whole = self._under_way = _UnderWay(plan, jax.tree.map(np.copy, searches), *np.zeros((3, len(x)), int))
        for iteration in range(plan.iterations):
            if called:
                searches = searches._replace(trial=self.engine.inside(searches.trial))
                new, sloped = yield from self._called_normals(searches, not iteration and not self.books.searches[0])
            else:
                new, sloped = yield from self._traced_normals(cases[going], searches.trial)
            searches = gauss_newton.told(np, task, searches, new)
            whole.points[going] += 1
            whole.jacobians[going] += sloped
            whole.failed[going] += new.f == np.inf
            for kept, own in zip(*(jax.tree.leaves((one.x, one.at, one.status)) for one in (whole.searches, searches))):
                kept[going] = own
            if not (more := searches.status == GOING).all():
                searches, going = gauss_newton.part(searches, more), going[more]
            if not going.size:
                break

    def current(self) -> Books:
        """The books, with the round that is under way."""
        if (now := self._under_way) is None or not now.points.any():
            return self.books
        shape = now.plan.kinds.shape
        with np.errstate(all="ignore"):
            ends = multistart.ends_of(self.task, now.searches, now.plan.kinds)
            return multistart.tallied(
                self.books, now.plan, ends, *(own.reshape(shape) for own in (now.points, now.jacobians, now.failed))
            )

    def _refuse_bad_rows(self, plan: Round) -> Waits[None]:
        """Raise for a data set that has never had a value, if the same few rows lack one at all of the last starts."""
        books, k = self.books, self.layout.k
        lost = (books.fits.f[plan.cases, 0] == np.inf) & (
            books.searches[plan.cases] >= min(HOPELESS, self.effort.fewest)
        )
        for i in np.flatnonzero(lost)[:1]:
            bad = np.ones(k, bool)
            for x in plan.x[i, :HOPELESS]:
                bad &= ~np.isfinite((yield from self._values(plan.cases[i], x))[:k])
            if bad.any() and not bad.all():
                whose = f" of data set {plan.cases[i]}" * (self.cases > 1)
                raise ValueError(
                    f"The residuals are NaN or infinite in {rows_named(bad.reshape(self.layout.residuals))}{whose}, at "
                    "every point that was tried. Look for missing values in the data, and leave those rows out."
                )

    def _first_values(self, plan: Round) -> Waits[None]:
        """Call a model from Python until its layout is known."""
        x = self.engine.inside(plan.x[0])
        y = yield from self.engine.values(x)
        if self.engine.layout is None:
            self.books.searches += len(x)
            self.books.points[0, 0] += len(x)
            self._ended = self.books.searches[0] >= min(MOST_FAILED, self.options.budget - len(x))
            return
        self._fit_to(self.layout)
        if (usable := np.isfinite(y).all(axis=1)).any():
            self._sample = [x[usable][0], y[usable][0], np.abs(y[usable][0]).max() + 0 * y[0]]
            yield from self.refuse_noise(*self._sample)

    def _next_job(self) -> Waits[None]:
        if (plan := multistart.planned(self.task, self.books, self.effort, self.options.seeds)) is None:
            self._ended = True
        elif self.weights is None:
            yield from self._first_values(plan)
        else:
            yield from self._round(plan)
            self.books, self._under_way = self.current(), None
            yield from self._refuse_bad_rows(plan)
            self.engine.forget(self.books.runs.x[0])

    def samples(self) -> list[Any]:
        """See `still_gives`."""
        return self._sample

    def export(self) -> dict[str, Any]:
        """The books by name, and the calls that a model from Python has had since."""
        books = {name: own._asdict() if isinstance(own, Ends) else own for name, own in vars(self.books).items()}
        calls = self.engine.export()
        return {"books": books if self.weights is not None else None, "calls": calls, "sample": self._sample}

    def restore(self, saved: dict[str, Any], larger_budget: bool) -> None:
        """Go on from what `export` gave."""
        if saved["calls"] and saved["calls"]["layout"]:
            self.engine.restore(saved["calls"])
        if saved["books"] is not None:
            self._fit_to(self.layout)
            stored: dict[str, Any] = saved["books"] | {name: Ends(**saved["books"][name]) for name in ("runs", "fits")}
            self.books = Books(**stored)
            self._sample = saved["sample"]
