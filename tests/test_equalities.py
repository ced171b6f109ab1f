"""By default an equality is judged against its own terms, and the answer lies on it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_same, task

import tabcpso_jax as tabc
from tabcpso_jax.core import bands, incumbent

BOX, SHORT = [(0, 1)] * 2, {"runs": 3, "max_evals": 1200}
BOTH = pytest.mark.parametrize("options", [SHORT, {"jit": False, "max_evals": 600}], ids=["traced", "numpy"])


def gain(x):
    return tabc.Values(1000 * (x[1] - x[0]), eq={"same": x[0] - x[1]})


def product(x, wanted):
    return tabc.Values(x[0] + x[1], eq=x[0] * x[1] - wanted)


@BOTH
def test_nothing_is_gained_from_the_default_and_a_given_band_may_be_used(options):
    result = tabc.minimize(gain, BOX, **options)
    assert result.success and np.abs(result.runs.fun).max() < 1e-10 and np.abs(result.runs.eq).max() < 1e-13
    assert tabc.minimize(gain, BOX, eq_tol=1e-6, **options).fun == pytest.approx(-1e-3, rel=1e-3)
    assert tabc.minimize(gain, BOX, eq_tol={"same": 1e-4}, **options).fun == pytest.approx(-0.1, rel=1e-3)
    assert tabc.Problem(gain, BOX).eq_tol == 1e-6


def test_a_target_is_met_on_the_equality():
    result = tabc.minimize(gain, BOX, target=1.0, **SHORT)
    assert result.status == "target" and np.abs(result.runs.eq).max() < 1e-13


@BOTH
def test_tiny_terms(options):
    result = tabc.minimize(lambda x: x[0], [(0, 1e-3), (1e-9, 1e-6)], eq=lambda x: x[0] * x[1] - 3e-12, **options)
    assert result.success and result.fun == pytest.approx(3e-6, rel=1e-9)


@BOTH
@pytest.mark.parametrize("wanted", [1e-8, 1e-24])
def test_terms_that_are_tiny_only_near_the_answer(wanted, options):
    result = tabc.minimize(product, BOX, args=(wanted,), **options)
    assert result.success and result.x.prod() == pytest.approx(wanted, rel=1e-9, abs=0)
    assert result.fun == pytest.approx(2 * wanted**0.5, rel=1e-2, abs=0)


@pytest.mark.parametrize("seed", range(8))
def test_the_units_of_an_equality_and_of_its_variables_change_nothing(seed):
    factor, unit = 10.0 ** np.random.default_rng(seed).uniform([-25, -9], [15, 3])

    def model(x, factor, unit):
        return tabc.Values(x.sum() / unit, eq=factor * (x[0] * x[1] / unit**2 - 0.09))

    result = tabc.minimize(model, [(0, unit)] * 2, args=(factor, unit), **SHORT)
    assert result.success and result.runs.fun == pytest.approx([0.6] * 3, abs=1e-10)


def test_each_case_of_a_sweep_has_its_own_tolerance():
    wanted = np.array([0.25, 1e-8, 1e-16])
    results = tabc.sweep(tabc.Problem(product, BOX), (wanted,), **SHORT)
    assert [result.fun for result in results] == pytest.approx(2 * wanted**0.5, rel=1e-6, abs=0)


def test_a_tiny_equality_that_cannot_be_met_is_not_feasible():
    assert not tabc.minimize(product, [(0, 1e-6)] * 2, args=(3e-12,), **SHORT).feasible


@BOTH
def test_equalities_that_disagree_in_their_seventh_digit_still_use_the_band(options):
    def model(x):
        curve = x[0] + x[1] ** 2
        return tabc.Values((x[0] - 1) ** 2 + (x[1] - 0.5) ** 4, eq=[curve - 1, curve / 3 - 0.3333333])

    result = tabc.minimize(model, BOX, **options)
    assert result.success and result.fun == pytest.approx(1 / 128, abs=1e-7)


def test_ask_and_tell_and_a_checkpoint_keep_what_was_learnt(tmp_path):
    search = tabc.AskTell(BOX, max_evals=600, has_aux=True)
    while not search.done:
        x = search.ask().T
        search.tell(x[0] + x[1], eq=x[0] * x[1] - 1e-8, aux={"first": x[0]})
    result = search.result()
    assert result.x.prod() == pytest.approx(1e-8, rel=1e-9, abs=0) and result.aux["first"] == result.x[0]
    for options in (SHORT, {"jit": False, "max_evals": 600}):
        problem, path = tabc.Problem(product, BOX, args=(1e-14,)), tmp_path / str(options["max_evals"])
        tabc.minimize(problem, checkpoint=path, callback=lambda so_far: so_far.runs.evals.max() > 150, **options)
        assert_same(tabc.minimize(problem, checkpoint=path, **options).runs, tabc.minimize(problem, **options).runs)
        with pytest.raises(ValueError, match="eq_tol"):
            tabc.minimize(problem, checkpoint=path, eq_tol=1e-6, **options)


def test_without_derivatives_a_band_that_was_far_too_wide_gives_no_success():
    result = tabc.minimize(product, BOX, args=(1e-14,), method="paper", runs=2, max_evals=20_000)
    assert not result.success or result.x.prod() == pytest.approx(1e-14, rel=1e-2, abs=0)


def test_the_incumbent_gives_up_a_point_that_a_jacobian_shows_to_be_off(x64):
    own = task([0, 0], [1, 1], [-1e-6], [1e-6])._replace(relative=np.array([1e-6]))
    best, points = incumbent.start(own), np.array([[1.0, 1e-9, 1e-7], [1.0, 1e-9, 1e-7]])
    y = jnp.stack([points.sum(axis=0), points.prod(axis=0) - 1e-14])
    best = incumbent.record(best, own, jnp.asarray(points[:, :2]), y[:, :2], np.ones(2, bool))
    assert best.f_best == 2e-9
    sizes = np.abs([[1, 1], [1e-9, 1e-9]]) @ np.stack([bands.lengths(own, points[:, 1]), np.ones(2)], axis=1)
    best = incumbent.measured(best, own, jnp.asarray(points[:, 1]), y[:, 1], sizes.T, np.full(2, 1e-29), True, True)
    assert best.f_best == np.inf
    assert incumbent.record(best, own, jnp.asarray(points[:, 2:]), y[:, 2:], np.ones(1, bool)).f_best < 3e-7


@pytest.mark.thorough
def test_a_weak_acid():
    def balances(x):
        h, a, acid, oh = x
        return [h * a - 1.8e-10 * acid, h * oh - 1e-14, h - a - oh, h - 1e-5]

    result = tabc.minimize(lambda x: x[1] + x[2], [(1e-14, 1)] * 4, eq=balances, runs=5)
    assert result.agreement == 5 and result.fun == pytest.approx(9.999e-6 * (1 + 1e-5 / 1.8e-10), rel=1e-9)


@pytest.mark.thorough
def test_a_pool_that_should_sell_nothing_shows_no_profit(no_opening):
    def model(v):
        x, y, p = v["x"], v["y"], v["p"]
        eq = {"flow": x.sum(0) - y.sum(1), "mix": x.T @ np.linspace(1, 3, 6) - p * y.sum(1)}
        return tabc.Values(20 * x.sum() - np.arange(11, 15) @ y.sum(0), y.T @ p - 2 * y.sum(0), eq)

    variables = {"x": tabc.Real(0, 200, (6, 3)), "y": tabc.Real(0, 200, (3, 4)), "p": tabc.Real(0.5, 4, 3)}
    result = tabc.minimize(model, variables, runs=2)
    assert result.diagnostics["structure"]["solver"] == "interior_point" and result.success and abs(result.fun) < 1e-9


@pytest.mark.thorough
def test_solve_too(x64):
    problem = tabc.Problem(product, BOX, args=(1e-14,))
    found, slope = jax.value_and_grad(lambda w: tabc.solve(problem, jax.random.key(0), args=(w,)).fun)(1e-6)
    assert (found, slope) == pytest.approx((2e-3, 1e3), rel=1e-7)
