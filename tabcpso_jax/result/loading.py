"""`load`."""

from __future__ import annotations

import os

from ..io import storage
from ..legacy.results import upgraded
from . import tree
from .front import Front
from .result import Result


def load(path: str | os.PathLike[str]) -> Result | Front:
    """Read what `Result.save` or `Front.save` wrote, or the answer so far in a checkpoint. It runs no code."""
    stored, version = storage.read(path)
    if (saved := stored.get("front", stored.get("result"))) is None:
        raise ValueError(
            f"{os.fspath(path)} holds one host's share of a search, not a result. Resume it with checkpoint=."
        )
    try:
        return Front.of_contents(saved) if "front" in stored else Result(**tree.fields_of(upgraded(saved, version)))
    except (KeyError, TypeError, AttributeError) as error:
        raise ValueError(f"{os.fspath(path)} is damaged: its result is incomplete ({error!r}).") from None
