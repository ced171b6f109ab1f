"""The records of an `.nl` file after its header, as text or in binary (Gay, "Writing .nl Files", 2005).

A record is a letter, some fields, or both. In `fields`, "i" is an integer, "d" a real number, "c" a digit, "h" a short
integer and "s" a name.
"""

from __future__ import annotations

import io
import struct
from typing import Any, Protocol


class Stream(Protocol):
    """Reading past the end is an `EOFError`, and a field of another kind a `ValueError`."""

    @property
    def place(self) -> str:
        """Where it is, for a message."""

    def letter(self) -> str:
        """That which begins the next record; or nothing, at the end."""

    def fields(self, kinds: str) -> list[Any]:
        """Those that follow the letter, or else those of the next record."""


_READERS: dict[str, Any] = {"d": float, "s": lambda word: word.decode("latin_1")}


class Text:
    """One record a line. Empty lines, and comments after #, are passed over."""

    def __init__(self, content: bytes) -> None:
        self._lines, self._number, self._rest = io.BytesIO(content), 0, b""

    @property
    def place(self) -> str:
        """See `Stream`."""
        return f"line {self._number}"

    def line(self) -> bytes:
        """The next that is not empty; or nothing, at the end."""
        for line in self._lines:
            self._number += 1
            if line := line.partition(b"#")[0].strip():
                return line
        return b""

    @property
    def offset(self) -> int:
        """Of the next line."""
        return self._lines.tell()

    def letter(self) -> str:
        """See `Stream`."""
        if self._rest:
            raise ValueError(f"{self._rest[:40].decode('latin_1')!r} is more than belongs there")
        line = self.line()
        self._rest = line[1:].lstrip()
        return line[:1].decode("latin_1")

    def fields(self, kinds: str) -> list[Any]:
        """See `Stream`."""
        if not (line := self._rest or self.line()):
            raise EOFError
        words = line.split(None, len(kinds))
        self._rest = words.pop() if len(words) > len(kinds) else b""
        try:
            found = [_READERS.get(kind, int)(word) for kind, word in zip(kinds, words, strict=True)]
        except ValueError:
            raise ValueError(f"{line[:40].decode('latin_1')!r} is not the {len(kinds)} numbers due there") from None
        if self._rest and kinds != "c":
            raise ValueError(f"{line[:40].decode('latin_1')!r} is more than belongs there")
        return found


class Binary:
    """`order` is that of the bytes, as `struct` writes it."""

    def __init__(self, content: bytes, offset: int, order: str) -> None:
        self._content, self._at, self._order = content, offset, order

    @property
    def place(self) -> str:
        """See `Stream`."""
        return f"byte {self._at}"

    def letter(self) -> str:
        """See `Stream`."""
        self._at += 1
        return self._content[self._at - 1 : self._at].decode("latin_1")

    def _unpacked(self, form: str) -> list[Any]:
        try:
            found = struct.unpack_from(self._order + form, self._content, self._at)
        except struct.error:
            raise EOFError from None
        self._at += struct.calcsize(self._order + form)
        return list(found)

    def fields(self, kinds: str) -> list[Any]:
        """See `Stream`."""
        if kinds == "c":
            return [self._unpacked("B")[0] - ord("0")]
        if not kinds.endswith("s"):
            return self._unpacked(kinds)
        *numbers, length = self._unpacked(kinds[:-1] + "i")
        return [*numbers, self._unpacked(f"{length}s")[0].decode("latin_1")]
