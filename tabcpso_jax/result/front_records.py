"""The fields of a `Front`, which describes them. Its table, picture and files are made from these."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False, repr=False)
class Points:
    """They hold only NumPy and plain Python values."""

    x: Any
    fun: np.ndarray
    ineq: np.ndarray
    eq: np.ndarray
    constraints: dict[str, np.ndarray]
    objectives: list[str]
    maximize: np.ndarray
    knee: int | None
    rates: np.ndarray
    binding: dict[str, np.ndarray]
    aux: Any
    success: bool
    status: str
    message: str
    strategy: str
    nfev: int
    njev: int
    nfailed: int
    seeds: np.ndarray
    _about: dict[str, Any] = field(repr=False)  # What tables and `pick` need to know of the problem.

    def __len__(self) -> int:
        return len(self.fun)

    @property
    def losses(self) -> np.ndarray:
        """`fun`, with the objectives that are maximised negated."""
        return np.where(self.maximize, -self.fun, self.fun)

    @property
    def ends(self) -> np.ndarray:
        """The index of the best point in each objective."""
        return self.losses.argmin(axis=0) if len(self) else np.zeros(0, int)


def row(nest: Any, which: Any) -> Any:
    """Some rows of each array in a nest of dicts and tuples. A list of things that did not stack has one a point."""
    if isinstance(nest, dict):
        return {name: row(item, which) for name, item in nest.items()}
    if isinstance(nest, list | tuple):
        return [row(item, which) for item in nest] if isinstance(nest, list) else tuple(row(list(nest), which))
    own = None if nest is None else nest[which]
    return own.item() if isinstance(own, np.generic) else own
