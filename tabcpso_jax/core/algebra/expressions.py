"""Scalar expressions: affine forms over atoms.

Atom 0 is the constant 1, the next n are the variables, and each later one is a node: an operation on forms of earlier
atoms. Sums need no node, so a linear row is one whose form holds none.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .operations import OPERATIONS

Form = dict[int, float]  # From an atom to its coefficient. One is never changed after it is made.
ONE = 0


class NotAlgebraic(Exception):
    """The model is too large to be written out, or uses something that has no node."""


class Node(NamedTuple):
    """One of the `OPERATIONS`, on two forms."""

    operation: str
    a: Form
    b: Form


def number(form: Form) -> float | None:
    """The value of a form that is constant."""
    return form.get(ONE, 0.0) if len(form) == (ONE in form) else None


class Expressions:
    """The nodes of one model. Equal ones are made once. Making too many, or too many terms, is `NotAlgebraic`."""

    def __init__(self, n: int, most_nodes: int, most_terms: int) -> None:
        self.n, self.nodes, self.most_nodes, self.most_terms = n, list[Node](), most_nodes, most_terms
        self._atoms: dict[Any, Form] = {}
        self._terms = 0

    def node(self, operation: str, a: Form, b: Form | None = None) -> Form:
        """The form that is this node alone."""
        b = b or {}
        if (key := (operation, frozenset(a.items()), frozenset(b.items()))) not in self._atoms:
            self.nodes.append(Node(operation, a, b))
            self._atoms[key] = {self.n + len(self.nodes): 1.0}
            self.expect(len(a) + len(b))
        return self._atoms[key]

    def expect(self, terms: int) -> None:
        """Count some terms, before they are made."""
        self._terms += terms
        if self._terms > self.most_terms or len(self.nodes) > self.most_nodes:
            raise NotAlgebraic(
                f"it is too large, with over {self.most_nodes:,} operations or {self.most_terms:,} terms"
            )

    def sum(self, forms: Iterable[Form], weights: Iterable[float]) -> Form:
        """A weighted sum."""
        total: Form = {}
        for form, weight in zip(forms, weights):
            self.expect(len(form))
            for atom, coefficient in form.items():
                total[atom] = total.get(atom, 0.0) + weight * coefficient
        return {atom: coefficient for atom, coefficient in total.items() if coefficient}

    def scaled(self, form: Form, weight: float) -> Form:
        """A multiple."""
        return self.sum([form], [weight])

    def product(self, a: Form, b: Form) -> Form:
        """Of two forms."""
        for one, other in ((a, b), (b, a)):
            if (weight := number(one)) is not None:
                return self.scaled(other, weight)
        return self.power(a, {ONE: 2.0}) if a == b else self.node("product", a, b)

    def power(self, base: Form, exponent: Form) -> Form:
        """Of two forms."""
        fixed, degree = number(base), number(exponent)
        if degree in (0, 1):
            return base if degree else {ONE: 1.0}
        if fixed is not None and degree is not None:
            return {ONE: float(np.power(fixed, degree))}
        if fixed is not None and fixed > 0:
            return self.function("exp", self.scaled(exponent, float(np.log(fixed))))
        return self.node("power", base, exponent)

    def function(self, name: str, a: Form, b: Form | None = None) -> Form:
        """One of the `OPERATIONS`, or its value if the arguments are constant."""
        if (first := number(a)) is None or (second := number(b or {})) is None:
            return self.node(name, a, b)
        value = float(OPERATIONS[name].value_fn(np, np.float64(first), np.float64(second)))
        return {ONE: value} if value else {}

    def maximum(self, a: Form, b: Form) -> Form:
        """The larger of two forms."""
        first, second = number(a), number(b)
        if first is not None and second is not None:
            return {ONE: float(np.maximum(first, second))}
        return b if first == -np.inf else a if second == -np.inf else self.node("max", a, b)

    def minimum(self, a: Form, b: Form) -> Form:
        """The smaller."""
        return self.scaled(self.maximum(self.scaled(a, -1), self.scaled(b, -1)), -1)

    @staticmethod
    def in_pairs(pair_fn: Callable[[Form, Form], Form], forms: Sequence[Form]) -> Form:
        """One or more forms, joined two at a time so that the graph has few levels."""
        while len(forms) > 1:
            forms = [*map(pair_fn, forms[::2], forms[1::2]), *forms[len(forms) // 2 * 2 :]]
        return forms[0]

    def needed(self, rows: Iterable[Form]) -> list[tuple[int, Node]]:
        """The nodes that some `rows` read, in order, each with its atom."""
        wanted, found = set[int]().union(*rows), []
        for atom in range(self.n + len(self.nodes), self.n, -1):
            if atom in wanted:
                found.append((atom, node := self.nodes[atom - self.n - 1]))
                wanted.update(node.a, node.b)
        return found[::-1]
