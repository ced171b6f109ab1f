"""Scalar expressions: affine forms over atoms.

Atom 0 is the constant 1, the next n are the variables, and each later one is a node: an operation on forms of earlier
atoms. Sums need no node, so a linear row is one whose form holds none.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

Form = dict[int, float]  # From an atom to its coefficient. One is never changed after it is made.
ONE = 0
MOST_NODES, MOST_TERMS = 50_000, 3_000_000  # Our own choice: past these, compiling the model is the quicker.


class NotAlgebraic(Exception):
    """The model is too large to be written out, or uses something that has no node."""


class Function(NamedTuple):
    """Of one argument."""

    value_fn: Callable[[Any], Any]
    slope_fn: Callable[[Any, Any], Any]  # of the argument and the value
    direction: int = 0  # 1 if it rises wherever it is defined, and -1 if it falls
    bend: int = 0  # 1 if it is convex there, and -1 if it is concave
    values: tuple[float, float] = (-np.inf, np.inf)


FUNCTIONS = {
    "exp": Function(np.exp, lambda _, v: v, 1, 1, (0, np.inf)),
    "expm1": Function(np.expm1, lambda _, v: v + 1, 1, 1, (-1, np.inf)),
    "log": Function(np.log, lambda u, _: 1 / u, 1, -1),
    "log1p": Function(np.log1p, lambda u, _: 1 / (1 + u), 1, -1),
    "logistic": Function(lambda u: 1 / (1 + np.exp(-u)), lambda _, v: v * (1 - v), 1, 0, (0, 1)),
    "sin": Function(np.sin, lambda u, _: np.cos(u), values=(-1, 1)),
    "cos": Function(np.cos, lambda u, _: -np.sin(u), values=(-1, 1)),
    "tan": Function(np.tan, lambda _, v: 1 + v * v),
    "asin": Function(np.arcsin, lambda u, _: (1 - u * u) ** -0.5, 1),
    "acos": Function(np.arccos, lambda u, _: -((1 - u * u) ** -0.5), -1),
    "atan": Function(np.arctan, lambda u, _: 1 / (1 + u * u), 1),
    "sinh": Function(np.sinh, lambda u, _: np.cosh(u), 1),
    "cosh": Function(np.cosh, lambda u, _: np.sinh(u), 0, 1, (1, np.inf)),
    "tanh": Function(np.tanh, lambda _, v: 1 - v * v, 1, 0, (-1, 1)),
}


class Node(NamedTuple):
    """One of the `FUNCTIONS` of `a`; or the "product", the "max" or the "power" of `a` and `b`."""

    operation: str
    a: Form
    b: Form


def number(form: Form) -> float | None:
    """The value of a form that is constant."""
    return form.get(ONE, 0.0) if len(form) == (ONE in form) else None


class Expressions:
    """The nodes of one model. Equal ones are made once."""

    def __init__(self, n: int) -> None:
        self.n, self.nodes = n, list[Node]()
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
        if self._terms > MOST_TERMS or len(self.nodes) > MOST_NODES:
            raise NotAlgebraic("it is too large")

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

    def function(self, name: str, a: Form) -> Form:
        """One of the `FUNCTIONS`."""
        return self.node(name, a) if (fixed := number(a)) is None else {ONE: float(FUNCTIONS[name].value_fn(fixed))}

    def maximum(self, a: Form, b: Form) -> Form:
        """The larger of two forms."""
        first, second = number(a), number(b)
        if first is not None and second is not None:
            return {ONE: float(np.maximum(first, second))}
        return b if first == -np.inf else a if second == -np.inf else self.node("max", a, b)

    def minimum(self, a: Form, b: Form) -> Form:
        """The smaller."""
        return self.scaled(self.maximum(self.scaled(a, -1), self.scaled(b, -1)), -1)

    def needed(self, rows: Iterable[Form]) -> list[tuple[int, Node]]:
        """The nodes that some `rows` read, in order, each with its atom."""
        wanted, found = set[int]().union(*rows), []
        for atom in range(self.n + len(self.nodes), self.n, -1):
            if atom in wanted:
                found.append((atom, node := self.nodes[atom - self.n - 1]))
                wanted.update(node.a, node.b)
        return found[::-1]
