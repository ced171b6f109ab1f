"""Reading text as people save it, and writing files so that a failure destroys nothing."""

from __future__ import annotations

import contextlib
import functools
import os
import uuid
from pathlib import Path

# In order of preference. Latin-1 reads the five bytes that the Windows code page lacks, so no file is refused.
# The library's own ranking takes a short text in UTF-8, such as "5 °C", for one in that code page.
_ENCODINGS = ["utf_8", "utf_16", "cp1252", "latin_1"]


def cache_folder() -> Path:
    """Where downloads and compiled programs are kept."""
    import platformdirs

    return platformdirs.user_cache_path("tabcpso-jax", appauthor=False)


def decode_text(content: bytes) -> str:
    """The text of a file that an editor or a spreadsheet may have saved."""
    import charset_normalizer

    readings = charset_normalizer.from_bytes(content, cp_isolation=_ENCODINGS, threshold=float("inf"))
    return str(min(readings, key=lambda reading: _ENCODINGS.index(reading.encoding)))


def _copy_access(old: Path, new: Path) -> None:
    """Give a new file the old one's owners and mode, as far as there is one and the file system has such things."""
    with contextlib.suppress(OSError):
        before = old.stat()
        with contextlib.suppress(AttributeError, OSError):  # Windows has no owners, and only root can give files away.
            os.chown(new, -1, before.st_gid)
            os.chown(new, before.st_uid, -1)
        os.chmod(new, before.st_mode & (0o777 if new.stat().st_gid == before.st_gid else 0o707))


def write_atomically(path: str | os.PathLike[str], content: bytes) -> None:
    """Replace the file in one step. If the disk is full or the process dies, the old file stays whole."""
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():  # A device or a pipe must not be replaced.
        target.write_bytes(content)
        return
    draft = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.part")
    try:
        # The draft is private until it has the old file's owners and mode.
        with open(draft, "wb", opener=functools.partial(os.open, mode=0o600 if target.exists() else 0o666)) as file:
            _copy_access(target, draft)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    except OSError as error:
        raise type(error)(error.errno, error.strerror, os.fspath(path)) from None
    finally:
        draft.unlink(missing_ok=True)


def check_writable(path: str | os.PathLike[str], what: str) -> None:
    """Refuse, before any work is done, a path to which the work could not be saved."""
    target = Path(path)
    if target.is_dir():
        raise IsADirectoryError(f"{what} is {os.fspath(path)!r}, which is a folder. Give a file's name.")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"{what} is {os.fspath(path)!r}, but the folder {str(target.parent)!r} does not exist.")
    if not os.access(target.parent, os.W_OK):
        raise PermissionError(f"{what} is {os.fspath(path)!r}, but its folder cannot be written to.")
