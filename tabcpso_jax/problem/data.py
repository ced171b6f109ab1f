"""The arrays in `args`: which leaves are data, and their precision. Nothing here copies a large one needlessly."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .inputs import refuse_masked

LARGE_BYTES = 2**20  # An uncompiled call gets an array over this size on the device, where it is not copied again.


def is_data(leaf: Any) -> bool:
    """Whether a leaf of `args` is traced. The others are static."""
    return isinstance(leaf, float | np.floating | jax.Array) or (
        isinstance(leaf, np.ndarray) and leaf.dtype.kind in "biufc"
    )


def map_data(function: Callable[[Any], Any], tree: Any) -> Any:
    """Apply `function` to the traced leaves. Unlike JAX's own map, this keeps a dict's order."""
    if type(tree) is dict:
        return {key: map_data(function, item) for key, item in tree.items()}
    if type(tree) in (list, tuple):
        return type(tree)(map_data(function, item) for item in tree)
    return jax.tree.map(lambda leaf: function(leaf) if is_data(leaf) else leaf, tree)


def data_leaves(tree: Any) -> list[Any]:
    """The traced leaves, in order."""
    found: list[Any] = []
    map_data(found.append, tree)
    return found


def with_data(tree: Any, leaves: Iterable[Any]) -> Any:
    """`tree` with other traced leaves."""
    supply = iter(leaves)
    return map_data(lambda _: next(supply), tree)


def cast(value: Any, dtype: np.dtype | None) -> Any:
    """An array with its floats in `dtype`, unless that is None. It shares memory with `value` if it can."""
    floating = dtype is not None and jnp.issubdtype(getattr(value, "dtype", np.float64), jnp.floating)
    if isinstance(value, jax.core.Tracer):
        return value.astype(dtype) if floating else value
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        return value
    refuse_masked(value, "args")
    array = value if isinstance(value, jax.Array) and value.nbytes > LARGE_BYTES else np.asarray(value)
    wanted = dtype if floating else jax.dtypes.canonicalize_dtype(array.dtype)
    if wanted != array.dtype and array.dtype.kind in "iu" and np.any(array.astype(wanted) != array):
        raise ValueError(f"args holds integers that overflow {wanted}. Give them as floats, or use float64.")
    array = array.astype(wanted, copy=False)
    # A view is a new object: JAX remembers by identity the precision in which it first met an array.
    return array.view() if isinstance(array, np.ndarray) else array


def concrete(args: tuple[Any, ...], convert: Callable[[Any], Any], as_given: bool) -> tuple[Any, ...]:
    """`args` in float64, for a call that is not traced. Python floats may stay `as_given`.

    The caller has enabled 64 bits.
    """

    def convert_numbers(leaf: Any) -> Any:
        own = leaf if as_given and type(leaf) is float else cast(leaf, np.dtype(np.float64))
        if not isinstance(own, np.ndarray):
            return own
        return jax.device_put(own) if own.nbytes > LARGE_BYTES else convert(own)[()]

    return map_data(convert_numbers, args)
