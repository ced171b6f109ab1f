"""A model that is called from Python for a front or a fit: its values and Jacobians, for many points at a time.

Each call is kept until its job has ended. A job that is begun again, as from a checkpoint, so repeats none.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ...core.local import differences
from ...core.steps import Waits
from ...core.task import Task
from ...problem import auxiliary
from ...problem.layout import Layout, failed
from ...problem.spec import Outputs, Spec
from ..queries import Queried
from .guard import Guard
from .pool import Lost
from .workers import Caught, Raised, SlopesJob, Workers

# Our own choices. A row of `jac` is wrong if differences with this step miss it by this share, all through a batch.
CHECK_STEP, WRONG = 1e-5, 0.2


class KeptCalls(Queried):
    """Its values have the search's signs."""

    def __init__(self, spec: Spec, task: Task, timed: bool) -> None:
        self._spec, self._task = spec, task
        self.workers, self.notes = Workers(spec, timed), set()
        self.guard = Guard(spec, task, spec.space.from_search) if spec.guarded else None
        self.calls = self.jac_calls = self.failures = 0
        self._errors: Any = np.geterr()  # The user's, for the model.
        self.known: dict[bytes, np.ndarray | None] = {}  # The values at each point; None if it failed.
        self.supplied: dict[bytes, np.ndarray] = {}  # And the user's Jacobians.
        self.aux: dict[bytes, Any] = {}

    def start(self) -> None:
        self.workers.start()

    def close(self) -> None:
        self.workers.close()

    @property
    def by_differences(self) -> bool:
        return not self.jac_calls

    def counts(self, points: Any, jacobians: Any, failed: Any, cost: int) -> tuple[Any, Any, Any]:
        return 0 * points + self.calls, 0 * points + self.jac_calls, 0 * points + self.failures

    def _answers(
        self, jobs: list[Any], at_fn: Callable[[int], np.ndarray], take_fn: Callable[[int, Any], None]
    ) -> Waits[None]:
        count = 0
        answers = self.workers.answers(jobs) if jobs else iter(())
        while True:
            with np.errstate(**self._errors):
                if (ended := next(answers, None)) is None:
                    break
            for number, answer in ended:
                if isinstance(answer, Raised):
                    raise answer.at(self._spec.space.to_model(at_fn(number)))
                self.caught, count = answer.text if isinstance(answer, Caught) else self.caught, count + 1
                take_fn(number, None if isinstance(answer, Caught | Lost) else answer)
            yield
        if count != len(jobs):
            raise ValueError(f"workers returned {count} results for {len(jobs)} points. Give a function like `map`.")

    def _take(self, x: np.ndarray, answer: Outputs | None) -> None:
        """One call, at these points."""
        y: Any = [None] * len(x)
        rows = np.atleast_2d(np.nan if answer is None else answer.y)
        # A fit's rows are kept even if some have failed, so that those can be named.
        if answer is not None and (
            not failed(rows).all() or (self._spec.loss and np.isfinite(rows[:, : answer.layout.k]).any())
        ):
            self.layout = self.layout or answer.layout
            y = self.layout.arranged(rows, answer.layout) * self._spec.signs(self.layout)
            if self._spec.has_aux:
                each = auxiliary.by_point(answer.aux, len(x)) if self._spec.vectorized else [answer.aux]
                self.aux |= zip((point.tobytes() for point in x), each)
        self.known |= zip((point.tobytes() for point in x), y)
        self.calls += len(x)
        self.failures += len(x) if y[0] is None else int(failed(y).sum())

    def allowed(self, x: np.ndarray) -> np.ndarray:
        """Which of the points may be called."""
        return np.ones(len(x), bool) if self.guard is None or not len(x) else self.guard.allows(x)

    def inside(self, x: np.ndarray) -> np.ndarray:
        """The points, with each that the guard forbids moved inside it if it can be."""
        x = x.copy()
        for i in np.flatnonzero(~self.allowed(x)):
            if self.guard is not None and (moved := self.guard.repaired(x[i])) is not None:
                x[i] = moved
        return x

    def values(self, x: np.ndarray, again: bool = False) -> Waits[np.ndarray]:
        """(points, k + m). A point that is known is called only if it is to be called `again`."""
        keys, vectorized = [point.tobytes() for point in x], self._spec.vectorized
        wanted = x[list({key: i for i, key in enumerate(keys) if again or key not in self.known}.values())]
        wanted = wanted[self.allowed(wanted)]
        count = min(self.workers.count, len(wanted)) if vectorized else len(wanted)
        blocks = np.array_split(np.arange(len(wanted)), count) if count else []
        flat = self._spec.space.from_search(wanted)
        jobs = [flat[block if vectorized else block[0]] for block in blocks]
        yield from self._answers(jobs, jobs.__getitem__, lambda i, answer: self._take(wanted[blocks[i]], answer))
        nothing = np.full(1 if self.layout is None else self.layout.k + self.layout.size, np.nan)
        found = [nothing if (y := self.known.get(key)) is None else y for key in keys]
        return np.reshape(found, (len(x), nothing.size)).astype(x.dtype)

    def again(self, x: np.ndarray) -> Waits[np.ndarray]:
        """The values at one point by a new call, which changes nothing that is kept."""
        known, aux = dict(self.known), dict(self.aux)
        y = yield from self.values(x[None], again=True)
        self.known, self.aux = known, aux
        return y[0]

    def _differences(self, x: np.ndarray, y: np.ndarray, step: float | None) -> Waits[np.ndarray]:
        """(points, k + m, n). A probe that the guard forbids goes the other way."""
        task, free = self._task, np.flatnonzero(self._task.movable)
        probes = np.concatenate([differences.probes(task, point, step, np)[0][free] for point in x])
        base = np.repeat(x, free.size, axis=0)
        probes = np.where(self.allowed(probes)[:, None], probes, np.clip(2 * base - probes, task.lower, task.upper))
        steps = (probes - base).sum(axis=1).reshape(len(x), 1, -1)
        changes = (yield from self.values(probes)).reshape(len(x), free.size, -1) - y[:, None]
        jacobians = np.zeros((*y.shape, task.n))
        jacobians[..., free] = changes.mT / np.where(steps != 0, steps, np.inf)
        return jacobians

    def _from_user(self, x: np.ndarray) -> Waits[np.ndarray]:
        """The same, with NaN for the rows that were not supplied."""
        assert self.layout is not None
        spec, layout, wanted = self._spec, self.layout, [point for point in x if point.tobytes() not in self.supplied]
        jobs = []
        for point in wanted:
            probes = differences.probes(self._task, point, spec.diff_step, np)[0]
            probes = np.where(self.allowed(probes)[:, None], probes, point)
            jobs.append(SlopesJob(layout, *map(spec.space.from_search, (point, probes))))

        def take(i: int, answer: np.ndarray | None) -> None:
            units = spec.signs(layout)[:, None] * np.where(spec.space.log, jobs[i].flat, 1.0)
            self.supplied[wanted[i].tobytes()] = units * (np.nan if answer is None else answer)
            self.jac_calls += spec.jac is not None

        yield from self._answers(jobs, lambda i: jobs[i].flat, take)
        return np.stack([self.supplied[point.tobytes()] for point in x])

    def _refuse_wrong(self, given: np.ndarray, found: np.ndarray) -> None:
        assert self.layout is not None
        given, found = (slopes * np.where(self._task.movable, self._task.width, 0.0) for slopes in (given, found))
        apart, sizes = np.linalg.norm(given - found, axis=2), np.linalg.norm([given, found], axis=3)
        layout, names = self.layout, sorted(self.layout.rows, key=self.layout.rows.__getitem__)
        if layout.residuals is not None:  # Differences cannot see a residual that hardly moves.
            sizes[1, :, : layout.k] *= sizes[1, :, : layout.k] > CHECK_STEP * sizes[1, :, : layout.k].max(
                1, keepdims=True
            )
        names = [*(layout.objectives or (f"residual {i}" for i in range(layout.k))), *names]
        for row in np.flatnonzero(np.all((apart > WRONG * sizes.max(axis=0)) & (sizes[1] > 0), axis=0))[:1]:
            raise ValueError(
                f"The slopes that were given for {names[row]} do not match its values: differences give others at each "
                f"of {len(given)} points. Check their sign and their order, or leave jac out."
            )

    def jacobians(self, x: np.ndarray, y: np.ndarray, checked: bool) -> Waits[np.ndarray]:
        """(points, k + m, n). Those that the user supplies may be `checked` against differences."""
        if not self._spec.has_slopes:
            return (yield from self._differences(x, y, self._spec.diff_step))
        given = yield from self._from_user(x)
        if checked or np.isnan(given).any():
            found = yield from self._differences(x, y, self._spec.diff_step or (CHECK_STEP if checked else None))
            if checked and len(x) > 1:
                self._refuse_wrong(given, found)
            given = np.where(np.isnan(given), found, given)
        return given

    def slopes_at(self, cases: np.ndarray, x: np.ndarray) -> Waits[tuple[np.ndarray, np.ndarray]]:
        y = yield from self.values(x)
        return y, (yield from self.jacobians(x, y, False)).mT

    def forget(self, kept: np.ndarray) -> None:
        """After a job: all but the `aux` of the points that are `kept`, and the values of a model of whole numbers."""
        self.aux = {key: self.aux[key] for point in kept if self.aux and (key := point.tobytes()) in self.aux}
        if self._task.movable.any() or self._spec.has_aux:
            self.known, self.supplied = {}, {}

    def _points(self, keys: Any) -> np.ndarray:
        return np.frombuffer(b"".join(keys), self._task.dtype).reshape(-1, self._task.n)

    def calls_kept(self) -> tuple[np.ndarray, np.ndarray]:
        good = {key: y for key, y in self.known.items() if y is not None}
        return self._points(good), np.array(list(good.values()))

    def export(self) -> dict[str, Any]:
        return {
            "layout": self.layout and [self.layout.plain(), self.layout.objectives, self.layout.residuals],
            "counts": [self.calls, self.jac_calls, self.failures, self.caught],
            "known": self.calls_kept(),
            "failed": self._points(key for key, y in self.known.items() if y is None),
            "supplied": (self._points(self.supplied), np.array(list(self.supplied.values()))),
            "aux": (self._points(self.aux), list(self.aux.values())),
        }

    def restore(self, saved: dict[str, Any]) -> None:
        self.layout = saved["layout"] and Layout.of_plain(*saved["layout"])
        self.calls, self.jac_calls, self.failures, self.caught = saved["counts"]
        self.known, self.supplied, self.aux = (
            {point.tobytes(): own for point, own in zip(*saved[name])} for name in ("known", "supplied", "aux")
        )
        self.known |= {point.tobytes(): None for point in saved["failed"]}
