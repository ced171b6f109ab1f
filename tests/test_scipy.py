"""What a SciPy user expects is done, or is said not to be."""

import jax
import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint
from support import assert_same, bowl

import tabcpso_jax as tabc

BOX = [(-3, 3)] * 2


def total(x):
    return x[0] + x[1]


@pytest.mark.parametrize(
    ("fun", "args", "wanted"),
    [
        (lambda x, a, b: a * x[0] + b, [2, 3], 5),
        (lambda x, pair: pair[0] * x[0] + pair[1], [2, 3], 5),
        (lambda x: x[0], None, 1),
        (lambda x: x[0], [], 1),
        (lambda x, data: x[0] + (data is None), None, 2),
    ],
)
def test_args_are_unpacked_only_if_the_function_needs_that(fun, args, wanted):
    assert tabc.Problem(fun, BOX, args=args).evaluate([1, 1]).fun == wanted


def test_in_a_sweep_the_case_counts_among_the_arguments():
    problem = tabc.Problem(lambda x, case, pair: case + pair[1] + 0 * x[0], BOX, args=[2, 3], jit=False)
    assert tabc.sweep(problem, (np.array([10.0]),), max_evals=2)[0].fun == 13


def test_a_drawn_seed_can_be_repeated_and_resumed(tmp_path):
    def search(seed, **options):
        return tabc.minimize(bowl(), seed=seed, runs=3, max_evals=300, **options)

    first = search(None, checkpoint=tmp_path / "saved")
    assert_same(search(first.runs.seed), first)
    assert_same(search(None, checkpoint=tmp_path / "saved"), first)
    assert search(None).runs.seed[0] != first.runs.seed[0]
    first_seeds = [search(seed).runs.seed[0] for seed in (np.random.default_rng(5), *[np.random.default_rng(5)] * 2)]
    assert first_seeds[0] == first_seeds[1] != first_seeds[2]


@pytest.mark.parametrize(
    ("constraint", "words"),
    [
        (NonlinearConstraint(total, 0, 1, jac=np.ones_like), "jac will not be used"),
        (NonlinearConstraint(total, 0, 1, hess=np.outer), "hess will not be used"),
        ({"type": "eq", "fun": total, "jac": np.ones_like}, "jac will not be used"),
        ({"type": "eq", "fun": total, "arg": (1,)}, r"\['arg'\] will not be used"),
        (LinearConstraint([[1, 1]], 0, 1, keep_feasible=True), "keep_feasible is not honoured"),
    ],
)
def test_what_is_not_used_is_named(constraint, words):
    with pytest.warns(UserWarning, match=words) as caught:
        tabc.Problem(total, BOX, constraints=constraint)
    assert [warning.filename for warning in caught] == [__file__]


def test_a_large_sparse_matrix_stays_sparse():
    n = 100_000
    rows = sparse.diags_array([np.full(n - 1, 2.0), np.full(n - 1, -1.0)], offsets=[0, 1], shape=(n - 1, n))
    problem = tabc.Problem(total, np.tile([0.0, n], (n, 1)), constraints=LinearConstraint(rows, -np.inf, 1))
    x = np.arange(n, dtype=float)
    assert np.array_equal(problem.evaluate(x).ineq, x[:-1] - 2)
    assert np.array_equal(problem.evaluate(x[None]).ineq[0], x[:-1] - 2)


def test_a_result_answers_to_scipys_names_or_says_where_to_look():
    result = tabc.minimize(bowl(), max_evals=300)
    assert result["fun"] == result.fun and result["x"] is result.x and result.maxcv == 0
    with pytest.raises(AttributeError, match=r"runs\.evals"):
        result.nit  # noqa: B018
    with pytest.raises(KeyError, match=r"runs\.x"):
        result["population"]


def test_scipys_order_of_arguments_is_explained():
    for call in (lambda: tabc.minimize(total, [0, 0], bounds=BOX), lambda: tabc.minimize(total, BOX, (1,))):
        with pytest.raises(TypeError, match=r"minimize\(fun, bounds, x0=x0"):
            call()


def test_a_function_that_cannot_take_x_is_a_mistake_whatever_is_caught():
    with pytest.raises(TypeError, match="All the variables arrive in x"):
        tabc.minimize(lambda x, y: x + y, BOX, jit=False, catch=Exception)


def test_a_callback_keeps_float64_inside_loops_and_derivative_rules():
    seen = []

    def identity(x, **how):
        return jax.pure_callback(lambda v: seen.append(v.dtype) or np.asarray(v), x, x, **how)

    @jax.custom_jvp
    def square(x):
        return identity(x) ** 2

    square.defjvp(lambda x, t: (x[0] ** 2, 2 * identity(*x, vmap_method="sequential") * t[0]))

    def fun(x):
        return jax.lax.fori_loop(0, 2, lambda i, total: total + square(x[i] - 0.1), 0 * x[0])

    result = tabc.minimize(fun, BOX, runs=1, max_evals=20)
    assert result.x == pytest.approx([0.1] * 2) and set(seen) == {np.dtype(float)} and result.njev, result.message


def test_a_derivative_rule_that_fails_is_named():
    @jax.custom_jvp
    def square(x):
        return x**2

    square.defjvp(lambda x, t: int("a slip"))
    result = tabc.minimize(lambda x: square(x - 1).sum(), BOX, runs=1, max_evals=20)
    assert result.njev == 0 and "differences" in result.message and "a slip" in result.message
