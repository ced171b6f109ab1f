"""Several hosts under `jax.distributed`: each takes a share of the runs, and each gets all the results."""

from __future__ import annotations

from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec


def _quota(total: int) -> int:
    return -(-total // jax.process_count())


def share(total: int) -> np.ndarray:
    """The numbers of this host's runs."""
    first = jax.process_index() * _quota(total)
    return np.arange(min(first, total), min(first + _quota(total), total))


def _same(array: jax.Array) -> jax.Array:
    return array


def _joined(rows: np.ndarray) -> np.ndarray:
    """Every host's rows, by way of one device on each. JAX's own `process_allgather` needs equally many on all."""
    first = {device.process_index: device for device in jax.devices()[::-1]}
    mesh = Mesh(np.array([first[host] for host in sorted(first)]), ("hosts",))
    spread = jax.make_array_from_process_local_data(NamedSharding(mesh, PartitionSpec("hosts")), rows)
    return np.asarray(jax.jit(_same, out_shardings=NamedSharding(mesh, PartitionSpec()))(spread).addressable_data(0))


def gather(tree: Any, total: int) -> Any:
    """Every host's rows of `tree`, in order. All hosts must call this together."""
    if jax.process_count() == 1:
        return tree
    # One message of bytes: no precision is lost on the way, and it compiles once.
    leaves, structure = jax.tree.flatten(tree)
    padded = [np.resize(leaf, (_quota(total), *leaf.shape[1:])) for leaf in leaves]
    parts = [leaf.reshape(len(leaf), -1).view(np.uint8) for leaf in padded]
    received = _joined(np.concatenate(parts, axis=1))[:total]
    pieces = np.split(received, np.cumsum([part.shape[1] for part in parts])[:-1], axis=1)
    return jax.tree.unflatten(
        structure,
        [piece.copy().view(leaf.dtype).reshape(total, *leaf.shape[1:]) for piece, leaf in zip(pieces, leaves)],
    )


def largest(*codes: int) -> list[int]:
    """The largest of each code over all hosts, so that they decide alike."""
    return np.max(gather(np.array([codes], np.int32), jax.process_count()), axis=0).tolist()
