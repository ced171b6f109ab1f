"""The sparse Hessian of a weighted sum of a graph's rows.

A pass back through the levels gives each node's weight in that sum. The Hessian is then G' D G, where G holds the
slopes of the nodes' arguments, and D each node's second derivatives in its two arguments, times its weight.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from .expressions import NotAlgebraic
from .graph import CALL, TERM, Graph, Sweep, owners
from .operations import OPERATIONS

MOST_ENTRIES, MOST_PRODUCTS = 10_000_000, 200_000_000  # Our own choices: of a Hessian, and in making one.


class Hessian:
    """A graph's `SecondOrder`, as `opening.model` describes one."""

    def __init__(self, graph: Graph) -> None:
        self._graph, self.jacobian_places, first = graph, graph.places, 1 + graph.n
        self._groups = [
            (OPERATIONS[name], slice(level.atoms.start - first + own.start, level.atoms.start - first + own.stop))
            for level in graph.levels
            for name, own in level.groups
        ]
        self._nodes = nodes = graph.rows.shape[1] - first
        halves = [(level.arguments, level.arguments.shape[0] // 2) for level in graph.levels]
        sides = [graph.rows[:0], *(both[:half] for both, half in halves), *(both[half:] for both, half in halves)]
        self._arguments, curved = sparse.vstack(sides, "csr"), np.zeros((3, nodes), bool)
        self._owners = [owners(level.arguments) for level in graph.levels]
        for operation, own in self._groups:
            curved[:, own] = np.array(operation.curved)[:, None]
        kinds, node = np.nonzero(curved[[0, 1, 1, 2]])
        self._source = (kinds + 1) // 2 * nodes + node
        self._pairs = kinds // 2 * nodes + node, kinds % 2 * nodes + node
        reads = abs(self._arguments) @ graph.reads()
        counts = np.diff(reads.indptr).astype(float)
        products = counts[self._pairs[0]] @ counts[self._pairs[1]]
        if products > MOST_PRODUCTS or min(products, graph.n**2) > 2 * MOST_ENTRIES:
            raise NotAlgebraic("its Hessian is too large")
        reads.data[:] = 1.0
        self._keys = np.sort(self._triangle(reads, np.ones(node.size))[0])
        self.hessian_places = np.divmod(self._keys, graph.n)
        self.seconds = 2 * graph.iteration_seconds + 100 * CALL + TERM * (2 * products + 20 * self._keys.size)

    def _triangle(self, slopes: sparse.csr_array, curvatures: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        middle = sparse.csr_array((curvatures, self._pairs), (2 * self._nodes,) * 2)
        whole = (slopes.T.tocsr() @ (middle @ slopes)).tocoo()
        upper = whole.row <= whole.col
        return whole.row[upper].astype(int) * self._graph.n + whole.col[upper], whole.data[upper]

    def _weights(self, found: Sweep, weights: np.ndarray) -> np.ndarray:
        """Of the nodes. One that has none hands none on, even where it has no slope."""
        own, first = weights @ self._graph.rows, 1 + self._graph.n
        for level, forms in zip(self._graph.levels[::-1], self._owners[::-1]):
            partials = found.partials[:, level.atoms.start - first : level.atoms.stop - first]
            handed = np.where(own[level.atoms] == 0, 0.0, partials * own[level.atoms]).ravel()
            np.add.at(own, level.arguments.indices, level.arguments.data * handed[forms])
        return own[first:]

    def derivatives(self, x: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The entries of the Jacobian, and of the Hessian with these weights on the rows."""
        found, curvatures = self._graph.sweep(x), np.empty((3, self._nodes))
        values, own = found.atoms[1 + x.size :], self._weights(found, weights)
        for operation, nodes in self._groups:
            aa, ab, bb = operation.curvatures_fn(found.arguments[0, nodes], found.arguments[1, nodes], values[nodes])
            curvatures[0, nodes], curvatures[1, nodes], curvatures[2, nodes] = aa, ab, bb
        weighed = np.where(own == 0, 0.0, curvatures * own).ravel()[self._source]
        slopes = self._arguments @ self._graph.reads(np.where(np.isfinite(found.slopes), found.slopes, 0.0))
        keys, entries = self._triangle(slopes, weighed)
        hessian = np.zeros(self._keys.size)
        hessian[np.searchsorted(self._keys, keys)] = entries
        return found.entries, hessian
