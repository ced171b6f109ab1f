"""Random numbers: one Philox call a step, cut into as many short numbers as the step needs."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from .arrays import barrier


class Draw(NamedTuple):
    """Uniform numbers in (0, 1). `first` and `second` are independent; `fine` shares their bits."""

    first: Array  # 16 bits each, which is plenty for a coefficient or an index
    second: Array
    fine: Array  # 32 bits, for positions

    def part(self, *index: Any) -> Draw:
        """The same slice of all three."""
        return Draw(*(numbers[index] for numbers in self))


def draw(stream: Array, step: Array, shape: tuple[int, ...], dtype: DTypeLike) -> Draw:
    """The numbers of one step of the run whose seed gave the two words of `stream`."""
    words = barrier(stream + jnp.array([0, 1], jnp.uint32) * step.astype(jnp.uint32))
    bits = barrier(jax.random.bits(jax.random.wrap_key_data(words, impl="philox4x32"), shape, jnp.uint32))
    first = ((bits >> 16).astype(jnp.int32).astype(dtype) + 0.5) * 2.0**-16
    second = ((bits & 0xFFFF).astype(jnp.int32).astype(dtype) + 0.5) * 2.0**-16
    return Draw(first, second, first + (second - 0.5) * 2.0**-16)


def index(uniform: Array, size: int) -> Array:
    """An index under `size` from a number in (0, 1)."""
    return (uniform * size).astype(jnp.int32)
