"""Checkpoints: a result file that also holds the search's state, and what it was a search of."""

from __future__ import annotations

import contextlib
import glob
import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from ..io import storage
from ..legacy import searches
from ..problem.inputs import brief
from ..problem.notices import warn
from ..result import tree
from ..result.front import Front
from ..result.result import Result
from . import identity, lock
from .search import Driven, Search

INTERVAL = 1.0  # Seconds between saves, unless saving would then take over a twentieth of the time.


def _own(path: str) -> Path:
    return Path(path if jax.process_count() == 1 else f"{path}.host{jax.process_index()}")


def _read(path: Path) -> dict[str, Any] | None:
    if not path.exists() or path.stat().st_size == 0:
        return None
    stored, version = storage.read(path)
    if "checkpoint" not in stored:
        raise ValueError(f"{path} holds a result, not a checkpoint. Give checkpoint= another path.")
    return searches.upgraded_checkpoint(stored["checkpoint"], version) | {"version": version}


def first_seed(path: str) -> int | None:
    """The seed of the first run in a checkpoint, if there is one."""
    saved = _read(_own(path))
    return None if saved is None else saved["identity"]["seed"][0]


def is_of_a_front(path: str | os.PathLike[str]) -> bool:
    """Whether there is a checkpoint, and it is `pareto`'s."""
    return (saved := _read(Path(path))) is not None and saved["identity"]["method"] == "pareto"


class Checkpoint:
    """One search's file, which it holds until `close`. Under `jax.distributed` each host has its own."""

    def __init__(self, path: str, search: Driven) -> None:
        self.path, self._search, self._due, self._warned = _own(path), search, 0.0, False
        self._identity, self._code = identity.describe(search), identity.code(search)
        self._samples: list[Any] = []
        self._target = Path(os.path.realpath(self.path))
        self._held = contextlib.ExitStack()
        self._held.enter_context(lock.locked(self._target))

    def resume(self) -> None:
        """Go on from the file if there is one, or refuse it and leave it as it is."""
        for draft in self._target.parent.glob(f".{glob.escape(self._target.name)}.*.part"):  # Left by a kill.
            with contextlib.suppress(OSError):
                draft.unlink()
        if (saved := _read(self.path)) is None:
            return
        before, budget = saved["identity"].get("max_evals"), self._identity["max_evals"]
        larger_budget = budget is not None and budget > (before or 0)
        differences = [
            f"{name} was {brief(saved['identity'][name], 60)} and is now {brief(now, 60)}"
            if name != "args"
            else "args differ, so the functions read other data"
            for name, now in self._identity.items()
            if saved["identity"].get(name, now) != now and not (name == "max_evals" and larger_budget)
        ]
        if not differences and any(saved["code"].get(version, own) != own for version, own in self._code.items()):
            differences = [identity.FUNCTIONS]
        if not differences:
            x0 = np.asarray(self._search.task.x0) if isinstance(self._search, Search) else self._search.spec.x0
            state = searches.upgraded(saved["search"], saved["version"], self._search.spec, x0)
            self._search.restore(state, larger_budget)
            self._samples = saved["samples"]
            if budget is not None and (spent := self._search.charged) > budget:
                differences = [f"a run has spent {spent} evaluations already, and max_evals is now {budget}"]
            elif self._search.opaque or not self._code.keys() & saved["code"].keys():
                differences = [*filter(None, [identity.difference(self._search, self._samples)])]
        if differences:
            raise ValueError(
                f"The checkpoint {self.path} is of another search: {'; '.join(differences)}. Give another path, "
                "or delete it to start afresh."
            )

    def save(self, result_fn: Callable[[], Result | Front | None], now: bool = False) -> None:
        """Save if it is time. A failure to write keeps the last good file, and does not end the search."""
        began, search = time.perf_counter(), self._search
        if began < self._due and not now:
            return
        if not search.spec.jit and self._identity.get("args") != identity.untraced_args(search):
            self._identity.pop("args", None)  # The model writes to them, as to a log or a counter.
        # A traced model pays for its samples, and those of any other only get better.
        self._samples = (search.spec.jit and self._samples) or search.samples() or self._samples
        state = {"identity": self._identity, "code": self._code, "search": search.export(), "samples": self._samples}
        try:
            result = result_fn()
            if isinstance(result, Front):
                storage.write(self.path, {"front": result.contents(), "checkpoint": state})
            else:
                storage.write(self.path, {"result": result and tree.contents(result, False), "checkpoint": state})
        except OSError as error:
            if not self._warned:
                warn(f"The checkpoint could not be saved ({error}). The search goes on, and will try again.")
            self._warned = True
        self._due = time.perf_counter() + max(INTERVAL, 20 * (time.perf_counter() - began))

    def close(self) -> None:
        """Let another search have the file."""
        self._held.close()
