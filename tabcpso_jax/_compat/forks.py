"""Refuse to use JAX in a fork of a process that had used it. The fork has none of JAX's threads, and would hang.

This ends when JAX refuses that itself.
"""

from __future__ import annotations

import os
import sys


def _in_use() -> bool:
    """This does not import JAX, so the package can watch for forks from its own import on."""
    bridge = sys.modules.get("jax._src.xla_bridge")
    return bridge is not None and bool(bridge.backends_are_initialized())


_TASKS = "/proc/self/task"
# If this module is first imported after the fork, what shows it is that a running JAX has no threads.
_forked = os.path.isdir(_TASKS) and len(os.listdir(_TASKS)) == 1 and _in_use()
_running = False


def _before() -> None:
    global _running
    _running = _in_use()


def _in_child() -> None:
    global _forked
    _forked = _running


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before, after_in_child=_in_child)


def check() -> None:
    """Raise in such a fork."""
    if _forked:
        raise RuntimeError(
            "This process is a fork of one that had already used JAX, so a search would hang in it. Start the "
            "processes with spawn: multiprocessing.get_context('spawn').Pool(), or ProcessPoolExecutor(mp_context=...)."
        )
