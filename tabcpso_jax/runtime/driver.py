"""Take a search to its end: progress, the callback, the time limit, Ctrl-C and checkpoints."""

from __future__ import annotations

import contextlib
import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from ..problem.layout import SeveralObjectives
from ..result.front import Front
from ..result.result import Result
from . import hosts
from .checkpoint import Checkpoint
from .progress import Bar
from .search import Driven

TICK_SECONDS = 0.2
FIRST_SECONDS = 0.25  # A search that has no point yet gets so long, even if compiling has used up its time.
_REASONS = ("running", "max_time", "callback", "interrupted")
_RAISED_INSIDE = (
    "A callback in the model raised this, which ends a compiled search. Where a point fails, return NaN instead; "
    "with diffrax, pass throw=False."
)


class Ending(NamedTuple):
    """Why the runs that had not ended were left, and how long it all took."""

    reason: str
    compile_seconds: float
    search_seconds: float


def _wants_to_stop(callback: Callable[..., Any], result: Result | Front) -> bool:
    try:
        return bool(callback(result))
    except StopIteration:
        return True


def drive(search: Driven, result_fn: Callable[[Ending], Result | Front] | None = None) -> Ending:
    """Advance `search` until it ends or is stopped. `result_fn` makes the result so far."""
    options, bar = search.options, Bar(search.options.progress)
    began, started, reason = time.perf_counter(), None, "running"
    checkpoint, alone = None, jax.process_count() == 1

    def ending() -> Ending:
        now = time.perf_counter()
        compiling = (started or now) - began + search.late_compile_seconds
        return Ending(reason, compiling, now - began - compiling)

    def left() -> float:
        if options.max_time is None:
            return math.inf
        seconds = options.called_at + options.max_time - time.perf_counter()
        if seconds > FIRST_SECONDS or search.charged:
            return seconds
        return max(seconds, min(options.max_time, FIRST_SECONDS) - ending().search_seconds)

    def so_far() -> Any:
        # Across hosts a result is made by all together, so one host cannot make it when it likes.
        return result_fn(ending()) if result_fn and alone else None

    try:
        if options.checkpoint is not None:
            checkpoint = Checkpoint(options.checkpoint, search)
            checkpoint.resume()
        search.prepare()
        started, going = time.perf_counter(), True
        while going and reason == "running":
            try:
                search.tick(None if options.callback else TICK_SECONDS, left())
                bar.update(search, None if options.max_time is None else left())
                if checkpoint:
                    checkpoint.save(so_far)
                if options.callback and result_fn and _wants_to_stop(options.callback, result_fn(ending())):
                    reason = "callback"
                elif left() <= 0:
                    reason = "max_time"
                going = not search.finished
            except KeyboardInterrupt:
                reason = "interrupted"
            if not alone:
                going, code = hosts.largest(going, _REASONS.index(reason))  # type: ignore[assignment]
                reason = _REASONS[code]
        search.stop(reason)
        return ending()
    except Exception as error:
        started = None if isinstance(error, SeveralObjectives) else started  # Nothing was searched that could be kept.
        if started is not None:
            reason = "error"
            if isinstance(error, jax.errors.JaxRuntimeError) and "callback" in str(error).lower():
                error.add_note(_RAISED_INSIDE)
            with contextlib.suppress(Exception):
                search.stop(reason)
            with contextlib.suppress(Exception):
                error.result = so_far()  # type: ignore[attr-defined]
                if result_fn:
                    error.add_note("The best result so far is the error's `result`.")
        raise
    finally:
        with contextlib.closing(bar), contextlib.closing(checkpoint) if checkpoint else contextlib.nullcontext():
            search.close()
            if checkpoint and started is not None:
                checkpoint.save(so_far, now=True)
