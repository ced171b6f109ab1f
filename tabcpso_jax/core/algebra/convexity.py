"""What the form of some expressions proves, in a box: each one's range, and whether it is convex.

The rules are those of disciplined convex programming (Grant, Boyd and Ye, 2006), with signs from interval arithmetic,
and with two more: a quadratic is judged by its eigenvalues, and the root of a sum of squares is a norm. A point at
which a function gives NaN has failed, so it need be convex only where it is defined. When in doubt nothing is proved.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .expressions import ONE, Expressions, Form, Node, number
from .operations import FUNCTIONS, OPERATIONS

ROUNDING = 8 * float(np.finfo(float).eps)  # By which each range is widened, of the size of its terms.
LARGEST_QUADRATIC, LARGEST_FACTORS = 1_000, 4_000_000  # Variables, and those times the products, with eigenvalues.


class Shape(NamedTuple):
    """Of an expression. One that is convex and concave is affine."""

    low: float = -math.inf
    high: float = math.inf
    convex: bool = False
    concave: bool = False

    @property
    def sign(self) -> int:
        """1 if it is never negative, -1 if it is never positive, and else 0."""
        return 1 if self.low >= 0 else -1 if self.high <= 0 else 0


def _widened(low: float, high: float) -> tuple[float, float]:
    low, high = float(low - ROUNDING * abs(low)), float(high + ROUNDING * abs(high))
    return -math.inf if math.isnan(low) else low, math.inf if math.isnan(high) else high


def _power(base: Shape, degree: float) -> tuple[int, int, tuple[float, float]]:
    """The direction, the bend and the range of a fixed power, over the range of its `base`."""
    whole, parity = degree.is_integer(), -1 if degree % 2 else 1
    direction, bend = 1 if degree > 0 else -1, -1 if 0 < degree < 1 else 1
    if not whole or base.low >= 0:
        ends = np.power([max(base.low, 0.0) + 0.0, max(base.high, 0.0)], degree)
        return direction, bend, (ends.min(), ends.max())
    ends = np.power([base.low, base.high], degree)
    if base.high < 0 or (base.high == 0 and degree > 0):
        return -parity * direction, parity, (ends.min(), ends.max())
    if degree < 0:  # There is a pole in the range.
        return 0, 0, (0.0 if parity > 0 else -math.inf, math.inf)
    return (0, 1, (0.0, ends.max())) if parity > 0 else (1, 0, (ends[0], ends[1]))


class Shapes:
    """Those of the nodes that some rows read. The caller has told NumPy to pass over NaN and overflow."""

    def __init__(self, expressions: Expressions, rows: Sequence[Form], lower: np.ndarray, upper: np.ndarray) -> None:
        self._n, self._nodes = expressions.n, dict(expressions.needed(rows))
        ends = zip([1.0, *lower.tolist()], [1.0, *upper.tolist()])
        self.atoms = {atom: Shape(*pair, True, True) for atom, pair in enumerate(ends)}
        self.directions: dict[int, tuple[int, int]] = {}  # Of each node in its arguments, as in a `Function`.
        for atom, node in self._nodes.items():
            self.atoms[atom], self.directions[atom] = self._of_node(node)

    def of(self, form: Form) -> Shape:
        """Of a form."""
        low = high = below = above = 0.0
        convex = concave = True
        for atom, coefficient in form.items():
            least, most, up, down = self.atoms[atom]
            least, most, up, down = (least, most, up, down) if coefficient > 0 else (most, least, down, up)
            if coefficient:
                low, below = low + coefficient * least, below + abs(coefficient * least)
                high, above = high + coefficient * most, above + abs(coefficient * most)
                convex, concave = convex and up, concave and down
        if not (convex or concave):
            convex, concave = self._as_quadratic(form)
        slack = ROUNDING * (len(form) - 1)
        return Shape(
            *_widened(low - slack * below if slack else low, high + slack * above if slack else high), convex, concave
        )

    def _factors(self, atom: int) -> tuple[Form, Form] | None:
        """The two affine forms of which an atom is the product, if it is one."""
        if (node := self._nodes.get(atom)) is None or max([ONE, *node.a, *node.b]) > self._n:
            return None
        square = node.operation == "power" and number(node.b) == 2
        return (node.a, node.a) if square else (node.a, node.b) if node.operation == "product" else None

    def _as_quadratic(self, form: Form) -> tuple[bool, bool]:
        """Whether a form is convex, and whether it is concave, with its products taken together."""
        products = {atom: factors for atom in form if (factors := self._factors(atom))}
        read = {atom for pair in products.values() for factor in pair for atom in factor} - {ONE}
        if not read or not read <= {atom for a, b in products.values() for atom in a.keys() & b.keys()}:
            return False, False  # A variable that is never squared makes a saddle.
        others = [(self.atoms[atom], weight) for atom, weight in form.items() if atom not in products]
        convex = all(shape.convex if weight > 0 else shape.concave for shape, weight in others)
        concave = all(shape.concave if weight > 0 else shape.convex for shape, weight in others)
        if not (convex or concave) or len(read) > min(LARGEST_QUADRATIC, LARGEST_FACTORS / len(products)):
            return False, False
        place, sides = {atom: i for i, atom in enumerate([*read, ONE])}, np.zeros((2, len(products), len(read) + 1))
        for row, (atom, pair) in enumerate(products.items()):
            for side, factor, weight in zip(sides, pair, (form[atom], 1.0)):
                side[row, [place[each] for each in factor]] = [weight * each for each in factor.values()]
        matrix = sides[0, :, :-1].T @ sides[1, :, :-1]
        matrix = matrix + matrix.T
        used = matrix.any(axis=0)
        # With a unit diagonal, what rounding allows does not depend on the variables' units.
        roots = np.sqrt(np.abs(np.diag(matrix)[used]))
        if not used.any() or not np.isfinite(matrix := matrix[used][:, used] / roots / roots[:, None]).all():
            return False, False
        eigenvalues = np.linalg.eigvalsh(matrix)
        slight = ROUNDING * np.abs(eigenvalues).max()
        return convex and eigenvalues[0] >= -slight, concave and eigenvalues[-1] <= slight

    def _is_sum_of_squares(self, form: Form) -> bool:
        squares = (atom == ONE or ((pair := self._factors(atom)) and pair[0] is pair[1]) for atom in form)
        return min(form.values()) >= 0 and all(squares)

    def _of_node(self, node: Node) -> tuple[Shape, tuple[int, int]]:
        if node.operation == "threshold":
            lows, highs = zip(*(self.atoms[atom][:2] for atom in node.a))
            return Shape(min(lows), max(highs)), (0, 0)
        a, b = self.of(node.a), self.of(node.b)
        if node.operation == "rounded":
            return a, (1, 0)
        if node.operation == "max":
            absolute = node.a == {atom: -coefficient for atom, coefficient in node.b.items()}
            return Shape(max(a.low, b.low, 0.0 if absolute else a.low), max(a.high, b.high), a.convex and b.convex), (
                1,
                1,
            )
        if node.operation == "product":
            ends = [one * other if one and other else 0.0 for one in a[:2] for other in b[:2]]
            return Shape(*_widened(min(ends), max(ends))), (b.sign, a.sign)
        if node.operation in FUNCTIONS:
            direction, bend, (low, high) = FUNCTIONS[node.operation][2:]
            if direction:
                least, most = _widened(*OPERATIONS[node.operation].value_fn(np, np.array(a[:2]), 0.0)[::direction])
                low, high = max(low, least), min(high, most)
        elif node.operation != "power" or (degree := number(node.b)) is None:
            return Shape(), (0, 0)
        else:
            direction, bend, values = _power(a, degree)
            low, high = _widened(*values)
            if degree == 0.5 and self._is_sum_of_squares(node.a):
                return Shape(low, high, True), (1, 0)
            # Where the base bends and may leave the power's domain, what is left of the box can be in pieces.
            if not degree.is_integer() and a.low < 0 and not a.concave:
                bend = 0
        # Under a rising function the argument must bend as it does, and under a falling one the other way.
        fits = (a.convex and a.concave) or (direction != 0 and (a.convex if direction == bend else a.concave))
        return Shape(low, high, fits and bend > 0, fits and bend < 0), (direction, 0)
