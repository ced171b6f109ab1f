"""AMPL's operators, by their codes, as forms of `core.algebra`."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from ..core.algebra.expressions import ONE, Expressions, Form, number

PLUS, MINUS, SUM, PIECEWISE = 0, 1, 54, 64
WITH_TEXT = {61: "numberof", 65: "if-then-else"}
_FUNCTIONS = "tanh tan sqrt sinh sin log10 log exp cosh cos atanh atan2 atan asinh asin acosh acos".split()  # From 37.
_UNIT: Form = {ONE: 1.0}


def constant(value: float) -> Form:
    """Its form."""
    return {ONE: float(value)} if value else {}


class Builder:
    """Makes a form of each operator's arguments.

    Sums and constant factors are folded into the forms, which changes the rounding. An optimum often lies on the edge
    of a jump, where that would matter. So in a model with jumps, every operation is rounded `as_written`.
    """

    def __init__(self, expressions: Expressions, as_written: bool) -> None:
        self._own, self.as_written = expressions, as_written

    def rounded(self, form: Form) -> Form:
        """The result of an operator."""
        exact = len(form) < 2 and all(atom == ONE or abs(weight) == 1 for atom, weight in form.items())
        return form if exact or not self.as_written else self._own.node("rounded", form)

    def total(self, *forms: Form) -> Form:
        """A sum."""
        return self._own.sum(forms, itertools.repeat(1.0))

    def extended(self, total: Form, form: Form, weight: float) -> Form:
        """`total` itself, with a multiple of a form added to it."""
        self._own.expect(len(form))
        for atom, coefficient in form.items():
            total[atom] = total.get(atom, 0.0) + weight * coefficient
            if not total[atom]:
                del total[atom]
        return total

    def minus(self, a: Form, b: Form) -> Form:
        """A difference."""
        return self._own.sum((a, b), (1.0, -1.0))

    def negative(self, a: Form) -> Form:
        """With the other sign."""
        return self._own.scaled(a, -1.0)

    def times(self, a: Form, b: Form) -> Form:
        """A product."""
        return self._own.product(a, b)

    def over(self, a: Form, b: Form) -> Form:
        """A quotient."""
        if self.as_written or (divisor := number(b)) == 0:
            return self._own.function("quotient", a, b)
        if divisor is not None:
            self._own.expect(len(a))
            return {atom: weight / divisor for atom, weight in a.items()}
        return self._own.product(a, self._own.power(b, {ONE: -1.0}))

    def power(self, a: Form, b: Form) -> Form:
        """a to the b."""
        as_it_is = self.as_written and number(b) is None
        return self._own.node("power", a, b) if as_it_is else self._own.power(a, b)

    def function(self, *arguments: Form, name: str) -> Form:
        """One that has its own name."""
        if name == "sqrt":
            return self._own.power(arguments[0], {ONE: 0.5})
        return self._own.function(name, *arguments)

    def most(self, *forms: Form) -> Form:
        """The largest."""
        return self._own.in_pairs(self._own.maximum, forms)

    def least(self, *forms: Form) -> Form:
        """The smallest."""
        return self._own.in_pairs(self._own.minimum, forms)

    def absolute(self, a: Form) -> Form:
        """Its size."""
        return self.most(a, self.negative(a))

    def piecewise(self, *forms: Form) -> Form:
        """Slopes and breakpoints in turn, and then the argument. It is 0 at 0."""
        numbers: list[Any] = [*map(number, forms[:-1])]
        if None in numbers or np.any(np.diff(numbers[1::2]) < 0):
            raise ValueError("a piecewise-linear term needs constant slopes, and constant breakpoints in order")
        slopes, breaks = np.array(numbers[::2]), np.array(numbers[1::2])
        hinges = [self.most(self.minus(forms[-1], constant(at)), {}) for at in breaks]
        at_zero = np.diff(slopes) @ np.maximum(-breaks, 0)
        return self._own.sum([forms[-1], *hinges, _UNIT], np.r_[slopes[0], np.diff(slopes), -at_zero].tolist())

    def floor(self, a: Form) -> Form:
        """Rounded down."""
        return self._own.function("floor", a)

    def sign(self, a: Form) -> Form:
        """-1, 0 or 1."""
        return self._own.function("sign", a)

    def truncated(self, a: Form) -> Form:
        """Rounded towards 0."""
        return self.times(self.sign(a), self.floor(self.absolute(a)))

    def nearest(self, a: Form) -> Form:
        """Rounded, with halves to even, as AMPL's solver library does."""
        return self._own.function("rint", a)

    def to_places(self, a: Form, places: Form, whole_fn: Callable[[Form], Form]) -> Form:
        """With so many decimal places."""
        shift = self.power({ONE: 10.0}, self.truncated(places))
        return self.over(whole_fn(self.rounded(self.times(a, shift))), shift)

    def to_digits(self, a: Form, digits: Form) -> Form:
        """With so many significant digits."""
        first = self.floor(self.function(self.absolute(a), name="log10"))
        return self.where(a, self.to_places(a, self.minus(self.minus(digits, _UNIT), first), self.nearest), {})

    def true(self, a: Form) -> Form:
        """1 unless it is 0."""
        return self._own.power(self.sign(a), {ONE: 2.0})

    def false(self, a: Form) -> Form:
        """1 if it is 0."""
        return self.minus(_UNIT, self.true(a))

    def below(self, a: Form, b: Form) -> Form:
        """1 if a < b."""
        return self.most(self.sign(self.minus(b, a)), {})

    def equal(self, a: Form, b: Form) -> Form:
        """1 if a == b."""
        return self.false(self.minus(a, b))

    def where(self, condition: Form, then: Form, otherwise: Form) -> Form:
        """The branch that is not taken need have no value."""
        taken = (self.true(condition), then), (self.false(condition), otherwise)
        return self.total(*(self._own.function("gate", *each) for each in taken if each[1]))

    def every(self, *forms: Form) -> Form:
        """Logical and, which reads no further than it must."""
        return self._own.in_pairs(functools.partial(self._own.function, "gate"), [*map(self.true, forms)])

    def some(self, *forms: Form) -> Form:
        """Logical or."""
        return self.false(self.every(*map(self.false, forms)))

    def distinct(self, *forms: Form) -> Form:
        """1 if no two are equal."""
        self._own.expect(len(forms) ** 2)
        return self.every(_UNIT, *itertools.starmap(self.minus, itertools.combinations(forms, 2)))


