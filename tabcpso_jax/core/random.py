"""Random numbers from a counter: the i-th word of a step is mix(mix(i + k0) ^ k1), where the keys come likewise
from the run's seed and the step's number.

`mix` is the finaliser of MurmurHash3 (Appleby, 2011), a bijection in which each bit of the input flips each bit of
the output about half the time. JAX's own generators took a tenth of a generation's time, and of its compile.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from .arrays import barrier

GOLDEN = 0.618034  # Its multiples, modulo 1, spread evenly: one random number then gives many.


class Draw(NamedTuple):
    """Uniform numbers in (0, 1). `first` and `second` are independent; `fine` shares their bits."""

    first: Array  # 16 bits each, which is plenty for a coefficient or an index
    second: Array
    fine: Array  # 32 bits, for positions

    def part(self, *index: Any) -> Draw:
        """The same slice of all three."""
        return Draw(*(numbers[index] for numbers in self))


def mix(word: Array) -> Array:
    """A 32-bit word, scrambled."""
    word = (word ^ (word >> 16)) * np.uint32(0x85EBCA6B)
    word = (word ^ (word >> 13)) * np.uint32(0xC2B2AE35)
    return word ^ (word >> 16)


def words(stream: Array, step: Array, shape: tuple[int, ...]) -> Array:
    """Random 32-bit words for one step of the run whose seed gave the two of `stream`."""
    first = mix(mix(jnp.asarray(step).astype(jnp.uint32) + stream[0]) ^ stream[1])
    keys = barrier(jnp.stack([first, mix(first + stream[0])]))
    return mix(mix(jax.lax.iota(np.uint32, math.prod(shape)).reshape(shape) + keys[0]) ^ keys[1])


def draw(bits: Array, dtype: DTypeLike) -> Draw:
    """The numbers that some random words hold."""
    bits = barrier(bits)
    first = ((bits >> 16).astype(jnp.int32).astype(dtype) + 0.5) * 2.0**-16
    second = ((bits & 0xFFFF).astype(jnp.int32).astype(dtype) + 0.5) * 2.0**-16
    return Draw(first, second, first + (second - 0.5) * 2.0**-16)


def index(uniform: Array, size: int) -> Array:
    """An index under `size` from a number in (0, 1)."""
    return (uniform * size).astype(jnp.int32)
