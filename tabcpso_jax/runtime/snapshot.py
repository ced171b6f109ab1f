"""Runs as they are stored, in two layers, so that a method's state can change between releases.

The lasting layer has arrays by name, one row a run: the seed's stream, the counters, the status, the incumbent and
its history, the archives, the populations, the schedule, basin hopping's walk, and the point that a local search has
reached. The exact layer has the rest, nameless, and is tagged with the layout of the whole state. If the tag
matches, the runs go on to the bit. If not, each is rebuilt on a first state, and loses only what a local search
and the other moves had learnt.
A lasting name never changes its meaning; one that leaves the state needs a migration in `legacy`.
"""

from __future__ import annotations

import hashlib
from typing import Any

import jax
import numpy as np

from ..core.incumbent import RUNNING, TARGET
from ..core.steps import DONE, GENERATION, PLAN

_LASTING_OF_LOCAL = {"local.search.trial", "local.search.x", "local.search.y"}


def by_name(tree: Any) -> dict[str, np.ndarray]:
    """A state's arrays under their paths, such as "incumbent.x"."""
    leaves = jax.tree.flatten_with_path(tree)[0]
    return {jax.tree_util.keystr(path, simple=True, separator="."): np.asarray(leaf) for path, leaf in leaves}


def _lasts(name: str) -> bool:
    passing = name.startswith(("local.", "reduced.", "lanes.", "moves.")) and not name.startswith("moves.hopping.")
    return not passing or name in _LASTING_OF_LOCAL


def _layout(arrays: dict[str, np.ndarray]) -> str:
    shapes = [(name, array.shape[1:], array.dtype.name) for name, array in arrays.items()]
    return hashlib.sha256(repr(shapes).encode()).hexdigest()[:16]


def take(runs: Any) -> dict[str, Any]:
    """Both layers of a batch of runs."""
    arrays = by_name(runs)
    return {
        "lasting": {name: array for name, array in arrays.items() if _lasts(name)},
        "layout": _layout(arrays),
        "exact": [array for name, array in arrays.items() if not _lasts(name)],
    }


def restore(runs: Any, rows: np.ndarray, saved: dict[str, Any]) -> None:
    """Write a snapshot into these `rows` of a batch of first states in NumPy."""
    arrays = by_name(runs)
    stored = {name: array for name, array in saved["lasting"].items() if _lasts(name)}
    if saved["layout"] == _layout(arrays):
        stored |= dict(zip((name for name in arrays if not _lasts(name)), saved["exact"], strict=True))
    for name, into in arrays.items():
        if name not in stored:
            continue
        if (len(stored[name]), stored[name].ndim, stored[name].dtype) != (len(rows), into.ndim, into.dtype):
            raise ValueError(f"The saved search does not fit this one: its array {name!r} is of another size or type.")
        # Either side may have padded constraints, which come last.
        shared: Any = tuple(slice(min(sizes)) for sizes in zip(into.shape[1:], stored[name].shape[1:]))
        into[(rows, *shared)] = stored[name][(slice(None), *shared)]
    if not stored.keys() & arrays.keys() & _LASTING_OF_LOCAL and saved["layout"] != _layout(arrays):
        runs.phase[rows] = np.maximum(runs.phase[rows], PLAN)  # One side had lanes, so no local search goes on.
        if "local.search.y" in arrays:
            arrays["local.search.y"][rows] = np.nan


def reopen(runs: Any, budget: int) -> None:
    """Let the runs that ended short of this larger `budget`, and of their target, go on."""
    again = (runs.phase == DONE) & (runs.status != TARGET) & (runs.incumbent.evals < budget)
    runs.phase[again], runs.status[again] = GENERATION, RUNNING
