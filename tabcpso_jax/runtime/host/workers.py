"""Call a model that JAX cannot trace on many points: here, in other processes, or through the user's `map`."""

from __future__ import annotations

import functools
import pickle
import queue
import textwrap
import traceback
import uuid
from collections.abc import Iterator
from concurrent.futures import wait
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...problem import auxiliary, scipy_constraints, signatures, slopes
from ...problem import layout as layouts
from ...problem.layout import Layout
from ...problem.spec import Outputs, Spec, as_called
from .. import machine, watchdog
from .pool import POLL_SECONDS, Pool

Answers = Iterator[list[tuple[int, Any]]]  # The jobs that have ended since the last item, by number; perhaps none.
_OURS = [module.__file__ for module in (auxiliary, layouts, scipy_constraints, slopes)]


class SlopesJob(NamedTuple):
    """What `slopes.supplied` takes. Any other job is a flat point, or a block of them if the model is vectorised."""

    layout: Layout
    flat: np.ndarray
    probes: np.ndarray


class Caught(NamedTuple):
    """An exception that `catch` covers."""

    text: str


class Raised(NamedTuple):
    """An exception that `catch` does not cover, as a value that can leave a worker."""

    error: Exception
    trace: str = ""

    def at(self, x: Any) -> Exception:
        """The error, told of the point in the model's form."""
        error: Any = self.error
        error.x = x
        error.add_note(f"The model raised this at x = {x!r}, which is the error's `x`.")
        if self.trace:
            error.add_note(f"In the worker:\n{self.trace}")
        return error

    def __reduce__(self) -> Any:
        import cloudpickle

        trace = "".join(traceback.format_exception(self.error))
        try:
            pickle.loads(packed := cloudpickle.dumps(self.error))
        except Exception:
            packed = pickle.dumps(RuntimeError(f"{type(self.error).__name__}: {self.error}"))
        return _unpack_raised, (packed, trace)


def _unpack_raised(packed: bytes, trace: str) -> Raised:
    return Raised(pickle.loads(packed), trace)


class Call:
    """The problem's functions as one callable that any `map` can send, lambdas included."""

    def __init__(self, spec: Spec) -> None:
        self.spec, self._packed = replace(spec, workers=1), b""
        self._search = uuid.uuid4().hex

    def __call__(self, job: np.ndarray | SlopesJob) -> Outputs | np.ndarray | Raised | Caught:
        """The answer to a job."""
        try:
            if not isinstance(job, SlopesJob):
                return self.spec.call(job)
            with as_called():
                return slopes.supplied(self.spec, *job)
        except Exception as error:
            # A model that returns the wrong kind of thing is a mistake, even if `catch` lists the type.
            last = traceback.extract_tb(error.__traceback__)[-1].filename
            ours = last in _OURS or isinstance(error, signatures.Miscalled)
            if isinstance(error, self.spec.catch) and not ours:
                return Caught(textwrap.shorten(f"{type(error).__name__}: {error}", 300))
            return Raised(error)

    def __reduce__(self) -> Any:
        import cloudpickle

        self._packed = self._packed or cloudpickle.dumps(self.spec)
        return _unpack_call, (self._packed, self._search)


@functools.lru_cache(1)  # A random generator in the model must go on from one call of a search to the next.
def _unpack_call(packed: bytes, search: str) -> Call:
    return Call(pickle.loads(packed))


def count(workers: Any) -> int:
    """How many calls can be under way at once. A pool's `map` tells, and any other is taken to have every core."""
    if not callable(workers):
        return machine.cores() if workers == -1 else workers
    pool = getattr(workers, "__self__", None)
    return getattr(pool, "_max_workers", 0) or getattr(pool, "_processes", 0) or machine.cores()


class Workers:
    """Whoever makes the calls. If they are `timed`, one that hangs in the user's `map` can be left."""

    def __init__(self, spec: Spec, timed: bool) -> None:
        self._call, self._map_fn, self._timed = Call(spec), spec.workers if callable(spec.workers) else None, timed
        self.count, self._timeout = count(spec.workers), spec.timeout
        self._pool: Pool | None = None
        self._closed = False

    def start(self) -> None:
        """Start any processes, and wait until they have loaded the model."""
        if self._pool or self._map_fn or (self.count == 1 and self._timeout is None):
            return
        try:
            pickle.dumps(self._call)
        except Exception as error:
            raise TypeError(
                f"The functions cannot be sent to other processes ({error}), as workers and timeout need. "
                "Do without those, or give workers a thread pool's map."
            ) from error
        self._pool = Pool(self._call, self.count, self._timeout)
        self._pool.load()

    def answers(self, jobs: list[Any]) -> Answers:
        """What a `Call` gives for each job."""
        if self._pool is not None:
            return self._pool.answers(jobs)
        if self._map_fn and self._timed:
            return self._from_thread(jobs)
        return ([pair] for pair in zip(range(len(jobs)), (self._map_fn or map)(self._call, jobs)))

    def _from_thread(self, jobs: list[Any]) -> Answers:
        ended = queue.SimpleQueue[tuple[int, Any]]()

        def consume() -> None:
            assert self._map_fn is not None
            for pair in zip(range(len(jobs)), self._map_fn(self._call, jobs)):
                ended.put(pair)
                if self._closed:
                    return

        consuming, over = watchdog.started(consume), False
        while not over:
            over = bool(wait([consuming], POLL_SECONDS).done)
            yield [ended.get() for _ in range(ended.qsize())]
        consuming.result()

    def close(self) -> None:
        """End the processes, even one that hangs."""
        self._closed = True
        if self._pool is not None:
            self._pool.close()
