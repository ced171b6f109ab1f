"""Reading text as people save it, and writing files so that a failure destroys nothing."""

from __future__ import annotations

import codecs
import os
import uuid
from pathlib import Path


def cache_folder() -> Path:
    """Where downloads and the command line's compiled programs are kept."""
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "tabcpso-jax"


def decode_text(content: bytes) -> str:
    """Text in UTF-8, UTF-16 or, failing those, the Windows code page."""
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16")
    try:
        return content.decode("utf-8-sig")
    except UnicodeDecodeError:
        return content.decode("cp1252", errors="replace")


def write_atomically(path: str | os.PathLike[str], content: bytes) -> None:
    """Replace the file in one step. If the disk is full or the process dies, the old file stays whole."""
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():  # A device or a pipe must not be replaced.
        target.write_bytes(content)
        return
    draft = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.part")
    try:
        with open(draft, "wb") as file:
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
