"""A graph's values in JAX. The graph is data, so the program does not grow with the number of nodes.

A shallow graph takes a gather and a sum for each level, which leaves its sparsity plain to see. A deep one is a `scan`
over pieces of one size.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from .graph import Graph, Level, owners
from .operations import JUMPS, OPERATIONS

MOST_GROUPS = 100  # Our own choice: of nodes with one level and one operation, up to which each is in the program.


def _product(forms: sparse.csr_array, atoms: Array) -> Array:
    terms = atoms.at[forms.indices.astype(np.int32)].get(mode="promise_in_bounds", wrap_negative_indices=False)
    return jax.ops.segment_sum(
        terms * forms.data.astype(atoms.dtype), owners(forms).astype(np.int32), forms.shape[0], True
    )


def _applied(name: str, guarded: bool, a: Array, b: Array) -> Array:
    """If `guarded`, a node that has no value has no slope either, so that a branch that is not taken spoils none."""
    value_fn = functools.partial(OPERATIONS[name].value_fn, jnp)
    b = jax.lax.stop_gradient(b) if name == "fixed power" else b
    if not guarded or name in JUMPS:
        return value_fn(a, b)
    sound = jnp.isfinite(plain := jax.lax.stop_gradient(value_fn(a, b)))
    return jnp.where(sound, value_fn(jnp.where(sound, a, 0.5), jnp.where(sound, b, 0.5)), plain)


def _by_levels(graph: Graph, atoms: Array) -> Array:
    for level in graph.levels:
        a, b = _product(level.arguments, atoms).reshape(2, -1)
        atoms = jnp.concatenate([atoms, *(_applied(name, graph.jumps, a[own], b[own]) for name, own in level.groups)])
    return atoms


def _pieces(level: Level, size: int) -> Iterator[tuple[str, int, np.ndarray, np.ndarray, np.ndarray]]:
    """Nodes of one operation, with at most `size` terms: the first's atom, and each term's place, atom and weight."""
    forms, half = level.arguments, level.arguments.shape[0] // 2
    before, form_of = forms.indptr[: half + 1] + forms.indptr[half:], owners(forms)
    for name, own in level.groups:
        first = own.start
        while first < own.stop:
            last = min(own.stop, first + size, int(np.searchsorted(before, before[first] + size, "right")) - 1)
            terms = np.concatenate([np.arange(*forms.indptr[[side + first, side + last]]) for side in (0, half)])
            side, node = np.divmod(form_of[terms], half)
            yield name, level.atoms.start + first, side * size + node - first, forms.indices[terms], forms.data[terms]
            first = last


def _by_pieces(graph: Graph, atoms: Array, groups: int) -> Array:
    longest = max(np.diff(level.arguments.indptr).reshape(2, -1).sum(axis=0).max() for level in graph.levels)
    size = int(max(longest, sum(level.arguments.nnz for level in graph.levels) // groups))
    names, firsts, *terms = zip(*itertools.chain(*(_pieces(level, size) for level in graph.levels)))
    kinds = sorted(set(names))
    branches = [functools.partial(_applied, name, True) for name in kinds]
    padded = [np.array([np.pad(each, (0, size - each.size)) for each in column]) for column in terms]

    def step(atoms: Array, piece: Any) -> tuple[Array, None]:
        kind, first, places, read, weights = piece
        a, b = jax.ops.segment_sum(atoms[read] * weights.astype(atoms.dtype), places, 2 * size).reshape(2, -1)
        # What this writes past the piece's last node is written over before anything reads it.
        return jax.lax.dynamic_update_slice(atoms, jax.lax.switch(kind, branches, a, b), (first,)), None

    pieces = np.array([*map(kinds.index, names)]), np.array(firsts), *padded
    return jax.lax.scan(step, jnp.pad(atoms, (0, graph.rows.shape[1] + size - atoms.size)), pieces)[0]


def values(graph: Graph, x: Array) -> Array:
    """At one point."""
    atoms, groups = jnp.concatenate([jnp.ones(1, x.dtype), x]), sum(len(level.groups) for level in graph.levels)
    return _product(graph.rows, _by_levels(graph, atoms) if groups <= MOST_GROUPS else _by_pieces(graph, atoms, groups))
