"""The search of a model that JAX cannot trace: call it on each point, here or in other processes."""

from __future__ import annotations

import pickle
import time
import traceback
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from ..core.task import Task
from ..problem import layout as layouts
from ..problem import scipy_constraints
from ..problem.layout import Layout
from ..problem.spec import Spec
from . import machine
from .host_loop import HostLoop
from .options import Options
from .search import Outcome, Search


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
            ours = last in (layouts.__file__, scipy_constraints.__file__)
            return None if isinstance(error, self.spec.catch) and not ours else Raised(error)

    def __reduce__(self) -> Any:
        import cloudpickle

        self._packed = self._packed or cloudpickle.dumps(self.spec)
        return _unpack_call, (self._packed,)


def _unpack_call(packed: bytes) -> Call:
    return Call(pickle.loads(packed))


class HostSearch(Search):
    """A `HostLoop` whose points are evaluated by the problem's own functions."""

    def __init__(self, spec: Spec, options: Options, dropped: np.ndarray | None = None) -> None:
        if jax.process_count() > 1:
            raise ValueError(
                "jit=False does not spread over jax.distributed hosts. Give workers= a cluster's map instead."
            )
        self.spec, self.options = spec, options
        self.loop = HostLoop(spec, options, dropped)
        self.unfinished: list[tuple[int, np.ndarray, np.ndarray | None]] = []  # Calls of a round that was cut short.
        self.partial_layout: Layout | None = None  # The constraints that those calls showed.
        self._call, self._pool = Call(spec), None
        self._processes = 1 if callable(spec.workers) else machine.cores() if spec.workers == -1 else spec.workers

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
        if self._processes > 1:
            import loky

            try:
                pickle.dumps(self._call)
            except Exception as error:
                raise TypeError(
                    f"The functions cannot be sent to other processes ({error}). Use workers=1, or a thread pool's map."
                ) from error
            self._pool = loky.ProcessPoolExecutor(self._processes)
        self.loop.ask()

    def _map(self, jobs: list[np.ndarray]) -> Iterable[Any]:
        if callable(self.spec.workers):
            return self.spec.workers(self._call, jobs)
        if self._pool is None:
            return map(self._call, jobs)
        return self._pool.map(self._call, jobs, chunksize=max(1, len(jobs) // (4 * self._processes)))

    def _round(self) -> None:
        points, owner = self.loop.ask()
        blocks = machine.cores() if callable(self.spec.workers) else self._processes
        vectorized = self.spec.vectorized
        jobs = np.array_split(points, min(blocks, len(points))) if vectorized else list(points)
        layout = self.loop.layout if self.loop.known else None
        done = self.unfinished = []
        for job, answer in zip(jobs, self._map(jobs)):
            values: Any = [None] * (len(job) if vectorized else 1)
            if answer is not None and not isinstance(answer, Raised):
                y, own = np.atleast_2d(answer[0]), answer[1]
                usable = np.isfinite(y[:, 0]).any()  # A model that gives up may return a bare NaN.
                layout = layout or (own if usable else None)
                if own == layout:
                    values = y
                elif usable:
                    answer = Raised(
                        ValueError(
                            f"The constraints changed from {layout} to {own}. Return the same ones at every point."
                        )
                    )
            self.partial_layout = layout
            done += [(int(owner[len(done) + i]), points[len(done) + i], y) for i, y in enumerate(values)]
            if isinstance(answer, Raised):
                answer.error.x = self.spec.space.to_model(job)  # type: ignore[attr-defined]
                answer.error.add_note(f"The model raised this at x = {answer.error.x!r}, which is the error's `x`.")  # type: ignore[attr-defined]
                if answer.trace:
                    answer.error.add_note(f"In the worker:\n{answer.trace}")
                raise answer.error
        if len(done) != len(points):
            raise ValueError(
                f"workers returned {len(done)} results for {len(points)} points. Give a function like `map`."
            )
        nothing = np.full(1 + (layout.size if layout else 0), np.nan)
        self.loop.tell(np.stack([nothing if y is None else y for _, _, y in done]), layout)
        self.unfinished = []

    def tick(self, seconds: float | None) -> None:
        """Answer requests for about `seconds`, or one if that is None."""
        deadline, before = time.perf_counter() + (seconds or 0.0), self.loop.compile_seconds
        while not self.finished:
            self._round()
            if self.finished or time.perf_counter() >= deadline:
                break
        self.late_compile_seconds += self.loop.compile_seconds - before

    def outcome(self, stages: bool = True) -> Outcome:
        """Where the runs stood after the last whole request."""
        return self.loop.outcome()

    def export(self) -> dict[str, Any]:
        """All that is needed to go on."""
        return self.loop.export()

    def restore(self, saved: dict[str, Any], larger_budget: bool) -> None:
        """Go on from what `export` gave."""
        self.loop.restore(saved, larger_budget)

    def close(self) -> None:
        """End the worker processes."""
        if self._pool is not None:
            self._pool.shutdown(kill_workers=True)
