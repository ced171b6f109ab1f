"""The search of a model that JAX cannot trace. It can stop, and be saved, between any two calls."""

from __future__ import annotations

import math
import time
from typing import Any, NamedTuple

import jax
import numpy as np

from ...problem import auxiliary
from ...problem.layout import Layout, failed
from ...problem.spec import Outputs, Spec
from .. import observations, watchdog
from ..options import Options
from ..search import Outcome, Search
from ..strategy import Strategy
from .loop import HostLoop, Request
from .pool import Lost
from .workers import Answers, Caught, Raised, SlopesJob, Workers

SAMPLED = 200  # A checkpoint's samples are among so many of the calls.


class Reply(NamedTuple):
    """One point's call."""

    y: np.ndarray | None = None  # None for a failure
    aux: Any = None


class HostSearch(Search):
    """A `HostLoop` whose points are evaluated by the problem's own functions."""

    def __init__(self, spec: Spec, options: Options, dropped: np.ndarray | None = None) -> None:
        if jax.process_count() > 1:
            raise ValueError(
                "jit=False does not spread over jax.distributed hosts. Give workers= a cluster's map instead."
            )
        self.spec, self.options = spec, options
        self._workers, self._heard_at = Workers(spec, options.max_time is not None), 0.0
        self.loop = HostLoop(spec, options, dropped, self._workers.count)
        self.notes = []
        self.timed_out = self.died = 0  # Calls.
        self.caught = ""  # The last exception that `catch` covered.
        self.partial_layout: Layout | None = None  # The constraints, if only calls of this request have shown them.
        self._replies: dict[int, Reply] = {}  # Of this request's points so far.
        self._slopes: dict[int, np.ndarray] = {}  # Likewise the user's Jacobians, by job.
        self._jobs: list[Any] = []  # Which of its points each call has; or a `SlopesJob`.
        self._answers: Answers | None = None
        self._raised_at: list[int] = []

    @property
    def unfinished(self) -> list[tuple[int, np.ndarray, Reply]]:
        """The run, the point and the reply of each call of a request that is not yet whole."""
        if not self._replies:
            return []
        request = self.loop.ask()
        return [(int(request.run[i]), request.flat[i], reply) for i, reply in sorted(self._replies.items())]

    @property
    def layout(self) -> Layout:
        """The constraints, as far as they are known."""
        return self.loop.layout

    @property
    def strategy(self) -> Strategy:
        """What runs."""
        return self.loop.strategy

    @property
    def finished(self) -> bool:
        """Whether every run has ended."""
        return self.loop.finished

    def prepare(self) -> None:
        """Start the worker processes."""
        self._workers.start()
        self.loop.ask()

    def _take_values(self, which: np.ndarray, answer: Any) -> Any:
        """Take in one call, of these points. It gives the answer back, or what is wrong with it."""
        layout, replies = self.loop.layout if self.loop.known else self.partial_layout, [Reply()] * len(which)
        if isinstance(answer, Outputs):
            y = np.atleast_2d(answer.y)
            self.partial_layout = layout = layout or (None if failed(y).all() else answer.layout)
            aux = auxiliary.by_point(answer.aux, len(y)) if self.spec.vectorized else [answer.aux]
            try:
                replies = replies if layout is None else list(map(Reply, layout.arranged(y, answer.layout), aux))
            except ValueError as error:
                answer = Raised(error)
        self._replies |= zip(which.tolist(), replies)
        self._raised_at = which.tolist() if isinstance(answer, Raised) else []
        return answer

    def _take(self, request: Request, number: int, answer: Any) -> None:
        """Take in the answer to one job."""
        job = self._jobs[number]
        if isinstance(job, SlopesJob):
            unknown = np.full((1 + job.layout.size, job.flat.size), np.nan)  # Differences then take its place.
            self._slopes[number], at = answer if isinstance(answer, np.ndarray) else unknown, job.flat
        else:
            answer, at = self._take_values(job, answer), request.flat[job if self.spec.vectorized else job[0]]
        if isinstance(answer, Lost):
            self.timed_out, self.died = self.timed_out + answer.timed_out, self.died + (not answer.timed_out)
        if isinstance(answer, Caught):
            self.caught = answer.text
        if isinstance(answer, Raised):
            raise answer.at(self.spec.space.to_model(at))

    def _hand_out(self, request: Request) -> Answers:
        loop, vectorized = self.loop, self.spec.vectorized
        missing = np.array([i for i in range(len(request.flat)) if i not in self._replies], int)
        blocks = min(self._workers.count, len(missing)) if vectorized else len(missing)
        points = np.array_split(missing, blocks) if blocks else []
        slopes = [
            SlopesJob(loop.layout, loop.flat(w.points[0]), loop.flat(np.asarray(w.probes)))
            for w in request.slopes.values()
        ]
        self._jobs, self._heard_at = [*slopes, *points], time.perf_counter()
        return self._workers.answers([*slopes, *(request.flat[job if vectorized else job[0]] for job in points)])

    def _request(self, deadline: float) -> None:
        """Go on with this request's calls until they are all made, or the `deadline` has passed."""
        request = self.loop.ask()
        wanted, self._answers = len(request.flat) + len(request.slopes), self._answers or self._hand_out(request)
        for ended in self._answers:
            for number, answer in ended:
                self._take(request, number, answer)
                self._heard_at = time.perf_counter()
            if len(self._replies) + len(self._slopes) < wanted and time.perf_counter() >= deadline:
                return
        if (returned := len(self._replies) + len(self._slopes)) != wanted:
            raise ValueError(f"workers returned {returned} results for {wanted} points. Give a function like `map`.")
        layout = self.loop.layout if self.loop.known else self.partial_layout
        y, replies = np.full((len(request.flat), 1 + (layout or self.loop.layout).size), np.nan), self._replies
        for i, reply in replies.items():
            y[i] = np.nan if reply.y is None else reply.y
        aux = [replies[i].aux for i in range(len(y))] if self.spec.has_aux else None
        try:
            self.loop.tell(y, layout, aux, [jacobian for _, jacobian in sorted(self._slopes.items())])
        finally:  # After Ctrl-C the loop may or may not have moved on, and the calls must not count twice.
            if not self.loop.waits_for(request):
                self._replies, self._slopes, self._answers = {}, {}, None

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
                "give timeout=, or a time limit of its own whose exception is in catch=."
            )

    def called(self, job: np.ndarray | SlopesJob) -> Any:
        """The answer to one job outside the search, made as any other would be; None if it has failed."""
        self._workers.start()
        job = job[None] if self.spec.vectorized and isinstance(job, np.ndarray) else job
        ((_, answer),) = (pair for ended in self._workers.answers([job]) for pair in ended)
        if isinstance(answer, Raised):
            raise answer.error
        return None if isinstance(answer, Caught | Lost) else answer

    def samples(self) -> list[Any]:
        """Some of the first run's points."""
        cache = self.loop.runs[0].cache
        y = self.spec.signed(cache.y[:SAMPLED])
        return [list(pair) for pair in observations.far_apart(self.spec.space, self.loop.flat(cache.x[:SAMPLED]), y)]

    def outcome(self, stages: bool = True) -> Outcome:
        """Where the runs stood after the last whole request."""
        return self.loop.outcome()

    def export(self) -> dict[str, Any]:
        """All that is needed to go on. A call that raised is to be made again."""
        calls = [[i, self.loop.ask().flat[i], *reply] for i, reply in self._replies.items() if i not in self._raised_at]
        layout = self.partial_layout and self.partial_layout.plain()
        lost = {"lost": [self.timed_out, self.died], "caught": self.caught}
        return self.loop.export() | {"calls": calls, "calls_layout": layout} | lost

    def restore(self, saved: dict[str, Any], larger_budget: bool) -> None:
        """Go on from what `export` gave."""
        self.loop.restore(saved, larger_budget)
        self.timed_out, self.died = saved["lost"]
        self.caught = saved["caught"]
        if calls := saved["calls"]:
            points = self.loop.ask().flat
            self._replies = {i: Reply(*own) for i, x, *own in calls if i < len(points) and np.array_equal(points[i], x)}
            self.partial_layout = None if saved["calls_layout"] is None else Layout.of_plain(saved["calls_layout"])

    def close(self) -> None:
        """End the worker processes."""
        self._workers.close()
