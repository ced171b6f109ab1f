"""Inputs that other optimisers, or a first trial of this one, got wrong. Each is a default call."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint
from support import output, python

import tabcpso_jax as tabc

TEN = np.arange(1, 11)

pytestmark = pytest.mark.thorough


def solved(result, fun, x=None, tolerance=1e-6):
    assert result.success and result.violation == 0, result
    assert result.fun == pytest.approx(fun, abs=tolerance)
    if x is not None:
        np.testing.assert_allclose(result.x, x, atol=1e-4)
    return result


def test_fixed_variables():
    problem = tabc.Problem(
        lambda x: (x[0] - 1) ** 2 + (x[1] - 2) ** 2 + (x[2] + 1) ** 2,
        [(-4, 4), (0.7, 0.7), (-4, 4)],
        ineq=lambda x: 2 - x.sum(),
    )
    result = solved(tabc.minimize(problem), 2.535, (1.65, 0.7, -0.35))
    assert np.all(result.runs.x[:, 1] == 0.7)
    assert result.sensitivity.upper[1] == pytest.approx(2.6 + 1.3)
    assert solved(tabc.minimize(problem, bounds=[(2, 2), (0.7, 0.7), (0, 0)]), 3.69).x.tolist() == [2, 0.7, 0]


def test_a_start_on_a_bound():
    problem = tabc.Problem(
        lambda x: (x[0] - 0.8) ** 2 + (x[1] - 0.5) ** 2,
        [(0.3, 1.1), (0.2, 0.9)],
        ineq=lambda x: x.sum() - 1.1,
        x0=(0.3, 0.2),
    )
    best = solved(tabc.minimize(problem), 0.02, (0.7, 0.4))
    assert tabc.minimize(problem, max_evals=1).x.tolist() == [0.3, 0.2]
    assert np.all(tabc.minimize(problem, x0=best.x, max_evals=300).runs.fun <= best.fun)


def holed(x, fun_hole, ineq_hole):
    return tabc.Values(
        x[0] - 2 * jnp.sqrt(x[0]) + (x[1] - 1) ** 2 + fun_hole, jnp.where(x[1] > ineq_hole, jnp.nan, -1.0)
    )


def test_nan_on_part_of_the_box():
    assert solved(tabc.minimize(holed, [(-9, 4), (-3, 3)], args=(0.0, 9.0)), -1, (1, 1)).nfailed > 0
    solved(tabc.minimize(holed, [(-9, 4), (-3, 3)], args=(0.0, 0.5)), -0.75, (1, 0.5))


@pytest.mark.parametrize("value", [np.inf, -np.inf, np.nan])
def test_never_finite(value):
    result = tabc.minimize(holed, [(-1, 1)] * 2, args=(value, 9.0), runs=5)
    assert not result.success and "No finite value" in str(result) and "find_conflict" not in result.message
    assert np.all(np.abs(result.runs.x) <= 1) and result.nfailed == result.nfev and result.agreement == 0


def test_a_hair_outside_and_an_objective_of_shape_one():
    result = solved(
        tabc.minimize(lambda x: x[:1] + 2 * x[1:], [(-3, 3)] * 2, ineq=lambda x: x @ x - 5), -5, (-1, -2), 1e-10
    )
    assert all(a * a + b * b <= 5 and np.longdouble(a) ** 2 + np.longdouble(b) ** 2 <= 5 for a, b in result.runs.x)
    assert result.sensitivity.ineq == pytest.approx([0.5], abs=1e-6)


def test_nothing_feasible():
    problem = tabc.Problem(
        jnp.sum, [(-2, 2)] * 2, ineq=lambda x: {"disc": x @ x - 1, "spare": -x[1], "line": 3 - x.sum()}
    )
    result = tabc.minimize(problem, runs=5)
    assert not result.success and not result.feasible and "find_conflict" in result.message and not result.optima
    assert result.violation == max(result.constraints.values()) == pytest.approx(1, abs=0.01)
    assert "disc by" in str(result) and "line by" in str(result) and not result.sensitivity.defined
    conflict = tabc.find_conflict(problem, runs=5)
    assert conflict == ["disc", "line"] and "not proof" in str(conflict)
    assert tabc.find_conflict(problem, bounds=[(-0.5, 0.5)] * 2, runs=5) == ["line"]


def test_a_thin_equality():
    result = tabc.minimize(lambda x: TEN[:3] @ x**2, [(0, 1)] * 3, eq=lambda x: x.sum() - 1)
    assert abs(solved(result, 6 / 11, np.array([6, 3, 2]) / 11, 2e-6).eq[0]) <= 1e-6
    assert result.sensitivity.eq == pytest.approx([-12 / 11], abs=1e-5)


def test_an_integer_with_an_equality():
    result = tabc.minimize(
        lambda x: (x[0] - 2.4) ** 2 + (x[1] - 1) ** 2,
        [(0, 5), (0, 3)],
        eq=lambda x: x[0] + x[1] ** 2 - 4.5,
        integrality=[1, 0],
    )
    assert solved(result, 0.410510).x[0] == 3 and result.agreement == 30


ROWS = np.array([[1.0, 1, 1], [1, -1, 0], [0, 0, 1], [0, 1, 1]])
LIMITS = [3, -np.inf, 0.5, -2], [3, 1, np.inf, 4]


@pytest.mark.parametrize(
    "given",
    [
        LinearConstraint(ROWS, *LIMITS),
        LinearConstraint(sparse.csr_array(ROWS), *LIMITS),
        NonlinearConstraint(lambda x: x @ ROWS.T, *LIMITS),
    ],
)
def test_mixed_limits(given):
    result = tabc.minimize(lambda x: (x[0] - 3) ** 2 + x[1] ** 2 + (x[2] + 1) ** 2, [(-5, 5)] * 3, constraints=given)
    limits = solved(result, 4.375, (1.75, 0.75, 0.5)).sensitivity.constraints
    assert [abs(limit.multiplier) for limit in limits.values()] == pytest.approx([0.5, 2, 3.5, 0], abs=1e-5)
    assert result.ineq == pytest.approx([0, 0, -2.75], abs=1e-5) and result.eq.shape == (1,)


def test_an_infinite_slope_at_the_optimum():
    result = tabc.minimize(lambda x: x[0] + (x[1] - 2) ** 2, [(0, 1), (0, 3)], ineq=lambda x: jnp.sqrt(x[0]) + x[1] - 1)
    assert solved(result, 1, (0, 1)).nfailed == 0  # A call outside the box would have given NaN.
    assert not result.sensitivity.defined


COUNTED = "tabc.minimize(lambda x: x @ x, [(-2, 2)] * 3, ineq=lambda x: 2 - (x >= 1).sum())"


def test_the_same_seed_gives_the_same_bits_here_and_in_a_new_process():
    bits = solved(eval(COUNTED), 2).runs.x.tobytes().hex()
    assert eval(COUNTED).runs.x.tobytes().hex() == bits
    assert output(python(f"import tabcpso_jax as tabc; print({COUNTED}.runs.x.tobytes().hex())")).strip() == bits


def test_bounds_far_too_wide():
    solved(
        tabc.minimize(lambda x: ((x - 2) ** 2).sum(), [(-1e9, 1e9)] * 10, eq=lambda x: x @ x - 10), 10, tolerance=2e-6
    )


@pytest.mark.parametrize("name", ["g06", "g07", "g10"])
@pytest.mark.parametrize("method", ["hybrid", "paper"])
def test_very_tight_bounds_give_answers_that_stay_feasible(name, method):
    problem = tabc.problems.get(name)
    best = tabc.minimize(problem, runs=5).x
    result = tabc.minimize(problem, bounds=np.stack([0.999 * best, 1.001 * best], axis=1), method=method)
    assert result.runs.feasible.all() and np.all(problem.evaluate(result.runs.x).ineq <= 0)
    for x in result.runs.x:  # In another precision, too.
        assert max(problem._spec.fun(x.astype(np.longdouble)).ineq) <= 0


def test_a_large_constant():
    def fun(x):
        z = x - 2 * np.sin(TEN)
        return 1e9 + (z**2 - 10 * jnp.cos(2 * np.pi * z) + 10).sum()

    solved(tabc.minimize(fun, [(-5, 5)] * 10, runs=5), 1e9, tolerance=1e-5)


@pytest.mark.parametrize("n", [10, 60])
def test_a_long_valley(n):
    problem = tabc.Problem(
        lambda x: (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum(),
        [(-1000, 1000)] * n,
        ineq=lambda x: x @ x - 2 * n,
    )
    solved(tabc.minimize(problem, runs=5), 0, np.ones(n))


def test_an_equality_as_two_inequalities():
    result = tabc.minimize(
        lambda x: ((x - 2) ** 2).sum(), [(-5, 5)] * 10, ineq=lambda x: [x @ x - 10, 10 - x @ x], runs=5
    )
    assert "give it as eq" in result.message


def test_knapsack():
    i = np.arange(1, 37)
    result = tabc.minimize(
        lambda x: (53 * i % 97 + 10) @ x,
        [(0, 1)] * 36,
        eq=lambda x: (37 * i % 89 + 10) @ x - 900,
        integrality=True,
        maximize=True,
    )
    solved(result, 1415)


def test_assignment():
    def model(x):
        return tabc.Values((np.outer(TEN[:6], TEN[:6]) * x["job"]).sum(), eq=[x["job"].sum(0) - 1, x["job"].sum(1) - 1])

    result = solved(tabc.minimize(model, {"job": tabc.Integer(0, 1, (6, 6))}, runs=5), 56)
    assert result.x["job"].dtype.kind == "i" and np.array_equal(result.x["job"], np.eye(6)[::-1])


def test_on_and_off():
    def model(x):
        y, z = x[:10], x[10:]
        return tabc.Values((3 * (11 - TEN) * y + TEN * z**2).sum(), z - 5 * y, z.sum() - 10)

    solved(
        tabc.minimize(model, [(0, 1)] * 10 + [(0, 5)] * 10, integrality=[1] * 10 + [0] * 10, runs=5),
        126.15625,
        tolerance=1e-4,
    )


def test_finite_almost_nowhere():
    result = tabc.minimize(lambda x: (x * jnp.log(x)).sum(), [(-3, 1)] * 10, eq=lambda x: x.sum() - 1)
    solved(result, -np.log(10), tolerance=1e-5)


def test_functions_that_jax_cannot_differentiate():
    def fun(x):
        out = jax.ShapeDtypeStruct((), x.dtype)
        return jax.pure_callback(lambda v: ((np.asarray(v) - 0.1) ** 2).sum(axis=-1), out, x, vmap_method="expand_dims")

    result = solved(
        tabc.minimize(fun, [(-1, 1)] * 2, ineq=lambda x: 1 - x.sum(), runs=2, max_evals=500), 0.32, (0.5, 0.5), 1e-10
    )
    assert result.njev == 0 and result.nfev == 1000
    assert result.sensitivity.ineq == pytest.approx([0.8], abs=1e-5)
