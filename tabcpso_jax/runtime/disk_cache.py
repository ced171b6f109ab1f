"""Compiled programs on disk, in the folder `TABCPSO_CACHE` or else the user's cache folder.

An entry is named by a digest of all that the program depends on, so a stale one is never asked for. It begins
with a checksum, so a damaged one is never loaded. It is written whole or not at all, so processes may share the
folder. The cache only saves time: whatever goes wrong with it, the program is compiled instead.

`joblib.Memory` could keep the folder within its bound, but importing it would add 50 ms to every cold start.
"""

from __future__ import annotations

import contextlib
import hashlib
import os
from pathlib import Path

from ..io.files import cache_folder, write_atomically

VARIABLE, OFF = "TABCPSO_CACHE", "off"
MOST_BYTES = 512 * 2**20  # Past this, the entries that were used longest ago are removed.
VERSION = 2  # Part of every name. Those of version 1 left out the data that a program holds.
_SUFFIX = ".tabcpso-program"
_CHECKSUM_BYTES = hashlib.sha256().digest_size


def enabled() -> bool:
    """Whether the user has left the cache on."""
    return os.environ.get(VARIABLE, "").strip().lower() != OFF


def _path(key: str) -> Path:
    chosen = os.environ.get(VARIABLE)
    folder = Path(chosen).expanduser() if chosen else cache_folder() / "programs"
    return folder / (hashlib.sha256(f"{VERSION} {key}".encode()).hexdigest() + _SUFFIX)


def _checksum(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()


def read(key: str) -> bytes | None:
    """The entry, if there is a sound one."""
    stored = (path := _path(key)).read_bytes()
    if stored[:_CHECKSUM_BYTES] != _checksum(path, stored[_CHECKSUM_BYTES:]):
        return None
    with contextlib.suppress(OSError):  # The folder may be read-only.
        os.utime(path)
    return stored[_CHECKSUM_BYTES:]


def write(key: str, content: bytes) -> None:
    """Store an entry, and keep the folder within its bound. Only our own files are ever removed."""
    (path := _path(key)).parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    write_atomically(path, _checksum(path, content) + content)
    entries = []
    for entry in path.parent.glob(f"*{_SUFFIX}*"):  # With the drafts that a kill has left.
        with contextlib.suppress(FileNotFoundError):  # Another process has removed it.
            entries.append((entry.stat().st_mtime, entry.stat().st_size, entry))
    total = 0
    for _, size, entry in sorted(entries, reverse=True):
        if (total := total + size) > MOST_BYTES:
            entry.unlink(missing_ok=True)
