"""Keep other searches out of a checkpoint, in a way that a dead process cannot keep up."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

LEASE_SECONDS = 15.0  # Our own choice. A holder that has been silent for so long is dead.


@contextlib.contextmanager
def locked(path: Path) -> Iterator[None]:
    """Hold a lock beside the file.

    The system frees a dead process's lock. Some clusters' file systems have none, and another node cannot tell whether
    a process is alive. There the holder keeps renewing a lease, and a newcomer waits to see whether it does.
    """
    import filelock

    name = os.fspath(path.with_name(f".{path.name}"))
    try:
        lock: filelock.BaseFileLock = filelock.FileLock(f"{name}.lock", blocking=False, fallback_to_soft=False)
        try:
            lock.acquire()
        except filelock.Timeout:
            raise
        except (OSError, NotImplementedError):
            with contextlib.suppress(OSError):
                os.unlink(lock.lock_file)
            lock = filelock.SoftFileLease(f"{name}.lease", lease_duration=LEASE_SECONDS)
            lock.acquire(timeout=1.5 * LEASE_SECONDS)
    except filelock.Timeout:
        raise BlockingIOError(
            f"The checkpoint {path} is in use by another search. Wait for that to end, or give another path."
        ) from None
    try:
        yield
    finally:
        if not isinstance(lock, filelock.SoftFileLease):
            with contextlib.suppress(OSError):
                os.unlink(lock.lock_file)
        lock.release()
