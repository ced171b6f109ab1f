"""Modules that have moved, under the names by which older pickles look for them."""

from __future__ import annotations

import sys

_MOVED = {"run": "api", "run.ask_tell": "api.ask_tell"}


def install(package: str) -> None:
    """The package has imported the modules already."""
    for old, new in _MOVED.items():
        sys.modules[f"{package}.{old}"] = sys.modules[f"{package}.{new}"]
