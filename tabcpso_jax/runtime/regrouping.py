"""A batch of runs, and how the last runs of one take the places of those that have ended in others.

A call costs an accelerator the same however many of its runs have ended, so what saves time is fewer batches.
"""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..core.steps import DONE
from . import programs
from .engines import Engine

PADDING = -1


@dataclass(eq=False)
class Batch:
    """Runs that advance together."""

    rows: np.ndarray  # for each place, which of this host's runs it holds, or PADDING
    device: int  # its place among the search's devices
    engine: Engine
    state: Any = None  # None before the first call
    data: Any = None
    chunk: int = 1
    call: Future[tuple[Any, float]] | None = None  # under way: it gives the next state, and the seconds that it took
    called_at: float = 0.0

    @property
    def filled(self) -> np.ndarray:
        """The `rows`, with padding as a copy of some run of the batch."""
        return np.where(self.rows == PADDING, self.rows.max(), self.rows)

    @property
    def ended(self) -> np.ndarray:
        """The mask of the places that have no more to do."""
        return np.asarray(self.state.phase) == DONE


def cut(rows: np.ndarray, width: int) -> np.ndarray:
    """These rows, `width` a batch."""
    return np.pad(rows, (0, -len(rows) % width), constant_values=PADDING).reshape(-1, width)


def _moved(into: Any, source: Any, places: Any) -> Any:
    return jax.vmap(lambda own, place: jax.tree.map(lambda a, b: jnp.where(place < 0, a, b[place]), own, source))(
        into, places
    )


def _mover(state: Any, device: Any) -> Callable[..., Any]:
    inputs = state, state, np.zeros(len(state.phase), np.int32)
    return programs.executable(("moved", programs.signature(inputs)), lambda _: (_moved, inputs), device).call


def dissolved(batch: Batch, others: list[Batch], device: Any) -> dict[Batch, Batch]:
    """For some of the `others`, what each is with its share of the unfinished runs of `batch`; none if they don't fit.

    The states stay on the `device`, whose scope the caller has entered. The new batches have no data yet.
    """
    leaving, made = np.flatnonzero(~batch.ended), {}
    if len(leaving) > sum(other.ended.sum() for other in others):
        return {}
    for other in others:
        if len(free := np.flatnonzero(other.ended)[: len(leaving)]):
            places = np.full(len(other.rows), -1, np.int32)
            places[free], leaving = leaving[: len(free)], leaving[len(free) :]
            state = _mover(other.state, device)(other.state, batch.state, places)
            made[other] = replace(other, rows=np.where(places < 0, other.rows, batch.rows[places]), state=state)
    return made
