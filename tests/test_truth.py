"""An answer is of the functions as they are, and what the result says of it is true."""

import re

import jax.numpy as jnp
import numpy as np
import pytest
from support import bowl

import tabcpso_jax as tabc
from tabcpso_jax.analysis import agreement, sensitivity, variation

BOX, SHORT = [(-5, 5)] * 2, {"runs": 3, "max_evals": 400}


def wells(x, scale, offset, xp=jnp):
    value = (x**2).sum() / 100 - xp.exp(-4 * ((x - 2) ** 2).sum()) - 2 * xp.exp(-4 * ((x + 3) ** 2).sum())
    return scale * value + offset


@pytest.mark.parametrize("jit", [True, False])
@pytest.mark.parametrize(("scale", "offset"), [(1.0, 0.0), (1e-10, 0.0), (1e10, 0.0), (1.0, 1e9)])
def test_agreement_counts_the_runs_in_the_best_well(scale, offset, jit):
    fun = wells if jit else lambda x, *args: wells(x, *args, xp=np)
    result = tabc.minimize(fun, BOX, args=(scale, offset), runs=8, max_evals=120 if jit else 500, jit=jit)
    values = np.array([wells(x, 1.0, 0.0, np) for x in result.runs.x])
    close, clearly = (np.sum(values <= values.min() + gap) for gap in (1e-4, 1e-8))
    assert clearly <= result.agreement <= close < 8


@pytest.mark.parametrize("jit", [True, False])
def test_optima_of_one_value_agree_even_at_zero(jit):
    result = tabc.minimize(lambda x: (x[0] ** 2 - 4) ** 2 + x[1] ** 2, BOX, runs=8, max_evals=300, jit=jit)
    assert result.agreement == 8 and sorted(round(one.x[0]) for one in result.optima) == [-2, 2]


@pytest.mark.parametrize("seed", range(30))
def test_scale_offset_and_box_change_neither_agreement_nor_optima_nor_what_binds(seed):
    rng = np.random.default_rng(seed)
    best = rng.choice([0, 0.02, 0.7, -30], 3)
    slope, curvature = rng.normal(size=3) * rng.integers(2), 10 ** rng.uniform(-1, 1, 3)
    slack = np.array([0, 0.03, 1e-4])
    normals = np.r_[[-slope + (not slope.any())], rng.normal(size=(2, 3))]
    flat = best + rng.normal(size=(40, 3)) * 10 ** rng.uniform(-11, 0, (40, 1))
    flat = np.r_[[best], flat[(flat - best) @ slope >= 0]]

    def described(scale, offset, reach):
        def values(x):
            return np.r_[
                scale * (slope @ (x - best) + curvature @ (x - best) ** 2) + offset, normals @ (x - best) - slack
            ]

        def jacobian(x):
            return np.r_[[scale * (slope + 2 * curvature * (x - best))], normals]

        problem = tabc.Problem(lambda x: tabc.Values(x[0], x), np.c_[best - 2, best + reach])
        space, layout, dtype = problem._spec.space, problem._spec.at(best)[1], np.dtype(float)
        fun = np.array([values(x)[0] for x in flat])
        count = agreement.count(space, flat, fun, dtype, lambda: variation.probed(space, best, values).least[0])
        point = sensitivity.Point(space, layout, np.zeros(3), 1.0, dtype, best, values(best), True)
        around = best + sensitivity.kkt.offsets(3, dtype) * sensitivity.scales(space, best)
        found = sensitivity.explain(
            point, lambda _: sensitivity.Derivatives(np.array([*map(jacobian, around)]), None, 5, 0)
        )
        return count, [one.count for one in agreement.optima(space, flat, fun, dtype)], found.binding, found.defined

    plain = described(1.0, 0.0, 2.0)
    assert 1 < plain[0] < len(flat) and plain[2:] == (["ineq[0]"], True)
    for change in [(1e-12, 0.0, 2.0), (1e9, 0.0, 2.0), (1.0, 100.0, 2.0), (1.0, 0.0, 1e9), (1e-5, -1e-3, 1e15)]:
        assert described(*change) == plain, change


def test_a_penalty_for_leaving_the_feasible_set_does_not_make_runs_agree():
    space, flat = tabc.Problem(sum, BOX)._spec.space, np.array([[1.0, 1.0], [2.0, 2.0]])
    change = variation.probed(space, flat[0], lambda x: np.array([0.0 if np.all(x == 1) else 1e12])).least[0]
    assert agreement.count(space, flat, np.array([0.0, 1e-3]), np.dtype(float), lambda: change) == 1


def test_dependent_runs_are_not_offered_as_evidence():
    repeated = tabc.minimize(bowl(), seed=[7] * 5, max_evals=400)
    assert repeated.agreement == repeated.optima[0].count == 1 and "4 only repeat a seed" in str(repeated)
    shared = str(tabc.minimize(bowl(x0=[0.5, 0.5], jit=False), method="paper", runs=2, max_evals=100))
    assert "agree" not in shared and "not independent" in shared


