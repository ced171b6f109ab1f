"""What the two ways of answering the core have in common: compiled batches, and calls from the host."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import jax
import numpy as np

from ..core.ledger import Ledger
from ..core.stages import Stages
from ..core.task import Task
from ..problem.layout import Layout
from ..problem.problem import Problem
from .options import Options


class Outcome(NamedTuple):
    """The part of the runs' states that a result is made from, in NumPy, with one row a run."""

    phase: np.ndarray
    status: np.ndarray
    ledger: Ledger
    stages: Stages

    @staticmethod
    def of(state: Any) -> Outcome:
        """The outcome so far of a batch."""
        return jax.tree.map(np.asarray, Outcome(state.phase, state.status, state.ledger, state.stages))


def rows(tree: Any, which: Any) -> Any:
    """Some runs of a batch."""
    return jax.tree.map(lambda leaf: np.asarray(leaf)[which], tree)


def join(trees: list[Any]) -> Any:
    """Several batches as one."""
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *trees)


def by_name(tree: Any) -> dict[str, np.ndarray]:
    """A state's arrays under their paths, such as "ledger.x", which is how they are stored."""
    leaves = jax.tree.flatten_with_path(tree)[0]
    return {jax.tree_util.keystr(path, simple=True, separator="."): np.asarray(leaf) for path, leaf in leaves}


def from_names(like: Any, stored: dict[str, np.ndarray]) -> Any:
    """The inverse of `by_name`, checked against a state of the same kind."""
    wanted = by_name(like)
    for name, leaf in wanted.items():
        if name not in stored or (stored[name].shape[1:], stored[name].dtype) != (leaf.shape[1:], leaf.dtype):
            raise ValueError(
                f"The saved search does not fit this one: its array {name!r} is missing or of another size."
            )
    return jax.tree.unflatten(jax.tree.structure(like), [stored[name] for name in wanted])


class Search(ABC):
    """Runs under way."""

    problem: Problem
    options: Options
    layout: Layout
    task: Task
    late_compile_seconds = 0.0  # Spent on compiling after `prepare`, which is not search.

    @property
    @abstractmethod
    def finished(self) -> bool:
        """Whether every run has ended."""

    @abstractmethod
    def prepare(self) -> None:
        """Do what can be done before the clock starts."""

    @abstractmethod
    def tick(self, seconds: float | None) -> None:
        """Advance for about `seconds`, or by one short step if that is None."""

    @abstractmethod
    def outcome(self) -> Outcome:
        """Where the runs stand."""

    @abstractmethod
    def export(self) -> dict[str, Any]:
        """All that is needed to go on, as arrays and plain values."""

    @abstractmethod
    def restore(self, saved: dict[str, Any]) -> None:
        """Go on from what `export` gave."""

    def close(self) -> None:  # noqa: B027
        """Let go of threads and processes."""
