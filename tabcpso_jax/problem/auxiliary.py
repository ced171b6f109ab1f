"""What `fun` returns beside its value with `has_aux`: any nest of dicts, lists and tuples."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .inputs import brief, unmasked
from .layout import Values, per_point


def _mapped(leaf_fn: Callable[..., Any], *nests: Any) -> Any:
    """Unlike JAX's own map, this keeps a dict's order."""
    first = nests[0]
    if isinstance(first, dict):
        if not all(isinstance(nest, dict) and nest.keys() == first.keys() for nest in nests):
            raise ValueError("the keys differ")
        return {key: _mapped(leaf_fn, *(nest[key] for nest in nests)) for key in first}
    if isinstance(first, list | tuple):
        items = [_mapped(leaf_fn, *alike) for alike in zip(*nests, strict=True)]
        return first._make(items) if hasattr(first, "_make") else type(first)(items)
    return leaf_fn(*nests)


def split(returned: Any) -> tuple[Any, Any]:
    """The value and the aux."""
    if isinstance(returned, tuple | list) and not isinstance(returned, Values) and len(returned) == 2:
        return returned[0], returned[1]
    # A model that gives up may return a bare NaN.
    if returned is np.ma.masked or (isinstance(returned, float) and np.isnan(returned)):
        return returned, None
    raise TypeError(f"has_aux is true, so fun must return (value, aux), but it returned {brief(returned)}.")


def copied(aux: Any) -> Any:
    """With new NumPy arrays, since a simulator may write to its own at the next call."""
    return _mapped(lambda leaf: np.array(unmasked(leaf)) if isinstance(leaf, np.ndarray | jax.Array) else leaf, aux)


def by_point(aux: Any, count: int) -> list[Any]:
    """Each point's part of what a vectorised call gave, whose arrays and lists have one entry a point."""
    if isinstance(aux, list) and len(aux) == count:
        return aux

    def row(leaf: Any, i: int) -> Any:
        return per_point(leaf, "aux", (count,))[i].copy() if isinstance(leaf, np.ndarray) and leaf.ndim else leaf

    return [_mapped(lambda leaf, i=i: row(leaf, i), aux) for i in range(count)]


def stacked(each: list[Any]) -> Any:
    """One nest of arrays with a row for each run; or the list as it is, if its entries are not alike."""

    def stack(*leaves: Any) -> Any:
        if all(leaf is None for leaf in leaves):
            return None
        if len({isinstance(leaf, str) for leaf in leaves}) > 1 or (array := np.stack(leaves)).dtype == object:
            raise ValueError("no array holds these")
        return array

    try:
        return _mapped(stack, *each)
    except (TypeError, ValueError):
        return each
