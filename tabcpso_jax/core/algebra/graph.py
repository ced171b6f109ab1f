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

from .expressions import ONE, Expressions, Form, Node, NotAlgebraic, number
from .operations import JUMPS, OPERATIONS

DENSE = 400_000  # Entries of a Jacobian, beyond which it is given as a sparse array.
DEEPEST = 10_000  # Levels.
CALL, TERM, NODE = 5e-6, 3e-9, 1.5e-8  # Seconds, measured on a CPU.


class _Chain(NamedTuple):
    """The chain rule for some forms, with one entry for each product in it."""

    form: np.ndarray
    coefficient: np.ndarray
    source: np.ndarray  # among the slopes of the atoms
    target: np.ndarray  # among the slopes that it makes
    row: np.ndarray  # of each of those
    variable: np.ndarray


class Level(NamedTuple):
    """Nodes that read only lower levels."""

    arguments: sparse.csr_array  # each node's first, and then each node's second
    atoms: slice
    groups: list[tuple[str, slice]]
    chain: _Chain
    thresholds: list[int]  # the nodes that are


class Sweep(NamedTuple):
    """What a pass through the levels has found at one point."""

    atoms: np.ndarray
    slopes: np.ndarray  # of the atoms, as the entries of `Graph.reads`
    arguments: np.ndarray  # (2, nodes)
    partials: np.ndarray  # (2, nodes) of each node in those
    entries: np.ndarray  # of the Jacobian


def _matrix(forms: Sequence[Form], place: np.ndarray, atoms: int) -> sparse.csr_array:
    read = np.fromiter(itertools.chain.from_iterable(forms), int)
    coefficients = np.fromiter(itertools.chain.from_iterable(form.values() for form in forms), float)
    if not np.isfinite(coefficients).all():
        raise NotAlgebraic("it holds a number that is not finite")
    ends = np.cumsum([0, *map(len, forms)])
    return sparse.csr_array((coefficients, place[read], ends), (len(forms), atoms))


def owners(forms: sparse.csr_array) -> np.ndarray:
    """The form that each term belongs to."""
    return np.repeat(np.arange(forms.shape[0]), np.diff(forms.indptr))


def _operation(node: Node) -> str:
    if node.operation != "power" or (degree := number(node.b)) is None:
        return node.operation
    return "square" if degree == 2 else "fixed power"


def _arguments(level: Level, atoms: np.ndarray) -> np.ndarray:
    """(2, nodes, ...). A threshold's first form counts its entries, and its value lies after the b-th largest."""
    found, forms = (level.arguments @ atoms).reshape(2, -1, *atoms.shape[1:]), level.arguments
    for i in level.thresholds:
        own, k = slice(*forms.indptr[i : i + 2]), int(found[1, i].flat[0])
        entries = np.sort(np.repeat(atoms[forms.indices[own]], forms.data[own].astype(int), axis=0), axis=0)
        found[0, i] = (entries[-k] + entries[-k - 1]) / 2
    return found


