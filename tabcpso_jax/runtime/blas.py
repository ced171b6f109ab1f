"""Hold BLAS to one thread while a search runs on a CPU.

Runs already fill the cores. BLAS's own threads then wait for each other at every step of a factorisation, which
made an iteration on 133 variables ten times slower. Their number would also change the last bits.
"""

from __future__ import annotations

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import Any

_lock, _holders = threading.Lock(), set[int]()
_limits: list[Any] = []


@functools.cache
def _libraries() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def hold(holder: object, look_again: bool = True) -> None:
    """The limit is the whole process's, so all who overlap share it. To `look_again` for libraries takes a while."""
    with _lock:
        if look_again:
            _libraries.cache_clear()
        if look_again or not _holders:
            _limits.append(_libraries().limit(limits=1, user_api="blas"))
        _holders.add(id(holder))


def release(holder: object) -> None:
    """The last to let go puts back what there was."""
    with _lock:
        _holders.discard(id(holder))
        while _limits and not _holders:
            _limits.pop().restore_original_limits()


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """A scope for some work on the host, between calls of a model that may want every thread."""
    hold(holder := object(), look_again=False)
    try:
        yield
    finally:
        release(holder)