def test_nothing_binds_just_because_the_box_is_wide():
    def model(x, p):
        return tabc.Values((x[0] - p) ** 2 + (x[1] - p) ** 2, x[0] - 0.05)

    result = tabc.minimize(model, [(0, 1e9)] * 2, args=(0.02,), **SHORT)
    assert result.x == pytest.approx([0.02] * 2) and result.sensitivity.binding == [] and result.sensitivity.defined


def test_multipliers_with_thousands_of_bounds_need_no_large_matrix(monkeypatch):
    a, shapes, original = np.random.default_rng(0).uniform(-1, 1, 5000), [], np.linalg.pinv
    x = np.clip(a - 0.25, 0, 1)
    spec = tabc.Problem(lambda x: tabc.Values(x[0], x[0]), [(0, 1)] * 5000)._spec
    point = sensitivity.Point(spec.space, spec.at(x)[1], np.zeros(1), 1.0, np.dtype(float), x, np.zeros(2), True)
    monkeypatch.setattr(np.linalg, "pinv", lambda rows, **rest: shapes.append(rows.shape) or original(rows, **rest))
    found = sensitivity.explain(point, lambda _: sensitivity.Derivatives(np.array([[2 * (x - a), x * 0 + 1]]), x, 1, 0))
    assert found.ineq == pytest.approx([0.5]) and shapes == [(1, 5000)] and found.unique
    assert found.lower == pytest.approx(np.maximum(0.5 - 2 * a, 0))


@pytest.mark.parametrize("seed", range(25))
def test_at_a_degenerate_vertex_the_multipliers_have_the_right_signs_and_explain_the_gradient(seed):
    rng = np.random.default_rng(seed)
    x, rows = rng.choice([0, 0.5, 1], 5), rng.normal(size=(4, 5))
    held = rng.random(5) * rng.integers(2, size=5) * ((x == 0) * 1.0 - (x == 1))
    gradient = held - (rng.random(4) * rng.integers(2, size=4)) @ rows
    spec = tabc.Problem(lambda x: tabc.Values(x[0], x[:4]), [(0, 1)] * 5)._spec
    point = sensitivity.Point(spec.space, spec.at(x)[1], np.zeros(4), 1.0, np.dtype(float), x, np.zeros(5), True)
    found = sensitivity.explain(point, lambda _: sensitivity.Derivatives(np.r_[[gradient], rows][None], x, 1, 0))
    assert found.defined and min(*found.ineq, *found.lower, *found.upper) >= 0
    assert gradient + found.ineq @ rows - found.lower + found.upper == pytest.approx(np.zeros(5), abs=1e-8)


NOISE = np.random.default_rng(0)
FAILURES = [
    ("only rounding.*ineq_tol", lambda x: [x[0] - 0.3, 0.1 + 0.2 - x[0]], {}),
    ("no slopes", lambda x: jnp.where(abs(x[0] - 1) < 1e-9, -1.0, 1.0), {}),
    ("no slopes", lambda x: float(abs(x[0] - 1) > 1e-9), {"jit": False, "runs": 1}),
    ("has noise", lambda x: x @ x + 1 + NOISE.normal(0, 0.01), {"jit": False, "runs": 1}),
    ("more time, with a larger max_evals", lambda x: ((x - 1) ** 4).sum() - 1e-12, {"max_evals": 12}),
    ("true conflict.*find_conflict", lambda x: [x @ x - 1, 3 - x.sum()], {}),
    ("true conflict.*find_conflict", lambda x: x @ x + 1, {"jit": False, "runs": 1}),
]


@pytest.mark.parametrize(("words", "ineq", "options"), FAILURES, ids=[words[:12] for words, *_ in FAILURES])
def test_a_failed_search_says_what_it_saw(words, ineq, options):
    result = tabc.minimize(lambda x: x[0] + x[1], BOX, ineq=ineq, **{"runs": 3, "max_evals": 2000} | options)
    assert not result.success and re.search(words, result.message), result.message
    assert ("find_conflict" in result.message) == ("conflict" in words)


@pytest.mark.parametrize("jit", [True, False])
def test_ineq_tol_allows_rows_that_can_only_just_be_met_and_says_so(jit):
    problem = tabc.Problem(
        lambda x: (x[1] - 1) ** 2 - x[0], BOX, ineq=lambda x: {"most": x[0] - 0.3, "least": 0.1 + 0.2 - x[0]}, jit=jit
    )
    result = tabc.minimize(problem, ineq_tol={"most": 1e-6}, max_evals=400)
    assert result.success and 0.9e-6 < result.ineq[0] <= 1e-6 and "uses ineq_tol in 1 of" in result.message
    assert result.sensitivity.binding == ["most"] and result.sensitivity.ineq[0] == pytest.approx(1)
    with pytest.raises(ValueError, match=r"ineq_tol names 'moist'.*inequalities are \['most', 'least'\]"):
        tabc.minimize(problem, ineq_tol={"moist": 1e-6})
