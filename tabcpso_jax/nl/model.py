"""From the segments of an `.nl` file to a `Problem`, whose functions are a graph of expressions."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..core.algebra import arrays
from ..core.algebra.expressions import Expressions, Form
from ..core.algebra.graph import Graph
from ..problem.bounds import NamedBounds
from ..problem.layout import Named, Spare, Values
from ..problem.problem import Problem
from ..problem.space import WIDEST
from . import operators
from .operators import MINUS, PLUS, Builder, constant
from .segments import NUMBER, VARIABLE, Header, NoValueFits, Segments

INEQ_TOL = Spare(1e-6)  # What the modelling languages expect.
COPIED = 32  # Terms of a defined variable, up to which they are copied to wherever it is used.
MOST_NODES, MOST_TERMS = 1_000_000, 20_000_000  # Our own choices, which keep a model to about 2 GB.


@dataclass(frozen=True, eq=False)
class Written:
    """A model's `fun`, with the expressions that the opening would otherwise have to get from its trace."""

    expressions: Expressions
    rows: list[Form]  # the objectives, the inequalities and the equalities
    graph: Graph
    names: tuple[tuple[str, ...], tuple[str, ...]]  # of the last two
    objectives: tuple[str, ...]  # their names, if there are several

    def __call__(self, x: Any) -> Values:
        """At one point; or in NumPy, at one a row."""
        with np.errstate(all="ignore"):
            y = self.graph.values(x.T).T if isinstance(x, np.ndarray) else arrays.values(self.graph, x)
        k = len(self.objectives) or 1
        fun, end = Named(self.objectives, y[..., :k]) if self.objectives else y[..., 0], k + len(self.names[0])
        return Values(fun, Named(self.names[0], y[..., k:end]), Named(self.names[1], y[..., end:]))


class Model(NamedTuple):
    """Each of the problem's constraints is a side of one of the file's."""

    problem: Problem
    constraint: np.ndarray  # its index in the file
    sign: np.ndarray  # 1 for the body less its upper limit, and -1 for the lower limit less the body


def _form(builder: Builder, found: Segments, tree: slice, variables: dict[int, Form]) -> Form:
    """From the last entry to the first, so that each operator finds its arguments on a stack."""
    stack: list[tuple[Form, bool]] = []  # With whether it is a sum that nothing else holds, which may be added to.
    for code, value in zip(found.codes[tree][::-1], found.values[tree][::-1]):
        if code in (NUMBER, VARIABLE):
            stack.append((constant(value) if code == NUMBER else variables[int(value)], False))
            continue
        given, adds = [stack.pop() for _ in range(int(value))], code in (PLUS, MINUS) and not builder.as_written
        if adds and code == PLUS and len(given[0][0]) < len(given[1][0]):
            given.reverse()
        if adds and given[0][1]:  # So a long chain of additions takes time in proportion.
            stack.append((builder.extended(given[0][0], given[1][0], 1.0 if code == PLUS else -1.0), True))
        else:
            stack.append((builder.rounded(operators.RULES[code][1](builder, *(form for form, _ in given))), adds))
    return stack[0][0]


def _bodies(header: Header, found: Segments, expressions: Expressions) -> dict[tuple[str, int], Form]:
    """Of the constraints and the objectives."""
    as_written = not operators.JUMPS.keys().isdisjoint(found.codes)
    builder, variables = Builder(expressions, as_written), {i: {1 + i: 1.0} for i in range(header.n_var)}
    bodies = {}
    for key, tree in found.trees.items():
        terms = [term for term in found.linear.get(key, ()) if term[1]]
        forms = [*(variables[index] for index, _ in terms), _form(builder, found, tree, variables)]
        bodies[key] = expressions.sum(forms, [*(weight for _, weight in terms), 1.0])
        if key[0] == "V":
            form = builder.rounded(bodies.pop(key))
            variables[key[1]] = form if len(form) <= COPIED else expressions.node("rounded", form)
    return bodies


