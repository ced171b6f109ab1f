"""The parts of the search of integers, each against enumeration or a closed form."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog
from support import chosen, task

import tabcpso_jax as tabc
from tabcpso_jax.core.discrete import active_set, linear, presolve, propagation, quadratic, tabu, tree, visited
from tabcpso_jax.core.local import sparse
from tabcpso_jax.core.moves import linear_rows
from tabcpso_jax.core.random import Draw

pytestmark = pytest.mark.usefixtures("x64")
propagate, rounded = jax.jit(propagation.propagate), jax.jit(propagation.rounded)


def rows_of(matrix, limit, equal, lower, upper, integer):
    """For matrix @ x <= limit, with equality where `equal`."""
    own = task(lower, upper, np.where(equal, -1e-6, -np.inf), np.where(equal, 1e-6, 0), np.array(integer))
    row, column = np.indices((2 * len(matrix), len(lower)), np.int32).reshape(2, -1)
    slopes, offsets = np.tile(np.array(matrix, float), (2, 1)).ravel(), -np.array(limit, float)
    return own, propagation.rows_of(own, row, column, slopes, offsets, np.abs(offsets)), np.array([lower, upper], float)


def test_propagation_keeps_every_point_that_meets_the_rows():
    points, cut, ruled_out = np.array(list(itertools.product(range(-1, 3), repeat=5))), 0, 0
    for seed in range(150):
        rng = np.random.default_rng(seed)
        matrix, limit = rng.integers(-3, 4, (3, 5)) * (rng.random((3, 5)) < 0.6), rng.integers(-5, 3, 3)
        own, rows, box = rows_of(0.1 * matrix, 0.1 * limit, [False, False, True], [-1] * 5, [2] * 5, [True] * 5)

        def meets(x, matrix=matrix, limit=limit):
            return np.all(x @ matrix.T <= limit, axis=-1) & (x @ matrix[2] == limit[2])

        left, inside = propagate(rows, own.integer, box), points[meets(points)]
        assert np.all((left.box[0] <= inside) & (inside <= left.box[1])) and not (left.empty and len(inside)), seed
        found = rounded(rows, own.integer, box, rng.uniform(-1, 2, 5), rng.random(5), True)
        assert found.empty or (np.array_equal(*found.box) and meets(np.asarray(found.box[0]))), seed
        cut, ruled_out = cut + (not found.empty), ruled_out + bool(left.empty)
    assert cut > 40 and ruled_out > 20


def test_a_variable_without_bounds_gets_those_that_its_row_implies():
    own, rows, box = rows_of([[1, -2, -3]], [0.5], [True], [-1e18, 0, 0], [1e18, 1, 4], [False, True, True])
    np.testing.assert_allclose(propagate(rows, own.integer, box).box[:, 0], [0.5, 14.5], rtol=1e-12)


def test_turning_one_on_turns_another_off_with_what_it_switches():
    matrix = np.block([[np.eye(3), -5 * np.eye(3)], [np.zeros(3), np.ones(3)]])
    own, rows, box = rows_of(matrix, [0, 0, 0, 1], [False] * 3 + [True], [0] * 6, [9] * 3 + [1] * 3, np.arange(6) > 2)
    base, target = np.array([4.0, 0, 0, 1, 0, 0]), np.array([4.0, 0, 0, 1, 0, 1])
    found = rounded(rows, own.integer, box, target, propagation.order(box, base, target, np.full(6, 0.5)), True)
    reduced = presolve.reduced(own, rows, box, found.box)
    np.testing.assert_allclose(reduced.box, [[0, 0, 0, 0, 0, 1], [0, 0, 5.1, 0, 0, 1]], rtol=1e-12)
    assert reduced.lifted.tolist() == [True, True, False, True]


def test_a_programme_goes_on_from_the_basis_of_wider_limits():
    solve, outcomes = jax.jit(active_set.solve), set()
    for seed in range(40):
        rng = np.random.default_rng(seed)
        rows = rng.normal(size=(14, 6))
        rows[-1] = rows[0]
        rows /= np.linalg.norm(rows, axis=1, keepdims=True)
        programme = active_set.Programme(10 ** rng.uniform(0, 3) * rng.normal(size=6), rows, np.full(14, 1e-9))
        low, high, basis = -rng.random(14), rng.random(14), active_set.unconstrained(programme)
        for row in rng.permutation(14)[:7]:
            low[row] = rng.uniform(low[row], high[row])
            high[row] = low[row] if rng.random() < 0.3 else high[row]
            basis, values, objective, _ = solve(programme, basis, low, high, np.inf, 1000)
            # The optimum of a convex programme is also that of its tangent plane.
            slope = programme.gradient + np.nan_to_num(basis.z, posinf=0, neginf=0) * (objective < np.inf)
            plane = linprog(slope, np.r_[rows, -rows], np.r_[high, -low], bounds=(None, None))
            outcomes.add(plane.success)
            assert plane.success == (objective < np.inf), seed
            if not plane.success:
                break
            assert np.all((low - 1e-8 <= values) & (values <= high + 1e-8)), seed
            assert slope @ basis.z == pytest.approx(plane.fun, rel=1e-6, abs=1e-6), seed
    assert outcomes == {True, False}


N = 18
CHOICES = np.array([[i in chosen for i in range(N)] for chosen in itertools.combinations(range(N), 5)], float)


def selection(x, bends, slopes, sizes):
    return tabc.Values(0.5 * x @ bends @ x + slopes @ x, (sizes * x).sum() - 2, x.sum() - 5)


def selection_case(seed, convex):
    """The data, and each feasible choice's value."""
    rng = np.random.default_rng(seed)
    half = rng.normal(size=(N, N))
    data = half @ half.T if convex else half + half.T, 5 * rng.normal(size=N), rng.random(N)
    values = 0.5 * np.sum(CHOICES @ data[0] * CHOICES, axis=1) + CHOICES @ data[1]
    return data, np.sort(values[CHOICES @ data[2] <= 2])


