"""The core driven from the host: it asks for points, and is told their values."""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from ...core import bands
from ...core.arrays import constant
from ...core.incumbent import BEST, TARGET
from ...core.steps import DONE, GENERATION, JACOBIAN
from ...problem.inputs import brief
from ...problem.layout import Layout
from ...problem.spec import Spec
from .. import machine, snapshot
from ..observations import Jacobians
from ..options import Options
from ..search import Outcome, rows
from ..strategy import choose
from ..task import lifted, make_task
from .cache import EvaluationCache, Wanted
from .core_batch import WIDTH, CoreBatch
from .core_run import CoreRun
from .guard import Guard
from .model import HostModel
from .move import ENDED
from .moves.jac_check import WrongJacobian
from .responses import Response
from .run import HostRun


class Request(NamedTuple):
    """What all the runs want next."""

    x: np.ndarray  # (points, n) in the search form
    flat: np.ndarray  # the same
    run: np.ndarray  # (points,) whose each is
    slopes: dict[int, Wanted]  # by run: where the user's Jacobian is wanted


class HostLoop:
    """The core takes its steps for all runs as one batch, until each wants a call or has ended."""

    def __init__(self, spec: Spec, options: Options, dropped: np.ndarray | None = None, workers: int = 1) -> None:
        self.spec, self.options, self.dropped = spec, options, dropped
        self.known = False  # Whether some point has shown what the constraints are. Until then they are the guard's.
        self._earlier_compiles = 0.0  # Seconds, before the constraints were known.
        self.task: Any = self._task_of(Layout())
        self._guard = Guard(spec, self.task, self.flat) if spec.guarded else None
        self._workers = -(-workers // len(options.seeds))
        self._caches = [EvaluationCache(self.task.n, options.dtype, np.zeros((2, 0))) for _ in options.seeds]
        self._begin(self._guard.layout if self._guard else Layout())

    def _task_of(self, layout: Layout) -> Any:
        options, spec = self.options, self.spec if self.known else self.spec.without_tolerances()
        return make_task(spec, layout, options.dtype, options.budget, options.target, options.self_stop)

    def _begin(self, layout: Layout) -> None:
        """Start the core afresh. What the runs have paid for is answered again from their caches."""
        options, n, runs, task = self.options, self.spec.space.size, len(self.options.seeds), self._task_of(layout)
        self.layout, task = layout, lifted(task, self.dropped if self.known else None)
        guarded = self._guard.places(layout) if self._guard else np.zeros(0, int)
        task = task._replace(c_upper=constant(np.where(np.isin(np.arange(task.m), guarded), 0, task.c_upper)))
        limits = np.stack([task.c_lower, task.c_upper]).astype(float)
        self.strategy = choose(options.method, task, None)
        method, self.task = self.strategy.method, self.strategy.task
        machine.check_size(method, task, runs, max(runs, WIDTH * (runs > 1)), None)
        self._batch = CoreBatch(self.strategy, options.seeds, options.devices[0])
        self.state = self._batch.state
        self.jacobians = Jacobians(
            np.full((runs, n), np.inf), np.zeros((runs, 1 + layout.size, n)), np.zeros((runs, n))
        )
        self.runs = []
        for seed, cache in zip(options.seeds, self._caches):
            cache.reshape(limits)
            model = HostModel(self.spec, method, self.task, cache, self._guard, guarded, seed, self._workers)
            self.runs.append(HostRun(model))
        self._request: Request | None = None

    @property
    def finished(self) -> bool:
        """Whether every run has ended."""
        request = self.ask()
        return not len(request.x) and not request.slopes

    @property
    def compile_seconds(self) -> float:
        """So far."""
        return self._earlier_compiles + self._batch.compile_seconds

    def _probed(self, run: int) -> np.ndarray:
        """The variables whose differences a run would want."""
        step = self._batch.steps.table.get(JACOBIAN)
        if step is None or self.state.reduced is None:
            return self.task.movable
        query: Any = step.ask(self.task, self.state)
        return self.task.movable & ~query.skipped[run]

    def _step(self, phase: int, responses: dict[int, Response]) -> None:
        """Take the step of the runs that have these responses."""
        size = 1 + self.layout.size
        answers = {run: self._batch.answer(phase, own.answer, size) for run, own in responses.items()}
        for run, own in responses.items():
            self.state.incumbent.evals[run] = self._caches[run].charged - own.charge
            if phase == JACOBIAN:
                self._keep(run, answers[run][:size], own.charge)
        self._batch.step(phase, answers)
        for run in responses:
            self._take_bands(run)
            self.runs[run].stepped()

    def _take_bands(self, run: int) -> None:
        """Give a run's cache the default tolerances that the core has learnt, and the core's best point."""
        if self.state.incumbent.bands is None:
            return
        learnt, cache = rows(self.state.incumbent.bands, run), self._caches[run]
        tolerance = bands.tolerances(learnt, self.task, learnt.last.band, np)[: self.layout.size]
        cache.limits = np.where(self.task.relative[: self.layout.size] > 0, [-tolerance, tolerance], cache.limits)
        cache.follows = not self.runs[run].model.imprecise
        if cache.follows and (best := self._core(run).best) is not None:
            cache.follow(best[0])

    def _keep(self, run: int, jacobian: np.ndarray, variables: int) -> None:
        """Keep a Jacobian for the multipliers, if it is the nearest to the best point."""
        x, kept, best = self.state.local.search.x[run], self.jacobians, self.state.incumbent.x[run, BEST]
        with np.errstate(all="ignore"):
            new, old = np.max(np.abs(np.stack([x, kept.at[run]]) - best) / self.runs[run].model.widths(best), axis=1)
        if new <= old and variables == self.task.movable.sum():
            kept.at[run], kept.jacobian[run] = x, jacobian
        kept.steepest[run] = np.maximum(kept.steepest[run], np.nan_to_num(np.abs(jacobian[0]), posinf=0.0))

    def flat(self, z: np.ndarray) -> np.ndarray:
        """The flat form of points of the search. An x0 comes back to the last bit."""
        flat = self.spec.space.from_search(z)
        for stored, original in zip(self.task.x0, self.spec.x0):
            flat[np.all(z == stored, axis=-1)] = original
        return flat

    def _core(self, run: int) -> CoreRun:
        return CoreRun(self.state, run, 1 + self.layout.size)

    def ask(self) -> Request:
        """What is wanted. It stays until `tell`."""
        wanted: dict[int, Wanted] = {}
        while self._request is None:
            due: dict[int, dict[int, Response]] = {}
            going = [i for i, run in enumerate(self.runs) if i not in wanted and run.notes.stage != ENDED]
            for i in going:
                try:
                    found = self.runs[i].advance(self._core(i), partial(self._batch.generation, i), self._probed(i))
                except WrongJacobian as wrong:
                    raise self._explained(wrong, i) from None
                if isinstance(found, Wanted):
                    wanted[i] = found
                elif found is not None:
                    due.setdefault(self._core(i).phase, {})[i] = found
            for phase, responses in due.items():
                self._step(phase, responses)
            if not going:
                points = {i: wanted[i].points for i in sorted(wanted) if wanted[i].probes is None}
                self._request = self._request_for(points, {i: wanted[i] for i in sorted(wanted.keys() - points)})
        return self._request

    def _explained(self, wrong: WrongJacobian, run: int) -> ValueError:
        name = next((name for name, place in self.layout.rows.items() if place == wrong.row - 1), "the objective")
        x = self.spec.space.to_model(self.flat(self.state.local.search.x[run]))
        given, found = np.array([wrong.given, wrong.found]) * (1 if wrong.row else self.spec.sign)
        return ValueError(
            f"jac is wrong for {name}: along a line through x = {brief(x, 200)} it gives the slope {given:.6g}, but "
            f"the function's is {found:.6g}. Mend that row, or leave it out to have differences."
        )

    def _request_for(self, points: dict[int, np.ndarray], slopes: dict[int, Wanted]) -> Request:
        x = np.concatenate([np.zeros((0, self.task.n), self.task.dtype), *points.values()])
        owner = np.repeat(np.array([*points], int), [len(own) for own in points.values()])
        return Request(x, self.flat(x), owner, slopes)

    def waits_for(self, request: Request) -> bool:
        """Whether this, from `ask`, is still what is wanted."""
        return self._request is request

    def tell(self, y: np.ndarray, layout: Layout | None, aux: list[Any] | None = None, slopes: Any = ()) -> None:
        """Take in one row of values a point, and the user's Jacobians, all flat and in the user's sign.

        `layout` is None if all have failed.
        """
        request, signed = self.ask(), self.spec.signed
        if learning := layout is not None and not self.known:
            handed_out, self.known, self._earlier_compiles = self._batch.handed_out, True, self.compile_seconds
            self._begin(layout)
            self._batch.handed_out = handed_out
        for run in np.unique(request.run).tolist():
            own = np.flatnonzero(request.run == run)
            self._caches[run].add(request.x[own], signed(y[own]), aux and [aux[i] for i in own])
            if learning and self._guard and (best := self._caches[run].best):  # It may have been hard to come to.
                self._core(run).install(best.x, best.y, self._caches[run].rank(best.y)[0], 1)
        for (run, want), jacobian in zip(request.slopes.items(), slopes):
            x = want.points[0]
            self._caches[run].add_jacobian(x, self.in_search_form(x, jacobian), int(self.task.jacobian_cost))
        self._request = None

    def in_search_form(self, x: np.ndarray, jacobian: np.ndarray) -> np.ndarray:
        """The user's Jacobian at a point of the search."""
        return self.spec.signed(jacobian.T).T * np.where(self.spec.space.log, self.flat(x), 1.0)

    def outcome(self) -> Outcome:
        """Where the runs stand. Each one's best point is its final estimate."""
        outcome = Outcome.of(self.state).unpadded(self.layout)
        incumbent = jax.tree.map(np.copy, outcome.incumbent)
        for i, (run, cache) in enumerate(zip(self.runs, self._caches)):
            incumbent.evals[i], incumbent.failed[i], incumbent.jacobians[i] = (
                cache.charged,
                cache.failed,
                cache.jacobians,
            )
            if incumbent.bands is not None and run.model.imprecise:  # Its cache has judged, and by the bands alone.
                incumbent.bands.price[i], incumbent.bands.kept.band[i] = 0.0, incumbent.bands.last.band[i]
            if (estimate := run.closing.answer) is not None:
                incumbent.x[i, BEST], incumbent.y[i, BEST] = estimate.x, estimate.y
                incumbent.rank[i, BEST] = cache.rank(estimate.y)
            else:
                incumbent.x[i, BEST] = cache.x[0] if len(cache.x) else incumbent.x[i, BEST]
                incumbent.y[i, BEST], incumbent.rank[i, BEST] = np.nan, np.inf
        phase = np.where([run.notes.stage == ENDED for run in self.runs], DONE, np.minimum(outcome.phase, GENERATION))
        return outcome._replace(phase=phase, status=outcome.status.copy(), incumbent=incumbent)

    def export(self) -> dict[str, Any]:
        """All that is needed to go on, as arrays and plain values. A later release will ask for the same points."""
        request = self._request
        return {
            "layout": self.layout.plain(),
            "known": self.known,
            "runs": snapshot.take(self.state),
            "host": [run.export() for run in self.runs],
            "jacobians": self.jacobians._asdict(),
            "request": [request.x, request.run] if request and len(request.x) and not request.slopes else None,
            "handed_out": self._batch.handed_out,
        }

    def restore(self, saved: dict[str, Any], larger_budget: bool = False) -> None:
        """Go on from what `export` gave. With a `larger_budget`, so do runs that had ended."""
        self.known = saved["known"]
        self._begin(Layout.of_plain(saved["layout"]) if self.known else self.layout)
        snapshot.restore(self.state, np.arange(len(self.options.seeds)), saved["runs"])
        self.jacobians = Jacobians(**{name: np.array(array) for name, array in saved["jacobians"].items()})
        for run, own in zip(self.runs, saved["host"]):
            run.restore(own)
        self._batch.handed_out = dict(saved["handed_out"])
        if saved["request"] is not None and not larger_budget:  # A new budget may not cover it.
            x, owner = saved["request"]
            self._request = Request(x, self.flat(x), owner, {})
        for i, run in enumerate(self.runs):
            self._take_bands(i)
            if larger_budget and ((core := self._core(i)).phase != DONE or core.status != TARGET):
                run.reopen(core)
