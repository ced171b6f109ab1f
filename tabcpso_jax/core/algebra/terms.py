"""Rows as linear functions of the variables and of a few nonlinear terms.

Tangents to each term on its own bound a sum more tightly than tangents to the sum (Hijazi, Bonami and Ouorou, 2014).
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .convexity import Shapes
from .expressions import Expressions, Form
from .graph import Graph


class Terms(NamedTuple):
    """Each row rises with each of its terms."""

    graph: Graph  # of the terms
    weights: sparse.csr_array  # (rows, terms)
    ranges: np.ndarray  # (2, terms)
    convex: np.ndarray  # (terms,) bool
    concave: np.ndarray
    tied: np.ndarray  # an equality holds the term from both sides


def terms_of(expressions: Expressions, rows: Sequence[Form], equality: Sequence[bool], shapes: Shapes) -> Terms:
    """A convex node is a term of its own, and the rest of a row one more; unless the row is convex only as a whole."""
    numbers, entries = dict[tuple[tuple[int, float], ...], int](), list[tuple[int, int, float]]()
    for row, form in enumerate(rows):
        bent = {atom: weight for atom, weight in form.items() if atom > expressions.n}
        apart = {atom for atom, weight in bent.items() if shapes.atoms[atom][2 if weight > 0 else 3]}
        rest = {atom: weight for atom, weight in bent.items() if atom not in apart}
        if rest and apart and shapes.of(bent).convex:
            apart, rest = set(), bent
        parts = [(((atom, np.sign(bent[atom])),), abs(bent[atom])) for atom in sorted(apart)]
        for term, weight in parts + [(tuple(rest.items()), 1.0)] * bool(rest):
            entries.append((row, numbers.setdefault(term, len(numbers)), weight))
    forms, (row_of, term_of, weight_of) = [*map(dict, numbers)], np.reshape(entries, (-1, 3)).T
    weights = sparse.csr_array((weight_of, (row_of.astype(int), term_of.astype(int))), (len(rows), len(forms)))
    found = np.reshape([*map(shapes.of, forms)], (-1, 4)).T
    tied = np.array(equality, float) @ weights > 0
    return Terms(Graph(expressions, forms), weights, found[:2], found[2] > 0, found[3] > 0, tied)