class Graph:
    """Some rows as functions of a point. The caller has told NumPy to pass over NaN and overflow."""

    def __init__(self, expressions: Expressions, rows: Sequence[Form]) -> None:
        n, self._room = expressions.n, expressions.most_terms
        self.n, depth, keyed = n, [0] * (1 + n + len(expressions.nodes)), []
        for atom, node in expressions.needed(rows):
            depth[atom] = 1 + max(map(depth.__getitem__, (ONE, *node.a, *node.b)))
            keyed.append((depth[atom], _operation(node), atom, node))
        if max(depth) > DEEPEST:
            raise NotAlgebraic(f"its nonlinear operations nest more than {DEEPEST:,} deep")
        keyed.sort()
        place, atoms = np.zeros(len(depth), int), 1 + n + len(keyed)
        place[[*range(1 + n), *(entry[2] for entry in keyed)]] = np.arange(atoms)
        # Which variables each atom has a slope in, as in a sparse matrix with one row an atom.
        self._starts, self._variables = np.r_[0, np.arange(atoms)], np.arange(n)
        self.levels, first = list[Level](), 1 + n
        for _, entries in itertools.groupby(keyed, lambda entry: entry[0]):
            _, operations, _, nodes = zip(*entries)
            arguments = _matrix([node.a for node in nodes] + [node.b for node in nodes], place, atoms)
            chain, names = self._chained(arguments, len(nodes)), dict.fromkeys(operations)
            pairs = itertools.pairwise([*map(operations.index, names), len(nodes)])
            groups = [(name, slice(*pair)) for name, pair in zip(names, pairs)]
            thresholds = [i for i, name in enumerate(operations) if name == "threshold"]
            self.levels.append(Level(arguments, slice(first, first := first + len(nodes)), groups, chain, thresholds))
            ends = self._starts[first - len(nodes)] + np.cumsum(np.bincount(chain.row, minlength=len(nodes)))
            self._starts[first - len(nodes) + 1 : first + 1] = ends
            if ends[-1] > self._variables.size:
                self._variables = np.resize(self._variables, 2 * ends[-1])
            self._variables[ends[-1] - chain.variable.size : ends[-1]] = chain.variable
        self._variables = self._variables[: self._starts[-1]].copy()
        self.jumps = any(name in JUMPS for level in self.levels for name, _ in level.groups)
        self.rows = _matrix(rows, place, atoms)
        self._chain = self._chained(self.rows, len(rows))
        terms = self.rows.nnz + sum(level.arguments.nnz for level in self.levels)
        self.point_seconds = TERM * terms + NODE * len(keyed)
        products = self._chain.form.size + sum(level.chain.form.size for level in self.levels)
        calls = sum(3 + len(level.groups) for level in self.levels)
        self.iteration_seconds = 3 * self.point_seconds + 3 * TERM * products + 2 * CALL * calls

    def _chained(self, forms: sparse.csr_array, rows: int) -> _Chain:
        """Form i adds to the slopes of row i modulo `rows`."""
        first = self._starts[forms.indices]
        counts = self._starts[forms.indices + 1] - first
        self._room -= (total := counts.sum())
        if self._room < 0:
            raise NotAlgebraic("it is too large: too many of its operations read too many variables")
        source = np.repeat(first - (np.cumsum(counts) - counts), counts) + np.arange(total)
        form = np.repeat(owners(forms), counts)
        places, target = np.unique(form % rows * self.n + self._variables[source], return_inverse=True)
        return _Chain(form, np.repeat(forms.data, counts), source, target, *np.divmod(places, self.n))

    @property
    def pattern(self) -> sparse.csr_array:
        """(rows, n) 1 where a row reads a variable."""
        return self._assembled(np.ones(self._chain.row.size))

    def reads(self, slopes: np.ndarray | None = None) -> sparse.csr_array:
        """(atoms, n) the `slopes` of the atoms; or 1 where they have one."""
        entries = np.ones(self._variables.size) if slopes is None else slopes
        return sparse.csr_array((entries, self._variables, self._starts), (self.rows.shape[1], self.n))

    @property
    def places(self) -> tuple[np.ndarray, np.ndarray]:
        """The row and the variable of each entry of the Jacobian."""
        return self._chain.row, self._chain.variable

    @property
    def linear(self) -> np.ndarray:
        """The mask of the rows that hold no node."""
        return np.diff(self.rows[:, 1 + self.n :].indptr) == 0

    @property
    def affine(self) -> tuple[sparse.csr_array, np.ndarray]:
        """The rows without their nodes: a matrix, and the constants."""
        return self.rows[:, 1 : 1 + self.n], self.rows[:, :1].toarray()[:, 0]

    def _assembled(self, entries: np.ndarray) -> sparse.csr_array:
        return sparse.csr_array((entries, self.places), (self.rows.shape[0], self.n))

    def _atoms(self, x: np.ndarray) -> np.ndarray:
        atoms = np.empty((self.rows.shape[1], *x.shape[1:]))
        atoms[0], atoms[1 : 1 + self.n] = 1.0, x
        return atoms

    def values(self, x: np.ndarray) -> np.ndarray:
        """At one point, or at one a column."""
        atoms = self._atoms(x)
        for level in self.levels:
            (a, b), made = _arguments(level, atoms), atoms[level.atoms]
            for operation, own in level.groups:
                made[own] = OPERATIONS[operation].value_fn(np, a[own], b[own])
        return self.rows @ atoms

    def sweep(self, x: np.ndarray) -> Sweep:
        """At one point."""
        atoms, slopes, first = self._atoms(x), np.ones(self._variables.size), 1 + self.n
        every_argument, every_partial = np.empty((2, 2, atoms.size - first))
        for level in self.levels:
            nodes = slice(level.atoms.start - first, level.atoms.stop - first)
            a, b = every_argument[:, nodes] = _arguments(level, atoms)
            made, partials, chain = atoms[level.atoms], every_partial[:, nodes], level.chain
            for operation, own in level.groups:
                made[own] = OPERATIONS[operation].value_fn(np, a[own], b[own])
                partials[0, own], partials[1, own] = OPERATIONS[operation].slopes_fn(a[own], b[own], made[own])
            products = (factors := partials.ravel()[chain.form]) * chain.coefficient * slopes[chain.source]
            if self.jumps:  # A branch that is not taken may have no slope.
                products[factors == 0] = 0.0
            span = slice(self._starts[level.atoms.start], self._starts[level.atoms.stop])
            slopes[span] = np.bincount(chain.target, products)
        entries = np.bincount(self._chain.target, self._chain.coefficient * slopes[self._chain.source])
        return Sweep(atoms, slopes, every_argument, every_partial, entries.astype(float, copy=False))

    def jacobian(self, x: np.ndarray) -> Any:
        """(rows, n) at one point."""
        entries, shape = self.sweep(x).entries, (self.rows.shape[0], self.n)
        if shape[0] * shape[1] > DENSE:
            return self._assembled(entries)
        dense = np.zeros(shape)
        dense[self.places] = entries
        return dense