Rule = tuple[int, Callable[..., Form]]  # How many arguments, or 0 if the file says; and a function of a `Builder` too.
_CONTINUOUS: dict[int, Rule] = {
    PLUS: (2, Builder.total),
    MINUS: (2, Builder.minus),
    2: (2, Builder.times),
    3: (2, Builder.over),
    6: (2, lambda own, a, b: own.most(own.minus(a, b), {})),
    11: (0, Builder.least),
    12: (0, Builder.most),
    15: (1, Builder.absolute),
    16: (1, Builder.negative),
    SUM: (0, Builder.total),
    PIECEWISE: (0, Builder.piecewise),
    77: (1, lambda own, a: own.times(a, a)),
    **dict.fromkeys((5, 76, 78), (2, Builder.power)),
    **{
        code: (1 + (name == "atan2"), functools.partial(Builder.function, name=name))
        for code, name in enumerate(_FUNCTIONS, 37)
    },
}
JUMPS: dict[int, Rule] = {
    4: (2, lambda own, a, b: own.minus(a, own.rounded(own.times(b, own.truncated(own.over(a, b)))))),
    13: (1, Builder.floor),
    14: (1, lambda own, a: own.negative(own.floor(own.negative(a)))),
    20: (2, Builder.some),
    21: (2, Builder.every),
    34: (1, Builder.false),
    55: (2, lambda own, a, b: own.truncated(own.over(a, b))),
    56: (2, Builder.to_digits),
    57: (2, lambda own, a, places: own.to_places(a, places, own.nearest)),
    58: (2, lambda own, a, places: own.to_places(a, places, own.truncated)),
    59: (0, lambda own, *forms: own.total(*map(own.true, forms))),
    60: (0, lambda own, a, *forms: own.total(*(own.equal(a, each) for each in forms))),
    70: (0, Builder.every),
    71: (0, Builder.some),
    73: (2, lambda own, a, b: own.equal(own.true(a), own.true(b))),
    74: (0, Builder.distinct),
    75: (0, lambda own, *forms: own.false(own.distinct(*forms))),
    **dict.fromkeys((35, 72), (3, Builder.where)),
    # The second code of each pair compares a number with a count: "not at most", "at least", "exactly" and so on.
    **dict.fromkeys((22, 68), (2, Builder.below)),
    **dict.fromkeys((23, 62), (2, lambda own, a, b: own.false(own.below(b, a)))),
    **dict.fromkeys((24, 66), (2, Builder.equal)),
    **dict.fromkeys((28, 63), (2, lambda own, a, b: own.false(own.below(a, b)))),
    **dict.fromkeys((29, 67), (2, lambda own, a, b: own.below(b, a))),
    **dict.fromkeys((30, 69), (2, lambda own, a, b: own.true(own.minus(a, b)))),
}
RULES = _CONTINUOUS | JUMPS
