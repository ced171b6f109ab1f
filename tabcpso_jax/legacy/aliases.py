"""Modules that have moved, under the names by which older pickles look for them."""

from __future__ import annotations

import functools
import sys
import types
from typing import Any

_MOVED = {"run": (), "run.ask_tell": ("AskTell",)}  # With the public names that pickles want of each.


def _looked_up(package: str, names: tuple[str, ...], name: str) -> Any:
    if name not in names:
        raise AttributeError(name)
    return getattr(sys.modules[package], name)


def install(package: str) -> None:
    """Nothing is imported until a pickle asks for it."""
    for old, names in _MOVED.items():
        module = sys.modules[f"{package}.{old}"] = types.ModuleType(f"{package}.{old}")
        vars(module)["__getattr__"] = functools.partial(_looked_up, package, names)