def _integers(header: Header, found: Segments) -> tuple[np.ndarray, slice]:
    """The mask of the whole variables, and which of them are binary. Each kind of variable has its whole ones last.

    AMPL and Pyomo count to the end of the variables that are nonlinear in the constraints alone, and in the objectives
    alone. JuMP counts each kind as if it came first, which shows in a nonlinear variable beyond both counts.
    """
    n, (constraints, objectives, both), (binary, general, *nonlinear) = header.n_var, header.nonlinear, header.discrete
    codes, values = np.frombuffer(found.codes, np.int8), np.frombuffer(found.values)
    read = np.where((codes == VARIABLE) & (values < n), values, -1)
    if read.max(initial=-1) >= max(constraints, objectives) and min(constraints, objectives) > both:
        end = constraints + objectives - both
        first = any(both in read[tree] for key, tree in found.trees.items() if key[0] == "O")
        constraints, objectives = (end, objectives) if first else (constraints, end)
    integer = np.zeros(n, bool)
    for end, count in zip((both, constraints, objectives, n), (*nonlinear, binary + general)):
        integer[max(end - count, 0) : end] = True
    if integer.sum() != sum(header.discrete):
        raise ValueError("the header's counts of whole variables cannot be true")
    return integer, slice(n - general - binary, n - general)


def _box(header: Header, found: Segments, names: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """(2, n), and the mask of the whole variables."""
    given, (integer, binary) = found.limits["b"].T, _integers(header, found)
    low, high = np.where(given * [[-1], [1]] > WIDEST, [[-np.inf], [np.inf]], given)
    low[binary], high[binary] = np.maximum(low[binary], 0), np.minimum(high[binary], 1)
    low, high = box = np.where(integer, [np.ceil(low), np.floor(high)], [low, high])
    for i in np.flatnonzero((low > high) | (low == np.inf) | (high == -np.inf))[:1]:
        raise NoValueFits(f"no value of {names[i]} is within its bounds, {given[0, i]:g} and {given[1, i]:g}")
    return box, integer


@np.errstate(all="ignore")
def made(
    header: Header, found: Segments, objectives: dict[int, str], variables: list[str], constraints: list[str]
) -> Model:
    """The model with these of the objectives, which may be none, and with these names."""
    box, integer = _box(header, found, variables)
    expressions = Expressions(header.n_var, MOST_NODES, MOST_TERMS)
    bodies, (low, high) = _bodies(header, found, expressions), found.limits.get("r", np.zeros((0, 2))).T
    equal, sides = low == high, np.stack([low > -np.inf, high < np.inf], axis=1)
    index, upper = np.nonzero(sides & ~equal[:, None])
    ranged = sides[:, 0] & sides[:, 1]
    inequalities = tuple(constraints[i] + (".lower", ".upper")[side] * int(ranged[i]) for i, side in zip(index, upper))
    names = inequalities, tuple(constraints[i] for i in np.flatnonzero(equal))
    index, sign = np.r_[index, np.flatnonzero(equal)], np.r_[2.0 * upper - 1, np.ones(equal.sum())]
    rows, senses = [bodies["O", i] for i in objectives] or [{}], [bool(found.maximize[i]) for i in objectives]
    for i, own, limit in zip(index.tolist(), sign.tolist(), np.where(sign > 0, high[index], low[index]).tolist()):
        rows.append(expressions.sum((bodies["C", i], constant(limit)), (own, -own)))
    start = np.zeros(header.n_var)
    start[list(found.start)] = np.nan_to_num(list(found.start.values()), posinf=0.0, neginf=0.0)
    problem = Problem(
        Written(expressions, rows, Graph(expressions, rows), names, tuple(objectives.values()) * (len(senses) > 1)),
        NamedBounds(box[0], box[1], variables),
        ineq_tol=INEQ_TOL,
        x0=np.clip(np.where(integer, np.round(start), start), *box) if found.start else None,
        maximize=senses if len(senses) > 1 else any(senses),
        integrality=integer,
    )
    return Model(problem, index, sign)
