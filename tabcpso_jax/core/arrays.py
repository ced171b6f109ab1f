"""Array operations that the algorithms share, in the forms that XLA compiles best."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from .._compat.barrier import on_cpu

Tree = TypeVar("Tree")
SMALL_PRODUCT = 60_000  # Multiplications, under which a call to a library costs more than it saves. Measured.
TINY_LOOP = 32  # Entries. Our loops read their largest array over eight times a trip.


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
    leaves, structure = jax.tree.flatten(values)
    return jax.tree.unflatten(structure, on_cpu(*leaves))


def loop_barrier(largest: Array) -> Callable[[Tree], Tree]:
    """`barrier` for a loop whose `largest` array is this, or nothing if that is tiny.

    XLA makes one kernel of a loop that reads under a kilobyte, and aborts the process if it meets a barrier there.
    """
    return barrier if largest.size >= TINY_LOOP else lambda values: values


def by_platform(cpu_fn: Callable[[], Tree], accelerator_fn: Callable[[], Tree]) -> Tree:
    """One result in two forms. A CPU wants little arithmetic that vectorises, and an accelerator few kernels."""
    return jax.lax.platform_dependent(cpu=cpu_fn, default=accelerator_fn)


def inlined(on: bool = True) -> AbstractContextManager[None]:
    """A scope in which `jax.numpy` functions are not each a program of their own, which halves the time to trace.

    JAX would unroll a loop in it, so loops turn it off again.
    """
    return jax.disable_jit(on)


def when(wanted: Array, function: Callable[[], Tree], otherwise: Tree) -> Tree:
    """What `function` gives if it is `wanted`. Unlike `cond`, this is skipped under `vmap` too, if no run wants it."""
    done = jnp.zeros((), bool)
    with inlined(False):
        return jax.lax.while_loop(lambda carry: carry[0], lambda _: (done, function()), (wanted, otherwise))[1]


def iterated(times: int, function: Callable[[Tree], Tree], first: Tree, unrolled: bool = False) -> Tree:
    """`function` applied so many `times`, in a loop for whose tests an accelerator need not wait.

    If it is `unrolled`, an accelerator is also spared the loop's counter and copies, and compiles for longer.
    """
    if times == 1:
        return function(first)

    def body(now: Tree, _: None) -> tuple[Tree, None]:
        return function(now), None

    def loop(unroll: bool) -> Tree:
        return jax.lax.scan(body, first, length=times, unroll=unroll)[0]

    with inlined(False):
        return by_platform(lambda: loop(False), lambda: loop(True)) if unrolled else loop(False)


def matvec(matrix: Array, vector: Array) -> Array:
    """`matrix @ vector`, as a sum: it fuses with its neighbours, and wakes no BLAS threads."""
    return jnp.sum(matrix * vector, axis=1)


def vecmat(vector: Array, matrix: Array) -> Array:
    """`vector @ matrix`, likewise."""
    return jnp.sum(matrix * vector[:, None], axis=0)


def matmul(left: Array, right: Array) -> Array:
    """`left @ right`, likewise if it is small."""
    return jnp.sum(left[:, :, None] * right, axis=1) if left.size * right.shape[1] <= SMALL_PRODUCT else left @ right


def inner(left: Array, right: Array) -> Array:
    """`left @ right.T`, likewise."""
    return jnp.sum(left[:, None] * right, axis=2) if left.size * len(right) <= SMALL_PRODUCT else left @ right.T


def argmin(values: Array, axis: int = 0) -> Array:
    """The first place of the least value, in 32 bits."""
    return jax.lax.argmin(values, axis, np.int32)


def first_true(mask: Array) -> Array:
    """The first true place along the last axis, or else the last place. Unlike `argmin`, this vectorises."""
    return jnp.min(jnp.where(mask, indices(mask.shape[-1]), mask.shape[-1] - 1), axis=-1)


def least_pair(first: Array, second: Array) -> tuple[Array, Array, Array]:
    """Along the last axis: the least of `first`, the least of `second` among those, and the first place with both."""

    def in_passes() -> tuple[Array, Array, Array]:
        least = jnp.min(first, axis=-1, keepdims=True)
        tied = barrier(jnp.where(first == least, second, jnp.inf))
        lowest = jnp.min(tied, axis=-1, keepdims=True)
        return least[..., 0], lowest[..., 0], first_true((tied == lowest) & (first == least))

    def lesser(a: tuple[Array, ...], b: tuple[Array, ...]) -> tuple[Array, ...]:
        return tree_where((a[0] < b[0]) | ((a[0] == b[0]) & ((a[1] < b[1]) | ((a[1] == b[1]) & (a[2] < b[2])))), a, b)

    def at_once() -> tuple[Array, Array, Array]:
        axis, most = first.ndim - 1, np.array(np.inf, first.dtype)
        places = jax.lax.broadcasted_iota(np.int32, first.shape, axis)
        return jax.lax.reduce((first, second, places), (most, most, np.int32(first.shape[axis] - 1)), lesser, [axis])

    return by_platform(in_passes, at_once)


def running_count(mask: Array) -> Array:
    """How many places along the last axis are true, up to and with each."""
    places = indices(mask.shape[-1])
    return by_platform(
        lambda: jnp.cumsum(mask, axis=-1, dtype=jnp.int32),
        lambda: jnp.sum(mask[..., None, :] & (places <= places[:, None]), axis=-1, dtype=jnp.int32),
    )


def take(array: Array, where: Array) -> Array:
    """`array[..., where]` for indices known to be in range, which spares the code that checks them."""
    if array.ndim == 2:  # XLA would gather whole columns as rows, and then transpose them.
        starts = array.shape[1] * indices(len(array))
        return take(array.ravel(), starts.reshape(-1, *[1] * where.ndim) + where)
    numbers = jax.lax.GatherDimensionNumbers((), (0,), (0,))
    return jax.lax.gather(array, where[..., None], numbers, (1,), mode="promise_in_bounds")


def repeated(run: Any, count: int) -> Any:
    """A batch of `count` copies of one run, in NumPy."""
    return jax.tree.map(lambda leaf: np.repeat(np.asarray(leaf)[None], count, axis=0), run)
