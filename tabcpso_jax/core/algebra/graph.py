"""The values and the Jacobian of some expressions, in NumPy.

Nodes go by levels: those of one level read only lower ones, so their arguments are one sparse product, and each
operation among them one call. Slopes go forward through the same levels, on a pattern that is worked out once.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .expressions import FUNCTIONS, MOST_TERMS, Expressions, Form, NotAlgebraic, number

DENSE = 400_000  # Entries of a Jacobian, beyond which it is given as a sparse array.
CALL, TERM, NODE = 5e-6, 3e-9, 1.5e-8  # Seconds, measured on a CPU.


class _Chain(NamedTuple):
    """The chain rule for some forms, with one entry for each product in it."""

    form: np.ndarray
    coefficient: np.ndarray
    source: np.ndarray  # among the slopes of the atoms
    target: np.ndarray  # among the slopes that it makes
    row: np.ndarray  # of each of those
    variable: np.ndarray


class _Level(NamedTuple):
    arguments: sparse.csr_array  # each node's first, and then each node's second
    atoms: slice
    groups: list[tuple[str, slice]]
    chain: _Chain


def _matrix(forms: Sequence[Form], place: np.ndarray) -> sparse.csr_array:
    atoms = np.fromiter(itertools.chain.from_iterable(forms), int)
    coefficients = np.fromiter(itertools.chain.from_iterable(form.values() for form in forms), float)
    if not np.isfinite(coefficients).all():
        raise NotAlgebraic("it holds a number that is not finite")
    ends = np.cumsum([0, *map(len, forms)])
    return sparse.csr_array((coefficients, place[atoms], ends), (len(forms), place.max() + 1))


def _value(operation: str, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    if operation in FUNCTIONS:
        return FUNCTIONS[operation].value_fn(a)
    return a * b if operation == "product" else np.maximum(a, b) if operation == "max" else a**b


def _partials(operation: str, a: np.ndarray, b: np.ndarray, value: np.ndarray) -> tuple[Any, Any]:
    if operation in FUNCTIONS:
        return FUNCTIONS[operation].slope_fn(a, value), 0.0
    if operation == "product":
        return b, a
    if operation == "max":
        return (first := 0.5 + 0.5 * np.sign(a - b)), 1 - first
    return b * a ** (b - 1), 0.0 if operation == "fixed power" else value * np.log(np.where(a == 0, 1.0, a))


class Graph:
    """Some rows as functions of a point. The caller has told NumPy to pass over NaN and overflow."""

    def __init__(self, expressions: Expressions, rows: Sequence[Form]) -> None:
        n = self.n = expressions.n
        depth, keyed = [0] * (1 + n + len(expressions.nodes)), []
        for atom, node in expressions.needed(rows):
            depth[atom] = 1 + max(depth[read] for read in (*node.a, *node.b))
            fixed = node.operation == "power" and number(node.b) is not None
            keyed.append((depth[atom], "fixed power" if fixed else node.operation, atom, node))
        keyed.sort()
        place = np.zeros(len(depth), int)
        place[[*range(1 + n), *(entry[2] for entry in keyed)]] = np.arange(1 + n + len(keyed))
        # Which variables each atom has a slope in, as in a sparse matrix with one row an atom.
        self._starts, self._variables = np.r_[0, np.arange(n + 1)], np.arange(n)
        self._levels, first = list[_Level](), 1 + n
        for _, entries in itertools.groupby(keyed, lambda entry: entry[0]):
            _, operations, _, nodes = zip(*entries)
            arguments = _matrix([node.a for node in nodes] + [node.b for node in nodes], place)
            chain, names = self._chained(arguments, len(nodes)), dict.fromkeys(operations)
            ends = itertools.pairwise([*map(operations.index, names), len(nodes)])
            groups = [(name, slice(*pair)) for name, pair in zip(names, ends)]
            self._levels.append(_Level(arguments, slice(first, first := first + len(nodes)), groups, chain))
            counts = np.bincount(chain.row, minlength=len(nodes))
            self._starts = np.r_[self._starts, self._starts[-1] + np.cumsum(counts)]
            self._variables = np.r_[self._variables, chain.variable]
        self._rows = _matrix(rows, place)
        self._chain = self._chained(self._rows, len(rows))
        terms = self._rows.nnz + sum(level.arguments.nnz for level in self._levels)
        self.point_seconds = TERM * terms + NODE * len(keyed)
        products = self._chain.form.size + sum(level.chain.form.size for level in self._levels)
        calls = sum(3 + len(level.groups) for level in self._levels)
        self.iteration_seconds = 3 * self.point_seconds + 3 * TERM * products + 2 * CALL * calls

    def _chained(self, forms: sparse.csr_array, rows: int) -> _Chain:
        """Form i adds to the slopes of row i modulo `rows`."""
        first = self._starts[forms.indices]
        counts = self._starts[forms.indices + 1] - first
        if (total := counts.sum()) > MOST_TERMS:
            raise NotAlgebraic("it is too large")
        source = np.repeat(first - (np.cumsum(counts) - counts), counts) + np.arange(total)
        form = np.repeat(np.repeat(np.arange(forms.shape[0]), np.diff(forms.indptr)), counts)
        places, target = np.unique(form % rows * self.n + self._variables[source], return_inverse=True)
        return _Chain(form, np.repeat(forms.data, counts), source, target, *np.divmod(places, self.n))

    @property
    def pattern(self) -> sparse.csr_array:
        """(rows, n) 1 where a row reads a variable."""
        return self._assembled(np.ones(self._chain.row.size))

    @property
    def linear(self) -> np.ndarray:
        """The mask of the rows that hold no node."""
        return np.diff(self._rows[:, 1 + self.n :].indptr) == 0

    @property
    def affine(self) -> tuple[sparse.csr_array, np.ndarray]:
        """The rows without their nodes: a matrix, and the constants."""
        return self._rows[:, 1 : 1 + self.n], self._rows[:, :1].toarray()[:, 0]

    def _assembled(self, entries: np.ndarray) -> sparse.csr_array:
        return sparse.csr_array((entries, (self._chain.row, self._chain.variable)), (self._rows.shape[0], self.n))

    def _atoms(self, x: np.ndarray) -> np.ndarray:
        atoms = np.empty((self._rows.shape[1], *x.shape[1:]))
        atoms[0], atoms[1 : 1 + self.n] = 1.0, x
        return atoms

    def values(self, x: np.ndarray) -> np.ndarray:
        """At one point, or at one a column."""
        atoms = self._atoms(x)
        for level in self._levels:
            (a, b), made = (level.arguments @ atoms).reshape(2, -1, *x.shape[1:]), atoms[level.atoms]
            for operation, own in level.groups:
                made[own] = _value(operation, a[own], b[own])
        return self._rows @ atoms

    def jacobian(self, x: np.ndarray) -> Any:
        """(rows, n) at one point."""
        atoms, slopes = self._atoms(x), np.ones(self._variables.size)
        for level in self._levels:
            a, b = arguments = (level.arguments @ atoms).reshape(2, -1)
            made, partials, chain = atoms[level.atoms], np.empty_like(arguments), level.chain
            for operation, own in level.groups:
                made[own] = _value(operation, a[own], b[own])
                partials[0, own], partials[1, own] = _partials(operation, a[own], b[own], made[own])
            products = partials.ravel()[chain.form] * chain.coefficient * slopes[chain.source]
            slopes[self._starts[level.atoms.start] : self._starts[level.atoms.stop]] = np.bincount(
                chain.target, products
            )
        chain, shape = self._chain, (self._rows.shape[0], self.n)
        entries = np.bincount(chain.target, chain.coefficient * slopes[chain.source])
        if shape[0] * shape[1] > DENSE:
            return self._assembled(entries.astype(float))
        dense = np.zeros(shape)
        dense[chain.row, chain.variable] = entries
        return dense
