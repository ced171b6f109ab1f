"""A model written out as expressions: its values, its slopes, and what its form is said to prove."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from tabcpso_jax._compat import expansion, jaxprs
from tabcpso_jax.core.algebra.convexity import Shapes
from tabcpso_jax.core.algebra.epigraph import epigraph
from tabcpso_jax.core.algebra.expressions import Expressions, NotAlgebraic
from tabcpso_jax.core.algebra.graph import Graph
from tabcpso_jax.core.algebra.operations import FUNCTIONS
from tabcpso_jax.core.algebra.sorting import Sorter

MATRIX = np.arange(18.0).reshape(3, 6) % 5 - 2


@pytest.fixture(autouse=True)
def _as_the_opening_runs(x64):
    with np.errstate(all="ignore"):
        yield


def written(function, n=6, integer=False):
    closed, expressions = (
        jax.make_jaxpr(lambda x: jnp.ravel(function(x)))(np.ones(n)),
        Expressions(n, 50_000, 3_000_000),
    )
    return expressions, expansion.rows(
        jaxprs.opened(closed), closed.consts, expressions, FUNCTIONS, Sorter(expressions), np.full(n, integer)
    )


def moves(x):
    square = x.reshape(2, 3)
    parts = [
        square.T[::-1],
        jnp.pad(square, ((1, 0), (0, 2)), constant_values=3.0),
        jnp.tile(x[1::2], 2),
        jnp.stack(jnp.split(x, 3), 1),
        jnp.stack([*square]),
        square[np.array([1, 0, 1]), np.array([2, 2, -3])],
        square[:, np.array([2, 0])],
        jnp.take_along_axis(square, np.array([[2], [0]]), 1),
        x.at[np.array([1, 1, 4])].add(x[:3] ** 2),
        square.at[1].set(x[:3] * 2).at[:, 0].add(1),
        jax.lax.dynamic_update_slice(x, jax.lax.dynamic_slice(x, (4,), (2,)), (1,)),
        jnp.where(np.arange(6) % 2 == 0, x, 7.0),
        jnp.roll(x, 2) + jnp.diff(x, prepend=0) + jnp.arange(6),
        jnp.triu(jnp.outer(x, x)),
    ]
    return jnp.concatenate([part.ravel() for part in parts])


def arithmetic(x):
    square = x.reshape(2, 3)
    functions = "exp expm1 log log1p sin cos tan arcsin arccos arctan sinh cosh tanh sqrt square".split()
    parts = [
        *(getattr(jnp, name)(x[:2] * x[2]) for name in functions),
        *(reduce(square, axis=1) for reduce in (jnp.sum, jnp.prod, jnp.max, jnp.min, jnp.mean, jnp.cumsum)),
        MATRIX @ x + x @ MATRIX.T,
        square @ square.T,
        jnp.einsum("bi,bi->b", square, square**3),
        x[0] / x + 2.0**x + x**1.5 + x ** x[1] + x**-2 + jax.lax.logistic(x),
        jnp.abs(x - 0.5) + jnp.clip(x, 0.3, 0.6) + jnp.linalg.norm(x),
    ]
    return jnp.concatenate([part.ravel() for part in parts])


@pytest.mark.parametrize("function", [moves, arithmetic])
def test_values_and_slopes_are_those_of_jax(function):
    graph, points = Graph(*written(function)), np.random.default_rng(0).uniform(0.1, 0.9, (6, 4))
    y, slopes = jax.jit(lambda x: (jax.vmap(function, 1, 1)(x), jax.jacfwd(function)(x[:, 0])))(points)
    np.testing.assert_allclose(graph.values(points), y, rtol=1e-12, atol=1e-14)
    np.testing.assert_allclose(graph.values(points[:, 1]), y[:, 1], rtol=1e-12, atol=1e-14)
    np.testing.assert_allclose(graph.jacobian(points[:, 0]), slopes, rtol=1e-11, atol=1e-13)


@pytest.mark.parametrize(
    "function",
    [
        jnp.argsort,
        jnp.floor,
        jax.lax.stop_gradient,
        lambda x: jnp.where(x > 0, x, 0),
        lambda x: x.astype(int) * 1.0,
        lambda x: x.astype(np.float32).astype(float),
        lambda x: x.at[np.array([9])].get(mode="fill", fill_value=0),
        lambda x: x.at[np.array([1, 2])].apply(jnp.sin),
    ],
)
def test_what_has_no_rule_is_not_guessed_at(function):
    assert written(function)[1] is None


def test_whole_numbers_are_followed_but_their_division_is_not():
    assert written(lambda x: 1.5 * x.astype(int), 1, True)[1] == [{1: 1.5}]
    assert written(lambda x: 1.5 * (x / 2).astype(int), 1, True)[1] is None
    assert written(lambda x: 1.5 * jax.lax.div(x.astype(int), 2), 1, True)[1] is None


def shape_of(function, low, high):
    expressions, rows = written(function, 2)
    return Shapes(expressions, rows, np.full(2, low), np.full(2, high)).of(rows[0])


@pytest.mark.parametrize(
    ("function", "low", "high", "convex"),
    [
        (lambda x: x[0] ** 2 + x[1] ** 2 + x[0] * x[1], -1, 1, True),
        (lambda x: (x[0] - x[1]) * (x[0] - x[1] + 1), -np.inf, np.inf, True),
        (lambda x: jnp.linalg.norm(x - 1) + jnp.abs(x).max() ** 2, -3, 3, True),
        (lambda x: jnp.exp(x @ x) - jnp.log(x[0]) - jnp.sqrt(x[1]) + 1 / x[0] + x[1] ** 3, 0, 3, True),
        (lambda x: -(x[0] ** 3) - 1 / x[1], -3, -1, True),
        (lambda x: x[0] ** 2 + x[1] ** 2 + 2.000001 * x[0] * x[1], -1, 1, False),
        (lambda x: 1e12 * x[0] ** 2 - 1e-12 * x[1] ** 2, -1, 1, False),
        (lambda x: 1e12 * x[0] ** 2 + 1e-12 * x[0] * x[1], -1, 1, False),
        (lambda x: x[0] ** 3, -1e-9, 1, False),
        (lambda x: 1 / x[0], -1e-9, 1, False),
        (lambda x: x[0] ** -2, -1, 1, False),
        (lambda x: (x[0] ** 2 - 1) ** 2, -2, 2, False),
        (lambda x: jnp.abs(x[0] ** 2 - 1), -2, 2, False),
        (lambda x: jnp.sqrt(x[0] ** 2 - 1), -2, 2, False),
        (lambda x: jnp.sqrt(x[0] ** 2 + x[1]), 0, 2, False),
        (lambda x: jnp.minimum(x[0] ** 2, x[1] ** 2), -2, 2, False),
        (lambda x: jnp.exp(-(x[0] ** 2)), -2, 2, False),
    ],
)
def test_models_that_are_convex_and_models_that_only_look_it(function, low, high, convex):
    assert shape_of(function, low, high).convex == convex


def random_form(expressions, rng, depth):
    if not depth:
        return {atom: float(rng.choice([-2, -1, 0.5, 1])) for atom in {int(rng.integers(1, 3)), int(rng.integers(3))}}
    a, b = (random_form(expressions, rng, int(rng.integers(depth))) for _ in range(2))
    return [
        lambda: expressions.sum([a, b], rng.choice([-1.0, 1.0, 2.0], 2)),
        lambda: expressions.product(a, b),
        lambda: expressions.maximum(a, b),
        lambda: expressions.minimum(a, b),
        lambda: expressions.power(a, {0: float(rng.choice([-3, -2, -1, -0.5, 0.5, 1.5, 2, 2, 3, 4]))}),
        lambda: expressions.function(str(rng.choice(["exp", "log", *FUNCTIONS])), a),
    ][rng.integers(6)]()


def test_no_random_expression_breaks_the_range_or_the_bend_that_it_is_given():
    rng, bent = np.random.default_rng(0), 0
    for _ in range(1500):
        expressions, (lower, upper) = (
            Expressions(2, 100, 1000),
            np.sort(rng.choice([-2, -0.5, 0, 0.3, 3], (2, 2)), axis=0),
        )
        rows = [random_form(expressions, rng, 4)]
        shape, ends = Shapes(expressions, rows, lower, upper).of(rows[0]), rng.uniform(lower, upper, (2, 60, 2))
        try:
            graph = Graph(expressions, rows)
        except NotAlgebraic:  # A constant has come out as NaN.
            continue
        first, second, middle = (graph.values(x.T)[0] for x in (*ends, ends.mean(axis=0)))
        slight, chord = 1e-9 * (1 + np.abs(first) + np.abs(second)), (first + second) / 2
        assert not np.any(((first < shape.low - slight) | (first > shape.high + slight)) & np.isfinite(first))
        sound = np.isfinite(chord + middle)
        assert not (shape.convex and np.any((middle > chord + slight) & sound))
        assert not (shape.concave and np.any((middle < chord - slight) & sound))
        bent += shape.convex != shape.concave
    assert bent > 300


@pytest.mark.parametrize(
    ("function", "equality", "added"),
    [
        (lambda x: jnp.abs(x).sum(), False, (6, 12)),
        (lambda x: -5 - x.min(), False, (1, 6)),
        (lambda x: jnp.abs(x).max() ** 2, False, (1, 12)),
        (lambda x: -jnp.abs(x).sum(), False, None),
        (lambda x: (x.max() - 0.5) ** 2, False, None),
        (lambda x: x.max(), True, None),
    ],
)
def test_only_a_kink_that_does_harm_becomes_a_variable(function, equality, added):
    expressions, rows = written(function)
    found = epigraph(expressions, rows, [equality], Shapes(expressions, rows, -np.ones(6), np.ones(6)))
    assert (found and (len(found.atoms), len(found.rows) - 1)) == added