@functools.cache
def selection_task():
    return chosen(tabc.Problem(selection, [(0, 1)] * N, integrality=True, args=selection_case(0, True)[0]))[0].task


def expansion(own, data, x):
    def values(x):
        return jnp.stack(selection(x, *data))

    return quadratic.Expansion(x, values(x), sparse.derivatives(own.pattern, values, jnp.zeros(2), None, x))


def test_a_tree_that_is_exhausted_has_the_best_choice_and_then_the_next():
    @jax.jit
    def search(own, data, uniforms, known):
        at, box = expansion(own, data, uniforms[0]), jnp.stack([own.lower, own.upper])
        rows = linear.rows(linear.read(linear.start(own), own, at), own)
        request = tree.Request(box, jnp.inf, uniforms, known, jnp.full(2, 1e6))
        model = quadratic.whitened(own, at, box, own.width, jnp.array(1e-9), True)
        return tree.search(model, rows, own, request, jnp.full((2, N), jnp.nan), True)

    own = selection_task()
    for seed in range(12):
        (data, values), known = selection_case(seed, True), visited.none()
        for value in values[:2]:
            answer = search(own, data, np.random.default_rng(seed).random((2, N)), known)
            assert answer.exhausted and selection(answer.x, *data).fun == pytest.approx(value, rel=1e-12), seed
            assert answer.f == pytest.approx(value, abs=1e-4)
            known = visited.added(known, own, answer.x)


def test_tabu_search_finds_the_best_choice_where_the_objective_is_not_convex():
    @jax.jit
    def search(own, data, uniforms):
        at, box = expansion(own, data, jnp.zeros(N)), jnp.stack([own.lower, own.upper])
        return tabu.search(own, at, box, visited.none(), Draw(*uniforms), 4000)

    for seed in range(12):
        data, values = selection_case(seed, False)
        x, f = search(selection_task(), data, np.random.default_rng(seed).random((3, N)))
        assert f == pytest.approx(values[0]) and selection(x, *data).fun == pytest.approx(values[0]), seed


def test_linear_rows_are_learnt_and_one_that_proves_not_to_be_is_forgotten():
    own = task([0] * 10, [1] * 6 + [7.5] * 4, [-np.inf] * 5, [0] * 5, np.arange(10) < 6)
    ask, tell = jax.jit(linear_rows.ask), jax.jit(linear_rows.tell)

    def values(x):
        hidden = x[7] + 50 * (x[8] == 1.25)
        return np.array([0, x[:6].sum() - 2, x[6] - 0.3 * x[0], x[1] * x[2], np.sqrt(x[9]) - x[3], hidden])

    for seed in range(10):
        rng, state = np.random.default_rng(seed), linear_rows.start(own)
        x = np.r_[rng.integers(2, size=6), rng.uniform(0, 7.5, 4)]
        while linear_rows.takes(state, own, values(x)):
            assert np.array_equal(x[:6], np.round(x[:6])) and np.all((own.lower <= x) & (x <= own.upper))
            x = np.asarray(ask(state := tell(state, own, x, values(x), True), own))
        assert np.isfinite(state.c).tolist() == [True, True, False, False, True] and state.told == 15
        np.testing.assert_allclose(state.slopes[1], np.eye(10)[6] - 0.3 * np.eye(10)[0], atol=1e-14)
        x = np.where(np.arange(10) == 8, 1.25, x)
        assert np.isfinite(tell(state, own, x, values(x), False).c).tolist() == [True, True, False, False, False]
