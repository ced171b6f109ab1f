"""Models with a `structure`: the interior-point solver, its explanation, and hops between basins."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_same
from threadpoolctl import threadpool_info, threadpool_limits

import tabcpso_jax as tabc
from tabcpso_jax.analysis import derivatives

pytestmark = pytest.mark.usefixtures("no_opening")  # These are of the compiled search.

POINTS, CAP = 16, 0.8
AIMS = np.random.default_rng(0).normal(0, 2, (2, POINTS))
ONCE, THRICE = np.repeat([[1.0], [0], [0]], POINTS, 1), np.ones((3, POINTS))
SCALED = THRICE * np.logspace(-3, 4, POINTS)


def rings_model(x, aims, weights, hole, cap):
    """Points on the unit circle, each drawn to an aim. The circles are given three times, so they outnumber x."""
    z = x.reshape(2, POINTS)
    cost = jnp.sum((z - aims) ** 2) + 0 * jnp.log(jnp.sum(z[:, 0] ** 2) - hole)
    return tabc.Values(cost, z[0] - cap, (weights * (jnp.sum(z**2, axis=0) - 1)).ravel())


def rings(weights=ONCE, hole=-1.0, cap=CAP, box=3.0, **options):
    return tabc.Problem(rings_model, [(-box, box)] * 2 * POINTS, args=(AIMS, weights, hole, cap), **options)


def nearest(cap=CAP):
    z = AIMS / np.hypot(*AIMS)
    return np.where(z[0] > cap, [np.full(POINTS, cap), np.sign(z[1]) * np.sqrt(1 - cap**2)], z)


def least(cap=CAP):
    return np.sum((nearest(cap) - AIMS) ** 2)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "hazard",
    [{}, {"weights": THRICE}, {"weights": SCALED}, {"hole": 0.9}, {"eq_tol": 1e-12}],
    ids=["plain", "surplus equalities", "bad scaling", "not finite", "tight"],
)
def test_every_run_ends_on_the_optimum_and_stops_by_itself(hazard):
    result = tabc.minimize(rings(**hazard), runs=3)
    assert result.diagnostics["structure"]["solver"] == "interior_point" and result.status == "converged"
    assert result.runs.feasible.all() and result.runs.fun == pytest.approx(least(), rel=1e-4)
    assert result.x == pytest.approx(nearest().ravel(), abs=1e-3)


@pytest.mark.thorough
def test_constraints_that_cannot_be_met_are_reported():
    result = tabc.minimize(rings(cap=-1.5), runs=2)
    assert not result.runs.feasible.any() and "No feasible point" in result.message


@pytest.mark.parametrize("budget", [1, 65, 66, 1000])
def test_second_derivatives_are_charged_and_the_budget_holds(budget):
    result = tabc.minimize(rings(), runs=1, max_evals=budget)
    assert result.runs.evals[0] == budget == result.nfev + 2 * POINTS * result.njev and result.njev % 2 == 0


@pytest.mark.parametrize("weights", [ONCE, THRICE], ids=["once", "thrice"])
def test_sparse_jacobians_explain_the_answer_as_dense_ones_do(weights, monkeypatch):
    dense = tabc.minimize(rings(weights), runs=1).sensitivity
    assert dense.defined
    monkeypatch.setattr(derivatives, "SPARSE_FROM", 0)
    sparse = tabc.minimize(rings(weights), runs=1).sensitivity
    assert (sparse.binding, sparse.defined, sparse.unique) == (dense.binding, True, dense.unique)
    assert sparse.kkt_residual < 1e-5 and sparse.ineq == pytest.approx(dense.ineq, abs=1e-5)
    assert sparse.eq[:POINTS] == pytest.approx(dense.eq[:POINTS], abs=1e-5)
    assert 0 < sparse.ineq.sum() == pytest.approx((least(CAP - 1e-6) - least(CAP + 1e-6)) / 2e-6, rel=1e-3)


def test_a_stopped_search_resumes_to_the_same_bits(tmp_path):
    options, calls = {"runs": 2, "checkpoint": tmp_path / "search"}, iter(range(100))
    assert tabc.minimize(rings(), callback=lambda _: next(calls) == 6, **options).status == "callback"
    assert_same(tabc.minimize(rings(), **options), tabc.minimize(rings(), runs=2))


def test_blas_has_one_thread_during_the_search_and_its_own_after():
    def threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    seen = []
    tabc.minimize(rings(), runs=1, max_evals=1)
    with threadpool_limits(2, "blas"):
        tabc.minimize(
            rings(), runs=1, max_evals=1, devices=jax.devices("cpu"), callback=lambda _: seen.append(threads())
        )
        assert seen[0] == {1} and threads() == {2}


@pytest.mark.thorough
def test_float32_and_no_bounds():
    result = tabc.minimize(rings(box=np.inf, eq_tol=1e-4), runs=3, dtype="float32")
    assert result.runs.feasible.all() and result.runs.fun == pytest.approx(least(), rel=1e-3)


@pytest.mark.thorough
def test_solve_differentiates_through_it(x64):
    def value(cap):
        return tabc.solve(rings(), jax.random.key(0), args=(AIMS, THRICE[:1], -1.0, cap)).fun

    found, slope = jax.value_and_grad(value)(CAP)
    assert found == pytest.approx(least(), rel=1e-5)
    assert slope == pytest.approx((least(CAP + 1e-6) - least(CAP - 1e-6)) / 2e-6, rel=1e-3)


@pytest.mark.thorough
def test_hops_find_what_random_starts_would_not():
    """Each of 40 variables has two wells, so one random start in 2^40 lies in the right ones."""
    tilt = np.random.default_rng(1).choice([-0.3, 0.3], 40)
    result = tabc.minimize(lambda x: jnp.sum((x**2 - 1) ** 2 + tilt * x), [(-2, 2)] * 40, runs=3, max_evals=2_000_000)
    assert np.all(np.sign(result.runs.x) == -np.sign(tilt))


@pytest.mark.thorough
def test_basins_too_shallow_for_the_usual_barrier_are_found():
    depth, wells = 1e-8, 16

    def model(x):
        """Each u has a local optimum in the middle, where a barrier leads, and is better by `depth` on a bound."""
        u, v = x[1:].reshape(2, wells)
        return tabc.Values(x[0] + depth * jnp.sum(u**2 - 2 * u**4), eq=v - u - u**3 / 9)

    result = tabc.minimize(model, [(0, 1)] + [(-1, 1)] * wells + [(-2, 2)] * wells, runs=4, eq_tol=1e-8)
    assert result.runs.feasible.all() and np.all(result.runs.fun < -depth * wells / 4)
