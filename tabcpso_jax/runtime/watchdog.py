"""Calls that may never return. Nothing can stop one, so it gets a thread that the process will not wait for."""

from __future__ import annotations

import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import TypeVar

GRACE_SECONDS = 1.0  # How long a search that has been stopped waits for the calls under way.

Returned = TypeVar("Returned")


def started(job_fn: Callable[[], Returned], awaited: bool = False) -> Future[Returned]:
    """Begin a job. Python waits for it at exit only if it is `awaited`, as a compile must be, since XLA could crash."""
    future: Future[Returned] = Future()

    def work() -> None:
        try:
            future.set_result(job_fn())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=work, name="tabcpso", daemon=not awaited).start()
    return future
