"""What the searches of fronts and of fits share. They go by jobs on the host, which yield where they may stop."""

from __future__ import annotations

import contextlib
import time
from abc import abstractmethod
from collections.abc import Callable, Hashable
from concurrent.futures import wait
from typing import Any

import jax
import numpy as np

from .._compat import jaxprs, xla
from ..core.steps import Answer, Waits
from ..problem import tracing
from ..problem.layout import Layout
from ..problem.spec import Spec
from . import blas, programs, watchdog
from .options import Options
from .queries import Queried
from .search import Driven, by_differences

POLL_SECONDS = 0.02
SAME = 1e-9  # Our own choice. Of its variation and its size: a value that is called again may differ by this.
TICK_SECONDS = 0.2  # A callback is called after the first job, and then ever less often, down to this.


def completed(job: Waits[Answer]) -> Answer:
    """What a job gives if nothing stops it."""
    try:
        with np.errstate(all="ignore"):
            while True:
                next(job)
    except StopIteration as ended:
        return ended.value


class Programs(Queried):
    """Those with one traced model in them. The caller's thread stays free to stop."""

    data: Any  # On the device.

    def __init__(self, traced: tracing.Traced, options: Options) -> None:
        self._primitives, self._options, self._device = traced.program.primitives, options, options.devices[0]
        self.layout, self.notes = traced.layout, set[str]()
        self.on_cpu = self._device.platform == "cpu"
        self.in_turn = self.on_cpu and "while" in self._primitives  # As in a `Strategy`.
        self._may_hang = "while" in self._primitives or any(map(jaxprs.calls_out, self._primitives))
        self._known: dict[Hashable, Any] = {}

    def scope(self) -> Any:
        """Of the search's precision and device."""
        return programs.scope(self._options.dtype, self._device)

    def placed(self, tree: Any) -> Any:
        """A copy on the device."""
        with self.scope():
            return xla.placed(tree, self._device)

    def compiled(
        self, key: Hashable, function_fn: Callable[[set[str]], Any], effort: xla.Effort, *inputs: Any
    ) -> Waits[Any]:
        """The function that `function_fn` makes from the notes. With the shapes of its inputs, the `key` names it."""

        def compile_it() -> programs.Executable:
            with self.scope():
                whole = key, programs.signature(inputs)
                return programs.executable(
                    whole, lambda notes: (function_fn(notes), inputs), self._device, self._primitives, effort
                )

        if key not in self._known:
            compiling = watchdog.started(compile_it, awaited=True)
            while not compiling.done():
                began = time.perf_counter()
                wait([compiling], POLL_SECONDS)
                self.compile_seconds += time.perf_counter() - began
                yield
            self._known[key] = compiling.result().call
            self.notes |= compiling.result().notes
        return self._known[key]

    def called(self, program: Any, *inputs: Any) -> Waits[Any]:
        """Its results, once they are there. A model that may never return is called on a thread that can be left."""

        def call() -> Any:
            with self.scope():
                results = program(*inputs)
            np.asarray(jax.tree.leaves(results)[0])
            return results

        if self._may_hang:
            under_way = watchdog.started(call)
            while not wait([under_way], POLL_SECONDS).done:
                yield
            return under_way.result()
        results = call()
        yield
        return results


class JobSearch(Driven):
    """It is the same for a traced model and for one that is called from Python."""

    engine: Any  # `Queried`

    def __init__(self, spec: Spec, options: Options) -> None:
        self.spec, self.options, self.notes = spec, options, []
        self._job: Waits[None] | None = None
        self._ended, self._span = False, 0.0
        if spec.jit:
            self._trace(spec)

    @property
    def layout(self) -> Layout:
        """The objectives and the constraints, as far as they are known."""
        return self.engine.layout or Layout(objectives=())

    @property
    def finished(self) -> bool:
        """Whether it has ended by itself."""
        return self._ended

    @property
    def remarks(self) -> list[str]:
        """The `notes`, and what tracing has found out."""
        return [*self.notes, *by_differences(self.engine.notes), self.spec.note]

    def prepare(self) -> None:
        """Start any worker processes."""
        self.engine.start()

    @abstractmethod
    def _next_job(self) -> Waits[None]:
        """It changes what a checkpoint holds only at its end."""

    def tick(self, seconds: float | None, limit: float) -> None:
        """Take jobs for about `seconds`. If that is None, at least one ends first."""
        began, waits = time.perf_counter(), seconds is None
        span, self._span = self._span if seconds is None else seconds, min(2 * self._span + 1e-3, TICK_SECONDS)
        # A model that is called from Python may want every thread.
        with blas.one_thread() if self.spec.jit else contextlib.nullcontext(), np.errstate(all="ignore"):
            while not self._ended:
                self._job = self._job or self._next_job()
                if next(self._job, self) is self:
                    self._job, waits = None, False
                if time.perf_counter() - began >= (limit if waits else min(span, limit)):
                    break
        self.late_compile_seconds = self.engine.compile_seconds

    def stop(self, reason: str) -> None:
        """Give up the job that is under way."""
        self._job = None

    def repeats(self, x: np.ndarray, y: np.ndarray, variation: np.ndarray) -> Waits[bool]:
        """Whether a call at a point still gives these values. One that fails now and then shows nothing."""
        now = yield from self.engine.again(x)
        share = max(SAME, 100 * float(np.finfo(x.dtype).eps))
        return now.shape == y.shape and not np.any(np.abs(now - y) > share * (variation + np.abs(y)))

    def refuse_noise(self, x: np.ndarray, y: np.ndarray, variation: np.ndarray) -> Waits[None]:
        """Raise unless a model from Python `repeats`, or its user has said that it is not noisy."""
        if not self.spec.jit and self.spec.noisy is None and not (yield from self.repeats(x, y, variation)):
            raise ValueError(
                "The functions gave other values at the same point, and an answer made of lucky draws would be wrong. "
                "Use the same random numbers in every call; or if the noise is slight, pass noisy=False."
            )

    def still_gives(self, samples: list[Any]) -> bool:
        """Whether a call repeats the `samples`: a point in the search form, its values, and their variation."""
        self.prepare()
        return not samples or self.spec.noisy is not None or completed(self.repeats(*samples))

    def close(self) -> None:
        """End any worker processes."""
        self.engine.close()
