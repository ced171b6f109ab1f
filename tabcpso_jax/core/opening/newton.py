"""Sparse Newton systems, by QDLDL's factorisation (Stellato and others, 2020) in a minimum-degree order.

    | H + diag(upper)   J'           |
    | J                 -diag(lower) |

It does not pivot, so it is given a matrix whose diagonal is kept from 0 (Vanderbei, 1995), and each solution is refined
against the true one.
"""

from __future__ import annotations

import importlib.util
from typing import Any

import numpy as np
from scipy import sparse

AVAILABLE = importlib.util.find_spec("qdldl") is not None  # An accelerator's image may have only JAX's dependencies.
REFINEMENTS, RESIDUAL = 8, 1e-10  # Our own choices: steps of GCR, and the share of the right side that may be left.
CALL, ENTRY, FLOP = 3e-4, 3e-8, 6e-10  # Seconds, measured on a CPU.

Places = tuple[np.ndarray, np.ndarray]  # The rows and the columns of some entries.


class System:
    """One pattern, whose order is found once. `hessian` has the places of an upper triangle."""

    def __init__(self, n: int, m: int, hessian: Places, jacobian: Places) -> None:
        import qdldl

        size, self._n = n + m, n
        rows, columns = np.r_[:size, hessian[0], jacobian[1]], np.r_[:size, hessian[1], n + jacobian[0]]
        keys, self._slots = np.unique(columns * size + rows, return_inverse=True)
        starts = np.searchsorted(keys, size * np.arange(size + 1))
        self._diagonal = starts[1:] - 1
        self._upper = sparse.csc_array((np.zeros(keys.size), keys % size, starts), (size, size))
        self._upper.data[self._diagonal], self._lower = 1.0, self._upper.T
        self._solver: Any = qdldl.Solver(self._upper, upper=True)
        counts = np.diff(self._solver.factors()[0].indptr).astype(float)
        self.entries = int(counts.sum())  # of the factor
        self.seconds = CALL + ENTRY * (self.entries + keys.size) + FLOP * counts @ counts  # with a solution

    def factorised(self, hessian: Any, jacobian: np.ndarray, upper: Any, lower: Any, ridge: float) -> bool:
        """Whether H is positive on the null space of J, as the pivots' signs show. `ridge` is only for the factors."""
        data, n = self._upper.data, self._n
        data[:] = np.bincount(self._slots, np.concatenate([upper, -lower, hessian, jacobian]))
        self._true = data[self._diagonal]
        data[self._diagonal[:n]] += ridge
        data[self._diagonal[n:]] -= ridge
        self._solver.update(self._upper, upper=True)
        self._lower.data = data
        data[self._diagonal], pivots = 0.0, self._solver.factors()[1]
        return bool(np.sum(pivots > 0) == n and np.sum(pivots < 0) == pivots.size - n)

    def solved(self, right: np.ndarray) -> tuple[np.ndarray, float]:
        """The solution, and the share of the right side that it leaves."""
        weights = 1 / np.sqrt(np.maximum(np.abs(self._true), 1))
        found, left = np.zeros(right.size), right * weights
        size, earlier = np.linalg.norm(left), list[tuple[np.ndarray, np.ndarray]]()
        share = 1.0 * bool(size)
        while share > RESIDUAL and len(earlier) < REFINEMENTS:
            way = self._solver.solve(left / weights)
            image = (self._upper @ way + self._lower @ way + self._true * way) * weights
            for other, its_image in earlier:
                way, image = way - (overlap := image @ its_image) * other, image - overlap * its_image
            if not 0 < (length := np.linalg.norm(image)) < np.inf:
                break
            earlier.append((way := way / length, image := image / length))
            after = left - (left @ image) * image
            if len(earlier) > 1 and np.linalg.norm(after) > 0.9 * share * size:  # The system may have no solution.
                break
            found, left, share = found + (left @ image) * way, after, float(np.linalg.norm(after) / size)
        return found, share
