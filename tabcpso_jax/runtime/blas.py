"""Hold BLAS to one thread while a search runs on a CPU.

Runs already fill the cores. BLAS's own threads then wait for each other at every step of a factorisation, which
made an iteration on 133 variables ten times slower. Their number would also change the last bits.
"""

from __future__ import annotations

import functools
import threading
from typing import Any

_lock, _holders = threading.Lock(), set[int]()
_limits: list[Any] = []


def hold(holder: object) -> None:
    """The limit is the whole process's, so searches that overlap share it."""
    from threadpoolctl import threadpool_limits

    with _lock:
        if not _holders:
            _limits.append(threadpool_limits(1, "blas"))
        _holders.add(id(holder))


@functools.cache
def _libraries() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def one_thread() -> Any:
    """A scope for some work on the host, between calls of a model that may want every thread."""
    return _libraries().limit(limits=1, user_api="blas")


def release(holder: object) -> None:
    """The last to let go puts back what there was."""
    with _lock:
        _holders.discard(id(holder))
        if _limits and not _holders:
            _limits.pop().restore_original_limits()
