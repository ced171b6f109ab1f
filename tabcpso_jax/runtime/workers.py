"""Call a model that JAX cannot trace on many points: here, in other processes, or through the user's `map`."""

from __future__ import annotations

import os
import pickle
import queue
import traceback
from collections.abc import Iterator
from concurrent.futures import FIRST_COMPLETED, wait
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..problem import layout as layouts
from ..problem import scipy_constraints, signatures
from ..problem.layout import Layout
from ..problem.spec import Spec
from . import machine, watchdog

POLL_SECONDS = 0.05
_THREAD_COUNTS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")

Answers = Iterator[list[tuple[int, Any]]]  # The jobs that have ended since the last item, by number; perhaps none.


class Raised(NamedTuple):
    """An exception that `catch` does not cover, as a value that can leave a worker."""

    error: Exception
    trace: str = ""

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

    def __call__(self, flat: np.ndarray) -> tuple[np.ndarray, Layout] | Raised | None:
        """The values at a point (or at a block of them, if vectorised), or None for a caught failure."""
        try:
            return self.spec.call(flat)
        except Exception as error:
            # A model that returns the wrong kind of thing is a mistake, even if `catch` lists the type.
            last = traceback.extract_tb(error.__traceback__)[-1].filename
            ours = last in (layouts.__file__, scipy_constraints.__file__) or isinstance(error, signatures.Miscalled)
            return None if isinstance(error, self.spec.catch) and not ours else Raised(error)

    def __reduce__(self) -> Any:
        import cloudpickle

        self._packed = self._packed or cloudpickle.dumps(self.spec)
        return _unpack_call, (self._packed,)


def _unpack_call(packed: bytes) -> Call:
    return Call(pickle.loads(packed))


def _each(call: Call, jobs: list[np.ndarray]) -> list[Any]:
    return list(map(call, jobs))


class Workers:
    """Whoever makes the calls. If they are `timed`, each is handed over as it ends, and one that hangs can be left."""

    def __init__(self, spec: Spec, timed: bool) -> None:
        self._call, self._map_fn, self._timed = Call(spec), spec.workers if callable(spec.workers) else None, timed
        self.count = machine.cores() if self._map_fn or spec.workers == -1 else spec.workers
        self._pool: Any = None
        self._closed = False

    def start(self) -> None:
        """Start any processes, and wait until they have loaded the model."""
        if self._map_fn or self.count == 1:
            return
        import loky

        try:
            pickle.dumps(self._call)
        except Exception as error:
            raise TypeError(
                f"The functions cannot be sent to other processes ({error}). Use workers=1, or a thread pool's map."
            ) from error
        # Each worker would otherwise start a thread on every core, and claim most of a GPU.
        shares = dict.fromkeys(_THREAD_COUNTS, str(max(1, machine.cores() // self.count)))
        shares["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
        environment = {name: os.environ.get(name, value) for name, value in shares.items()}
        self._pool = loky.ProcessPoolExecutor(self.count, env=environment)
        list(self._pool.map(_each, [self._call] * self.count, [[]] * self.count))

    def answers(self, jobs: list[np.ndarray]) -> Answers:
        """What a `Call` gives for each job."""
        if self._pool is not None:
            return self._from_pool(jobs)
        if self._map_fn and self._timed:
            return self._from_thread(jobs)
        return ([pair] for pair in zip(range(len(jobs)), (self._map_fn or map)(self._call, jobs)))

    def _from_pool(self, jobs: list[np.ndarray]) -> Answers:
        size = 1 if self._timed else max(1, len(jobs) // (4 * self.count))
        waiting = {self._pool.submit(_each, self._call, jobs[at : at + size]): at for at in range(0, len(jobs), size)}
        while waiting:
            done = sorted(wait(waiting, POLL_SECONDS, FIRST_COMPLETED).done, key=waiting.__getitem__)
            yield [pair for future in done for pair in enumerate(future.result(), waiting.pop(future))]

    def _from_thread(self, jobs: list[np.ndarray]) -> Answers:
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
            self._pool.shutdown(kill_workers=True)
