"""A tree of arrays as a few flat buffers. Handing one array to a program costs more than most kernels do."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np


class Place(NamedTuple):
    """Where one leaf lies."""

    buffer: int
    span: slice
    shape: tuple[int, ...]
    dtype: np.dtype


class Packing:
    """For trees like `example`, a named tuple: a buffer of floats, one of 32-bit integers, and two more for the
    fields that are kept `apart`. Leading axes that the example lacks, such as one over runs, are kept.
    """

    def __init__(self, example: Any, dtype: np.dtype, apart: Sequence[str] = ()) -> None:
        leaves, self._structure = jax.tree.flatten_with_path(example)
        self._dtypes = [dtype, np.dtype(np.int32)] * (2 if apart else 1)
        self._places, used = [], [0] * len(self._dtypes)
        for path, leaf in leaves:
            buffer = 2 * (path[0].name in apart) + (leaf.dtype.kind != "f")
            start, used[buffer] = used[buffer], used[buffer] + math.prod(leaf.shape)
            self._places.append(Place(buffer, slice(start, used[buffer]), leaf.shape, leaf.dtype))

    @property
    def places(self) -> Any:
        """The tree with each leaf's `Place`."""
        return jax.tree.unflatten(self._structure, self._places)

    def pack(self, tree: Any) -> list[np.ndarray]:
        """The buffers, on the host."""
        parts: list[list[np.ndarray]] = [[] for _ in self._dtypes]
        for leaf, place in zip(map(np.asarray, jax.tree.leaves(tree)), self._places, strict=True):
            parts[place.buffer].append(
                leaf.reshape(*leaf.shape[: leaf.ndim - len(place.shape)], math.prod(place.shape))
            )
        return [np.concatenate(own, -1, dtype=dtype, casting="unsafe") for own, dtype in zip(parts, self._dtypes)]

    def unpack(self, buffers: Sequence[Any]) -> Any:
        """The tree in some buffers, in a trace or on the host. There its leaves are views of them."""

        def leaf(place: Place) -> Any:
            buffer = buffers[place.buffer]
            if isinstance(buffer, np.ndarray):
                # A boolean is the first byte of its integer, since JAX runs only on little-endian machines.
                view = buffer[..., place.span].view(place.dtype)[..., :: buffer.itemsize // place.dtype.itemsize]
                return view.reshape(buffer.shape[:-1] + place.shape)
            part = jax.lax.slice_in_dim(buffer, place.span.start, place.span.stop, axis=-1)
            return jax.lax.convert_element_type(jax.lax.reshape(part, buffer.shape[:-1] + place.shape), place.dtype)

        return jax.tree.unflatten(self._structure, map(leaf, self._places))

    def repack(self, buffers: Sequence[jax.Array], old: Any, new: Any) -> dict[int, jax.Array]:
        """In a trace: those of the `buffers` that differ between the tree `old`, unpacked from them, and `new`."""
        leaves, changed = list(zip(self._places, jax.tree.leaves(old), jax.tree.leaves(new), strict=True)), {}
        for number, buffer in enumerate(buffers):
            own, parts = [leaf for leaf in leaves if leaf[0].buffer == number], []
            for same, stretch in itertools.groupby(own, lambda leaf: leaf[1] is leaf[2]):
                places, _, values = zip(*stretch)
                if same:
                    parts.append(buffer[..., places[0].span.start : places[-1].span.stop])
                else:
                    parts += [value.astype(buffer.dtype).reshape(*buffer.shape[:-1], -1) for value in values]
            if any(before is not after for _, before, after in own):
                changed[number] = jnp.concatenate(parts, axis=-1)
        return changed
