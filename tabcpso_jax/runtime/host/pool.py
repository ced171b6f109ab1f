"""Worker processes that can die or hang one at a time. A shared pool would lose every call under way with one."""

from __future__ import annotations

import os
import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from typing import Any, NamedTuple

from .. import machine

POLL_SECONDS = 0.05
_THREAD_COUNTS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
_held: dict[str, Any] = {}  # In a worker: its function, which is sent only once.


class Lost(NamedTuple):
    """In place of the answer to a job."""

    timed_out: bool  # or its worker died


def _hold(function: Callable[[Any], Any]) -> None:
    _held["function"] = function


def _work(job: Any) -> Any:
    return _held["function"](job)


class _Worker:
    def __init__(self, function: Callable[[Any], Any], environment: dict[str, str]) -> None:
        import loky

        self.executor = loky.ProcessPoolExecutor(1, env=environment)
        self.busy: Future[Any] | None = self.executor.submit(_hold, function)
        self.job: int | None = None  # None while it loads the function
        self.since = 0.0


class Pool:
    """So many processes, each of which is replaced if it dies, or spends over `timeout` seconds on a job."""

    def __init__(self, function: Callable[[Any], Any], count: int, timeout: float | None) -> None:
        # Each worker would otherwise start a thread on every core, and claim most of a GPU.
        shares = dict.fromkeys(_THREAD_COUNTS, str(max(1, machine.cores() // count)))
        shares["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
        self._setup = function, {name: os.environ.get(name, value) for name, value in shares.items()}
        # loky would take a model that keeps its tables for a leak, and start a worker that lacks the function.
        self._setup[1]["LOKY_MAX_MEMORY_LEAK_SIZE"] = "1e30"
        self._workers, self._timeout = [_Worker(*self._setup) for _ in range(count)], timeout

    def load(self) -> None:
        """Wait until all have the function."""
        for worker in self._workers:
            if worker.busy is not None:
                worker.busy.result()

    def _ended(self, number: int) -> list[tuple[int, Any]]:
        """A worker's job with its answer, if it has come to one."""
        worker = self._workers[number]
        future, job = worker.busy, worker.job
        late = job is not None and self._timeout is not None and time.perf_counter() - worker.since > self._timeout
        if future is None or not (future.done() or late):
            return []
        if job is not None and (not future.done() or isinstance(future.exception(), BrokenExecutor)):
            lost = Lost(timed_out=not future.done())
            worker.executor.shutdown(kill_workers=True)  # With any programs that it has started.
            self._workers[number] = _Worker(*self._setup)
            return [(job, lost)]
        answer, worker.busy, worker.job = future.result(), None, None
        return [] if job is None else [(job, answer)]

    def answers(self, jobs: list[Any]) -> Iterator[list[tuple[int, Any]]]:
        """Again and again, the jobs that have ended since, by number; perhaps none."""
        waiting, left = deque(enumerate(jobs)), len(jobs)
        while left:
            ended = [pair for number in range(len(self._workers)) for pair in self._ended(number)]
            for number, worker in enumerate(self._workers):
                if waiting and worker.busy is None:
                    try:
                        worker.busy = worker.executor.submit(_work, waiting[0][1])
                    except BrokenExecutor:  # It died while it was idle.
                        self._workers[number] = _Worker(*self._setup)
                    else:
                        worker.job, worker.since = waiting.popleft()[0], time.perf_counter()
            left -= len(ended)
            yield sorted(ended, key=lambda pair: pair[0])
            if left:
                wait([worker.busy for worker in self._workers if worker.busy], POLL_SECONDS, FIRST_COMPLETED)

    def close(self) -> None:
        """End the processes, even one that hangs."""
        for worker in self._workers:
            worker.executor.shutdown(kill_workers=True)
