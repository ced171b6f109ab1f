"""From where a model's derivatives can be other than 0, to a colouring and an order of its variables."""

from __future__ import annotations

import functools
import itertools
import math
import operator
from collections.abc import Collection

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from .._compat.dependence import Dependence
from ..core.local.pattern import Band, Pattern

# Measured on a CPU.
LEAST_BLOCK, FEWEST_BLOCKS = 10, 6  # Smaller blocks cost more in calls than they save, and fewer are as well dense.
DENSE, MOST_BORDER = 24, 64  # A row or column is dense from this many entries, or 2 sqrt(n); and how many may be.
MOST_ENTRIES = 4_000_000  # Of the Newton matrix as it is stored, and of the products that are summed into it.


def _incidence(sets: Collection[frozenset[int]], n: int) -> sparse.csr_array:
    """A row for each set, with its variables."""
    columns = np.fromiter(itertools.chain.from_iterable(sets), int)
    rows = np.repeat(np.arange(len(sets)), [len(each) for each in sets])[columns >= 0]
    return sparse.csr_array((np.ones(rows.size, bool), (rows, columns[columns >= 0])), shape=(len(sets), n))


def _hessian(pairs: set[tuple[frozenset[int], frozenset[int]]], n: int) -> sparse.csr_array | None:
    """Where the Lagrangian's Hessian can be other than 0, unless that is too many places."""
    if sum(len(first) * len(second) for first, second in pairs) > 25 * MOST_ENTRIES:
        pairs = {(everything := frozenset().union(*itertools.chain(*pairs)), everything)}
    if any(len(first) * len(second) > MOST_ENTRIES for first, second in pairs):
        return None
    half = _incidence([pair[0] for pair in pairs], n).T @ _incidence([pair[1] for pair in pairs], n)
    return sparse.csr_array(half + half.T)


def _band(matrix: sparse.csr_array, border: np.ndarray) -> tuple[np.ndarray, Band]:
    """Each variable's place, and the narrowest blocks in which the matrix is then tridiagonal but for the border."""
    inner = np.flatnonzero(~border)
    matrix = matrix[inner][:, inner]
    places = np.argsort(np.concatenate([inner[reverse_cuthill_mckee(matrix, True)], np.flatnonzero(border)]))
    rows, columns = (places[inner[side]] for side in matrix.nonzero())
    reach = int(np.max(rows - columns, initial=0))
    sizes = range(max(LEAST_BLOCK, reach // 2), reach, 1 + reach // 20)
    block = next((b for b in sizes if np.all(rows // b - columns // b <= 1)), max(reach, LEAST_BLOCK))
    band = Band(block, -(-inner.size // block), int(border.sum()))
    return places + border * (band.size - places.size), band


def _colours(conflicts: sparse.csr_array, alone: np.ndarray, order: np.ndarray) -> np.ndarray:
    """A greedy colouring in which no row has two columns of a colour, and each of the `alone` has its own."""
    by_column, used, colours = conflicts.tocsc(), [0] * conflicts.shape[0], np.zeros(alone.size, int)
    for column in order[~alone[order]].tolist():
        rows = by_column.indices[by_column.indptr[column] : by_column.indptr[column + 1]].tolist()
        taken = functools.reduce(operator.or_, (used[row] for row in rows), 0)
        lowest_free = ~taken & (taken + 1)
        colours[column] = lowest_free.bit_length() - 1
        for row in rows:
            used[row] |= lowest_free
    colours[alone] = colours.max() + 1 + np.arange(alone.sum())
    return colours


def _pairs(rows: np.ndarray) -> np.ndarray:
    """Each entry with itself and with the earlier ones of its row."""
    counts = np.arange(rows.size) - np.searchsorted(rows, rows) + 1
    first = np.repeat(np.arange(rows.size), counts)
    return np.stack([first, first - (np.arange(first.size) - np.repeat(np.cumsum(counts) - counts, counts))])


def pattern_of(found: Dependence, n: int, banded: bool = True) -> Pattern | None:
    """The pattern of a model of n variables, unless its Newton matrix would be too large, if it must be `banded`."""
    hessian, constraints = _hessian(found.pairs, n), found.values[1:]
    many = max(DENSE, 2 * math.sqrt(n))
    dense = np.array([len(each) > many for each in constraints], bool)
    thin = _incidence([frozenset() if own else each for each, own in zip(constraints, dense)], n)
    if hessian is None or np.sum(np.diff(thin.indptr) ** 2.0) > 2 * MOST_ENTRIES or dense.sum() * n > MOST_ENTRIES:
        return None
    matrix = sparse.csr_array(hessian + thin.T @ thin)
    border = np.diff(matrix.indptr) > 2 * many
    places, band = np.arange(n), Band(n, 1, 0)
    if max(border.sum(), dense.sum()) <= min(MOST_BORDER, n // FEWEST_BLOCKS):
        ordered = _band(matrix, border)
        places, band = ordered if ordered[1].blocks >= FEWEST_BLOCKS else (places, band)
    if banded and band.entries > MOST_ENTRIES:
        return None

    # A dense row of the Hessian is read from its column. With many dense rows, no colouring saves passes.
    alone = (np.diff(hessian.indptr) > many) | (dense.sum() > n // 2)
    colours = _colours(sparse.vstack([thin, hessian[np.flatnonzero(~alone)]]), alone, np.argsort(places))
    entries = np.stack(sparse.tril(hessian).nonzero()).astype(int)
    rows, columns = (side.astype(int) for side in thin.nonzero())
    shown = np.where(alone[entries[0]], entries[::-1], entries)
    colours = np.unique(colours, return_inverse=True)[1]
    return Pattern(rows, columns, np.flatnonzero(dense), shown, colours, _pairs(rows), places, band)
