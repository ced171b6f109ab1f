"""The search of a model that JAX cannot trace. It can stop, and be saved, between any two calls."""

from __future__ import annotations

import math
import time
from typing import Any

import jax
import numpy as np

from ..core.task import Task
from ..problem.layout import Layout
from ..problem.spec import Spec
from . import watchdog
from .host_loop import HostLoop, pieces, stored_layout
from .options import Options
from .search import Outcome, Search
from .workers import Answers, Raised, Workers


class HostSearch(Search):
    """A `HostLoop` whose points are evaluated by the problem's own functions."""

    def __init__(self, spec: Spec, options: Options, dropped: np.ndarray | None = None) -> None:
        if jax.process_count() > 1:
            raise ValueError(
                "jit=False does not spread over jax.distributed hosts. Give workers= a cluster's map instead."
            )
        self.spec, self.options = spec, options
        self.loop = HostLoop(spec, options, dropped)
        self.notes = []
        self.partial_layout: Layout | None = None  # The constraints, if only calls of this request have shown them.
        self._values: dict[int, np.ndarray | None] = {}  # Of this request's points so far; None for a failure.
        self._jobs: list[np.ndarray] = []  # Which of its points each call has.
        self._answers: Answers | None = None
        self._raised_at: list[int] = []
        self._workers, self._heard_at = Workers(spec, options.max_time is not None), 0.0

    @property
    def unfinished(self) -> list[tuple[int, np.ndarray, np.ndarray | None]]:
        """The run, the point and the values of each call of a request that is not yet whole."""
        if not self._values:
            return []
        points, owner = self.loop.ask()
        return [(int(owner[i]), points[i], y) for i, y in sorted(self._values.items())]

    @property
    def layout(self) -> Layout:
        """The constraints, as far as they are known."""
        return self.loop.layout

    @property
    def task(self) -> Task:
        """What the core is told."""
        return self.loop.task

    @property
    def finished(self) -> bool:
        """Whether every run has ended."""
        return self.loop.finished

    def prepare(self) -> None:
        """Start the worker processes."""
        self._workers.start()
        self.loop.ask()

    def _take(self, which: np.ndarray, answer: Any) -> None:
        """Take in one call, of these points."""
        layout, values = self.loop.layout if self.loop.known else self.partial_layout, [None] * len(which)
        if answer is not None and not isinstance(answer, Raised):
            y, own = np.atleast_2d(answer[0]), answer[1]
            usable = np.isfinite(y[:, 0]).any()  # A model that gives up may return a bare NaN.
            self.partial_layout = layout = layout or (own if usable else None)
            if own == layout:
                values = list(y)
            elif usable:
                text = f"The constraints changed from {layout} to {own}. Return the same ones at every point."
                answer = Raised(ValueError(text))
        self._values |= zip(which.tolist(), values)
        if isinstance(answer, Raised):
            error: Any = answer.error
            self._raised_at = which.tolist()
            error.x = self.spec.space.to_model(self.loop.ask()[0][which if self.spec.vectorized else which[0]])
            error.add_note(f"The model raised this at x = {error.x!r}, which is the error's `x`.")
            if answer.trace:
                error.add_note(f"In the worker:\n{answer.trace}")
            raise error

    def _request(self, deadline: float) -> None:
        """Go on with this request's calls until they are all made, or the `deadline` has passed."""
        points, vectorized = self.loop.ask()[0], self.spec.vectorized
        if self._answers is None:
            missing = np.array([i for i in range(len(points)) if i not in self._values], int)
            blocks = min(self._workers.count, len(missing)) if vectorized else len(missing)
            self._jobs, self._heard_at = np.array_split(missing, blocks) if blocks else [], time.perf_counter()
            self._answers = self._workers.answers([points[job if vectorized else job[0]] for job in self._jobs])
        for ended in self._answers:
            for job, answer in ended:
                self._take(self._jobs[job], answer)
                self._heard_at = time.perf_counter()
            if len(self._values) < len(points) and time.perf_counter() >= deadline:
                return
        if len(self._values) != len(points):
            raise ValueError(
                f"workers returned {len(self._values)} results for {len(points)} points. Give a function like `map`."
            )
        layout = self.loop.layout if self.loop.known else self.partial_layout
        nothing = np.full(1 + (layout.size if layout else 0), np.nan)
        y = np.stack([nothing if y is None else y for _, y in sorted(self._values.items())])
        try:
            self.loop.tell(y, layout)
        finally:  # After Ctrl-C the loop may or may not have moved on, and the calls must not count twice.
            if not self.loop.waits_for(points):
                self._values, self._answers = {}, None

    def tick(self, seconds: float | None, limit: float) -> None:
        """Answer requests for about `seconds`, or one if that is None."""
        deadline = time.perf_counter() + min(math.inf if seconds is None else seconds, limit)
        before = self.loop.compile_seconds
        while not self.finished:
            self._request(deadline)
            if seconds is None or self.finished or time.perf_counter() >= deadline:
                break
        self.late_compile_seconds += self.loop.compile_seconds - before

    def stop(self, reason: str) -> None:
        """Say so if the workers have gone quiet."""
        quiet = time.perf_counter() - self._heard_at
        if reason == "max_time" and self._answers is not None and quiet > watchdog.GRACE_SECONDS / 2:
            self.notes.append(
                f"No call had returned for {quiet:.1f} s. If one should take less, the model hangs at some points: "
                "give it a time limit of its own, and list that exception in catch=."
            )

    def samples(self) -> list[Any]:
        """Some points of the first generation."""
        return [list(pair) for pair in self.loop.samples]

    def outcome(self, stages: bool = True) -> Outcome:
        """Where the runs stood after the last whole request."""
        return self.loop.outcome()

    def export(self) -> dict[str, Any]:
        """All that is needed to go on. A call that raised is to be made again."""
        calls = [[i, self.loop.ask()[0][i], y] for i, y in self._values.items() if i not in self._raised_at]
        layout = self.partial_layout and pieces(self.partial_layout)
        return self.loop.export() | {"calls": calls, "calls_layout": layout}

    def restore(self, saved: dict[str, Any], larger_budget: bool) -> None:
        """Go on from what `export` gave."""
        self.loop.restore(saved, larger_budget)
        if calls := saved.get("calls"):
            points = self.loop.ask()[0]
            self._values = {i: y for i, x, y in calls if i < len(points) and np.array_equal(points[i], x)}
            self.partial_layout = None if saved["calls_layout"] is None else stored_layout(saved["calls_layout"])

    def close(self) -> None:
        """End the worker processes."""
        self._workers.close()
