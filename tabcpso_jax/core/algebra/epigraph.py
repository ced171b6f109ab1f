"""A model without its kinks: a maximum that can only do harm by being large becomes a variable above its arguments.

That covers `abs`, `max`, `min` and the sums of `sorting` wherever the objective and the inequalities rise with them,
and no equality reads them. The two models have the same optima, and local solvers converge on the second.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from .convexity import Shapes
from .expressions import Expressions, Form, NotAlgebraic


class Epigraph(NamedTuple):
    """The new variables come after the model's own, and the new inequalities after its rows."""

    expressions: Expressions
    rows: list[Form]
    atoms: list[int]  # of the first model, for which the new variables stand


def _harmful(expressions: Expressions, rows: Sequence[Form], equality: Sequence[bool], shapes: Shapes) -> set[int]:
    """The maxima with which no row falls."""
    effects: dict[int, set[int]] = defaultdict(set)

    def reach(form: Form, signs: set[int]) -> None:
        for atom, coefficient in form.items():
            effects[atom].update(sign if coefficient > 0 else -sign for sign in signs)

    for row, both in zip(rows, equality):
        reach(row, {1, -1} if both else {1})
    for atom, node in reversed(needed := expressions.needed(rows)):
        for argument, direction in zip((node.a, node.b), shapes.directions[atom]):
            reach(argument, {sign * direction for sign in effects[atom]} if direction else {1, -1})
    return {atom for atom, node in needed if node.operation == "max" and effects[atom] == {1}}


def epigraph(
    expressions: Expressions, rows: Sequence[Form], equality: Sequence[bool], shapes: Shapes
) -> Epigraph | None:
    """None if there is no such kink."""
    n, nodes = expressions.n, dict(expressions.needed(rows))
    kinked = any(node.operation == "max" for node in nodes.values())
    harmful = _harmful(expressions, rows, equality, shapes) if kinked else set()
    free = {atom for atom, node in nodes.items() if node.operation == "threshold"}
    own = (atom for atom, node in nodes.items() if node.operation == "max" and not free.isdisjoint(node.a))
    if free and not harmful.issuperset(own):
        raise NotAlgebraic("a sum of the largest entries can do good by being large")
    if not harmful:
        return None

    def arguments(atom: int) -> Iterator[Form]:
        """A maximum of maxima needs only one variable."""
        left = [nodes[atom].a, nodes[atom].b]
        while left:
            form = left.pop()
            if len(form) == 1 and form.get(inner := next(iter(form))) == 1 and inner in harmful:
                left += nodes[inner][1:]
            else:
                yield form

    wanted = set[int]().union(*rows)
    for atom, node in reversed(nodes.items()):
        if atom in wanted and atom not in free:
            wanted.update(*(arguments(atom) if atom in harmful else node[1:]))
    atoms = sorted((harmful | free) & wanted)
    made = Expressions(n + len(atoms), expressions.most_nodes, expressions.most_terms)
    place = {atom: i for i, atom in enumerate([*range(1 + n), *atoms])}

    def moved(form: Form) -> Form:
        return {place[atom]: coefficient for atom, coefficient in form.items()}

    for atom, node in nodes.items():
        if atom in wanted and atom not in place:
            (place[atom],) = made.node(node.operation, moved(node.a), moved(node.b))
    pairs = ((form, {atom: 1.0}) for atom in atoms if atom not in free for form in arguments(atom))
    above = [made.sum(map(moved, pair), [1, -1]) for pair in pairs]
    return Epigraph(made, [*map(moved, rows), *above], atoms)
