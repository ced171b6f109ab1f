"""Sorted affine forms, as differences between the sums of the largest few.

    sum of the k largest w_i  =  k t + sum_i max(w_i - t, 0),   for t between the k-th largest and the next

No other t gives less (Rockafellar and Uryasev, 2000), so an `epigraph` can make t a variable. A model reads few of
these sums, as a mean of the worst cases reads one. It is written out twice: to see which, and then with those.
"""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Collection, Sequence

from .expressions import ONE, Expressions, Form, NotAlgebraic

MOST_SUMS = 8  # Our own choice. Each takes a variable and two inequalities for each entry.


class Sorter:
    """It writes the sums that are `wanted`, each known by the number of its sort and by k. Others get a stand-in."""

    def __init__(self, expressions: Expressions, wanted: Collection[tuple[int, int]] = ()) -> None:
        self._expressions, self._wanted, self._sorts = expressions, wanted, 0
        self._stand_ins: dict[int, tuple[int, int]] = {}

    def _largest(self, forms: Sequence[Form], k: int) -> Form:
        own = self._expressions
        if k in (0, len(forms)):
            return own.sum(forms, [1.0] * k)
        if (self._sorts, k) not in self._wanted:
            (atom,) = stand_in = own.node("stand-in", {ONE: self._sorts}, {ONE: k})
            self._stand_ins[atom] = self._sorts, k
            return stand_in
        entries = Counter(atom for form in forms for atom in own.node("rounded", form))
        t = own.node("threshold", dict(entries), {ONE: k})
        beyond = [own.maximum(own.sum((form, t), (1.0, -1.0)), {}) for form in forms]
        return own.sum([t, *beyond], [float(k), *[1.0] * len(forms)])

    def __call__(self, forms: Sequence[Form]) -> list[Form]:
        """In rising order."""
        if max((max(form, default=ONE) for form in forms), default=ONE) > self._expressions.n:
            raise NotAlgebraic("it sorts values that are not linear")
        self._sorts += 1
        sums = [self._largest(forms, k) for k in range(len(forms), -1, -1)]
        return [self._expressions.sum(pair, (1.0, -1.0)) for pair in itertools.pairwise(sums)]

    def lacking(self, rows: Sequence[Form]) -> set[tuple[int, int]]:
        """The sums whose stand-ins these rows read."""
        needed = self._expressions.needed(rows) if self._stand_ins else []
        if len(found := {self._stand_ins[atom] for atom, _ in needed if atom in self._stand_ins}) > MOST_SUMS:
            raise NotAlgebraic("it reads too many places of a sorted array")
        return found
