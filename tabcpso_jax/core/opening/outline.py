"""What the opening's moves are told of a model: its smooth form, its linear rows, and what is convex."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from ..algebra.convexity import Shapes
from ..algebra.epigraph import epigraph
from ..algebra.expressions import Expressions, Form, NotAlgebraic
from ..algebra.graph import Graph
from ..algebra.hessian import Hessian
from ..algebra.terms import Terms, terms_of
from ..task import Task, random_points, unscaled
from . import descent, interior_point, linear, newton
from .linear import Rows
from .model import Meter, Model, SecondOrder

# Our own choices. SLSQP is used where an iteration is expected to take up to so many seconds;
SLOWEST, QUICK = 0.02, 2e-4  # and past the second, the interior-point method is too.
COVERED = 100  # Variables.
MOST_DENSE = 0.5  # An interior-point iteration that is slower than the first must take under this share of SLSQP's.


@dataclass(frozen=True, eq=False)
class Algebra:
    """Of a smooth model that could be written out."""

    matrix: sparse.csr_array  # (1 + m, n) of its linear parts
    constants: np.ndarray  # (1 + m,)
    terms_fn: Callable[[], Terms]  # gives its other parts
    rows: Rows  # its linear constraints
    linear: np.ndarray  # (1 + m,) bool
    pattern: sparse.csr_array  # (1 + m, n)
    convex: bool  # with its integers relaxed
    floor: float  # of the objective, by interval arithmetic

    @cached_property
    def terms(self) -> Terms:
        """Only outer approximation needs them."""
        return self.terms_fn()


@dataclass(frozen=True, eq=False)
class Outline:
    """The `smooth` model has the variables and the rows of the user's, and then any of an `epigraph`."""

    task: Task  # whose box is where starts are drawn
    model: Model
    smooth: Model
    box: np.ndarray  # (2, n) of the smooth model, as its linear rows narrow it
    algebra: Algebra | None = None
    kinks_fn: Callable[[np.ndarray], np.ndarray] | None = None  # the further variables, at a point of the user's
    system: newton.System | None = None  # of the smooth model, for the interior-point method

    def metered(self, meter: Meter) -> Outline:
        """The same for one turn."""
        return replace(self, model=replace(self.model, meter=meter), smooth=replace(self.smooth, meter=meter))

    def lifted(self, x: np.ndarray) -> np.ndarray:
        """A point of the user's model as one of the smooth model."""
        return x if self.kinks_fn is None else self.smooth.inside(np.r_[x, np.nan_to_num(self.kinks_fn(x))])

    def drawn(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """(n, count) random points of the user's model."""
        z, model = random_points(self.task, rng, count), self.model
        return model.inside(np.where(model.log, np.exp(z), z) if model.log.any() else z).T

    @property
    def widths(self) -> np.ndarray:
        """As `descent.descended` takes them."""
        wide = self.task.unscaled is not None and self.task.unscaled.decades > 0
        own = np.where(wide | (self.task.upper <= self.task.lower), np.inf, self.task.upper - self.task.lower)
        return np.r_[own, np.full(self.smooth.lower.size - own.size, np.inf)]

    @property
    def form(self) -> Algebra:
        """`algebra`, of a model that has one."""
        assert self.algebra is not None
        return self.algebra

    @property
    def linear(self) -> bool:
        """Whether the smooth model is."""
        return self.algebra is not None and bool(self.algebra.linear.all())

    @property
    def convex(self) -> bool:
        """Whether the smooth model is, with its integers relaxed."""
        return self.algebra is not None and self.algebra.convex

    @property
    def descends(self) -> bool:
        """Whether it gets local searches."""
        return self.system is not None or self.suits_slsqp

    @property
    def suits_slsqp(self) -> bool:
        """Whether the smooth model is small enough for it."""
        return _slsqp_seconds(self.smooth) <= SLOWEST

    @property
    def large(self) -> bool:
        """Whether it is not, and has too many variables of its own for random starts to cover its box."""
        return not self.suits_slsqp and self.task.n > COVERED


def suits_slsqp(variables: int, rows: int) -> bool:
    """Whether a model of this size is small enough for it."""
    return descent.iteration_seconds(variables, rows) <= SLOWEST


def _slsqp_seconds(model: Model) -> float:
    return descent.iteration_seconds(int(np.sum(model.upper > model.lower)), model.c_lower.size)


def _with_newton(outline: Outline, second_fn: Callable[[], SecondOrder | None]) -> Outline:
    """The same with the interior-point method, if that could be the better solver."""
    dense = _slsqp_seconds(model := outline.smooth)
    if dense <= QUICK or not newton.AVAILABLE or not model.free.any() or (second := second_fn()) is None:
        return outline
    (rows, columns), model = second.jacobian_places, replace(model, second_order=second)
    jacobian = rows[rows > 0] - 1, columns[rows > 0]
    system = newton.System(model.lower.size, model.c_lower.size, second.hessian_places, jacobian)
    worth = interior_point.iteration_seconds(model, system) < max(MOST_DENSE * dense, SLOWEST)
    return replace(outline, smooth=model, system=system) if worth else outline


def _hessian(graph: Graph) -> Hessian | None:
    with contextlib.suppress(NotAlgebraic):
        return Hessian(graph)
    return None


def _within(task: Task, model: Model, box: np.ndarray) -> Task:
    """The task whose starts keep to a flat box."""
    low, high = np.clip(np.where(model.log, np.log(box[:, : task.n]), box[:, : task.n]), task.lower, task.upper)
    missing = np.isinf(box[:, : task.n]).any(axis=0) & ~model.log
    return task._replace(lower=low, upper=high, unscaled=unscaled(low, high, missing, np.clip(task.x0, low, high)))


def of_functions(task: Task, model: Model) -> Outline:
    """Of a model that can only be called."""
    return _with_newton(Outline(task, model, model, model.box), lambda: model.second_order)


def of_expressions(task: Task, model: Model, expressions: Expressions, rows: list[Form]) -> Outline:
    """Of a model whose functions are the `Graph` of these rows."""
    shapes, smooth, kinks_fn = Shapes(expressions, rows, model.lower, model.upper), model, None
    floor = shapes.of(rows[0]).low
    if (found := epigraph(expressions, rows, [False, *(model.c_lower > -np.inf)], shapes)) is not None:
        ranges, added = np.array([shapes.atoms[atom][:2] for atom in found.atoms]), len(found.rows) - len(rows)
        no, zeros, graph = np.zeros(len(ranges), bool), np.zeros(added), Graph(found.expressions, found.rows)
        further = {"lower": ranges[:, 0], "upper": ranges[:, 1], "integer": no, "log": no}
        further |= {"c_lower": zeros - np.inf, "c_upper": zeros, "relative": zeros, "spare": zeros}
        larger = replace(
            model, functions=graph, **{name: np.r_[getattr(model, name), own] for name, own in further.items()}
        )
        if graph.linear.all() or newton.AVAILABLE or _slsqp_seconds(larger) <= SLOWEST:
            smooth, kinks_fn = larger, Graph(expressions, [{atom: 1.0} for atom in found.atoms]).values
            expressions, rows = found[:2]
            shapes = Shapes(expressions, rows, larger.lower, larger.upper)
    assert isinstance(smooth.functions, Graph)
    graph = smooth.functions
    (matrix, constants), own = graph.affine, np.flatnonzero(graph.linear[1:])
    limits = Rows(matrix[1 + own], *(side[own] - constants[1 + own] for side in (smooth.c_lower, smooth.c_upper)))
    equality = [False, *(smooth.c_lower > -np.inf)]
    convex = all(flat or (not both and shapes.of(row).convex) for row, flat, both in zip(rows, graph.linear, equality))
    box = linear.implied(limits, smooth.box, smooth.integer)
    terms_fn = partial(terms_of, expressions, rows, equality, shapes)
    algebra = Algebra(matrix, constants, terms_fn, limits, graph.linear, graph.pattern, convex, floor)
    outline = Outline(_within(task, model, box), model, smooth, box, algebra, kinks_fn)
    return outline if outline.linear and not outline.suits_slsqp else _with_newton(outline, partial(_hessian, graph))
