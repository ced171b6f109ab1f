"""Array operations that the algorithms share, in the forms that XLA compiles best."""

from __future__ import annotations

from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

Tree = TypeVar("Tree")


def constant(value: Any, dtype: DTypeLike | None = None) -> Array:
    """An array that stays on the host until a program reads it, so that making a first state compiles nothing."""
    return cast(Array, np.asarray(value, dtype))


def full(shape: int | tuple[int, ...], value: float, dtype: DTypeLike) -> Array:
    """A `constant` with one value throughout."""
    return constant(np.full(shape, value, dtype))


def counter(value: int = 0) -> Array:
    """A counter's first value. Counters have 32 bits, so that float32 mode needs no 64-bit type."""
    return constant(value, np.int32)


def indices(size: int) -> Array:
    """0, 1, ..., size - 1."""
    return jax.lax.iota(np.int32, size)


def epsilon(like: Array) -> float:
    """The machine epsilon of an array's type."""
    return float(jnp.finfo(like.dtype).eps)


def tree_where(condition: ArrayLike, new: Tree, old: Tree) -> Tree:
    """`new` where the scalar `condition` holds, else `old`. Leaves that both share cost nothing."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), new, old)


def barrier(values: Tree) -> Tree:
    """Have `values` computed once and stored. On a CPU, XLA would otherwise redo them inside each reader."""
    return jax.lax.optimization_barrier(values)


def matvec(matrix: Array, vector: Array) -> Array:
    """`matrix @ vector`, as a sum: it fuses with its neighbours, and wakes no BLAS threads."""
    return jnp.sum(matrix * vector, axis=1)


def vecmat(vector: Array, matrix: Array) -> Array:
    """`vector @ matrix`, likewise."""
    return jnp.sum(matrix * vector[:, None], axis=0)


def argmin(values: Array, axis: int = 0) -> Array:
    """The first place of the least value, in 32 bits."""
    return jax.lax.argmin(values, axis, np.int32)


def take(rows: Array, where: Array) -> Array:
    """`rows[where]` for indices known to be in range, which spares the code that checks them."""
    numbers = jax.lax.GatherDimensionNumbers(tuple(range(where.ndim, where.ndim + rows.ndim - 1)), (0,), (0,))
    return jax.lax.gather(rows, where[..., None], numbers, (1, *rows.shape[1:]), mode="promise_in_bounds")
