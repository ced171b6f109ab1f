"""The pure `solve`, derivatives of the optimum, multipliers, and sweeps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import bowl, bowl_model, compiles

import tabcpso_jax as tabc


def test_solve_runs_under_jit_and_vmap_in_the_callers_precision():
    keys, p = jax.random.split(jax.random.key(0), 3), jnp.array([0.0, 1.0, 2.0])
    found = jax.jit(jax.vmap(lambda key, p, cap: tabc.solve(bowl(), key, args=(p,), method="paper", max_evals=cap)))(
        keys, p, jnp.array([5000, 5001, 5002])
    )
    assert found.fun.dtype == np.float32 and found.feasible.all() and not found.violation.any()
    assert found.evals.tolist() == [5000, 5001, 5002] and found.x.shape == (3, 2)
    np.testing.assert_allclose(found.fun, [0, 0.5, 4.5], atol=2e-3)


@pytest.mark.thorough
def test_a_problem_so_small_that_xla_makes_one_kernel_of_a_loop():
    problem = tabc.Problem(lambda x: (x[0] - 0.75) ** 2, [(0, 1)], ineq=lambda x: x[0] - 0.5)
    found = tabc.solve(problem, jax.random.key(0), method=tabc.Hybrid(particles=5), max_evals=100)
    assert found.x == pytest.approx(0.5, abs=1e-4)


def shaped(x, radius, tilt, kink, flat):
    fun = x[0] + tilt * x[1] + (1 - flat) * (x[2] - radius) ** 2 + kink * jnp.abs(x[2] - 1) + x[3] * tilt
    return tabc.Values(fun, x[0] ** 2 + x[1] ** 2 - radius, x[4] - radius * x[3])


PROBLEM = tabc.Problem(shaped, [(-3, 3), (-3, 3), (0, 9), (1, 2), (-9, 19)], args=(5.0, 2.0, 0.0, 0.0), eq_tol=1e-9)


@pytest.mark.thorough
def test_derivatives_match_closed_forms_and_are_nan_where_there_are_none():
    def optimum(parameters):
        found = tabc.solve(PROBLEM, jax.random.key(0), args=tuple(parameters), max_evals=4000)
        return found.fun, found.x

    def both(parameters):
        (fun, x), pull_back = (
            jax.vjp(lambda p: optimum(p)[0], parameters),
            jax.jacfwd(lambda p: optimum(p)[1])(parameters),
        )
        return fun, x(1.0)[0], pull_back

    cases = np.array([[5, 2, 0, 0], [5, 2, 20, 0], [5, 2, 0, 1], [-1, 2, 0, 0]], float)
    with jax.enable_x64(True):
        fun, d_fun, d_x = jax.device_get(jax.jit(jax.vmap(both))(cases))
    # The optimum is -sqrt(radius (1 + tilt^2)) + tilt, at (-(1, tilt) sqrt(radius / (1 + tilt^2)), radius, 1, radius).
    assert fun[0] == pytest.approx(-3)
    np.testing.assert_allclose(d_fun[0, :2], [-0.5, -1], atol=1e-6)
    np.testing.assert_allclose(d_x[0, :, :2].T, [[-0.1, -0.2, 1, 0, 1], [0.4, -0.2, 0, 0, 0]], atol=1e-5)
    assert np.isnan(d_fun[[1, 3]]).all() and np.isnan(d_x[1:]).all()  # A kink, a flat direction, no feasible point.
    np.testing.assert_allclose(
        d_fun[2, :2], [-0.5, -1], atol=1e-6
    )  # Along the flat direction the value is still smooth.


@pytest.mark.thorough
def test_multipliers_match_differences_of_solved_problems():
    result = tabc.minimize(PROBLEM, runs=5)
    step = 1e-4
    nearby = [tabc.minimize(PROBLEM, runs=5, args=(5.0 + h, 2.0, 0.0, 0.0)).fun for h in (-step, step)]
    raised = tabc.minimize(PROBLEM, runs=5, bounds=[(-3, 3), (-3, 3), (0, 9), (1 + step, 2), (-9, 19)]).fun
    found = result.sensitivity
    assert found.ineq[0] == pytest.approx((nearby[0] - nearby[1]) / (2 * step), abs=1e-6)
    assert found.lower[3] == pytest.approx((raised - result.fun) / step, abs=1e-5)
    assert found.binding == ["ineq[0]", "eq[0]", "x[3] >= 1"] and found.unique and found.kkt_residual < 1e-6
    kinked = tabc.minimize(PROBLEM, runs=5, args=(5.0, 2.0, 20.0, 0.0)).sensitivity
    assert not kinked.defined and "kink" in kinked.message and np.isnan(kinked.ineq).all()


def test_a_sweep_solves_every_case_with_one_compile():
    p = np.linspace(-1, 3, 256)
    with compiles() as seen:
        results = tabc.sweep(
            tabc.Problem(
                lambda x, p, w: w * bowl_model(x, p).fun, [(-3, 3)] * 2, ineq=lambda x, p, w: x.sum() - 1, args=(3.0,)
            ),
            (p,),
            runs=2,
        )
    assert len(seen) == 3 and [result.fun for result in results] == pytest.approx(
        6 * np.maximum(p - 0.5, 0) ** 2, abs=1e-9
    )
    assert results[-1].runs.seed.tolist() == [0, 1] and results[-1].sensitivity.ineq == pytest.approx([15])


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: tabc.solve(bowl(jit=False), jax.random.key(0)), "jit=False"),
        (lambda: tabc.solve(bowl(), 0), "jax.random.key"),
        (lambda: tabc.sweep(bowl(), np.ones(3)), "tuple"),
        (lambda: tabc.sweep(bowl(), (np.ones(3), np.ones(4))), "one row for each case"),
        (lambda: tabc.sweep(bowl(), (np.ones(3),), callback=print), "callback"),
    ],
)
def test_clear_refusals(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call()
