"""SciPy's constraint objects and dicts, known by their attributes so that SciPy need not be imported."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from .layout import per_point, real_array
from .space import numbers


class Limits(NamedTuple):
    """`lower <= fun(x, *args) <= upper`, or the same for `matrix @ x`, or for `x` if both are None."""

    name: str
    fun: Callable[..., Any] | None
    args: tuple[Any, ...]
    matrix: np.ndarray | None
    lower: np.ndarray
    upper: np.ndarray

    def parts(self, x: Any, flat: Any, xp: Any) -> list[tuple[str | None, Any, bool]]:
        """Each row as (name, value, equality), at a point given in the model's form and flat."""
        lead = flat.shape[:-1]
        if self.fun is not None:
            value = per_point(real_array(self.fun(x, *self.args), self.name, xp), self.name, lead).reshape((*lead, -1))
        else:
            value = flat if self.matrix is None else flat @ self.matrix.T.astype(flat.dtype)
        size = value.shape[-1]
        if self.lower.size not in (1, size):
            raise ValueError(f"{self.name} gives {size} values, but has {self.lower.size} limits. Give one a value.")
        lower, upper = np.broadcast_to(self.lower, (size,)), np.broadcast_to(self.upper, (size,))
        value = value.astype(flat.dtype)

        def limit(side: np.ndarray) -> np.ndarray:
            return np.where(np.isfinite(side), side, 0.0).astype(flat.dtype).reshape((1,) * len(lead) + (size,))

        def has(mask: np.ndarray) -> np.ndarray:
            return mask.reshape((1,) * len(lead) + (size,))

        below = xp.where(has(np.isfinite(lower) & (lower != upper)), limit(lower) - value, -np.inf)
        worse = xp.maximum(below, xp.where(has(np.isfinite(upper)), value - limit(upper), -np.inf))
        equal = lower == upper
        if size == 1:
            return [(self.name, worse[..., 0], bool(equal[0]))]
        if equal.all() or not equal.any():
            return [(self.name, worse, bool(equal.any()))]
        return [(f"{self.name}[{i}]", worse[..., i], bool(equal[i])) for i in range(size)]


def _read(name: str, item: Any, n: int) -> Limits:
    if isinstance(item, Mapping):
        kind = str(item.get("type")).lower()
        if kind not in ("eq", "ineq") or not callable(item.get("fun")):
            raise ValueError(
                f"{name} is {item!r}. A constraint dict needs 'type' ('eq' or 'ineq') and a function 'fun'."
            )
        upper = np.array([0.0 if kind == "eq" else np.inf])
        return Limits(name, item["fun"], tuple(item.get("args", ())), None, np.zeros(1), upper)
    if not (hasattr(item, "lb") and hasattr(item, "ub")):
        raise TypeError(
            f"{name} is {item!r}. Give SciPy's NonlinearConstraint, LinearConstraint, Bounds or a constraint dict; "
            "a plain function goes in ineq= or eq=."
        )
    lower, upper = numbers(item.lb, f"{name}.lb").ravel(), numbers(item.ub, f"{name}.ub").ravel()
    if lower.size != upper.size and 1 not in (lower.size, upper.size):
        raise ValueError(f"{name} has {lower.size} lower and {upper.size} upper limits. Give as many of each.")
    lower, upper = np.broadcast_arrays(lower, upper)
    for i in np.flatnonzero(~(lower <= upper) | (lower == np.inf) | (upper == -np.inf))[:1]:
        raise ValueError(f"Row {i} of {name} has the limits ({lower[i]}, {upper[i]}), which no value can meet.")
    matrix = None
    if hasattr(item, "A"):
        matrix = np.atleast_2d(numbers(item.A.toarray() if hasattr(item.A, "toarray") else item.A, f"{name}.A"))
        if matrix.ndim != 2 or matrix.shape[1] != n or not np.isfinite(matrix).all():
            raise ValueError(
                f"{name}.A has shape {matrix.shape}. Give finite numbers, in one column for each of the {n} variables."
            )
    return Limits(name, getattr(item, "fun", None), (), matrix, lower, upper)


def read(constraints: Any, n: int) -> list[Limits]:
    """The `constraints` argument, checked: one object or a list of them."""
    if constraints is None:
        return []
    items = constraints if isinstance(constraints, list | tuple | set) else [constraints]
    return [_read(f"constraints[{i}]", item, n) for i, item in enumerate(items)]
