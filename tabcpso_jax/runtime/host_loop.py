"""The core driven from the host: it asks for points, and is told their values. Jacobians are differences."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..core.incumbent import BEST
from ..core.local import differences
from ..core.settings import Hybrid
from ..core.steps import DONE, GENERATION, JACOBIAN, PLAN, TRIAL
from ..problem.layout import Layout, Piece
from ..problem.spec import Spec
from . import machine, observations, programs, snapshot
from .observations import Jacobians, Neighbours
from .options import Options
from .search import Outcome
from .step_programs import StepPrograms
from .task import first_states, lifted, make_task, padded, with_corners


class Request(NamedTuple):
    """What all the runs want next."""

    flat: np.ndarray  # (points, n)
    run: np.ndarray  # (points,) whose each is
    phase: np.ndarray  # (runs,)
    queries: dict[int, Any]  # by phase, for those that some run wants
    steps: dict[int, np.ndarray]  # of the differences, by run

    @property
    def generation(self) -> np.ndarray | None:
        """(runs, n, particles) the points of a generation in the search form, if some run wants one."""
        return self.queries[GENERATION].x if GENERATION in self.queries else None


def pieces(layout: Layout) -> list[Any]:
    """A layout as plain values."""
    return [[piece.name, list(piece.shape), piece.equality] for piece in layout.pieces]


def stored_layout(stored: list[Any]) -> Layout:
    """The inverse of `pieces`."""
    return Layout(tuple(Piece(name, tuple(shape), equality) for name, shape, equality in stored))


class HostLoop:
    """All runs as one batch, each taking the step that it wants in every round."""

    def __init__(self, spec: Spec, options: Options, dropped: np.ndarray | None = None) -> None:
        self.spec, self.options, self._dropped = spec, options, dropped
        self.known = False  # Whether some point has shown how many constraints there are.
        self._failed_rounds = 0
        self.compile_seconds = 0.0  # Each step compiles when it is first taken.
        self.given: list[tuple[np.ndarray, np.ndarray]] = []  # Each x0 and its values.
        self.samples: list[tuple[np.ndarray, np.ndarray]] = []  # Likewise, some points of the first generation.
        self._begin(Layout())

    def _begin(self, layout: Layout) -> None:
        options, n, runs = self.options, self.spec.space.size, len(self.options.seeds)
        task = make_task(self.spec, layout, options.dtype, options.budget, options.target, options.self_stop)
        machine.check_size(options.method, task, runs, runs, None)
        self.layout, task = layout, lifted(task, self._dropped if layout.size else None)
        task = with_corners(task, options.method, np.ones(n, bool))  # Only calls can tell which have any.
        self.task: Any = padded(task) if isinstance(options.method, Hybrid) else task
        self._steps = StepPrograms(options.method, self.task, runs, options.devices[0])
        self._packed_task = self._steps.tasks.pack(self.task)
        self.state = first_states(options.method, self.task, options.seeds)
        self.jacobians = Jacobians(
            np.full((runs, n), np.inf), np.zeros((runs, 1 + layout.size, n)), np.zeros((runs, n))
        )
        self.neighbours = Neighbours(np.full((runs, n), np.nan), np.full((runs, 1 + layout.size), np.nan))
        self._request: Request | None = None
        self._asked: np.ndarray | None = None  # A generation that was handed out before the search was stored.

    @property
    def finished(self) -> bool:
        """Whether every run has ended."""
        return len(self._ask().flat) == 0

    def _prepare(self, phase: int, telling: bool) -> None:
        began = time.perf_counter()
        self._steps.prepare(phase, telling)
        self.compile_seconds += time.perf_counter() - began

    def _query(self, phase: int) -> Any:
        steps = self._steps
        if phase != GENERATION:
            return steps.table[phase].ask(self.task, self.state)
        with programs.scope(self.options.dtype, self.options.devices[0]):
            self._prepare(phase, False)
            query: Any = steps.ask(self._packed_task, steps.runs.pack(self.state))
        return query._replace(x=np.asarray(query.x))

    def _step(self, state: Any, phase: int, wanted: np.ndarray, query: Any = None, answer: Any = None) -> Any:
        """`state` after the step of the runs that `wanted` it, and not of those that have only just come to."""
        steps = self._steps
        packed = steps.runs.pack(state._replace(phase=np.where(wanted, state.phase, DONE)))
        with programs.scope(self.options.dtype, self.options.devices[0]):
            self._prepare(phase, True)
            steps.tell(phase, self._packed_task, packed, query if phase == GENERATION else None, answer)
        after = steps.runs.unpack([np.asarray(buffer) for buffer in packed])
        return after._replace(phase=np.where(wanted, after.phase, state.phase))

    def flat(self, z: np.ndarray) -> np.ndarray:
        """The flat form of points of the search. An x0 comes back to the last bit."""
        flat = self.spec.space.from_search(z)
        for stored, original in zip(self.task.x0, self.spec.x0):
            flat[np.all(z == stored, axis=-1)] = original
        return flat

    def _ask(self) -> Request:
        if self._request is not None:
            return self._request
        while np.any(planning := self.state.phase == PLAN):
            self.state = self._step(self.state, PLAN, planning)
        task, phase = self.task, self.state.phase
        queries = {wanted: self._query(wanted) for wanted in set(phase.tolist()) - {DONE}}
        if self._asked is not None and GENERATION in queries:
            queries[GENERATION] = queries[GENERATION]._replace(x=self._asked)
        left = task.budget - self.state.incumbent.evals
        points, steps = [np.zeros((0, task.n), task.dtype)] * len(phase), {}
        for run in np.flatnonzero(phase != DONE).tolist():
            x = queries[phase[run]].x[run]
            if phase[run] == JACOBIAN:
                probes, steps[run] = differences.probes(task, x, self.spec.diff_step, np)
                x = probes[self._probed(queries[JACOBIAN], run)]
            points[run] = (x.T if phase[run] == GENERATION else np.atleast_2d(x))[: left[run]]
        owner = np.repeat(np.arange(len(phase)), [len(own) for own in points])
        self._request = Request(self.flat(np.concatenate(points)), owner, phase, queries, steps)
        return self._request

    def ask(self) -> tuple[np.ndarray, np.ndarray]:
        """The flat points that are wanted, one a row, and the run of each. They stay until `tell`."""
        request = self._ask()
        return request.flat, request.run

    def waits_for(self, points: np.ndarray) -> bool:
        """Whether these, from `ask`, are still the points that are wanted."""
        return self._request is not None and self._request.flat is points

    def ask_with(self, words_fn: Callable[..., Any]) -> None:
        """Make the generation that is due, if one is, from other random words."""
        if np.any(self.state.phase == GENERATION):
            own, device = self.options.method, self.options.devices[0]
            settings = type("Settings", (type(own),), {"_words_fn": staticmethod(words_fn)})(**vars(own))
            steps = StepPrograms(settings, self.task, len(self.options.seeds), device)
            with programs.scope(self.options.dtype, device):
                self._asked = np.asarray(steps.ask(self._packed_task, steps.runs.pack(self.state)).x)

    def tell(self, y: np.ndarray, layout: Layout | None) -> None:
        """Take in one row of values a point, in the user's sign. `layout` is None if all have failed."""
        if layout is not None and not self.known:
            # Failures say nothing of the constraints, so they can be told again in the right shape.
            asked = self._ask().generation
            self._begin(layout)
            self.known = True
            for _ in range(self._failed_rounds):
                self._tell(np.full((len(self._ask().flat), 1 + layout.size), np.nan))
            self._asked = asked
        self._tell(y)
        self._failed_rounds += not self.known

    def _tell(self, y: np.ndarray) -> None:
        request, state, task = self._ask(), self.state, self.task
        if len(self.spec.x0) and not state.incumbent.evals.any():
            self.given = list(zip(request.flat, y))[: len(self.spec.x0)]
        if not self.samples and GENERATION in request.queries:
            self.samples = observations.far_apart(self.spec.space, request.flat, y)
        with np.errstate(all="ignore"):
            y = np.concatenate([self.spec.sign * y[:, :1], y[:, 1:]], axis=1).astype(task.dtype)
        y[~np.isfinite(y[:, 0]), 1:] = np.nan  # A failed point counts the same however it was reported.
        y, phase = np.pad(y, [(0, 0), (0, 1 + task.m - y.shape[1])]), request.phase
        own = np.split(y, np.searchsorted(request.run, np.arange(1, len(phase))))
        shapes = {
            TRIAL: (1 + task.m,),
            JACOBIAN: (1 + task.m, task.n),
            GENERATION: (self.options.method.particles, 1 + task.m),
        }
        for wanted, query in request.queries.items():
            answer, failed = np.full((len(phase), *shapes[wanted]), np.nan, y.dtype), np.array(state.incumbent.failed)
            for run in np.flatnonzero(phase == wanted).tolist():
                value = own[run][0] if wanted == TRIAL else own[run]
                if wanted == JACOBIAN:
                    failed[run] += np.sum(~np.isfinite(value[:, 0]) | ~np.all(value[:, 1:] < np.inf, axis=1))
                    value = self._jacobian(run, query, value, request.steps[run])
                answer[run, : len(value)] = value
            answer = answer.swapaxes(1, 2) if wanted == GENERATION else answer
            state = state._replace(incumbent=state.incumbent._replace(failed=failed))
            state = self._step(state, wanted, phase == wanted, query, answer)
        self._watch(request, own, state.incumbent)
        self.state, self._request, self._asked = state, None, None

    def _watch(self, request: Request, values: list[np.ndarray], after: Any) -> None:
        """Offer each run its new points as neighbours of its best, and the best that it had before."""
        space, before, rows = self.spec.space, self.state.incumbent, 1 + self.layout.size
        was, best = space.from_search(before.x[:, BEST]), space.from_search(after.x[:, BEST])
        for run in np.flatnonzero((request.phase == TRIAL) | (request.phase == GENERATION)).tolist():
            points = np.concatenate([was[run, None], request.flat[request.run == run]])
            y = np.concatenate([before.y[run, BEST, None], values[run]])[:, :rows]
            observations.offer(self.neighbours, run, space, points, y, best[run])

    def _probed(self, query: Any, run: int) -> np.ndarray:
        return self.task.movable if query.skipped is None else self.task.movable & ~query.skipped[run]

    def _jacobian(self, run: int, query: Any, values: np.ndarray, steps: np.ndarray) -> np.ndarray:
        x, y, wanted, kept = query.x[run], query.y[run], self._probed(query, run), self.jacobians
        probed = np.tile(y, (x.size, 1))
        probed[wanted] = values
        best = self.state.incumbent.x[run, BEST]
        width = self.task.around(best, np).width
        with np.errstate(all="ignore"):
            jacobian = np.asarray(differences.jacobian(y, probed, steps, np))
            new, old = np.max(np.abs(np.stack([x, kept.at[run]]) - best) / np.where(width > 0, width, 1), axis=1)
        if new <= old and np.array_equal(wanted, self.task.movable):
            kept.at[run], kept.jacobian[run] = x, jacobian[: 1 + self.layout.size]
        kept.steepest[run] = np.maximum(kept.steepest[run], np.nan_to_num(np.abs(jacobian[0]), posinf=0.0))
        return jacobian

    def outcome(self) -> Outcome:
        """Where the runs stand."""
        return Outcome.of(self.state).unpadded(self.layout)

    def export(self) -> dict[str, Any]:
        """All that is needed to go on, as arrays and plain values."""
        return {
            "layout": pieces(self.layout),
            "known": self.known,
            "failed_rounds": self._failed_rounds,
            "given": [list(pair) for pair in self.given],
            "runs": snapshot.take(self.state),
            "jacobians": self.jacobians._asdict(),
            "neighbours": self.neighbours._asdict(),
            "asked": self._request.generation if self._request else self._asked,
        }

    def restore(self, saved: dict[str, Any], larger_budget: bool = False) -> None:
        """Go on from what `export` gave. With a `larger_budget`, so do runs that had ended."""
        self._begin(stored_layout(saved["layout"]))
        self.known, self._failed_rounds = saved["known"], saved["failed_rounds"]
        self.given = [(x, y) for x, y in saved["given"]]
        snapshot.restore(self.state, np.arange(len(self.options.seeds)), saved["runs"])
        self.jacobians = Jacobians(**{name: np.array(array) for name, array in saved["jacobians"].items()})
        if "neighbours" in saved:
            self.neighbours = Neighbours(**{name: np.array(array) for name, array in saved["neighbours"].items()})
        if larger_budget:
            snapshot.reopen(self.state, self.options.budget)
        else:
            self._asked = saved["asked"]
